"""Which time scale fits a frame: by the paths of its preamble and postamble, or by its blocks."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..compiled import compiled
from ..demod.filterbank import filter_bank
from ..waveform.frame import Frame
from ..waveform.symbols import UNKNOWN, constellation, decide
from .blocks import Blocks
from .impulse_response import clip_outliers, noise_floor, vertex

_MAX_GRID = 241
_PADDING = 8
_MAX_TERMS = 1 << 22


@compiled
def _correlate_profiles(
    pair: NDArray[np.float64], floor: float, totals: NDArray[np.float64]
) -> None:
    """Correlate two profiles, by magnitude and by power, where the first has a path."""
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


def drift_candidates(profiles: list[NDArray[np.float64]], limit: int) -> list[float]:
    """By how many delay steps the postamble's paths may lag the preamble's, likeliest first.

    ``profiles`` holds [2, delays] for each hydrophone, and ``limit`` bounds the lag.
    Magnitudes are compared rather than complex responses,
    whose paths turn against each other. If paths have faded in between, another lag can
    fit nearly as well; then there are several candidates.
    """
    reach = min(profiles[0].shape[1] // 2 - 1, limit)
    coarse, fine = totals = np.zeros((2, 2 * reach + 1))
    for pair in profiles:
        floor = max(noise_floor(pair[0]), noise_floor(pair[1]), 1e-4 * pair.max(), 1e-300)
        _correlate_profiles(pair, floor, totals)
    middle = coarse[1:-1]
    tops = (middle >= coarse[:-2]) & (middle > coarse[2:]) & (middle >= 0.7 * coarse.max())
    indices = sorted((np.flatnonzero(tops) + 1).tolist(), key=lambda index: -coarse[index])[:6]
    nearby = [index - 1 + int(fine[index - 1 : index + 2].argmax()) for index in indices]
    return [vertex(fine, index) - reach for index in nearby] or [0.0]


def _limited(values: NDArray[np.complex64]) -> NDArray[np.complex64]:
    flat = values.flatten()
    clip_outliers(flat, 0, flat.size)
    return flat.reshape(values.shape)


@compiled
def _comb_fits(
    spectra: NDArray[np.complex64],
    shifts: NDArray[np.float64],
    lowest: float,
    columns: NDArray[np.int64],
    known: NDArray[np.int8],
    points: NDArray[np.complex128],
) -> NDArray[np.float64]:
    fits = np.zeros(shifts.size)
    for i in range(shifts.size):
        energy = 1e-30
        for n in range(len(spectra)):
            pilots = turned = 0j
            for k in columns:
                # Carrier k is ``lowest`` + k spacings above 0 Hz, and moves in proportion.
                place = int(np.floor((k + shifts[i] * (lowest + k)) * _PADDING + 0.5))
                before = spectra[n, place % spectra.shape[1]]
                after = spectra[n, (place + _PADDING) % spectra.shape[1]]
                product = complex(after * np.conj(before))
                size = np.sqrt(product.real**2 + product.imag**2) + 1e-30
                energy += (before.real**2 + before.imag**2 + after.real**2 + after.imag**2) / 2
                fits[i] += size
                if known[n, k] != UNKNOWN:
                    pilots += product * np.conj(points[known[n, k]])
                unit, order = product * (1 / size), 1
                while order < points.size:
                    unit, order = unit * unit, 2 * order
                turned += unit * size
            fits[i] += 2 * abs(pilots) + abs(turned)
        fits[i] /= energy
    return fits


def comb_candidates(blocks: Blocks, frame: Frame, low: float, high: float) -> list[float]:
    """Further scales, from ``low`` to ``high``, at which the first blocks show carriers.

    A comb of the carriers is drawn over finely sampled spectra. It fits where neighbours are of
    one size, and differ by the pilots or by whole steps of the constellation but for a common
    turn, so timing does not matter. The likeliest come first.
    """
    step = frame.spacing_hz / frame.high_hz / 6
    shifts = np.linspace(low, high, min(int((high - low) / step) + 3, 1 << 14))
    # Later blocks have drifted out of their windows.
    steady = (frame.block_s / 8) / ((high - low + 1e-12) * (frame.block_s + frame.guard_s))
    count = int(np.clip(min(steady, 1024 / frame.carriers), 1, frame.blocks))
    spectra = fft.fft(_limited(blocks.samples[:count]), _PADDING * blocks.period)
    stride = 1 + shifts.size * count * frame.carriers // _MAX_TERMS
    columns = np.union1d(
        range(min(frame.pilots, frame.carriers - 1, 256)), range(0, frame.carriers - 1, stride)
    )
    known = frame.pilot_symbols[:count]
    lowest, points = frame.low_hz / frame.spacing_hz, constellation(frame.psk_order)
    fits = _comb_fits(_limited(spectra), shifts, lowest, columns.astype(np.int64), known, points)
    padded = np.pad(fits, 1)
    tops = np.flatnonzero((fits >= padded[:-2]) & (fits > padded[2:]))
    best = sorted(tops.tolist(), key=lambda index: -fits[index])[:3]
    return [float(np.interp(vertex(fits, i), range(fits.size), shifts)) for i in best] or [0.0]


def misfit(blocks: Blocks, frame: Frame) -> float:
    """How far neighbouring carriers are from differing by the pilot or the nearest symbol.

    It is Σ|x_k - b·x_(k-1)|² over Σ|x_k|² + |x_(k-1)|²: zero for a perfect fit.
    """
    # Neither impulses nor tones may dominate the sum.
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
