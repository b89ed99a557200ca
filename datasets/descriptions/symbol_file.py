"""Sent symbols as other people keep them: CSV, npy or MAT; indices or complex values."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import ConfigError
from tankbench.processing.waveform.frame import MAX_SYMBOLS, Frame
from tankbench.processing.waveform.symbols import UNKNOWN

from ..parsing.cells import Dialect, is_comment, number
from ..parsing.text import read_text

_MAX_CELLS = 4 * MAX_SYMBOLS
_PHASE_TOLERANCE_RAD = 0.05


def load_symbols(path: Path, layout: Frame, variable: Any = None) -> NDArray[np.int8]:
    """[N, K-1] the indices q in ``path`` for a frame like ``layout``; -1 where unknown."""
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsx", ".ods"):
        raise ConfigError(f"symbols {path} is a workbook; save the sheet as CSV.")
    binary = suffix in (".npy", ".mat", ".h5", ".hdf5")
    grid = _read_array(path, layout, variable) if binary else _read_text(path)
    try:
        return _indices(_arranged(grid, layout), layout)
    except ConfigError as error:
        raise ConfigError(f"symbols {path} {error}") from None


def symbols_from_list(values: list[Any], layout: Frame) -> NDArray[np.int8]:
    """As ``load_symbols``, from a list (or a list of rows) in the description itself."""
    try:
        grid = np.array(values, dtype=float, ndmin=2)
    except (ValueError, TypeError, OverflowError):
        raise ConfigError("symbols must be a list of whole numbers, or of equal rows.") from None
    try:
        return _indices(_arranged(grid, layout), layout)
    except ConfigError as error:
        raise ConfigError(f"symbols {error}") from None


def _read_array(path: Path, layout: Frame, wanted: Any) -> NDArray[Any]:
    from ..formats.catalog import variables_in
    from ..formats.variables import listing

    with variables_in(path) as variables:
        if wanted is not None:
            fitting = [v for v in variables if v.is_called(str(wanted))]
        else:
            sizes = (layout.sent.size, layout.pilots)
            whole, pilots = ([v for v in variables if v.size == size] for size in sizes)
            fitting = whole or pilots or variables
        if len(fitting) != 1:
            raise ConfigError(
                f"symbols {path} holds {listing(variables)}; name the one with the "
                f"{layout.blocks} x {layout.carriers - 1} sent symbols in symbols_variable."
            )
        if fitting[0].size > _MAX_CELLS:
            raise ConfigError(f"symbols {path} holds {listing(fitting)}: too many for one frame.")
        array = fitting[0].whole()
    return array.astype(complex if array.dtype.kind == "c" else float)


def _read_text(path: Path) -> NDArray[Any]:
    """[rows, columns] the numbers below any title or header, with NaN for blanks."""
    text = read_text(path, strict=False)
    if sum(map(text.count, ",;\t\n")) > _MAX_CELLS:
        raise ConfigError(f"symbols {path} has over {_MAX_CELLS} cells: too many for one frame.")
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if not is_comment(line)}
    dialect = Dialect.of(list(lines.values())[-200:])
    cells = {n: dialect.split(line) for n, line in lines.items()}
    rows = {n: [number(cell) for cell in row] for n, row in cells.items()}

    def is_data(row: list[Any]) -> bool:
        return None not in row[1:] and any(v is not None and v == v for v in row)

    first = next((n for n, row in rows.items() if is_data(row)), None)
    if first is None:
        raise ConfigError(f"symbols {path} holds no row of numbers.")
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
                f"symbols {path} line {n}, column {column + 1}: {cells[n][column][:40]!r} is not a "
                "number; give an index, a complex value, or a blank for an unknown symbol."
            )
        if len(row) < width and is_data(row):
            raise ConfigError(
                f"symbols {path} line {n}: has {len(row)} values where other lines have {width}; "
                "complete it, with -1 for unknown symbols."
            )
    width = max(width, min(map(len, rows.values())))
    if width * len(rows) > _MAX_CELLS:
        raise ConfigError(f"symbols {path} has over {_MAX_CELLS} cells: too many for one frame.")
    return np.array([(row + [math.nan] * width)[:width] for row in rows.values()])


def _counts(line: NDArray[Any]) -> bool:
    """Whether ``line`` only numbers the rows or columns, from 0 or 1, as pandas writes them."""
    return line.size > 0 and line[0] in (0, 1) and bool((np.diff(line) == 1).all())


def _readings(grid: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """``grid`` as it is, then without what a spreadsheet or pandas may have put around it."""
    yield grid
    blank = np.isnan(grid)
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


def _arranged(grid: NDArray[Any], layout: Frame) -> NDArray[Any]:
    """[N, K-1] the values of ``grid``, with NaN where it gives none."""
    shape = blocks, width = layout.sent.shape
    grid = grid if grid.ndim == 2 else np.atleast_2d(grid.squeeze())
    readings = list(_readings(grid)) if grid.ndim == 2 else []
    for reading in readings:
        if reading.shape in (shape, shape[::-1]):
            return reading if reading.shape == shape else reading.T
    flat = [reading.ravel() for reading in readings if 1 in reading.shape and reading.size]
    for values in flat:
        if values.size == blocks * width:
            return values.reshape(shape)
    for values in flat:
        if values.size == layout.pilots:
            swept = np.full(shape, np.nan, values.dtype)
            swept.flat[: values.size] = values
            swept[1::2] = swept[1::2, ::-1].copy()
            return swept
    hint = ""
    if grid.shape in ((blocks, width + 1), (width + 1, blocks)):
        hint = (
            " There is one too many a block: leave out carrier 0, and give the steps "
            "b_k = d_k / d_(k-1) between carriers rather than the carriers' own values."
        )
    pilots = f", or a list of the {layout.pilots} pilots alone" if layout.pilots else ""
    raise ConfigError(
        f"has {' x '.join(map(str, grid.shape))} values; this frame needs {blocks} rows (blocks) "
        f"of {width} (carriers - 1){pilots}.{hint}"
    )


def _refuse(values: NDArray[Any], wrong: NDArray[np.bool_], remedy: str) -> None:
    if wrong.any():
        block, carrier = np.argwhere(wrong)[0]
        raise ConfigError(
            f"has {values[block, carrier]:.4g} in block {block + 1} at position {carrier + 1}; "
            f"{remedy}"
        )


def _indices(values: NDArray[Any], layout: Frame) -> NDArray[np.int8]:
    order = layout.psk_order
    _refuse(values, np.isinf(values), "give finite values.")
    known = ~np.isnan(values)
    if not known.any():
        raise ConfigError("holds no numbers; leave symbols out if none of them are known.")
    given = values[known]
    if np.iscomplexobj(values) and (given.imag.any() or given.real.min() < 0):
        return _from_points(np.where(known, values, 0), order)
    values, given = values.real, given.real
    # As indices, these would say that every known symbol is the same one.
    if given.min() == -1 and (np.abs(given) == 1).all():
        if order == 2:
            return _from_points(np.where(known, values, 0), order)
        raise ConfigError(
            f"holds only +1 and -1, like 2-PSK, but psk_order is {order}; correct one of them."
        )
    remedy = f"give whole numbers from 0 to {order - 1} for psk_order {order}, or -1 where unknown."
    if given.max() == order and given.min() >= 1:
        remedy += " If they count from 1, as in MATLAB, subtract 1."
    _refuse(values, known & ~np.isin(values, np.arange(UNKNOWN, order)), remedy)
    return np.where(known, values, UNKNOWN).astype(np.int8)


def _from_points(points: NDArray[Any], order: int) -> NDArray[np.int8]:
    known = points != 0
    steps = np.angle(points) * order / (2 * np.pi)
    astray = np.abs(steps - np.rint(steps)) * 2 * np.pi / order > _PHASE_TOLERANCE_RAD
    uneven = np.abs(np.abs(points) / np.median(np.abs(points[known])) - 1) > 0.1
    _refuse(
        points,
        known & (astray | uneven),
        f"that is not a point exp(j2πq/{order}). Check psk_order, and give the steps between "
        "neighbouring carriers; a rotated constellation such as (±1 ± j) is not supported.",
    )
    return np.where(known, np.rint(steps) % order, UNKNOWN).astype(np.int8)
