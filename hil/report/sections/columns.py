"""Any column of frames.csv against any other."""

import dataclasses

import numpy as np
import pandas as pd

from tankbench.processing.errors import ConfigError, suggest

from ...results import wording
from ...results.tables import rows
from ...results.tables.summary import summarise
from ...text import printable, shortened
from ..charts.chart import Axis, Chart, column_series, numbered_style, styles
from ..charts.labels import axis_label
from ..charts.x_axis import by_time, in_bins
from .trends import FIGURES, MOST_MARKERS

_MOST_CURVES = 24
_MOST_CLASSES = 4  # into which a measured quantity is cut, to give a curve each
_PLACE, _CURVE = "place of the row", "curve of the row"
_OF_A_METHOD = ("bits", "bit_errors", "info_bits", "info_bit_errors", "pilot_ber")


def _curves(table: pd.DataFrame, by: str | None) -> pd.Series:
    """Each row's curve, by its label; empty if it has none."""
    if by in (None, "method"):
        return pd.Series("", table.index)
    along = in_bins(table, by, _MOST_CLASSES, exact=_MOST_CURVES // 2)
    labels = np.array(
        [*(f"{wording.setting_name(by)} = {label}" for label in along.labels), np.nan], object
    )
    return pd.Series(
        pd.Categorical(labels[along.place], list(dict.fromkeys(labels[:-1]))), table.index
    )


def column_chart(table: pd.DataFrame, x: str, y: str, by: str | None) -> Chart:
    """``y`` against ``x``, with a curve for each value of ``by``. Methods are never pooled.

    Error rates and MSEs are pooled as in summary.csv, and any other column gives its mean.
    """
    for name in (x, y, by):
        if name is not None and name not in table and (name, name) != (y, "per"):
            raise ConfigError(
                f"the results have no column {name!r}. {suggest(name, table.columns)}"
            )
    if y != "per" and not pd.api.types.is_numeric_dtype(table[y]):
        raise ConfigError(f"the column {y!r} holds text; give --y one that holds numbers.")
    along = by_time(table) if x == "utc" else in_bins(table, x)
    table = table.assign(**{_PLACE: along.place, _CURVE: _curves(table, by)})
    table = table[(along.place >= 0) & table[_CURVE].notna()].sort_values(_CURVE, kind="stable")
    pooled = y in FIGURES and y not in ("snr_db", "measured_doppler")
    per_method = x != "method" and (y in _OF_A_METHOD or pooled)
    keys = [_CURVE, *["method"] * per_method]
    table = table.assign(**{_CURVE: table[_CURVE].astype(str)})
    if pooled:
        points = summarise(table, [_CURVE, _PLACE])
    else:
        counted = table[~rows.has_status(table, *rows.UNPOOLED)]
        points = counted.groupby([*keys, _PLACE], sort=False)[y].mean().reset_index()
    points = points[points[y].notna()].sort_values(_PLACE, kind="stable")
    if points.empty:
        raise ConfigError(f"no row has a value for both {x!r} and {y!r}; choose other columns.")
    looks, order = styles(list(table["method"].unique())), list(table[_CURVE].unique())
    groups = sorted(points.groupby(keys, sort=False), key=lambda group: order.index(group[0][0]))
    if len(groups) > _MOST_CURVES:
        raise ConfigError(
            f"that gives {len(groups)} curves; the limit is {_MOST_CURVES}. Choose another --by."
        )
    series = []
    for (curve, *method), own in groups:
        style = numbered_style(order.index(curve))
        if method and (len(looks) > 1 or not curve):
            style = dataclasses.replace(looks[method[0]], dash=order.index(curve))
        label = shortened(
            printable(", ".join(filter(None, [*map(wording.method_name, method), curve]))), 60
        )
        one = column_series(label, style, along.x[own[_PLACE].to_numpy()], own, y)
        marked = len(own) <= MOST_MARKERS or not along.joined
        series.append(dataclasses.replace(one, joined=along.joined, marked=marked))
    axis = FIGURES[y][1] if y in FIGURES else Axis(shortened(axis_label(y), 60))
    return Chart(f"{y}-by-{along.name}", f"{y} by {along.name}", along.axis, axis, series)
