"""The paper's four methods on each scheme: loss in white noise, and reach in Doppler."""

from typing import Any

import numpy as np
from scipy import optimize, stats

from tankbench import Frame, Settings, propagate, receive, score

METHODS = ("single", "pfft", "ffft", "psfft")
PILOTS: dict[str, Any] = {"comb": {"pilot_spacing": 8}, "training block": {"training_blocks": 1}}
SEEDS = range(100, 104)
WHITE = {"model": "paths", "delays_s": [0], "gains": [1]}


def error_rates(frame: Frame, channel: dict[str, Any], doppler: str = "auto") -> np.ndarray:
    """[methods] the mean over fresh data and noise."""
    rates = []
    for seed in SEEDS:
        sent = frame.with_random_data(seed)
        heard = propagate(sent, channel, 96_000, seed=seed)
        (result,) = receive(heard.samples, 96_000, sent, Settings(METHODS, doppler))
        rates.append([score(result.soft[method], sent).ber for method in METHODS])
    return np.mean(rates, axis=0)


def closed_form(snr_db: float, constellation: str, less: float = 0.0) -> float:
    """The bit error rate with Gray labels and a known channel, less ``less``."""
    snr = 10 ** (snr_db / 10)
    if constellation == "qpsk":
        return stats.norm.sf(np.sqrt(snr)) - less
    return stats.norm.sf(np.sqrt(snr / 5) * np.array([1, 3, 5])) @ [3 / 4, 1 / 2, -1 / 4] - less


def white_noise() -> None:
    print("Loss in dB against the closed form:", *METHODS)
    for constellation, snrs_db in [("qpsk", (2, 6, 10)), ("16qam", (9, 13, 17))]:
        for name, pilots in PILOTS.items():
            frame = Frame(scheme="coherent", constellation=constellation, seed=1, **pilots)
            for snr_db in snrs_db:
                rates = error_rates(frame, WHITE | {"snr_db": snr_db})
                worth = [optimize.brentq(closed_form, -20, 40, (constellation, r)) for r in rates]
                losses = "".join(f"{snr_db - value:7.2f}" for value in worth)
                print(f"  {constellation:6}{name:15}{snr_db:3} dB{losses}")


def doppler_left_in() -> None:
    print("Bit error rate with the scale left in, four paths, 25 dB:", *METHODS)
    frames = {f"coherent, {k}": Frame(scheme="coherent", seed=1, **v) for k, v in PILOTS.items()}
    frames["time-differential"] = Frame(scheme="time-differential", training_blocks=1, seed=1)
    for name, frame in (frames | {"the paper's": Frame(seed=1)}).items():
        for scale in (1e-4, 2.5e-4, 4e-4, 5e-4, 6e-4):
            rates = error_rates(frame, {"doppler": scale, "snr_db": 25}, "off")
            print(f"  {name:26}{scale:8.1e}" + "".join(f"{rate:9.1e}" for rate in rates))


if __name__ == "__main__":
    white_noise()
    doppler_left_in()
