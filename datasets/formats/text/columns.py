"""Samples as columns of text, one column a channel, read a block of lines at a time."""

import bisect
import io
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from ...parsing.cells import CELL_ERROR, Dialect, is_comment, number
from ...parsing.text import encoding_of
from ..binary import given_center, given_rate
from ..options import ReadOptions
from ..recording import Recording

_BLOCK_CHARACTERS = 1 << 20
_HEAD_CHARACTERS = 1 << 16
_FEWEST_LINES = 200
# Any line but a blank or a remark. One of empty cells is a lost sample, as pandas writes NaN.
_SAMPLE_LINE = re.compile(rf"^[^\S\n]*(?:[^\s#%/\x1a\0]|{CELL_ERROR.pattern}).*", re.MULTILINE)
_EMPTY_CELLS = ' \t,;|"'


def _sample_lines(block: str) -> list[str]:
    lines = block.removesuffix("\n").split("\n")
    # Most blocks hold nothing else, and the expression is several times slower.
    plain = all(map(str.strip, lines)) and not any(mark in block for mark in "#%/\x1a\0")
    return lines if plain else _SAMPLE_LINE.findall(block)


def _layout(head: str, complete: bool) -> tuple[Dialect, int, list[list[Any]]]:
    """The dialect, the number of heading lines, and the first rows of a table."""
    lines = head.split("\n")[: None if complete else -1]
    used = [(n, line) for n, line in enumerate(lines) if _SAMPLE_LINE.match(line)]
    used = [
        (n, line) for n, line in used[:2000] if line.strip(_EMPTY_CELLS) and not is_comment(line)
    ]
    body = [line for _, line in used[-200:]]
    dialect = Dialect.of(body)
    rows = [[number(cell) for cell in dialect.split(line.rstrip(" \t,;|"))] for _, line in used]
    first = _first_sample(rows)
    return dialect, used[first][0] if rows[first:] else len(lines), rows[first:]


def _first_sample(rows: list[list[Any]]) -> int:
    """The row where the table begins, below titles, settings and a header."""
    width = max(map(len, rows[len(rows) // 2 :]), default=0)
    numeric = [None not in row for row in rows]
    # Instruments put bare numbers among their settings, but not whole rows, nor many in a row.
    run = 1 if width > 1 else min(8, len(rows) // 2 + 1)
    starts = (i for i, row in enumerate(rows) if len(row) >= width and all(numeric[i : i + run]))
    first = next(starts, len(rows))
    # pandas heads unnamed columns 0, 1, ...
    header = [value for value in rows[first] if value == value] if rows[first:] else []
    return first + (len(header) > 1 and header == list(range(len(header))))


def looks_like_samples(head: bytes) -> bool:
    """Whether a text file that begins with ``head`` is a long table of numbers, and no log."""
    text = head.decode(encoding_of(head), "replace").lstrip("\ufeff")
    _, _, rows = _layout(re.sub("\r\n?", "\n", text), complete=False)
    enough = len(rows) >= (_FEWEST_LINES if len(head) < _HEAD_CHARACTERS else 8)
    return enough and len(rows[0]) <= 257 and sum(None in row for row in rows) < len(rows) / 10


def _is_axis(column: NDArray[Any]) -> bool:
    """Whether a column is a time or a count: it only rises, as no sound does."""
    steps = np.diff(column.real[np.isfinite(column)])
    return steps.size >= 8 and bool((steps >= 0).all() and (steps > 0).mean() > 0.1)


class _Columns(Recording):
    def __init__(self, path: Path, file: BinaryIO, options: ReadOptions) -> None:
        self.path = path
        encoding = encoding_of(file.read(512))
        file.seek(0)
        self._text = text = io.TextIOWrapper(file, encoding, "replace")
        head = text.read(_HEAD_CHARACTERS)
        complete = len(head) < _HEAD_CHARACTERS
        self._dialect, headings, rows = _layout(head.lstrip("\ufeff"), complete)
        if not rows or sum(None in row for row in rows) > len(rows) / 2:
            raise InputError(
                f"{path}: is text, but not samples; give one line a sample and one column a "
                "channel, with nothing but plain numbers below the header."
            )
        rate = given_rate(path, options)
        self._width = max(map(len, rows[:100]))
        paired = any(isinstance(value, complex) for row in rows for value in row)
        self._dtype = np.dtype(complex if paired else float)
        text.seek(0)
        if not head.startswith("\ufeff") or text.read(1):
            for _ in range(headings):
                text.readline()
        self._index(headings + 1)
        self._cached: tuple[int, NDArray[Any]] | None = None

        first = self._block(0)
        axes = [column for column in range(self._width) if _is_axis(first[:, column])]
        self._used = [column for column in range(self._width) if column not in axes]
        if not self._used:
            raise InputError(f"{path}: its columns only rise, like times; it holds no signal.")
        super().__init__(path, "text", rate, self._filled, len(self._used))
        self.center_hz = given_center(path, options) if paired else None
        self.notes = tuple(
            f"Column {column + 1} only rises, so it is taken for a time or a count, and left out."
            for column in axes
        )
        if axes:
            self._check_steps(first[:, axes[-1]].real)
        above = head.split("\n")[max(headings - 1, 0) : headings]
        if any(re.fullmatch(r"[^#%]*[\s,;]-?\d+[.,]\d+.*", line) for line in above):
            self.notes += (f"Line {headings}, {above[0][:60]!r}, is taken for a heading.",)
        self._check_pairs(first)
        self._check_ending()

    def _read_block(self) -> str:
        block = self._text.read(_BLOCK_CHARACTERS) + self._text.readline(_HEAD_CHARACTERS)
        if len(block) == _BLOCK_CHARACTERS + _HEAD_CHARACTERS:
            raise InputError(f"{self.path}: has a very long line; give one line a sample.")
        return block

    def _index(self, line: int) -> None:
        """Note where each block begins: in the file, in lines and in samples."""
        self._places: list[tuple[int, int]] = []
        self._starts = [0]
        # Empty rows at the end are a spreadsheet's, and no samples.
        self._filled, self._last_line = 0, ""
        while True:
            place = self._text.tell()
            if not (block := self._read_block()):
                return
            if lines := _sample_lines(block):
                self._places.append((place, line))
                self._starts.append(self._starts[-1] + len(lines))
                while lines and not lines[-1].strip(_EMPTY_CELLS):
                    lines.pop()
                if lines:
                    self._filled, self._last_line = self._starts[-2] + len(lines), lines[-1]
            line += block.count("\n")

    def _check_steps(self, axis: NDArray[Any]) -> None:
        """Say so if a time column, in any metric unit, disagrees with the given rate."""
        first, last = np.flatnonzero(np.isfinite(axis))[[0, -1]]
        step = (axis[last] - axis[first]) / (last - first)
        thousands = np.log10(step * self.sample_rate_hz) / 3
        if step != 1 and abs(thousands - round(thousands)) > 1e-3:
            self.notes += (
                f"Its times rise by {step:.6g} a line; in seconds that is {1 / step:.6g} Hz, "
                f"not the {self.sample_rate_hz:g} Hz of --sample-rate.",
            )

    def _check_pairs(self, first: NDArray[Any]) -> None:
        """Refuse one column with decimal commas, which would pass for two of whole numbers."""
        if self._dialect.separator != "," or self._used != [0, 1] or self._width > 2:
            return
        whole, fraction = first.real.T
        if (first == first.round()).all() and fraction.min() >= 0 and whole.min() < fraction.max():
            self._text.seek(self._places[0][0])
            if re.search(r"^-0,|,0\d|,\d+[eE]", self._read_block(), re.MULTILINE):
                self._dialect, self._used, self._cached = Dialect(";"), [0], None
                self._width = self.channels = 1

    def _check_ending(self) -> None:
        row = [number(cell) for cell in self._dialect.split(self._last_line)]
        if self.length > 1 and (len(row) < self._width or None in row[: self._width]):
            self.length -= 1
            self.cut_short = True
            self.notes += ("The last line is not a whole sample, and is left out.",)

    def _block(self, index: int) -> NDArray[Any]:
        if self._cached is None or self._cached[0] != index:
            place, line = self._places[index]
            self._text.seek(place)
            block = self._read_block()
            try:
                values = self._parse_plain(block)
            except ValueError:
                values = self._parse_cells(block, line, self._starts[index])
            self._cached = index, values
        return self._cached[1]

    def _parse_plain(self, block: str) -> NDArray[Any]:
        separator = self._dialect.separator
        lines = _sample_lines(block if separator == "," else block.replace(",", "."))
        if lines[0].rstrip(" ")[-1] == separator:
            lines = [line.rstrip(" ").removesuffix(separator) for line in lines]
        values = np.loadtxt(lines, self._dtype, None, separator, ndmin=2, quotechar='"')
        if values.shape != (len(lines), self._width):
            raise ValueError
        return values

    def _parse_cells(self, block: str, first_line: int, first_sample: int) -> NDArray[Any]:
        """The slow way, which takes odd spellings and can say which line is wrong."""
        lines = [
            (n, s) for n, s in enumerate(block.split("\n"), first_line) if _SAMPLE_LINE.match(s)
        ]
        values = np.full((len(lines), self._width), np.nan, self._dtype)
        for i, (n, line) in enumerate(lines):
            row: list[Any] = [number(cell) for cell in self._dialect.split(line.rstrip("\x1a\0"))]
            whole = len(row) >= self._width and None not in row
            real = self._dtype.kind == "c" or not any(isinstance(v, complex) for v in row)
            if whole and real and np.isnan(row[self._width :]).all():
                values[i] = row[: self._width]
            elif line.strip(_EMPTY_CELLS) and first_sample + i != self._filled - 1:
                raise InputError(
                    f"{self.path} line {n}: {line[:60]!r} is not a row of {self._width} "
                    "numbers; correct it, with nan for a lost sample."
                )
        return values

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        codes = np.empty((stop - start, self.channels), self._dtype)
        position = start
        while position < stop:
            index = bisect.bisect_right(self._starts, position) - 1
            first = self._starts[index]
            part = self._block(index)[position - first : stop - first, self._used]
            if not len(part):
                raise EOFError("it changed while it was being read")
            codes[position - start :][: len(part)] = part
            position += len(part)
        return codes


def open_columns(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """A text file. Opening it counts its lines, which takes one pass."""
    return _Columns(path, file, options)
