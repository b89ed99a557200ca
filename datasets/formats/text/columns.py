"""Samples as columns of text, one column a channel."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from ...parsing.text import encoding_of
from ..binary import given_center
from ..cache import remembered
from ..labels import sort_channels, volts_in
from ..options import ReadOptions
from ..recording import PiecedRecording, Recording
from ..timing.axis import mostly_rises
from ..timing.gaps import DAY_S
from ..timing.rate import settle_rate
from .headers import LabviewSegments
from .layout import EMPTY_CELLS, HEAD_CHARACTERS, read_layout
from .table import BlockStart, Table

# Over-range is written as ∞ (PicoScope), inf (Tektronix) or SCPI's 9.9e37.
_OVER_RANGE = 9e37
_OVER_RANGE_MARKS = ("∞", "inf", "Inf", "INF", "+37", "+037", "e37", "E37")
# A column that is empty at first is a channel if it has this many numbers; settings are fewer.
_FEWEST_NUMBERS = 100


class _Survey:
    """What a pass over the whole table finds."""

    def __init__(self, table: Table) -> None:
        layout = self.layout = table.layout
        self.places: list[BlockStart] = []
        # Empty rows at the end are a spreadsheet's, and no samples.
        self.length, last_line, over_range = 0, "", False
        self.segments = LabviewSegments(layout.dialect)
        self.segments.add("\n".join(layout.above) if layout.labview else "")
        for place, block, lines in table.blocks():
            if layout.labview:
                self.segments.add(block)
            over_range = over_range or any(mark in block for mark in _OVER_RANGE_MARKS)
            self.places += [place] if lines else []
            while lines and not lines[-1].strip(EMPTY_CELLS):
                lines.pop()
            if lines:
                self.length, last_line = place.row + len(lines), lines[-1]
        self.cut_short = self.length > 1 and bool(table.parse([last_line]).wrong)
        self.length -= self.cut_short

        # A table that is wrong from the start says so now; a later flaw costs only its block.
        self.axes = layout.axes(table.values(self.places[0], self.length))
        self.numbers, self.words, self.rises, self.falls = np.zeros((4, layout.width), int)
        # [2, width] each column's lowest and highest number, and whether it goes beyond them.
        self.ends = np.array([[np.inf], [-np.inf]]).repeat(layout.width, axis=1)
        self.over = np.zeros((2, layout.width), bool)
        plain = not (self.axes or over_range) and layout.width == len(layout.filled)
        best = self.axes[0] if self.axes else 0
        self.axis = None if plain else layout.fit(best, self._times(table))
        # A slow signal may only rise in the first block.
        numbers = (c for c in self.axes if c not in layout.clocks)
        slow = [c for c in numbers if not mostly_rises(self.rises[c], self.falls[c])]
        self.axis = None if set(self.axes[:1]) & set(slow) else self.axis
        self.axes = [column for column in self.axes if column not in slow]

    def _times(self, table: Table) -> Iterator[NDArray[Any]]:
        """The best axis in blocks. On the way, every column's numbers are counted."""
        last = np.zeros(1)
        for place in self.places:
            lines = table.rows(table.read(place.position))[: max(self.length - place.row, 0)]
            values, words, wrong = table.parse(lines)
            values[wrong] = np.nan
            self.numbers += np.count_nonzero(values == values, axis=0)
            self.words += words
            real = values.real
            self.over |= [(real < -_OVER_RANGE).any(axis=0), (real > _OVER_RANGE).any(axis=0)]
            inside = np.abs(real) <= _OVER_RANGE
            self.ends[0] = np.minimum(self.ends[0], real.min(0, where=inside, initial=np.inf))
            self.ends[1] = np.maximum(self.ends[1], real.max(0, where=inside, initial=-np.inf))
            if not self.axes:
                continue
            self.rises += np.count_nonzero(real[1:] > real[:-1], axis=0)
            self.falls += np.count_nonzero(real[1:] < real[:-1], axis=0)
            times = real[:, self.axes[0]]
            if self.axes[0] in self.layout.clocks:  # with no date, the clock wraps at midnight
                known = np.isfinite(times)
                steps = np.diff(np.r_[last, times[known]])
                times[known] += DAY_S * np.cumsum(np.rint(-steps / DAY_S).clip(0))
                last = np.r_[last, times[known]][-1:]
            yield times

    @property
    def evident(self) -> list[int]:
        """The columns that are plainly no hydrophones: times, words and an instrument's spacers."""
        names, own = self.layout.names, self.layout.labview or self.layout.settings_beside
        # Rigol heads its column of times "X", even where it leaves that empty.
        spacers = [c for c, name in enumerate(names) if own or (any(names) and name in ("", "X"))]
        return [*self.axes, *np.flatnonzero(self.words).tolist(), *spacers]

    def kinds(self) -> dict[int, str]:
        """What each column holds that is no channel."""
        kinds = dict.fromkeys(self.axes, "a time or a count")
        for column, (numbers, words) in enumerate(zip(self.numbers, self.words, strict=True)):
            if column not in self.layout.filled and numbers <= max(_FEWEST_NUMBERS, words):
                kinds[column] = "text" if words else "a few numbers" if numbers else "nothing"
        return kinds


class _Columns(PiecedRecording):
    def __init__(self, table: Table, survey: _Survey, options: ReadOptions) -> None:
        path, layout = table.path, table.layout
        self._table, self._survey = table, survey
        self._cached: tuple[int, NDArray[Any]] | None = None
        self._starts = [p.row for p in survey.places if p.row < survey.length] + [survey.length]
        channels = sort_channels(layout.names, survey.kinds(), survey.evident)
        self._used = channels.used
        if not self._used:
            raise InputError(f"{path}: its columns only rise, like times; it holds no signal.")
        if len(layout.channel_intervals) > 1:
            raise InputError(
                f"{path}: its channels differ in Sample Interval, so they are not one recording; "
                "save each channel to a file of its own."
            )
        rate, self.notes = settle_rate(path, layout.rates(survey.axis), options.sample_rate_hz)
        super().__init__(path, "text", rate.hz, survey.length, len(self._used))
        self.record("sample_rate_hz", rate_source=rate.source, left_out=channels.left_out)
        is_complex = table.dtype.kind == "c"
        self.named_iq = channels.are_iq and not is_complex
        # A caller that gives the rate but no centre may want the columns, to join them itself.
        if self.named_iq and options.sample_rate_hz and options.center_hz is None:
            self.notes += (
                "Its columns are named as I and Q, but are read as real channels; give "
                "--center-frequency to read them as complex baseband.",
            )
        elif is_complex or self.named_iq:
            self.center_hz = given_center(path, options)
        self.state_scale([volts_in(layout.names[column]) or 1.0 for column in self._used])
        self._set_times(rate.rounding)
        if survey.over[:, self._used].any():
            ends = np.where(survey.over, survey.ends, [[-_OVER_RANGE], [_OVER_RANGE]])
            low, high = np.clip(ends, -_OVER_RANGE, _OVER_RANGE)[:, self._used]
            self.code_range = low, high
        self.notes += channels.notes + layout.notes
        if survey.cut_short:
            self.cut_short = True
            self.notes += ("The last line is not a whole sample, and is left out.",)

    def _set_times(self, rate_error: float) -> None:
        axis, segments, rate = self._survey.axis, self._survey.segments, self.sample_rate_hz
        by_segments = segments.gaps(rate, rate_error)
        # LabVIEW may count each segment's times from zero; its headers then tell the pauses.
        self.set_gaps([*(by_segments or ()), *(axis.gaps(rate) if axis else ())])
        self.stamp = self._table.layout.stamp or segments.stamp
        self.notes += segments.notes
        if axis:
            self.stamp = self.stamp or axis.stamp(rate)
            self.notes += axis.notes() if by_segments is None else ()

    def _piece(self, index: int, start: int, stop: int) -> NDArray[Any]:
        if start == stop:  # asked only for its type
            return np.empty((0, self.channels), self._table.dtype)
        if self._cached is None or self._cached[0] != index:
            values = self._table.values(self._survey.places[index], self.length)[:, self._used]
            if self.code_range is not None:
                values.real = np.clip(values.real, *self.code_range)
            self._cached = index, values
        if len(self._cached[1]) < stop:
            raise InputError(f"{self.path}: changed while it was being read; run again.")
        return self._cached[1][start:stop].copy()


def open_columns(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """A text file. A process that first opens it passes over all of it."""
    encoding = encoding_of(file.read(512))
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, "replace")

    def survey() -> _Survey:
        head = text.read(HEAD_CHARACTERS)
        if not (layout := read_layout(head, complete=len(head) < HEAD_CHARACTERS)):
            raise InputError(
                f"{path}: is text, but not samples; give one line a sample and one column a "
                "channel, with plain numbers below the header."
            )
        return _Survey(Table(path, text, layout))

    found = remembered(file, "survey", survey)
    return _Columns(Table(path, text, found.layout), found, options)
