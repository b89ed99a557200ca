"""Small array tools. Signals are single precision, which halves the cost of every FFT."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Signal = NDArray[np.complex64]
Level = NDArray[np.float32]

Operator = Callable[[Signal], Signal]

TINY = 1e-20


def power(values: NDArray[Any]) -> Level:
    """|values|²."""
    return np.square(np.abs(values))


def phasors(turns: NDArray[Any]) -> Signal:
    """exp(j2π·turns); whole turns are dropped before the precision is."""
    angles = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    out = np.empty(angles.shape, np.complex64)
    out.real, out.imag = np.cos(angles), np.sin(angles)
    return out


def fold(samples: NDArray[Any], period: int) -> NDArray[Any]:
    """The last axis, padded or overlap-added to ``period`` samples."""
    out = np.zeros((*samples.shape[:-1], period), samples.dtype)
    for start in range(0, samples.shape[-1], period):
        part = samples[..., start : start + period]
        out[..., : part.shape[-1]] += part
    return out


def smooth(values: NDArray[Any], reach: int) -> Level:
    """The mean over the neighbours within ``reach`` on the last axis; fewer at the ends."""
    count = values.shape[-1]
    reach = min(reach, count - 1)
    sums = np.zeros((*values.shape[:-1], count + 2 * reach + 1))
    np.cumsum(values, axis=-1, dtype=np.float64, out=sums[..., reach + 1 : reach + 1 + count])
    sums[..., reach + 1 + count :] = sums[..., reach + count, None]
    index = np.arange(count)
    widths = np.minimum(index, reach) + np.minimum(index[::-1], reach) + 1
    return ((sums[..., 2 * reach + 1 :] - sums[..., :count]) / widths).astype(np.float32)


def smooth_around(values: NDArray[Any], reach: int) -> Level:
    """The same where the ends of the axis meet, as those of a spectrum do."""
    reach = min(reach, values.shape[-1] // 2)
    wrapped = np.concatenate([values[..., -reach - 1 :], values, values[..., :reach]], axis=-1)
    sums = np.cumsum(wrapped, axis=-1, dtype=np.float64)
    width = 2 * reach + 1
    return ((sums[..., width:] - sums[..., :-width]) / width).astype(np.float32)


def median(values: NDArray[Any]) -> Level:
    """The upper median along the last axis, which is kept."""
    middle = values.shape[-1] // 2
    return np.partition(values, middle, axis=-1)[..., middle, None]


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
    # The systems are whitened, so this is a small part of the noise on their unknowns.
    enough = 2e-3 * (target.size // size.size)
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
