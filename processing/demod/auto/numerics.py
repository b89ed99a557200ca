"""Small array tools. Signals are single precision, which halves the cost of every FFT."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...compiled import compiled

Signal = NDArray[np.complexfloating[Any, Any]]
Level = NDArray[np.floating[Any]]
Operator = Callable[[Signal], Signal]

TINY = 1e-20
# The solver's systems are whitened, so this is its error as a share of the noise on the unknowns.
_TOLERANCE = 2e-3


def power(values: NDArray[Any]) -> Level:
    """|values|²."""
    return np.square(np.abs(values))


def phasors(turns: NDArray[Any]) -> Signal:
    """exp(j2π·turns); whole turns are dropped before the precision is."""
    angles = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    out = np.empty(angles.shape, np.complex64)
    out.real, out.imag = np.cos(angles), np.sin(angles)
    return out


@lru_cache(maxsize=32)
def centred(count: int) -> Level:
    """[count] even steps from -1/2 to 1/2: places within a band, or within a block."""
    return ((np.arange(count) - (count - 1) / 2) / count).astype(np.float32)


def fold(samples: NDArray[Any], period: int) -> NDArray[Any]:
    """The last axis, padded or overlap-added to ``period`` samples."""
    out = np.zeros((*samples.shape[:-1], period), samples.dtype)
    for start in range(0, samples.shape[-1], period):
        part = samples[..., start : start + period]
        out[..., : part.shape[-1]] += part
    return out


@compiled
def _running_means(rows: Level, reach: int, wrap: bool, signed: bool) -> Level:
    size, width = rows.shape[1], 2 * reach + 1
    means, padded = np.empty(rows.shape, np.float32), np.zeros(size + width, np.float32)
    for n in range(len(rows)):
        row, middle, ahead, total = rows[n], padded[reach:], padded[width:], 0.0
        for i in range(size):
            middle[i] = row[i]
        for i in range(reach):
            padded[i] = row[i - reach] if wrap else row[reach - 1 - i]
            middle[size + i] = row[i] if wrap else row[size - 1 - i]
        for i in range(width):
            total += padded[i]
        for i in range(size):
            means[n, i] = (total if signed else abs(total)) * (1 / width)
            total += np.float64(ahead[i]) - padded[i]
    return means


def smooth(values: NDArray[Any], reach: int, wrap: bool = False, signed: bool = False) -> Level:
    """The mean over the neighbours within ``reach`` on the last axis, whose ends may ``wrap``."""
    rows = np.require(values, np.float32, ["C", "W"]).reshape(-1, values.shape[-1])
    reach = min(int(reach), values.shape[-1] // 2)
    return _running_means(rows, reach, wrap, signed).reshape(values.shape)


def median(values: NDArray[Any]) -> Level:
    """The upper median along the last axis, which is kept."""
    middle = values.shape[-1] // 2
    return np.partition(values, middle, axis=-1)[..., middle, None]


@lru_cache(maxsize=32)
def _moments(count: int) -> Signal:
    return np.vander(2 * np.pi * centred(count), 3, increasing=True).astype(np.complex64)


def fit_ramp(products: Signal, reach: float) -> tuple[Level, Level]:
    """[rows] the phase and slope, in turns, of the ramp that best fits ``products`` [rows, K].

    The slope is across the whole band, so it is an advance in units of 1/bandwidth. It lies within
    about ``reach``. The products are weighted by their inverse noise, which sets how far the
    slope is drawn towards zero.
    """
    places = centred(products.shape[1])
    slopes = np.zeros(len(products), np.float32)
    level = products
    if reach > 0.25:  # Newton's method converges from a quarter of a turn
        # Sums over an eighth of the steepest ramp's turn lose nothing, and shorten the search.
        group = max(int(places.size / (8 * reach)), 1)
        sums = fold(products, -(-places.size // group) * group).reshape(len(products), -1, group)
        size = fft.next_fast_len(3 * sums.shape[1])
        steps = np.arange(-int(3 * reach + 0.5), int(3 * reach + 0.5) + 1)
        matches = fft.fft(sums @ np.ones(group, sums.dtype), size).take(steps, axis=1, mode="wrap")
        slopes = (steps[np.abs(matches).argmax(axis=1)] * places.size / size / group).astype(
            np.float32
        )
        level = products * phasors(-slopes[:, None] * places)
    # The first three moments give the fit to second order in the slope's error.
    total, first, second = (level @ _moments(places.size)).T
    back = np.exp(-1j * np.angle(total))
    middle = (first * back).real / (np.abs(total) + TINY)
    curvature = np.maximum((second * back).real - middle**2 * np.abs(total), np.abs(total) / 20)
    change = (first * back).imag / (curvature + 2 / (reach**2 + TINY))
    return (np.angle(total) - change * middle) / np.float32(2 * np.pi), slopes + change


def ramps(phases: NDArray[Any], slopes: NDArray[Any], count: int) -> Signal:
    """[rows, count] the ramps that `fit_ramp` describes."""
    return phasors(phases[:, None] + slopes[:, None] * centred(count))


def solve(
    apply: Operator, target: Signal, rough_inverse: Operator, steps: int, batch: int
) -> Signal:
    """x with apply(x) ≈ target, by preconditioned conjugate gradients.

    The first ``batch`` axes count separate systems. It stops early once all are solved.
    """
    shape = target.shape[:batch] + (1,) * (target.ndim - batch)

    def dot(left: Signal, right: Signal) -> Level:
        a, b = (np.ravel(v).view(np.float32).reshape(*shape[:batch], -1) for v in (left, right))
        return (a[..., None, :] @ b[..., None]).reshape(shape) + np.float32(TINY)

    residual = target.copy()
    direction = rough_inverse(residual)
    solution = np.zeros_like(direction)
    size = dot(residual, direction)
    enough = _TOLERANCE * (target.size // size.size)
    for _ in range(steps):
        image = apply(direction)
        length = (size / np.maximum(dot(direction, image), 1e-6 * size)).astype(np.complex64)
        solution += length * direction
        residual -= length * image
        scaled = rough_inverse(residual)
        size, previous = dot(residual, scaled), size
        if size.max() < enough:
            break
        direction *= (size / previous).astype(np.complex64)
        direction += scaled
    return solution
