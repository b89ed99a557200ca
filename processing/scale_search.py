"""Ways to tell which time scale fits a frame: by its marks' paths, or by its blocks."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .blocks import Blocks
from .compiled import compiled
from .filterbank import filter_bank
from .frame import Frame
from .response import clip_outliers, noise_floor, vertex
from .symbols import constellation, decide

_MAX_GRID = 241


@compiled
def _add_likeness(pair: NDArray[np.float64], floor: float, totals: NDArray[np.float64]) -> None:
    """Correlate two profiles, by size and by power, over the delays where the first has a path."""
    first, second = pair[0] / floor, pair[1] / floor
    sizes = np.maximum(np.sqrt(second) - 2, 0)
    reach = totals.shape[1] // 2
    for i in range(first.size):
        if first[i] > 4:
            size = np.sqrt(first[i]) - 2
            low, high = max(i - reach, 0), min(i + reach + 1, first.size)
            coarse, fine = totals[0, low - i + reach :], totals[1, low - i + reach :]
            later_sizes, later = sizes[low:high], second[low:high]
            for j in range(high - low):
                coarse[j] += size * later_sizes[j]
                fine[j] += (first[i] - 4) * later[j]


def drift_candidates(profiles: list[NDArray[np.float64]]) -> list[float]:
    """By how many delay steps the postamble's paths may lag the preamble's, likeliest first.

    ``profiles`` holds [2, delays] for each hydrophone. Sizes are compared rather than complex
    responses, whose paths turn against each other. If paths have faded in between, another lag can
    fit nearly as well; then there are several candidates.
    """
    reach = profiles[0].shape[1] // 2 - 1
    coarse, fine = totals = np.zeros((2, 2 * reach + 1))
    for pair in profiles:
        floor = max(noise_floor(pair[0]), noise_floor(pair[1]), 1e-4 * pair.max(), 1e-300)
        _add_likeness(pair, floor, totals)
    middle = coarse[1:-1]
    tops = (middle >= coarse[:-2]) & (middle > coarse[2:]) & (middle >= 0.7 * coarse.max())
    indices = sorted((np.flatnonzero(tops) + 1).tolist(), key=lambda index: -coarse[index])[:6]
    nearby = [index - 1 + int(fine[index - 1 : index + 2].argmax()) for index in indices]
    return [vertex(fine, index) - reach for index in nearby] or [0.0]


def _limited(values: NDArray[np.complex64]) -> NDArray[np.complex64]:
    flat = values.flatten()
    clip_outliers(flat, 0, flat.size)
    return flat.reshape(values.shape)


def misfit(blocks: Blocks, frame: Frame) -> float:
    """How far neighbouring carriers are from differing by the pilot or the nearest symbol.

    It is Σ|x_k - b·x_(k-1)|² over Σ|x_k|² + |x_(k-1)|²: zero for a perfect fit.
    """
    # Neither impulses nor tones may have the last word.
    blocks = dataclasses.replace(blocks, samples=_limited(blocks.samples))
    x = _limited(filter_bank(blocks)[:, 0, : frame.carriers])
    products = x[:, 1:] * x[:, :-1].conj()
    power = np.abs(x) ** 2
    energy = (power[:, 1:] + power[:, :-1]) / 2 + 1e-30
    symbols = np.where(frame.pilot_mask, frame.sent, decide(products, frame.psk_order))
    misses = energy - (products * constellation(frame.psk_order).conj()[symbols]).real
    return float(misses.sum() / energy.sum())


def grid_step(frame: Frame) -> float:
    """A change of scale that moves a carrier by a fifth of a spacing, or turns a symbol as far."""
    shift = frame.spacing_hz / frame.high_hz
    slope = frame.block_s / (frame.psk_order * frame.duration_s)
    return min(shift, slope) / 5


def search(cost: Callable[[float], float], center: float, reach: float, step: float) -> float:
    """The scale of least ``cost`` on a grid within ``reach`` of ``center``."""
    side = min(int(np.ceil(reach / step)), _MAX_GRID // 2)
    return float(min((center + step * np.arange(-side, side + 1)).tolist(), key=cost))


def refine(cost: Callable[[float], float], scale: float, step: float) -> float:
    """The nearby scale of least ``cost``, by parabolas through ever closer points."""
    for _ in range(12):
        left, middle, right = (cost(scale + n * step) for n in (-1, 0, 1))
        if middle > min(left, right):
            scale += step if right < left else -step
            continue
        scale += step * (left - right) / (2 * (left - 2 * middle + right) + 1e-30)
        if step < 4e-5:
            break
        step /= 3
    return scale
