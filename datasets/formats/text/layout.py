"""Where a table begins in a text file, and what its columns are, from the file's first lines."""

import itertools
import re
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...parsing.cells import CELL_ERROR, Dialect, is_comment, is_error, number
from ...parsing.text import encoding_of
from ..timing.axis import TimeFit, best_axis, fit_axis, is_axis, unit_in
from ..timing.names import Stamp
from ..timing.rate import SLOWEST_GUESS_HZ, Rate
from .headers import UNSURE_DATE, LabviewSegments, clock_seconds, clock_stamp, stated_rates

HEAD_CHARACTERS = 1 << 16
EMPTY_CELLS = ' \t,;|"'
_MAX_HEAD_ROWS = 2000
_FEWEST_LINES = 200  # in a file that a folder's search takes for a recording
# Any line but a blank or a remark. One of empty cells is a lost sample, as pandas writes NaN.
_SAMPLE_LINE = re.compile(rf"^[^\S\n]*(?:[^\s#%/\x1a\0]|{CELL_ERROR.pattern}).*", re.MULTILINE)
# Tektronix puts up to some twenty settings in three columns, to the left of the first samples.
_SIDE_COLUMNS, _SIDE_ROWS = 3, 40
# A number with a unit or an accountant's minus: a sample to be corrected, and no note.
_DRESSED = re.compile(r'[ "]*(\(\d+\)|\d+-|[-+($]*\d*[.,]\d+([eE][-+]?\d+)?[^\d]{0,4})[ "]*')
_Row = list[complex | float | None]


@dataclass(frozen=True)
class Layout:
    """A table of ``width`` columns below the lines ``above``; ``cells`` are its first rows.

    ``filled`` are the columns that hold numbers or ``clocks`` there. The others are empty so far,
    or hold settings or notes.
    """

    dialect: Dialect
    labview: bool
    above: list[str]
    cells: list[list[str]]
    width: int
    filled: list[int]
    clocks: list[int]

    @property
    def sample_line(self) -> re.Pattern[str]:
        return LabviewSegments.ROW if self.labview else _SAMPLE_LINE

    @property
    def settings_beside(self) -> bool:
        return self.filled[0] >= _SIDE_COLUMNS

    @cached_property
    def names(self) -> list[str]:
        """Each column's heading, with any unit from a line of its own."""
        lines = [line.lstrip("#% ") for line in self.above if line.strip(EMPTY_CELLS)][-2:]
        if self.dialect.separator is None:
            lines = [re.sub(r"\s+(?=[(\[])", "", line) for line in lines]
        rows = [row for row in map(self.dialect.split, lines) if len(row) > self.filled[-1]]
        if rows[1:] and (self.labview or _is_setting(rows[0])):
            del rows[0]
        return [
            " ".join(row[column].strip(' "') for row in rows if column < len(row)).strip()
            for column in range(self.width)
        ]

    @cached_property
    def values(self) -> NDArray[Any]:
        """[rows, width] the first rows, with NaN for whatever is no number."""
        rows = [[*map(_value, row), *[None] * self.width][: self.width] for row in self.cells]
        return np.array([[np.nan if x is None else x for x in row] for row in rows])

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the line above the table may be its first row, or its date is of no use."""
        notes = []
        last = self.dialect.split(self.above[-1]) if self.above else []
        cells = [] if not last or is_comment(self.above[-1]) else last
        cells = [cells[c] for c in self.filled if c < len(cells)]
        if any(re.search(r"\d[.,:]\d", cell) or is_error(cell) for cell in cells):
            notes.append(
                f"Line {len(self.above)}, {self.above[-1][:60]!r}, is taken for a heading."
            )
        if self.clocks and not self.stamp and (date := UNSURE_DATE.search(" ".join(self.cells[0]))):
            notes.append(
                f"The date {date[0]} can be read in several ways, so it gives no start time; "
                "write dates like 2030-01-31."
            )
        return tuple(notes)

    def axes(self, values: NDArray[Any]) -> list[int]:
        """The columns of times or counts among ``values`` [rows, width], the most telling first."""
        names = ["seconds" if c in self.clocks else name for c, name in enumerate(self.names)]
        found = {
            column: values[:, column]
            for column in self.filled
            if column in self.clocks or is_axis(values[:, column], names[column])
        }
        best = best_axis(found, names)
        return sorted(found, key=lambda column: column != best)

    @property
    def channel_intervals(self) -> set[float]:
        """The sample intervals of a Tektronix file, which states one for each channel."""
        rows = [*map(self.dialect.split, self.above), *self.cells[:_SIDE_ROWS]]
        pairs = (pair for row in rows for pair in itertools.pairwise(row))
        values = (number(cell) for key, cell in pairs if key.strip(' "') == "Sample Interval")
        return {value.real for value in values if value}

    def fit(self, column: int, blocks: Iterable[NDArray[Any]]) -> TimeFit | None:
        """The fit to a ``column`` of times, whose values come in ``blocks``."""
        in_seconds = self.labview or self.settings_beside or column in self.clocks
        return fit_axis(blocks, unit_in(self.names[column]) or (1.0 if in_seconds else None))

    def rates(self, axis: TimeFit | None) -> list[Rate]:
        """What the time column, fitted as ``axis``, and the header say of the sample rate."""
        beside = [",".join(row[:_SIDE_COLUMNS]) for row in self.cells[:_SIDE_ROWS]]
        header = stated_rates(self.above, self.dialect)
        if self.settings_beside:
            header = header or stated_rates(beside, Dialect(","))
        timed = axis.rates() if axis else []
        # An interval that lost no digits is better than a fit to times that did.
        exact = [
            rate for rate in header for fit in timed if not rate.rounding and rate.agrees_with(fit)
        ]
        return exact or timed + header

    @cached_property
    def stamp(self) -> Stamp | None:
        """The first row's time, if it has a clock time and a date."""
        first = self.cells[0]
        if not self.clocks:
            return None
        return clock_stamp(" ".join(first), first[self.clocks[0]], "the time column")


def _is_setting(row: list[str]) -> bool:
    """Whether a line is a key with numbers or only empty cells after it, and no heading."""
    empty = len(row) > 1 and not "".join(row[1:]).strip()
    return empty or any(isinstance(number(cell), float) and cell for cell in row)


def _value(cell: str) -> complex | float | None:
    return clock_seconds(cell) if ":" in cell else number(cell)


def _is_numeric(cell: str) -> bool:
    value = _value(cell)
    return bool(_DRESSED.fullmatch(cell)) if value is None else value == value


def _mostly(rows: list[list[Any]], width: int, test: Any) -> list[int]:
    """The columns in which most of ``rows`` pass ``test``."""
    counts = [sum(c < len(row) and bool(test(row[c])) for row in rows) for c in range(width)]
    return [column for column, count in enumerate(counts) if 2 * count > len(rows)]


def _first_sample(rows: list[_Row], filled: list[int], worded: list[int]) -> int:
    """The row where the table begins, below titles, settings and headings."""

    def fits(i: int) -> bool:
        words = [c for c, value in enumerate(rows[i]) if value is None and c not in worded]
        if len(rows[i]) <= filled[-1] or set(words) & set(filled):
            return False
        if filled[0] >= _SIDE_COLUMNS or not words:
            return True
        # A note follows the numbers; after a single number, only under a heading of its own.
        return words[0] > filled[0] and (len(filled) > 1 or (i > 0 and words[0] < len(rows[i - 1])))

    # Instruments put bare numbers among their settings, but not whole rows, nor many in a row.
    run = 1 if len(filled) > 1 else min(8, len(rows) // 2 + 1)

    def begins(i: int) -> bool:
        last = [row[filled[-1]] if filled[-1] < len(row) else None for row in rows[i : i + run]]
        return None not in last and last[0] == last[0] and fits(i)

    first = next(filter(begins, range(len(rows))), len(rows))
    while 0 < first < len(rows) and fits(first - 1):  # rows whose last cell is empty
        first -= 1
    # pandas heads unnamed columns 0, 1, ...
    header = [value for value in rows[first] if value == value] if rows[first:] else []
    return first + (len(header) > 1 and header == list(range(len(header))))


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether these are one column with decimal commas, which would pass for two of integers."""
    pairs = [re.fullmatch(r" *([+-]?\d+),(\d+)([eE][+-]?\d+)? *", line) for line in lines]
    whole = np.array([float(pair[1]) for pair in pairs if pair])
    if 2 * whole.size <= len(lines) or is_axis(whole):
        return False
    return any(re.search(r"^ *-0,|,0\d|,\d+[eE]", pair[0]) for pair in pairs if pair)


def read_layout(head: str, complete: bool) -> Layout | None:
    """The layout of a file that begins with ``head``, or is ``complete``, if it has a table."""
    lines = head.lstrip("\ufeff").split("\n")[: None if complete else -1]
    labview = bool(lines) and lines[0].startswith("LabVIEW Measurement")
    expression = LabviewSegments.ROW if labview else _SAMPLE_LINE
    top = next((n for n, line in enumerate(lines) if labview and line.startswith("X_Value")), 0)
    used = [n for n in range(top, len(lines)) if expression.match(lines[n])][:_MAX_HEAD_ROWS]
    used = [n for n in used if lines[n].strip(EMPTY_CELLS) and not is_comment(lines[n])]
    lower = [lines[n] for n in used[len(used) // 2 :]]
    if not lower:
        return None
    dialect = Dialect.of([lines[n] for n in used[-200:]])
    if dialect.separator == "," and not labview and _has_decimal_commas(lower):
        dialect = Dialect(";")
    cells = [dialect.split(lines[n]) for n in used]
    rows = [[_value(cell) for cell in row] for row in cells]
    half = len(rows) // 2
    width = statistics.mode(map(len, cells[half:]))
    filled = _mostly(cells[half:], width, _is_numeric)
    if not filled:
        return None
    worded = [c for c in _mostly(rows[half:], width, lambda x: x is None) if c not in filled]
    # A row that begins with a spreadsheet's error is no heading. It stays, for the table to refuse.
    for n, row in enumerate(cells):
        if len(row) > filled[0] and is_error(row[filled[0]]):
            rows[n] = [0.0] * len(row)
    first = 0 if labview else _first_sample(rows, filled, worded)
    if first == len(rows):
        return None
    clocks = [c for c in _mostly(cells[half:], width, lambda cell: ":" in cell) if c in filled]
    return Layout(dialect, labview, lines[: used[first]], cells[first:], width, filled, clocks)


def survey_head(head: bytes) -> tuple[bool, bool]:
    """Whether a file that begins with ``head`` is samples and no log, and if it states its rate."""
    text = re.sub("\r\n?", "\n", head.decode(encoding_of(head), "replace"))
    layout = read_layout(text, complete=False)
    fewest = _FEWEST_LINES if len(head) < HEAD_CHARACTERS else 8
    if layout is None or len(layout.cells) < fewest or len(layout.filled) > 257:
        return False, False
    axes = layout.axes(layout.values)
    numbers = ~np.isnan(layout.values[:, layout.filled])
    if 1 < len(axes) == len(layout.filled) or numbers.any(axis=1).mean() < 0.9:
        return False, False
    rates = layout.rates(layout.fit(axes[0], [layout.values[:, axes[0]]]) if axes else None)
    if any(rate.hz >= SLOWEST_GUESS_HZ for rate in rates):
        return True, True
    worded = _mostly(layout.cells, layout.width, lambda cell: _value(cell) is None)
    return not layout.clocks and len(worded) <= 1, False
