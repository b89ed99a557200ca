"""The decay of an impulse response: Schroeder's backward integral, with the noise allowed for.

As in ISO 3382, the response is cut where it meets the noise, what lies beyond is made up from the
decay's own slope, and the reverberation time is read from a line through the integral from -5 to
-35 dB. The noise's mean is also taken off before the cut.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..dsp.thresholds import NEVER, exceeded

Floats = NDArray[np.float64]

NOISE_SHARE = 0.1  # of the response, at its end
_ONSET = 0.01  # of the peak's power: the first arrival, by the standard's 20 dB
_DIRECT = 6  # samples, or 3/B, in which the first arrival's own pulse has passed
_FROM_DB, _RANGE_DB = 5.0, 30.0
# The line ends so far above the integral's level at the cut, and must span at least this much.
_ABOVE_CUT_DB, _LEAST_RANGE_DB = 5.0, 10.0
_PASSES = 3  # of the cut, the noise and the slope, each of which rests on the others
_TAIL = 8  # time constants of the made-up tail, after which it holds -35 dB of itself


@dataclass(frozen=True)
class Decay:
    """``energies`` without the noise, ``step_s`` apart, from sample ``first`` of the response on.

    The response meets the ``noise`` at sample ``cut``. ``rt60_s`` was read over ``range_db``; it is
    NaN if that is under 10 dB.
    """

    energies: Floats
    step_s: float
    first: int
    cut: int
    noise: float
    rt60_s: float
    range_db: float

    @property
    def curve_db(self) -> Floats:
        """The energy that is still to come, below the whole."""
        return _integral_db(self.energies)

    def time_to(self, level_db: float) -> float:
        """How long after the first arrival the curve falls to ``level_db``."""
        below = np.append(self.curve_db <= level_db, True)
        return max(int(below.argmax()) - _DIRECT, 0) * self.step_s


def _integral_db(energies: Floats) -> Floats:
    remaining = np.cumsum(energies[::-1])[::-1]
    return 10 * np.log10(np.maximum(remaining / remaining[0], 1e-15))


def decay_of(powers: Floats, step_s: float) -> Decay | None:
    """The decay of a response's ``powers``, two to 1/B; None if nothing stands out of the noise."""
    last = int((1 - NOISE_SHARE) * powers.size)
    noise = float(powers[last:].mean())
    if not powers.max() > exceeded(NEVER) * noise:
        return None
    onset = int(np.argmax(powers > max(_ONSET * powers.max(), exceeded(NEVER) * noise)))
    first, constant = max(onset - _DIRECT, 0), 0.0
    for _ in range(_PASSES):
        # The sum of the excess over twice the noise peaks where the decay crosses the noise.
        cut = max(first + int(np.cumsum(powers[first:] - 2 * noise).argmax()) + 1, onset + _DIRECT)
        # A last echo that stands alone has no tail, as the median just before the cut shows.
        before = powers[max(cut - int(constant / 2) - 1, first) : cut]
        level = np.clip(np.median(before) / math.log(2) - noise, 0, noise)
        tail = level * np.exp(-np.arange(int(_TAIL * constant) + 1) / max(constant, 1))
        energies = np.concatenate([powers[first:cut] - noise, tail])
        curve_db = _integral_db(energies)
        direct = min(onset + _DIRECT - first, curve_db.size - 1)
        top_db = min(-_FROM_DB, curve_db[direct])
        cut_db = 10 * math.log10(noise * max(constant, 1) / energies.sum() + 1e-15)
        bottom_db = max(top_db - _RANGE_DB, cut_db + _ABOVE_CUT_DB)
        used = np.flatnonzero((curve_db <= top_db) & (curve_db >= bottom_db))
        slope_db = np.polyfit(used, curve_db[used], 1)[0] if used.size > 2 else 0.0
        if not slope_db < 0:
            return Decay(energies, step_s, first, cut, noise, math.nan, 0.0)
        constant = min(-10 / math.log(10) / slope_db, powers.size)
        noise = float(powers[min(cut + int(_TAIL / 2 * constant), last) :].mean())
    range_db = float(top_db - bottom_db)
    rt60_s = -60 / slope_db * step_s if range_db >= _LEAST_RANGE_DB else math.nan
    return Decay(energies, step_s, first, cut, noise, float(rt60_s), range_db)
