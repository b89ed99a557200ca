"""Arrays as other people keep them: in text, npy, MAT or HDF5 files, or in the TOML itself."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import ConfigError
from tankbench.processing.waveform.frame import MAX_SYMBOLS

from ..formats.arrays.variables import listing, split_name
from ..formats.catalog import variables_in
from ..formats.recording import reading
from ..parsing.cells import Dialect, is_comment, is_error, number
from ..parsing.text import read_text

_MOST_TRAILING = 16
_MAX_CELLS = 4 * MAX_SYMBOLS


def read_array(
    key: str, source: Any, variable: Any = None, sizes: Sequence[int] = ()
) -> NDArray[Any]:
    """The value of ``key`` as a real or complex array of two or more axes, with NaN for blanks.

    ``source`` is a path, a list or an array. Of a file's several arrays it takes ``variable``, or
    the one called ``key``, or the only one of the first of ``sizes`` that any has.
    """
    if not isinstance(source, Path):
        return _from_list(key, source)
    suffix = source.suffix.lower()
    if suffix in (".xls", ".xlsx", ".ods"):
        raise ConfigError(f"{key} {source} is a workbook; save the sheet as CSV.")
    if suffix == ".npz":
        raise ConfigError(f"{key} {source} is an npz archive; save the array with numpy.save.")
    if suffix in (".npy", ".mat", ".h5", ".hdf5"):
        return _read_binary(key, source, variable, sizes)
    return _read_text(key, source)


def _from_list(key: str, values: Any) -> NDArray[Any]:
    def parsed(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [parsed(item) for item in value]
        return number(value) if isinstance(value, str) else value

    if not isinstance(values, list | tuple | np.ndarray):
        raise ConfigError(f"{key} is {values!r}; give a file's name in quotes, or a list.")
    try:
        return _plain(np.array(parsed(values)))
    except ValueError, TypeError:
        raise ConfigError(f"{key} must be a list of numbers, or of equal rows.") from None


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    array = array.astype(complex if array.dtype.kind == "c" else float, casting="same_kind")
    return array if array.ndim == 2 else np.atleast_2d(array.squeeze())


def _read_binary(key: str, path: Path, wanted: Any, sizes: Sequence[int]) -> NDArray[Any]:
    with variables_in(path) as variables, reading(path):
        if wanted is not None:
            fitting = [v for v in variables if v.steps == split_name(str(wanted))]
        else:
            sized = ([v for v in variables if v.size == size] for size in sizes)
            called = [v for v in variables if v.is_like(key) and (v.size in sizes or not sizes)]
            fitting = called or next(filter(None, sized), variables)
        if len(fitting) != 1:
            raise ConfigError(
                f"{key} {path} holds {listing(variables)}; name the right one in {key}_variable."
            )
        if fitting[0].size > _MAX_CELLS:
            raise ConfigError(f"{key} {path} holds {listing(fitting)}: too many for one frame.")
        return _plain(fitting[0].whole())


def _read_text(key: str, path: Path) -> NDArray[Any]:
    """[rows, columns] the numbers below any title or header, with NaN for blanks."""
    text = read_text(path, strict=False)
    if sum(map(text.count, ",;\t\n")) > _MAX_CELLS:
        raise ConfigError(f"{key} {path} has over {_MAX_CELLS} cells: too many for one frame.")
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if not is_comment(line)}
    dialect = Dialect.of(list(lines.values())[-200:])
    cells = {n: dialect.split(line) for n, line in lines.items()}
    rows = {n: [number(cell) for cell in row] for n, row in cells.items()}
    # Such a cell stands for a number, and below it would pass for a heading, a label or a note.
    for n in (n for n, row in rows.items() if None in row):
        for column, cell in enumerate(cells[n], 1):
            if is_error(cell):
                raise ConfigError(
                    f"{key} {path} line {n}, column {column}: {cell[:40]!r} is a spreadsheet's "
                    "error; correct its formula, or give NaN for an unknown value."
                )

    rows = _without_notes(rows)
    last_width = len(rows[max(rows)]) if rows else 0

    def is_data(row: list[Any]) -> bool:
        numbers, words = sum(v is not None and v == v for v in row), row[1:].count(None)
        # One word in a full row of numbers is a slip to report, and not a heading to skip.
        return numbers > 2 * words and (not words or (words == 1 and len(row) == last_width))

    first = next((n for n, row in rows.items() if is_data(row)), None)
    if first is None:
        raise ConfigError(f"{key} {path} holds no row of numbers.")
    # All that is above the last line of words is heading; blank rows below it may be blocks.
    headings = [n for n, row in rows.items() if n < first and None in row]
    rows = {n: row for n, row in rows.items() if n > max(headings, default=0)}
    if all(row[0] is None for row in rows.values() if is_data(row)):
        rows = {n: [math.nan, *row[1:]] for n, row in rows.items()}  # labels such as "block 1"
    width = max(i + 1 for row in rows.values() for i, v in enumerate(row) if v == v)
    for n, row in rows.items():
        if None in row:
            column = row.index(None)
            raise ConfigError(
                f"{key} {path} line {n}, column {column + 1}: {cells[n][column][:40]!r} is not a "
                "number; give a real or complex one, or a blank for an unknown value."
            )
        if len(row) < width and is_data(row):
            raise ConfigError(
                f"{key} {path} line {n}: has {len(row)} values where other lines have {width}; "
                "complete it, with NaN for unknown values."
            )
    width = max(width, min(map(len, rows.values())))
    if width * len(rows) > _MAX_CELLS:
        raise ConfigError(f"{key} {path} has over {_MAX_CELLS} cells: too many for one frame.")
    return np.array([(row + [math.nan] * width)[:width] for row in rows.values()])


def _without_notes(rows: dict[int, list[Any]]) -> dict[int, list[Any]]:
    """``rows`` without a column of notes beside them, or the commas that a spreadsheet left there.

    It lies beyond the last number of every row. A word among the numbers is still a slip to report.
    """
    ends = [
        max(i for i, value in enumerate(row) if value is not None and value == value) + 1
        for row in rows.values()
        if sum(value is not None and value == value for value in row) > 2 * row[1:].count(None)
    ]
    if not ends or not any(None in row[max(ends) :] for row in rows.values()):
        return rows
    return {n: row[: max(ends)] for n, row in rows.items()}


def _counts(line: NDArray[Any]) -> bool:
    """Whether ``line`` only numbers the rows or columns, from 0 or 1, as pandas writes them."""
    return line.size > 0 and line[0] in (0, 1) and bool((np.diff(line) == 1).all())


def readings(grid: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """``grid`` as it is, then without what a spreadsheet or pandas may have put around it."""
    if grid.ndim != 2:
        return
    yield grid
    blank = np.isnan(grid)
    # Commas that trail every row, after blanks that are unknown values.
    if spare := int(blank.all(axis=0)[::-1].argmin()):
        yield from (grid[:, :-n] for n in range(1, min(spare, _MOST_TRAILING) + 1))
    rows, columns = ~blank.all(axis=1), ~blank.all(axis=0)
    for kept in (grid[rows], grid[:, columns], grid[rows][:, columns]):
        yield kept
        if not kept.size:
            continue
        if _counts(kept[0]):
            yield kept[1:]
        if _counts(kept[:, 0]):
            yield kept[:, 1:]
        if _counts(kept[0, 1:]) and _counts(kept[1:, 0]):
            yield kept[1:, 1:]


def arranged(grid: NDArray[Any], shape: tuple[int, int]) -> NDArray[Any] | None:
    """``grid`` in ``shape``, if it has that, or its transpose, or is its rows end to end."""
    for cells in readings(grid):
        if cells.shape in (shape, shape[::-1]):
            return cells if cells.shape == shape else cells.T
    row = as_row(grid, math.prod(shape))
    return None if row is None else row.reshape(shape)


def as_row(grid: NDArray[Any], size: int) -> NDArray[Any] | None:
    """[size] ``grid``, if it is one row or column of that many values."""
    rows = (r.ravel() for r in readings(grid) if 1 in r.shape and r.size == size > 0)
    return next(rows, None)


def label(key: str, source: Any) -> str:
    """How a message names the array: by its key, and its file if it has one."""
    return f"{key} {source}" if isinstance(source, Path) else key
