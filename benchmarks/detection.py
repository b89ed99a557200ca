"""Frames found against SNR, and false ones, in white noise and in any recordings of noise given.

python benchmarks/detection.py [NOISE.wav ...]   (48 kS/s; the first channel is used)
"""

import sys

import numpy as np
import soundfile
from scipy import signal

from tankbench import Frame, propagate
from tankbench.processing.stages import synchronise

RATE = 48_000
SNRS_DB = (-14, -12, -10, -8, -6, -4, 0, 10)


def trial(noise: np.ndarray, frame: Frame, snr_db: float, seed: int) -> np.ndarray:
    """Frames sent, found and false, with one mixed into each second of the noise."""
    f, density = signal.welch(noise, RATE)
    power = density[(f >= frame.low_hz) & (f <= frame.high_hz)].sum() * f[1]
    rng = np.random.default_rng(seed)
    starts_s = np.arange(noise.size // RATE) + rng.uniform(0, 0.3, noise.size // RATE)
    samples = noise.copy()
    for start_s in starts_s:
        table = {"noise": "none", "doppler": rng.uniform(-1e-2, 1e-2)}
        sent = propagate(frame, table, RATE, lead_s=0, trail_s=0)
        gain = np.sqrt(power * 10 ** (snr_db / 10)) / np.mean(sent.truth["signal_rms"])
        samples[round(start_s * RATE) :][: len(sent.samples)] += gain * sent.samples[:, 0]
    found_s = np.array([found.start_s for found in synchronise(samples, RATE, frame)])
    near = np.abs(found_s[:, None] - starts_s) < 0.01
    return np.array([starts_s.size, near.any(axis=0).sum(), (~near.any(axis=1)).sum()])


def main() -> None:
    noises = {"white": [np.random.default_rng(n).standard_normal(10 * RATE) for n in range(3)]}
    if sys.argv[1:]:
        noises["recorded"] = [soundfile.read(p, always_2d=True)[0][:, 0] for p in sys.argv[1:]]
    print(f"{'in-band SNR, dB':24}", *(f"{snr_db:5}" for snr_db in SNRS_DB))
    for name, recordings in noises.items():
        for postamble in (True, False):
            frame = Frame(12_000, 12_000, blocks=4, postamble=postamble, seed=1)
            counts = np.array(
                [
                    sum(
                        trial(noise, frame, snr_db, seed)
                        for noise in recordings
                        for seed in range(4)
                    )
                    for snr_db in SNRS_DB
                ]
            )
            label = f"{name}, {'postamble' if postamble else 'no postamble'}"
            print(f"{label:24}", *(f"{found / sent:5.0%}" for sent, found, _ in counts))
            print(f"{'  rows at a wrong time':24}", *(f"{wrong:5}" for wrong in counts[:, 2]))
    frame = Frame(12_000, 12_000, blocks=4, postamble=False, seed=1)
    minutes = (np.random.default_rng(n).standard_normal(60 * RATE, np.float32) for n in range(600))
    print(
        "Frames in 10 hours of white noise:", sum(len(synchronise(x, RATE, frame)) for x in minutes)
    )


if __name__ == "__main__":
    main()
