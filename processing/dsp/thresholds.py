"""Telling signal from noise at a constant false-alarm rate.

The power of complex Gaussian noise is exponential, so it exceeds x times its mean with the chance
exp(-x). Thresholds are therefore written as chances. The mean is taken from an order statistic
(Rohling, 1983): the median, which the signal hardly moves.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..compiled import compiled_in_place
from .arrays import Level, median

# Chances of a false alarm. The first suits a choice that costs little if wrong, such as keeping a
# tap; the second, one among the thousand delays of a profile; the third, a verdict on a frame,
# after a search through thousands of trials in each of thousands of frames.
UNLIKELY, RARE, NEVER = 2e-4, 6e-6, 1e-9
# The same for a Gaussian estimate, in standard errors: exceeded with the chances 1e-3 and 3e-7.
LIKELY_ERRORS, SURE_ERRORS = 3.0, 5.0
# The strongest path's sidelobes, under a soft band edge, stay below this share of its power.
SIDELOBES = 3e-4
# An estimate counts only as far as it exceeds this many deviations of its own error.
_KEPT_ERRORS = 2.0
# Gaussian samples exceed this many times their mean magnitude with a chance of 3e-9.
_OUTLIER = 5.0
# The mean of the clipped magnitudes is found again until it falls by less than this factor.
_SETTLED, _MAX_ROUNDS = 0.9, 8


def exceeded(chance: float, looks: float = 1.0) -> float:
    """What the mean of so many independent noise powers exceeds by ``chance``, over its mean."""
    return float(special.gammainccinv(looks, chance) / looks)


def significant(
    value: NDArray[np.float64] | float, variance: NDArray[np.float64] | float
) -> NDArray[np.float64]:
    """``value`` where it is far above its error, and 0 where it may be nothing but error."""
    return value * np.maximum(1 - _KEPT_ERRORS**2 * variance / (value**2 + 1e-30), 0)


_OVER_NOISE = exceeded(RARE)


def noise_floor(profile: NDArray[np.float64]) -> float:
    """The mean power of a profile's noise: from the median before the arrivals."""
    early = profile[: profile.size // 2 : 3]
    return float(median(early)[0]) / math.log(2) if early.size else 0.0


def path_floor(profile: NDArray[np.float64]) -> float:
    """The power up to which a profile cannot be told from noise or from sidelobes."""
    peak = float(profile[profile.argmax()])
    return min(max(_OVER_NOISE * noise_floor(profile), SIDELOBES * peak), peak / 2)


def path_power(profile: NDArray[np.float64]) -> NDArray[np.float64]:
    """A profile with zeros up to its `path_floor`."""
    return np.where(profile > path_floor(profile), profile, 0.0)


def clip_outliers(samples: NDArray[np.complex64], start: int, stop: int) -> None:
    """Clip the outliers among all samples, judged by those from ``start`` to ``stop``."""
    magnitudes = np.abs(samples)
    _clip(samples, magnitudes, magnitudes[start:stop], stop - start)


@compiled_in_place
def _clip(samples: NDArray[np.complex64], magnitudes: Level, typical: Level, count: int) -> None:
    limit, outliers = math.inf, 0
    for _ in range(_MAX_ROUNDS):
        total = 0.0
        for i in range(typical.size):
            total += typical[i] if typical[i] < limit else limit
        limit, before = _OUTLIER * total / count, limit
        if limit > _SETTLED * before:
            break
    for i in range(samples.size):
        outliers += magnitudes[i] > limit
    for i in range(samples.size if outliers else 0):
        if magnitudes[i] > limit:
            samples[i] *= limit / magnitudes[i]


def limited(values: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """A copy in which neither impulses nor tones can dominate a sum."""
    flat = values.flatten()
    clip_outliers(flat, 0, flat.size)
    return flat.reshape(values.shape)
