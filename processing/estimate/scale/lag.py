"""How far the postamble's paths lag the preamble's.

Magnitudes are compared rather than complex responses, whose paths turn against each other.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...compiled import compiled_in_place
from ...dsp.peaks import vertex
from ...dsp.thresholds import noise_floor

# Lags that correlate this well, against the best, are tried; the unlikely ones only if the best
# falls short of an unchanged channel's.
_LIKELY, _UNLIKELY, _UNCHANGED, _MAX_LAGS = 0.7, 0.1, 0.9, 6
# A path has at least twice the magnitude of the noise, and of the sidelobes at -40 dB.
_PATH, _SIDELOBES = 2.0, 1e-4


class _Paths(NamedTuple):
    """The delays at which a profile shows a path, and by how much its magnitude stands out."""

    delays: NDArray[np.intp]
    excess: NDArray[np.float64]


def _paths(profile: NDArray[np.float64], floor: float) -> _Paths:
    delays = (profile > _PATH**2 * floor).nonzero()[0]
    return _Paths(delays, np.sqrt(profile[delays] / floor) - _PATH)


@compiled_in_place
def _correlate(early: _Paths, late: _Paths, total: NDArray[np.float64]) -> None:
    """Add the paths' correlation to ``total``, whose middle is lag 0."""
    for i in range(early.delays.size):
        for j in range(late.delays.size):
            lag = late.delays[j] - early.delays[i] + total.size // 2
            if 0 <= lag < total.size:
                total[lag] += early.excess[i] * late.excess[j]


def _refine(pairs: list[tuple[_Paths, NDArray[np.float64]]], lag: int) -> float:
    """The fractional lag near ``lag``, from the powers, whose correlation is smoother."""
    powers = np.zeros(5)
    for (delays, excess), second in pairs:
        near = delays[:, None] + np.arange(lag - 2, lag + 3)
        held = (near >= 0) & (near < second.size)
        powers += excess * (excess + 2 * _PATH) @ (second.take(near, mode="clip") * held)
    return lag - 2 + vertex(powers, 1 + int(powers[1:4].argmax()))


class Drift(NamedTuple):
    """``lags`` in steps of delay, best first, of which so many are ``likely``.

    There are several if the paths have ``changed``, by fading or by moving against each other.
    """

    lags: list[float]
    likely: int
    changed: bool


def drift(profiles: list[NDArray[np.float64]], limit: int) -> Drift:
    """From each hydrophone's ``profiles`` [2, delays], for lags up to ``limit``."""
    reach = min(profiles[0].shape[1] // 2 - 1, limit)
    total, most, pairs = np.zeros(2 * reach + 1), 0.0, []
    for pair in profiles:
        floor = max(*map(noise_floor, pair), _SIDELOBES * pair.max(), 1e-300)
        early, late = (_paths(profile, floor) for profile in pair)
        _correlate(early, late, total)
        most += math.sqrt((early.excess @ early.excess) * (late.excess @ late.excess))
        pairs.append((early, pair[1] / floor))
    best = total.max()
    changed = bool(best < _UNCHANGED * most)
    least = best * (_UNLIKELY if changed else _LIKELY)
    inner = total[1:-1]
    tops = 1 + np.flatnonzero((inner >= least) & (inner >= total[:-2]) & (inner > total[2:]))
    tops = tops[np.argsort(-total[tops])[:_MAX_LAGS]]
    lags = [_refine(pairs, top - reach) for top in tops.tolist()] or [0.0]
    return Drift(lags, max(int((total[tops] >= _LIKELY * best).sum()), 1), changed)
