"""From samples to what a generator is sent."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import RefusedError

FULL_SCALE = 32_767
_PHASES = 8
_HALF_TAPS = 16


def checked_samples(samples: ArrayLike) -> NDArray[np.float64]:
    """[n] real samples within ±1. pyvisa would wrap anything larger without a word."""
    array = np.asarray(samples)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "fiu":
        raise RefusedError("samples must be one channel of real numbers, and not empty.")
    array = array.astype(np.float64)
    if not np.abs(array).max() <= 1 + 1e-9:
        raise RefusedError("samples must be finite and within ±1; peak_v sets the level.")
    return array


def true_peak(samples: ArrayLike) -> float:
    """The peak of the band-limited waveform through ``samples`` [n], between them included.

    A generator's filter restores these peaks; at five samples a cycle they can be a fifth above
    the largest sample. Divide by this to make ``peak_v`` the true peak.

    >>> round(true_peak(np.hanning(4000) * np.tile([1, 1, -1, -1], 1000)), 2)
    1.41
    """
    array = np.asarray(samples, dtype=np.float64)
    peak = float(np.abs(array).max())
    for phase in range(1, _PHASES):
        t = np.arange(-_HALF_TAPS, _HALF_TAPS) + phase / _PHASES
        taps = np.sinc(t) * np.cos(np.pi * t / (2 * _HALF_TAPS)) ** 2
        peak = max(peak, float(np.abs(np.convolve(array, taps)).max()))
    return peak


def to_codes(samples: NDArray[np.float64], min_points: int) -> NDArray[np.int16]:
    """DAC codes with a zero at each end, since the output rests on them between shots."""
    codes = np.zeros(max(samples.size + 2, min_points), np.int16)
    codes[1 : samples.size + 1] = np.rint(samples * FULL_SCALE)
    return codes


def round_down(volts: float) -> float:
    """To four digits, a generator's resolution, so that its own rounding cannot go up."""
    step = 10.0 ** (math.floor(math.log10(volts)) - 3)
    return float(f"{math.floor(volts / step + 1e-9) * step:.4g}")
