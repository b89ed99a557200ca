"""The auto receiver against PS-FFT and an ideal receiver, with each stress swept until it breaks.

python benchmarks/auto.py [cases] [motion] [curves] [--frames N] [--plot FILE]

The signal and the channel come from auto_water.py. Seeds start at 100,000; those below 100 were
used in development.
"""

import argparse
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from auto_water import RATE_HZ, Water, ideal_snrs, record
from matplotlib import rc_context
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import optimize, special
from threadpoolctl import threadpool_limits

from tankbench import Frame, Settings, receive, score
from tankbench.processing.demod.methods import demodulate

FIRST_SEED = 100_000
SPREAD = Water(path_scale=1.5e-4, snr_db=30)
CASES: dict[str, tuple[Water, dict[str, Any]]] = {
    "still water": (Water(), {}),
    "still water, 15 dB": (Water(snr_db=15), {}),
    "path scales within ±3e-4": (Water(path_scale=3e-4), {}),
    "path scales within ±6e-4": (Water(path_scale=6e-4), {}),
    "waves of 0.15 to 0.3 m": (Water(wave_m=0.3), {}),
    "three tones, +10 dB": (Water(tones_db=10), {}),
    "1,024 samples dropped": (Water(dropped=1024), {}),
    "±1.5e-4, 30 dB, no postamble": (SPREAD, {"postamble": False}),
    "±1.5e-4, 30 dB, 12 paths": (replace(SPREAD, paths=(12, 12)), {}),
}
# Each stress: its axis, the unit of that axis in the field's own, and its values.
SWEEPS = {
    "path_scale": ("Path scales within ± (1e-4)", 1e-4, [0, 3, 6, 10, 15, 20]),
    "wave_m": ("Wave amplitude (m)", 1, [0.3, 1, 2, 3, 5]),
    "fading_hz": ("Fading rate (Hz)", 1, [0.3, 1, 2, 4, 8]),
    "spread_s": ("Echo length (ms)", 1e-3, [9, 30, 60, 120, 200]),
    "tones_db": ("Three tones (dB over signal)", 1, [0, 20, 40, 60, 80]),
    "clip": ("Clipping level (× rms)", 1, [0.1, 0.5, 1, 1.5, 2.5]),
    "snr_db": ("SNR (dB)", 1, [0, 5, 10, 15, 25]),
}


@dataclass(frozen=True)
class Result:
    """Bit error rates by method, the ideal receiver's SNRs, and auto's speed over real time."""

    bers: dict[str, float]
    snrs: NDArray[np.float64]
    speed: float

    def ideal_ber(self, change_db: float = 0.0) -> float:
        """Of differentially encoded QPSK, detected coherently: either cell may be wrong."""
        wrong = special.erfc(np.sqrt(self.snrs.clip(0) * 10 ** (change_db / 10) / 2)) / 2
        own, other = wrong[..., 1:], wrong[..., :-1]
        return float(np.mean(own + other - 2 * own * other))

    def distance_db(self) -> float:
        """How much less signal the ideal receiver needs for auto's error rate."""
        return -optimize.brentq(lambda db: self.ideal_ber(db) - self.bers["auto"], -99, 99)


def run(water: Water, layout: dict[str, Any], frames: int) -> Result:
    """A frame that is not found counts as half wrong."""
    bers, snrs, loads = [], [], []
    for seed in range(FIRST_SEED, FIRST_SEED + frames):
        frame = Frame(seed=seed, **layout)
        samples, channels = record(frame, frame.cells.values, water, seed)
        snrs.append(ideal_snrs(frame, channels))
        found = receive(samples, RATE_HZ, frame, Settings(methods=("single", "psfft")))
        bers.append([0.5] * 3)
        for one in [one for one in found if one.reception][:1]:
            started = time.process_time()
            softs = *one.soft.values(), demodulate(one.reception, "auto")
            loads.append((time.process_time() - started) / frame.duration_s)
            bers[-1] = [score(soft, frame).ber for soft in softs]
    means = dict(zip(("single", "psfft", "auto"), np.mean(bers, axis=0), strict=True))
    return Result(means, np.array(snrs), 1 / np.median(loads or [np.inf]))


def row(*cells: object) -> None:
    print(
        "|",
        " | ".join(f"{c:.1e}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def cases(frames: int) -> None:
    row("case", "PS-FFT", "auto", "ideal", "distance, dB", "× real time")
    for name, (water, layout) in CASES.items():
        found = run(water, layout, frames)
        bers = found.bers["psfft"], found.bers["auto"], found.ideal_ber()
        row(name, *bers, f"{found.distance_db():.1f}", round(found.speed))


def motion(frames: int) -> None:
    """Coherent frames at 7.5 m/s and 1 m/s², against one FFT on the same paths at rest."""
    row("frame", "SNR, dB", "one FFT, still", "auto, moving")
    for constellation, snr_db in (("qpsk", 12), ("16qam", 25)):
        for pilots in ({"pilot_spacing": 4}, {"training_blocks": 1}):
            layout, still = (
                {"scheme": "coherent", "constellation": constellation, **pilots},
                Water(snr_db=snr_db),
            )
            moving = replace(still, scale=5e-3, acceleration_m_s2=1)
            before, after = (run(water, layout, frames).bers for water in (still, moving))
            row(f"{constellation}, {pilots}", snr_db, before["single"], after["auto"])


def curves(frames: int, path: str) -> None:
    figure, floor = Figure((9, 4.4), layout="constrained"), 1e-5
    *plots, spare = figure.subplots(2, 4, sharey=True).flat
    for plot, (stress, (label, unit, values)) in zip(plots, SWEEPS.items(), strict=True):
        found = [run(Water(**{stress: value * unit}), {}, frames) for value in values]
        lines = {
            "PS-FFT": [one.bers["psfft"] for one in found],
            "auto": [one.bers["auto"] for one in found],
            "ideal": [one.ideal_ber() for one in found],
        }
        row(stress, values, *lines["auto"])
        for (name, bers), style in zip(lines.items(), ("s-", "o-", "k--"), strict=True):
            plot.semilogy(values, np.maximum(bers, floor), style, markersize=3, label=name)
        plot.set(xlabel=label, ylim=(floor, 1))
        plot.grid(alpha=0.3)
    for plot in plots[::4]:
        plot.set_ylabel("Bit error rate")
    spare.axis("off")
    spare.legend(*plots[0].get_legend_handles_labels(), loc="center")
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["cases", "motion", "curves"])
    parser.add_argument("--frames", type=int, default=20, help="to a case; the rest take a quarter")
    parser.add_argument("--plot", default="auto.svg")
    args = parser.parse_args()
    few = max(args.frames // 4, 1)
    parts = {
        "cases": lambda: cases(args.frames),
        "motion": lambda: motion(few),
        "curves": lambda: curves(few, args.plot),
    }
    with threadpool_limits(1):
        for part in args.parts:
            parts[part]()


if __name__ == "__main__":
    main()
