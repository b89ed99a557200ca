"""Peaks between samples, and the phase ramp that a row of products follows."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .arrays import TINY, Level, Signal, centred, fold, phasors

# Points of the padded transform to a cycle. Its peak is then within a sixth of a cycle, from where
# one Newton step converges; within a quarter of a cycle, no search is needed at all.
_PADDING, NEWTON_REACH = 3, 0.25
# Neighbours are summed over this share of the steepest ramp's cycle, which loses 0.2 dB.
_GROUP_CYCLES = 1 / 8
# The least curvature that is believed, as a share of the peak: a step stays within the main lobe.
_MIN_CURVATURE = 0.05


def vertex(values: NDArray[np.float64], index: int) -> float:
    """The fractional index of the peak near ``index``, by a parabola through the logarithms.

    This is the Gaussian interpolation of Gasior and González (2004).
    """
    near = values[max(index - 1, 0) : index + 2].tolist()
    if len(near) < 3 or min(near) <= 0:
        return float(index)
    left, middle, right = map(math.log, near)
    bend = left - 2 * middle + right
    return index + (min(max((left - right) / (2 * bend), -1.0), 1.0) if bend < 0 else 0.0)


def peak_positions(values: NDArray[Any]) -> NDArray[np.float64]:
    """[...] the `vertex` of the highest of ``values`` [..., n]."""
    rows = np.array(values, float, order="C").reshape(-1, values.shape[-1])
    return np.reshape([vertex(row, int(row.argmax())) for row in rows], values.shape[:-1])


def ramp_matches(products: Signal, reach: float, padding: int = _PADDING) -> tuple[Level, Signal]:
    """Slopes up to ``reach``, and [rows, slopes] each one's match with ``products`` [rows, K].

    A slope is in cycles across the whole row. Across carriers, that is an advance in units of
    1/bandwidth. The matches are one padded FFT, with their phases at the middle of the row.
    """
    count = products.shape[1]
    group = max(int(_GROUP_CYCLES * count / max(reach, 1)), 1)
    sums = fold(products, -(-count // group) * group).reshape(len(products), -1, group)
    size = fft.next_fast_len(padding * sums.shape[1])
    side = min(round(reach * size * group / count), size // 2)
    steps = np.arange(-side, side + 1)
    matches = fft.fft(sums @ np.ones(group, sums.dtype), size).take(steps, axis=1, mode="wrap")
    slopes = steps * (count / size / group)
    return slopes, matches * phasors(slopes * (count - group) / (2 * count))


@lru_cache(maxsize=32)
def _moments(count: int) -> Signal:
    return np.vander(2 * np.pi * centred(count), 3, increasing=True).astype(np.complex64)


def fit_ramp(products: Signal, reach: float) -> tuple[Level, Level]:
    """[rows] the phase and slope, in cycles, of the ramp that best fits ``products`` [rows, K].

    The slope is that of `ramp_matches`, refined by a Newton step. The products are weighted by
    their inverse noise, which sets how far that step is drawn towards zero.
    """
    places, slopes = centred(products.shape[1]), np.zeros(len(products), np.float32)
    if reach > NEWTON_REACH:
        trials, matches = ramp_matches(products, reach)
        slopes = trials[np.abs(matches).argmax(axis=1)].astype(np.float32)
        products = products * phasors(-slopes[:, None] * places)
    # The first three moments give the fit to second order in the slope's error.
    total, first, second = (products @ _moments(places.size)).T
    back, size = np.exp(-1j * np.angle(total)), np.abs(total)
    middle = (first * back).real / (size + TINY)
    curvature = np.maximum((second * back).real - middle**2 * size, _MIN_CURVATURE * size)
    change = (first * back).imag / (curvature + 2 / (reach**2 + TINY))
    return (np.angle(total) - change * middle) / np.float32(2 * np.pi), slopes + change


def ramps(phases: NDArray[Any], slopes: NDArray[Any], count: int) -> Signal:
    """[rows, count] the ramps that `fit_ramp` describes."""
    return phasors(phases[:, None] + slopes[:, None] * centred(count))
