"""Where to cut one hydrophone's blocks, given its power against delay."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..waveform.frame import Frame
from .impulse_response import noise_floor


@dataclass(frozen=True)
class Timing:
    """Delays from the main arrival, on the transmitter's clock.

    Paths from ``first_s`` to ``last_s``, at most a guard apart, are received without interference.
    ``reference_s`` is the delay that leaves no phase slope across the carriers.
    """

    first_s: float
    last_s: float
    reference_s: float


def echo_room_s(frame: Frame) -> float:
    """The delay spread that does no harm: the prefix, or the zeros and the silence after them."""
    return frame.guard_s + frame.silence_s * (frame.guard == "zp")


def resolution_s(frame: Frame) -> float:
    """The least difference in delay that the blocks can show: one over the occupied bandwidth."""
    return frame.block_s / (frame.occupied.stop - frame.occupied.start)


def path_power(profile: NDArray[np.float64]) -> NDArray[np.float64]:
    """A profile with zeros where it cannot be told from noise or from sidelobes."""
    peak = profile.max()
    floor = min(max(12 * noise_floor(profile), 3e-4 * peak), peak / 2)
    return np.where(profile > floor, profile, 0.0)


def choose_timing(
    profile: NDArray[np.float64], delays_s: NDArray[np.float64], frame: Frame, snr: float
) -> Timing:
    """Place the guard so that the least interference comes from the paths outside it."""
    paths, guard_s = path_power(profile), echo_room_s(frame)
    found = np.flatnonzero(paths)
    power, delays = paths[found], delays_s[found]
    # A path interferes in proportion to its power and to how far outside the guard it lies. The
    # sum is least at the weighted median of the positions where a path enters or leaves.
    edges = np.concatenate([delays, delays - guard_s])
    order = np.argsort(edges)
    weight = np.cumsum(np.concatenate([power, power])[order])
    middle = np.searchsorted(weight, weight[-1] / 2 * np.array([1 - 1e-9, 1 + 1e-9]))
    earliest, latest = edges[order[middle]]
    # Of any slack, most goes after the paths, where those too weak to be seen are.
    first = float(0.75 * latest + 0.25 * earliest)
    last = first + guard_s

    slack = 4 * resolution_s(frame)
    near = np.abs(delays - (first + last) / 2) <= guard_s / 2 + slack
    if not near.any():
        return Timing(first, last, (first + last) / 2)
    power, delays = power[near], delays[near]
    main = delays[power.argmax()]
    turn = np.sum(power * np.exp(2j * np.pi * frame.spacing_hz * (delays - main)))
    reference = float(main + np.angle(turn) / (2 * np.pi * frame.spacing_hz))

    if frame.guard == "zp" and snr > 0:
        # Overlap-add gathers noise too: stop where the signal still arriving is well below it.
        inside = (delays_s >= first - slack) & (delays_s <= last + slack)
        arrived = np.cumsum(profile[inside] - noise_floor(profile))
        spare = arrived[-1] * min(0.25 / snr, 0.05)
        kept = delays_s[inside][(arrived > spare) & (arrived < arrived[-1] - spare)]
        slack += 2e-4 * frame.duration_s
        first = max(first, kept.min(initial=main) - slack)
        last = min(last, kept.max(initial=main) + slack)
    return Timing(first, max(first, last), reference)
