"""Where each row of a table lies along a plot: at a swept value, or at a time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tankbench.processing.errors import ConfigError

from ...results import wording
from ...results.tables import rows
from ...text import shortened
from .chart import Axis, Floats
from .labels import axis_label
from .scales import clock_axis, labelled, round_ticks

MOST_PLACES = 240
_BINS = 12  # for a measured quantity, so that each point pools enough frames for an interval
_ROUND_LETTERS = 6  # in the longest number that someone is taken to have chosen
_LETTERS = 54  # that fit along an axis


@dataclass(frozen=True)
class XAxis:
    """``place`` indexes ``x`` and ``labels`` for each row, and is -1 for a row that has none.

    Points are ``joined`` if the places have an order; ``pooled`` says that neighbours were merged.
    """

    name: str
    axis: Axis
    place: NDArray[np.intp]
    x: Floats
    labels: list[str]
    joined: bool = True
    pooled: bool = False


def sweep_axes(table: pd.DataFrame) -> list[list[str]]:
    """The swept columns, with those that vary together in one list; the finest sweep first."""
    axes: dict[bytes, list[str]] = {}
    for column in rows.swept_columns(table):
        axes.setdefault(pd.factorize(table[column])[0].tobytes(), []).append(column)
    # Among equals, numbers come first: they make curves.
    numeric = pd.api.types.is_numeric_dtype
    return sorted(
        axes.values(), key=lambda one: (-table[one[0]].nunique(), not numeric(table[one[0]]))
    )


def _places(values: Floats, most: int = MOST_PLACES) -> tuple[NDArray[np.intp], Floats, bool]:
    """Each distinct value is a place, or, where there are too many, each of equal bins."""
    known = np.isfinite(values)
    x, index = np.unique(values[known], return_inverse=True)
    pooled = len(x) > most
    if pooled:
        step = (x[-1] - x[0]) / most
        bins = np.minimum((values[known] - x[0]) // step, most - 1)
        index = np.unique(bins, return_inverse=True)[1]
        x = np.bincount(index, values[known]) / np.bincount(index)
    place = np.full(len(values), -1, np.intp)
    place[known] = index
    return place, x, pooled


def _smallest_gap(x: Floats) -> float:
    return float(np.diff(x).min() / (x[-1] - x[0])) if len(x) > 1 else 1.0


def by_setting(table: pd.DataFrame, columns: list[str], most: int = MOST_PLACES) -> XAxis:
    """Along the first of some settings that vary together."""
    column = table[columns[0]]
    name = wording.setting_name(columns[0])
    label = shortened(axis_label(columns[0]), 60)
    numeric = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
    codes, values = pd.factorize(column, sort=numeric)
    labels = [*map(wording.method_name if name == "method" else wording.value, values)]
    if numeric and np.isfinite(x := np.asarray(values, float)).all():
        log = x[0] > 0 and x[-1] >= 8 * x[0] and _smallest_gap(np.log(x)) > _smallest_gap(x)
        spread = np.log(x) if log else x
        labels = [text for _, text in labelled(x.tolist())]
        roomy = _smallest_gap(spread) * _LETTERS > max(map(len, labels))
        # A measured quantity, such as a range between two fixes, has no round values to mark.
        measured = not columns[0].startswith(rows.POINT) and max(map(len, labels)) > _ROUND_LETTERS
        # A few values such as 0, 1e-5, 1e-3 suit neither scale, and are set evenly instead.
        if roomy or measured or len(x) > min(8, most):
            place, at, pooled = _places(np.append(spread, np.nan)[codes], most)
            ticks = labelled(x.tolist()) if roomy and not (pooled or measured) else None
            at = np.exp(at) if log else at
            names = [f"about {one:.4g}" for one in at] if pooled or measured else labels
            return XAxis(name, Axis(label, bool(log), ticks=ticks), place, at, names, True, pooled)
    place, at, pooled = _places(np.where(codes < 0, np.nan, codes))
    stride = -(-len(labels) * min(max(map(len, labels)) + 1, 9) // _LETTERS)
    room = _LETTERS * stride // len(labels) - 1
    ticks = [(float(i), shortened(labels[i], max(room, 8))) for i in range(0, len(labels), stride)]
    axis = Axis(label, limits=(-0.5, len(labels) - 0.5), ticks=ticks)
    return XAxis(name, axis, place, at, [labels[int(i)] for i in at], numeric, pooled)


def in_bins(table: pd.DataFrame, column: str, bins: int = _BINS, exact: int = 2 * _BINS) -> XAxis:
    """Along any column. A measured one of more than ``exact`` values is cut into ``bins``."""
    if not table[column].notna().any():
        raise ConfigError(f"the column {column!r} is empty; choose another.")
    measured = not column.startswith(rows.POINT) and table[column].nunique() > exact
    return by_setting(table, [column], bins if measured else MOST_PLACES)


def by_time(table: pd.DataFrame) -> XAxis:
    """Along UTC if every frame has it, else along the one recording, else frame by frame."""
    found, expected = rows.found(table), rows.expected(table)
    start_s = rows.numbers(table, "start_s")
    if "utc" in table and found.any() and table["utc"][found].notna().all():
        utc = pd.to_datetime(table["utc"], utc=True, format="ISO8601", errors="coerce")
        times_s = (utc - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
        place, x, pooled = _places(times_s)
        # Captures made faster than they last, as synthetic ones are, have no useful clock.
        if len(x) > 1 and (place[expected] >= 0).all() and x[-1] - x[0] >= 2:
            labels = list(pd.to_datetime(x, unit="s").strftime("%Y-%m-%d %H:%M:%S"))
            return XAxis("time", clock_axis(x[0], x[-1]), place, x, labels, True, pooled)
    if table["source"][expected].nunique() == 1 and np.isfinite(start_s[expected]).all():
        place, x, pooled = _places(start_s)
        axis = Axis("Time in the recording (s)")
        return XAxis("time", axis, place, x, [f"{at:.2f} s" for at in x], True, pooled)
    own, order = table[expected], np.full(len(table), np.nan)
    order[expected] = rows.groups(own, [rows.RUN] * (rows.RUN in own) + ["source", "frame"])[0] + 1
    if rows.RUN in table:
        order -= (
            pd.Series(order).groupby(table[rows.RUN].to_numpy()).transform("min").to_numpy() - 1
        )
    place, x, pooled = _places(order)
    axis = Axis("Frame, in the order of the inputs", ticks=round_ticks(1, x[-1], 6, whole=True))
    return XAxis("frame", axis, place, x, [f"frame {at:.0f}" for at in x], True, pooled)
