"""Where to cut one hydrophone's blocks, given its power against delay.

The window is placed for the least interference, the aim of Chin and Chen (2009).
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from ...blocks import Timing, echo_room_s, resolution_s
from ...dsp.thresholds import noise_floor, path_floor
from ...settings import Settings
from ...waveform.frame import Frame
from ..physics import DRIFT_M_S

# The share of any spare guard that goes before the paths; those too weak to be seen come after.
EARLY_GUARD = 1 / 4
_HALF = np.array([1 - 1e-9, 1 + 1e-9]) / 2  # on either side of it, to span an exact tie
_RINGING = 4  # in 1/B: how far a path's main lobe and first sidelobes reach
# The signal that overlap-add may leave out: this share of the noise, and at most this of itself.
_BELOW_NOISE, _MAX_LOST = 0.25, 0.05


def _place_guard(
    profile: NDArray[np.float64],
    delays_s: NDArray[np.float64],
    guard_s: float,
    slack_s: float,
    spacing_hz: float,
) -> tuple[float, float, float]:
    """Where the guard begins, and the mean and the strongest delay in it (NaN with no path)."""
    found = (profile > path_floor(profile)).nonzero()[0]
    if not found.size:
        return -EARLY_GUARD * guard_s, 0.0, np.nan
    power, delays = profile[found], delays_s[found]
    # A path interferes in proportion to its power and to how far outside the guard it lies. The
    # sum is least at the weighted median of the positions where a path enters or leaves.
    places = np.concatenate([delays - guard_s, delays])
    order = places.argsort(kind="stable")
    weights = power.take(order, mode="wrap").cumsum()
    earliest, latest = places[order[weights.searchsorted(weights[-1] * _HALF)]].tolist()
    first = latest - EARLY_GUARD * (latest - earliest)
    near = slice(
        delays.searchsorted(first - slack_s),
        delays.searchsorted(first + guard_s + slack_s, "right"),
    )
    power, delays = power[near], delays[near]
    if not power.size:
        return first, first + guard_s / 2, np.nan
    main = float(delays[power.argmax()])
    rotation = power @ np.exp(2j * np.pi * spacing_hz * (delays - main))
    return first, main + cmath.phase(rotation) / (2 * np.pi * spacing_hz), main


def choose_timing(
    profile: NDArray[np.float64], delays_s: NDArray[np.float64], frame: Frame, snr: float
) -> Timing:
    """Place the guard so that the least interference comes from the paths outside it."""
    guard_s, slack = echo_room_s(frame), _RINGING * resolution_s(frame)
    first, reference, main = _place_guard(profile, delays_s, guard_s, slack, frame.spacing_hz)
    last = first + guard_s
    if frame.guard == "zp" and snr > 0 and not math.isnan(main):
        # Overlap-add gathers noise too: stop where the signal still arriving is well below it.
        inside = (delays_s >= first - slack) & (delays_s <= last + slack)
        arrived = np.cumsum(profile[inside] - noise_floor(profile))
        spare = arrived[-1] * min(_BELOW_NOISE / snr, _MAX_LOST)
        kept = delays_s[inside][(arrived > spare) & (arrived < arrived[-1] - spare)]
        slack += DRIFT_M_S / Settings.sound_speed_m_s * frame.duration_s
        first = max(first, kept.min(initial=main) - slack)
        last = min(last, kept.max(initial=main) + slack)
    return Timing(first, max(first, last), reference)
