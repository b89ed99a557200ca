"""Gaps inside a file: places where the next stored sample is not the next that was taken."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

MAX_GAPS = 10_000
DAY_S = 86_400
# How far a recorder's sample clock and its calendar clock may run apart.
DRIFT = 1e-4
JITTER_S = 1e-3
# No clock is rounded more coarsely than this.
ROUNDING_S = 1.0
# A few stamps seldom show the whole of their scatter on the early side.
_LATE_PER_EARLY = 4


class Gap(NamedTuple):
    """``duration_s`` went unrecorded before sample ``index``.

    It is None where the file does not say how long, as between the pings of an array, and
    negative where the recorder's clock was set back.
    """

    index: int  # type: ignore[assignment]
    duration_s: float | None


class Segment(NamedTuple):
    """Samples ``start`` to ``stop``, taken without a gap, ``offset_s`` after the file's first.

    A gap of unknown length adds nothing to ``offset_s``, and from it on ``timed`` is False.
    """

    start: int
    stop: int
    offset_s: float
    timed: bool


def segments_of(gaps: Iterable[Gap], length: int, sample_rate_hz: float) -> list[Segment]:
    """The stretches between ``gaps``, in a file of ``length`` samples."""
    segments, start, lost_s, timed = [], 0, 0.0, True
    for index, duration_s in [*gaps, Gap(length, 0.0)]:
        segments.append(Segment(start, index, start / sample_rate_hz + lost_s, timed))
        start, lost_s, timed = index, lost_s + (duration_s or 0), timed and duration_s is not None
    return segments


def gaps_between(
    stamps: Iterable[tuple[int, float]], sample_rate_hz: float, rate_error: float = 0.0
) -> list[Gap]:
    """The gaps that (sample index, clock time in seconds) pairs show, beyond the clock's error."""
    steps = []
    for (first, first_s), (last, last_s) in itertools.pairwise(stamps):
        recorded_s = (last - first) / sample_rate_hz
        error_s = JITTER_S + (DRIFT + rate_error) * recorded_s
        steps.append((last, last_s - first_s - recorded_s, error_s))
    # Lost samples only make a stamp late. Early ones show rounding, or a computer's loose timing.
    early_s = max((-late_s for _, late_s, _ in steps if -ROUNDING_S < late_s < 0), default=0.0)
    scatter_s = min(_LATE_PER_EARLY * early_s, ROUNDING_S)
    return [
        Gap(at, late_s) for at, late_s, error_s in steps if abs(late_s) > max(error_s, scatter_s)
    ]
