"""The correlator's passes over every sample: limiting, adding powers and picking peaks."""

import math

import numpy as np
from numpy.typing import NDArray

from ...compiled import compiled_in_place

# The narrowest window of delay, in samples; each further one is twice as wide.
NARROWEST = 8
_CLIPPED = 10  # times the mean, which noise exceeds in one bin of 20,000
_STRETCH = 256  # values that are looked through at once; most stretches hold no peak
_ROUNDS = 4  # of clipping, at most
_SETTLED = 0.8  # of the power that a round of clipping leaves, once the tones are down
# Shares of a limited row's energy: above that, which multipath alone takes to 0.005; and within
# the band, from which the limiter itself spreads 0.07.
_MAX_EXCESS, _MIN_INSIDE = 0.02, 0.87


def clip_tones(spectra: NDArray[np.complex64], gains: NDArray[np.float32]) -> None:
    """Filter each row, scale it to unit mean power and hold its bins to a limit above it."""
    width = float(gains.sum())
    for row in spectra:
        powers = np.abs(row).astype(float) ** 2 * gains
        if not 0 < (total := powers.sum()) < math.inf:
            row[:] = 0
            continue
        for _ in range(_ROUNDS):
            peak, before = _CLIPPED * total / width, total
            if (total := np.minimum(powers, peak).sum()) > _SETTLED * before:
                break
        row *= gains * (row.size * np.sqrt(peak / total / np.maximum(powers, peak)))


def hard_limit(rows: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """Unit magnitude, in place, for all but the rounding error of silence, 80 dB below its row."""
    _limit(rows.view(np.float32))
    return rows


@compiled_in_place
def _limit(rows: NDArray[np.float32]) -> None:
    size = rows.shape[1]
    for row in range(len(rows)):
        energy = 0.0
        for i in range(size):
            energy += np.float64(rows[row, i]) * rows[row, i]
        scale = np.float32(math.sqrt(size / 2 / energy) if 1e-70 < energy < math.inf else 0)
        for i in range(size // 2):
            real, imag = rows[row, 2 * i] * scale, rows[row, 2 * i + 1] * scale
            gain = np.float32(1) / math.sqrt(real * real + imag * imag + np.float32(1e-8))
            rows[row, 2 * i], rows[row, 2 * i + 1] = real * gain, imag * gain


@compiled_in_place
def is_coloured(parts: NDArray[np.float32], gains: NDArray[np.float32], width: float) -> bool:
    """Whether a hard-limited spectrum still has tones to clip, or noise beside the band.

    ``parts`` are its real and imaginary parts, and ``width`` is the sum of the filter's ``gains``.
    """
    whole = float(gains.size * gains.size)
    limit, inside, excess = np.float32(_CLIPPED * whole / width), np.float32(0), np.float32(0)
    for k in range(gains.size):
        power = (parts[2 * k] * parts[2 * k] + parts[2 * k + 1] * parts[2 * k + 1]) * gains[k]
        inside += power
        excess += power - limit if power > limit else np.float32(0)
    return not (excess < _MAX_EXCESS * whole and inside > _MIN_INSIDE * whole)


@compiled_in_place
def add_powers(
    parts: NDArray[np.float32],
    hop: int,
    shifts: NDArray[np.int64],
    total: NDArray[np.float32],
    levelled: bool,
) -> None:
    """Add the power of each row's first ``hop`` values to ``total``, early by each shift.

    The rows of ``parts`` hold the real and imaginary parts of correlations, and are overwritten.
    """
    size = parts.shape[1] // 2
    for row in range(len(parts)):
        own, energy = parts[row], np.float32(0)
        for i in range(own.size):
            own[i] *= own[i]
            energy += own[i]
        # Noise that is strongest where the preamble is strongest raises the mean above 1.
        gain = np.float32(size / energy if levelled and energy > size else 1.0)
        for shift in shifts:
            start = row * hop - shift
            skipped = -start if start < 0 else 0
            target, values = total[start + skipped :], own[2 * skipped :]
            for i in range(min(hop - skipped, target.size)):
                target[i] += gain * (values[2 * i] + values[2 * i + 1])


@compiled_in_place
def _widen(
    values: NDArray[np.float32], pairs: NDArray[np.float32], sums: NDArray[np.float32]
) -> None:
    """Add up ``values`` two by two into ``pairs``, and each pair with the next into ``sums``."""
    for i in range(pairs.size):
        pairs[i] = values[2 * i] + values[2 * i + 1]
    for i in range(sums.size):
        sums[i] = pairs[i] + pairs[i + 1]


@compiled_in_place
def _add_tops(
    values: NDArray[np.float32],
    count: int,
    floor: float,
    powers: NDArray[np.float32],
    width: int,
    out: NDArray[np.float64],
) -> int:
    """Put each local maximum above ``floor`` among the first ``count`` into ``out``; their number.

    Each value is the sum of ``width`` ``powers``. A row of ``out`` gets the strongest of those.
    """
    found, last, least = 0, values.size - 1, np.float32(floor)
    for start in range(0, count, _STRETCH):
        stretch, above = values[start : min(start + _STRETCH, count)], 0
        for j in range(stretch.size):
            above += stretch[j] > least
        for i in range(start, start + stretch.size if above else 0):
            if values[i] > least and values[i - (i > 0)] <= values[i] >= values[i + (i < last)]:
                first = strongest = i * ((width + 1) // 2)
                for j in range(first, first + width):
                    strongest = j if powers[j] > powers[strongest] else strongest
                out[found, 0], out[found, 2] = strongest, values[i]
                found += 1
    return found


def candidates(
    powers: NDArray[np.float32], count: int, floor: float, window_floors: NDArray[np.float64]
) -> NDArray[np.float64]:
    """[n, 3] the strongest sample, the window and the sum of each local maximum above its floor.

    Window -1 is a single sample. Window j is ``NARROWEST``·2^j samples wide, and begins every half
    of that before ``count``.
    """
    out, width = np.empty((2 * powers.size, 3)), NARROWEST
    found = _add_tops(powers, count, float(floor), powers, 1, out)
    out[:found, 1], values = -1, powers[:-1:2] + powers[1::2]
    for window, least in enumerate(window_floors.tolist()):
        halves, sums = np.empty((2, values.size // 2), np.float32)
        _widen(values, halves, sums := sums[:-1])
        more = _add_tops(sums, -(-2 * count // width), least, powers, width, out[found:])
        out[found : found + more, 1] = window
        found, values, width = found + more, halves, 2 * width
    return out[:found]


def dominant(
    indices: NDArray[np.float64], strengths: NDArray[np.float64], radius: int
) -> NDArray[np.bool_]:
    """Which points have no stronger one within ``radius``; of equals, the earliest wins.

    The ``indices`` are in rising order.
    """
    keep = np.ones(indices.size, np.bool_)
    _drop_dominated(indices.copy(), strengths.copy(), radius, keep)
    return keep


@compiled_in_place
def _drop_dominated(
    indices: NDArray[np.float64],
    strengths: NDArray[np.float64],
    radius: int,
    keep: NDArray[np.bool_],
) -> None:
    for i in range(indices.size):
        j = i + 1
        while keep[i] and j < indices.size and indices[j] - indices[i] <= radius:
            keep[i] = strengths[j] <= strengths[i]
            j += 1
        j = i - 1
        while keep[i] and j >= 0 and indices[i] - indices[j] <= radius:
            keep[i] = strengths[j] < strengths[i]
            j -= 1
