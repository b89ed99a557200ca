"""The reverberation time that `sound` finds, over the true one, through the emulated bench.

The tank is Gaussian noise under an exponential envelope, after a direct path, in a Watermark file.
"""

import tempfile
from pathlib import Path

import numpy as np
from field import show
from scipy.io import savemat

from tankbench import sound

RATE_HZ = 16_000
TIMES_S = (0.02, 0.05, 0.2, 0.5, 1.0, 2.0, 4.0)
SEEDS = range(3)


def ratios(folder: Path, rt60_s: float, probe: str, snr_db: float, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    envelope = 10 ** (-3 * np.arange(int(1.2 * rt60_s * RATE_HZ)) / RATE_HZ / rt60_s)
    taps = envelope * (rng.standard_normal(envelope.size) + 1j * rng.standard_normal(envelope.size))
    taps[0] = np.linalg.norm(taps) * seed / 2
    path = folder / f"{rt60_s}-{probe}-{snr_db}-{seed}.mat"
    savemat(path, {"h": [taps, taps], "fs_t": 1 / 30, "fs_tau": RATE_HZ, "fc": 32e3, "V0": 0})
    campaign = {
        "campaign": {"seed": seed},
        "bench": {"generator": "emulated", "digitizer": "emulated"},
        "channel": {"model": "watermark", "file": str(path), "snr_db": snr_db},
        "sounding": {"probe": probe, "levels": 1},
    }
    return sound(campaign, path.with_suffix("")).table["rt60_s"].to_numpy() / rt60_s


def main() -> None:
    show("probe", "SNR", *(f"{rt60_s:g} s" for rt60_s in TIMES_S))
    with tempfile.TemporaryDirectory() as folder:
        for probe, snr_db in [("sweep", 20), ("m-sequence", 20), ("sweep", 10), ("sweep", 0)]:
            found = [[ratios(Path(folder), t, probe, snr_db, s) for s in SEEDS] for t in TIMES_S]
            show(probe, f"{snr_db} dB", *(f"{np.min(r):.2f} to {np.max(r):.2f}" for r in found))


if __name__ == "__main__":
    main()
