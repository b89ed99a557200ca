"""Columns of times or counts: telling them from sound, and the rate and gaps that they show."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .gaps import Gap
from .names import Stamp
from .rate import HARMLESS_ERROR, Rate, roundest

_TIME_WORDS = {"t", "tt", "time", "times", "zeit", "temps", "tiempo"}
_COUNT_WORDS = {"index", "sequence", "count", "counter", "n", "no"}
# A µ in a legacy code page is decoded as U+FFFD.
_UNITS_S = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|millis|milliseconds?": 1e-3,
    "[uµμ\ufffd]s(ecs?)?|micros|microseconds?": 1e-6,
    "ns|nsecs?|nanoseconds?": 1e-9,
}
_FEWEST_RISES = 8
_FEWEST_ROWS = 4096  # for a block's own statistics
_OTHER_RATE = 0.1  # more than a mistyped or rounded rate is out by
_POINTS_PER_BLOCK = 512  # kept for the straight line through the whole column
# Seconds since 1970 from 2001 to 2065. LabVIEW's count from 1904 is already past that.
_UNIX_S = (1e9, 3e9)


def _words(name: str) -> list[str]:
    return re.findall("(?:[^\\W\\d_]|\ufffd)+", re.sub("(?<=time)(?=[a-z]{3})", " ", name.lower()))


def unit_in(name: str) -> float | None:
    """The unit of time that a heading such as "Time (ms)" names, in seconds."""
    units = (s for word in _words(name) for key, s in _UNITS_S.items() if re.fullmatch(key, word))
    return next(units, None)


def names_time(name: str) -> bool:
    """Whether a heading says that its column is a time."""
    return bool(unit_in(name) or {*_words(name)} & _TIME_WORDS)


def mostly_rises(rises: Any, falls: Any) -> bool:
    """Whether these counts of steps up and down rule out sound, which has as many of each."""
    return bool(4 * falls <= rises)


def is_axis(column: NDArray[Any], name: str = "") -> bool:
    """Whether a column is a time or a count: it rises but for rare restarts, as no sound does."""
    if np.iscomplexobj(column) and np.nan_to_num(column.imag).any():
        return False
    steps = np.diff(column.real[np.isfinite(column)].astype(float))
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    # A coarse clock may stand still at first; so does a dead hydrophone that is called N or S.
    named = rises and (unit_in(name) or {*_words(name)} & _COUNT_WORDS)
    if named or {*_words(name)} & _TIME_WORDS:
        return bool(steps.size) and mostly_rises(rises, falls)
    stairs = rises > 1 and not falls and steps.size >= _FEWEST_RISES**2  # as a count of blocks
    return bool(stairs or (rises >= _FEWEST_RISES and 50 * falls <= rises))


def best_axis(columns: dict[int, NDArray[Any]], names: list[str]) -> int | None:
    """Of several axes, the one that says most of time: by its heading, or by not being a count."""

    def merit(number: int) -> tuple[bool, bool, bool]:
        name, values = names[number], np.nan_to_num(columns[number].real)
        return bool(unit_in(name)), bool({*_words(name)} & _TIME_WORDS), bool((values % 1).any())

    return max(columns, key=merit, default=None)


@dataclass(frozen=True)
class TimeFit:
    """The column ``source``, which begins at ``first`` and rises by ``step`` a sample.

    Both are in its own unit, which is ``unit_s`` if that is stated. ``step`` is good to the
    fraction ``error``, and ``rounding`` is the most that the values' rounding could hide.
    ``missing`` has (index, samples lost before it). ``bend`` is how many samples the column strays
    from a straight line, beyond its rounding.
    """

    source: str
    unit_s: float | None
    first: float
    step: float
    error: float
    rounding: float
    whole: bool
    missing: tuple[tuple[int, float], ...]
    restarts: int
    bend: float

    def rates(self) -> list[Rate]:
        """The rate that it shows; none if it only counts samples or blocks."""
        if self.whole and self.step < 1.001 and self.unit_s in (None, 1.0):
            return []
        hz = roundest(1 / (self.step * (self.unit_s or 1)), self.error)
        rough = self.error > HARMLESS_ERROR
        return [Rate(hz, self.source, self.rounding, rough, self.unit_s is not None)]

    def gaps(self, sample_rate_hz: float) -> list[Gap]:
        """The gaps that the column shows, unless in every unit it runs at quite another rate."""
        rates = [rate.in_unit_of(sample_rate_hz) for rate in replace(self, unit_s=None).rates()]
        if any(abs(rate.hz / sample_rate_hz - 1) > _OTHER_RATE + rate.rounding for rate in rates):
            return []
        return [Gap(index, lost / sample_rate_hz) for index, lost in self.missing]

    def stamp(self, sample_rate_hz: float) -> Stamp | None:
        """The start time, if the column counts from 1970."""
        unit_s = 1000.0 ** round(np.log10(1 / (self.step * sample_rate_hz)) / 3)
        counts = self.whole and self.step < 1.001
        if counts or not _UNIX_S[0] < self.first * unit_s < _UNIX_S[1]:
            return None
        return Stamp(dt.datetime.fromtimestamp(self.first * unit_s, dt.UTC), self.source, 1e-6)

    def notes(self) -> tuple[str, ...]:
        notes = []
        if self.restarts:
            notes.append(
                f"The values of {self.source} start again {self.restarts} time(s), which hides any "
                "pause there; the samples are read as continuous."
            )
        if self.bend > 1:
            notes.append(
                f"The values of {self.source} stray from an even rate by up to {self.bend:.3g} "
                "samples. They are read as evenly spaced, so times and Doppler may be wrong."
            )
        return tuple(notes)


def _last_digit(values: NDArray[Any]) -> NDArray[Any]:
    """The worth of each value's last digit, whether decimals or significant digits were fixed."""
    sizes = np.maximum(np.abs(values), 1e-30)
    some = slice(None, None, 1 + 2 * (values.size // 2000))
    decades = 10.0 ** np.floor(np.log10(sizes))
    worth = 4 * np.spacing(sizes)
    if (sizes % 1).any() and (values[some].astype(np.float32) == values[some]).all():
        worth = np.spacing(sizes.astype(np.float32)).astype(float)
    noise = 4 * np.spacing(sizes[some])
    for scale in (np.ones_like(sizes), decades):
        for digits in range(13):
            unit = scale[some] * 10.0**-digits
            if (np.abs(sizes[some] - np.rint(sizes[some] / unit) * unit) <= noise + 1e-29).all():
                worth = np.maximum(worth, scale * 10.0**-digits)
                break
    return worth


def _breaks(index: NDArray[Any], values: NDArray[Any]) -> tuple[NDArray[Any], float]:
    """For each step, 1 if it skips samples, -1 if it goes back, else 0; and the steps' scatter."""
    rows, rises = np.diff(index), np.diff(values)
    steps = rises / rows
    if not (steps > 0).any():
        return np.sign(steps), 0.0
    large = np.quantile(steps[steps > 0], 0.9, method="lower")
    ordinary = steps[(steps >= 0) & (steps <= 2.5 * large)]
    step, small = ordinary.mean(), np.quantile(ordinary, 0.01)
    # Rounding and jitter make steps too short as well as too long; lost samples do not.
    jitter = 3 * (step - small) if small else 1.5 * large
    scatter = np.maximum(_last_digit(values)[1:], jitter)
    regular = np.abs(steps - large) < 1e-3 * large
    allowed = scatter.copy()
    if regular.mean() > 0.995:  # no digits were lost, so a single lost sample shows
        allowed[np.r_[True, regular[:-1]] & np.r_[regular[1:], True]] = 0
    skips = rises - rows * step > step / 2 + allowed
    return skips.astype(int) - (rises < -jitter), float(scatter.max())


def _finite(blocks: Iterable[NDArray[Any]]) -> Iterator[NDArray[Any]]:
    """[2, n] row numbers and values; each block begins with the last of the one before it."""
    held, row = np.empty((2, 0)), 0
    for block in blocks:
        kept = np.flatnonzero(np.isfinite(block))
        if min(held.shape[1], kept.size) >= _FEWEST_ROWS:
            yield held
            held = held[:, -1:]
        held, row = np.hstack([held, [row + kept, block.real[kept]]]), row + len(block)
    if held.shape[1] > 1:
        yield held


def fit_axis(
    blocks: Iterable[NDArray[Any]], unit_s: float | None = None, source: str = "the time column"
) -> TimeFit | None:
    """One step for a whole column, by least squares between its breaks; None if it never rises."""
    points: list[NDArray[Any]] = []
    breaks: list[tuple[int, int]] = []
    scatter, whole, rng = 0.0, True, np.random.default_rng(0)
    for block in _finite(blocks):
        kinds, own_scatter = _breaks(*block)
        scatter, whole = max(scatter, own_scatter), whole and not (block[1] % 1).any()
        at = np.flatnonzero(kinds)
        breaks += zip(block[0, at + 1].astype(int).tolist(), kinds[at].tolist(), strict=True)
        # At random, since evenly spaced rows could all be rounded the same way.
        chosen = rng.integers(kinds.size, size=_POINTS_PER_BLOCK * (1 if points else 32))
        points.append(block[:, np.unique(np.r_[0, chosen, at, at + 1, kinds.size])])
    if not points:
        return None
    index, values = np.hstack(points)
    first = float(values[0])
    run = np.searchsorted([row for row, _ in breaks], index, "right")
    mean_index = np.bincount(run, index) / np.bincount(run)
    mean_value = np.bincount(run, values - first) / np.bincount(run)
    x, y = index - mean_index[run], values - first - mean_value[run]
    if x @ y <= 0:
        return None
    step = float(x @ y / (x @ x))
    residuals = y - step * x
    error = max(4 * float(np.sqrt(np.mean(residuals**2) / (x @ x))) / step, 1e-12)
    lost = np.diff(mean_value / step - mean_index).tolist()
    # After one late time, as a busy computer gives, the column returns to its line.
    jumps = (np.diff(values) / step - np.diff(index))[np.diff(run) > 0]
    missing = tuple(
        (row, n)
        for (row, kind), n, jump in zip(breaks, lost, jumps, strict=True)
        if kind > 0 and 3 * n > jump
    )
    restarts = sum(kind < 0 for _, kind in breaks)
    rounding = max(error, scatter / step / float(np.ptp(x)))
    bend = (float(np.abs(residuals).max()) - scatter) / step
    return TimeFit(source, unit_s, first, step, error, rounding, whole, missing, restarts, bend)
