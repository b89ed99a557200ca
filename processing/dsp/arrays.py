"""Small array tools. Signals are single precision, which halves the cost of every FFT."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled, within_loops

Signal = NDArray[np.complexfloating[Any, Any]]
Level = NDArray[np.floating[Any]]
Operator = Callable[[Signal], Signal]

TINY = 1e-20


def power(values: NDArray[Any]) -> Level:
    """|values|²."""
    return np.square(np.abs(values))


@within_loops
def squared(value: Any) -> Any:
    """|value|² of one number, in its own precision."""
    return value.real * value.real + value.imag * value.imag


def phasors(cycles: NDArray[Any]) -> Signal:
    """exp(j2π·cycles); whole cycles are dropped before the precision is."""
    angles = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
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
