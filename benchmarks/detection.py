"""The front end against noise, reverberation and dropouts.

python benchmarks/detection.py [noise [NOISE.wav ...]] [reverberation] [dropouts] [hours]

Recordings of noise are at 48 kS/s; their first channel is used.
"""

import sys

import numpy as np
import soundfile
from scipy import signal

from tankbench import Frame, propagate, transmit
from tankbench.processing.stages import demodulate, synchronise

RATE = 48_000
FRAMES = {
    "postamble": Frame(12_000, 12_000, blocks=4, seed=1),
    "no postamble": Frame(12_000, 12_000, blocks=4, postamble=False, seed=1),
}


def trial(
    noise: np.ndarray, frame: Frame, snr_db: float, seed: int, decay_s: float = 0
) -> np.ndarray:
    """Frames sent, found and false, with one mixed into each second of the noise.

    The channel has four paths, or is diffuse with a power that falls by 1/e in ``decay_s``.
    """
    f, density = signal.welch(noise, RATE)
    power = density[(f >= frame.low_hz) & (f <= frame.high_hz)].sum() * f[1]
    rng = np.random.default_rng(seed)
    starts_s = np.arange(noise.size // RATE) + rng.uniform(0, 0.2, noise.size // RATE)
    samples, (begin, end) = noise.copy(), np.multiply(frame.payload_span_s, RATE).astype(int)
    for start_s in starts_s:
        doppler = rng.uniform(-1e-2, 1e-2)
        if decay_s:
            decay = np.exp(-np.arange(5 * decay_s * RATE) / (2 * decay_s * RATE))
            sent = signal.fftconvolve(transmit(frame, RATE, doppler), rng.normal(0, decay))
        else:
            table = {"noise": "none", "doppler": doppler}
            sent = propagate(frame, table, RATE, lead_s=0, trail_s=0).samples[:, 0]
        gain = np.sqrt(power * 10 ** (snr_db / 10)) / sent[begin:end].std()
        samples[round(start_s * RATE) :][: sent.size] += gain * sent
    found_s = np.array([found.start_s for found in synchronise(samples, RATE, frame)])
    near = np.abs(found_s[:, None] - starts_s) < 0.01 + 3 * decay_s
    return np.array([starts_s.size, near.any(axis=0).sum(), (~near.any(axis=1)).sum()])


def show(label: str, counts: list[np.ndarray]) -> None:
    print(f"{label:24}", *(f"{found / sent:5.0%}" for sent, found, _ in counts))
    print(f"{'  rows at a wrong time':24}", *(f"{wrong:5}" for _, _, wrong in counts))


def white(count: int) -> list[np.ndarray]:
    return [np.random.default_rng(n).standard_normal(10 * RATE) for n in range(count)]


def noise() -> None:
    snrs_db, noises = (-14, -12, -10, -8, -6, 0), {"white": white(3)}
    if paths := [word for word in sys.argv[1:] if word not in PARTS]:
        noises["recorded"] = [soundfile.read(path, always_2d=True)[0][:, 0] for path in paths]
    print(f"{'in-band SNR, dB':24}", *(f"{snr_db:5}" for snr_db in snrs_db))
    for name, recordings in noises.items():
        for kind, frame in FRAMES.items():
            counts = [
                sum(trial(x, frame, snr_db, seed) for x in recordings for seed in range(2))
                for snr_db in snrs_db
            ]
            show(f"{name}, {kind}", counts)


def reverberation() -> None:
    decays_s = (0.001, 0.003, 0.01, 0.015, 0.02, 0.03)
    print(f"{'decay time, ms':24}", *(f"{1e3 * decay_s:5.0f}" for decay_s in decays_s))
    for snr_db in (0, 10):
        counts = [
            sum(trial(x, FRAMES["no postamble"], snr_db, n, s) for n, x in enumerate(white(3)))
            for s in decays_s
        ]
        show(f"{snr_db} dB, no postamble", counts)


def dropouts(trials: int = 20) -> None:
    """The paper's frame at 192 kS/s and 25 dB, struck from its second block to its sixth."""
    counts, rate = (16, 128, 1024, 8192, 32_768), 192_000
    print(f"{'samples dropped':24}", *(f"{count:5}" for count in counts))
    for postamble in (True, False):
        frame, rng, repaired = Frame(seed=1, postamble=postamble), np.random.default_rng(0), []
        for count in counts * trials:
            table = {"snr_db": 25, "doppler": rng.uniform(-3e-3, 3e-3)}
            samples = propagate(frame, table, rate, lead_s=0.1, trail_s=0.3, seed=rng).samples
            at = round(
                (0.1 + frame.payload_span_s[0] + rng.uniform(1, 6) * frame.block_period_s) * rate
            )
            reception = synchronise(np.delete(samples, np.s_[at : at + count], 0), rate, frame)[
                0
            ].reception
            wrong = frame.alphabet.nearest(demodulate(reception, "single")) != frame.sent
            struck = 2 + count // (frame.block_period_s * rate)
            lost = np.sum(wrong.mean(axis=1) > 0.02)
            repaired.append(abs(reception.dropped - count) <= 1 and lost <= struck)
        shares = np.reshape(repaired, (trials, -1)).mean(axis=0)
        print(f"{'postamble' if postamble else 'no postamble':24}", *(f"{s:5.0%}" for s in shares))


def hours() -> None:
    minutes = (np.random.default_rng(n).standard_normal(60 * RATE, np.float32) for n in range(600))
    count = sum(len(synchronise(x, RATE, FRAMES["no postamble"])) for x in minutes)
    print("Frames in 10 hours of white noise:", count)


PARTS = {part.__name__: part for part in (noise, reverberation, dropouts, hours)}

if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if word in PARTS] or PARTS:
        PARTS[name]()
