"""Levels, noise and further instruments' readings, through a campaign or from run to run."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...results import wording
from ...results.tables import rows
from ...text import printable, shortened
from ..charts.chart import Axis, Chart, Series, numbered_style
from ..charts.labels import axis_label
from ..charts.x_axis import XAxis, by_setting, by_time
from .trends import MOST_MARKERS, Trend

Points = list[tuple[str, NDArray[np.bool_]]]  # each swept point's name, and its rows

_MOST_READINGS, _MOST_POINTS = 12, 6
# For each chart, its columns with their labels; the first that the table has is drawn.
_LEVELS = {
    "Received level": {"level_db_upa": "dB re 1 µPa", "level_v": "dB re 1 V"},
    "Noise level": {"noise_db_upa": "dB re 1 µPa", "noise_v": "dB re 1 V"},
    "Path loss": {"path_loss_db": "dB"},
}


def mean_series(label: str, number: int, values: pd.Series, along: XAxis) -> Series:
    """The mean of ``values``, which has one for each row, at each place."""
    y = values.groupby(along.place).mean().reindex(range(len(along.x))).to_numpy(float)
    marked = len(y) <= MOST_MARKERS or not along.joined
    return Series(label, numbered_style(number), along.x, y, joined=along.joined, marked=marked)


def _chart(title: str, axis: Axis, series: list[Series], along: XAxis) -> list[Chart]:
    series = [one for one in series if np.isfinite(one.y).any()]
    name = f"{title} by {along.name}"
    return [Chart(name, name, along.axis, axis, series, low=True)] if series else []


def _curves(
    label: str, first: int, values: pd.Series, along: XAxis, points: Points
) -> list[Series]:
    """A curve for each swept point: a mean over them would be a value that no shot had."""
    return [
        mean_series(
            ", ".join(filter(None, [label, name])),
            first * len(points) + n,
            values.where(own),
            along,
        )
        for n, (name, own) in enumerate(points)
    ]


def _level_chart(table: pd.DataFrame, title: str, along: XAxis, points: Points) -> list[Chart]:
    for quantity, unit in _LEVELS[title].items():
        series = []
        for n, levels in rows.by_hydrophone(table, quantity).items():
            values = pd.Series(levels)
            if quantity.endswith("_v"):
                values = 20 * np.log10(values.where(values > 0))
            series += _curves(f"Hydrophone {n}", n - 1, values, along, points)
        if chart := _chart(title, Axis(f"{title} ({unit})", least_span=6), series, along):
            return chart
    return []


def _points(table: pd.DataFrame) -> Points:
    swept = [
        name for name in rows.swept_columns(table) if name not in (rows.ROUND, rows.DESCRIPTION)
    ]
    group, first = rows.groups(table, swept)
    shown = rows.records(table.iloc[first[: _MOST_POINTS + 1]][swept])
    return [(shortened(wording.point(row, swept), 60), group == n) for n, row in enumerate(shown)]


def monitoring(table: pd.DataFrame) -> list[Trend]:
    """Against run if there are several, else against round, else shot by shot."""
    readings = [name for name in table if name.startswith("reading.")][:_MOST_READINGS]
    if not (readings or any(name.startswith("hydrophone1.") for name in table)):
        return []
    steps = [name for name in (rows.RUN, rows.ROUND) if name in table and table[name].nunique() > 1]
    if not (steps or rows.expected(table).any()):
        return []
    points, note = _points(table), ""
    if steps:
        along = by_setting(table, steps[:1])
        note = f"Each value is the mean over one point's shots in one {along.name}."
        note += f" Only the first {_MOST_POINTS} points are drawn." * (len(points) > _MOST_POINTS)
    else:
        along = by_time(table)
        # Each shot has a place of its own, unless there are so many that neighbours are pooled.
        points = points if along.pooled else [("", np.ones(len(table), bool))]
    points = points[:_MOST_POINTS]
    charts = [chart for title in _LEVELS for chart in _level_chart(table, title, along, points)]
    for name in readings:
        values = pd.to_numeric(table[name], errors="coerce").astype(float).reset_index(drop=True)
        title = shortened(printable(name.removeprefix("reading.")), 60)
        # A steady reading is drawn within 1% of its value, rather than to its last digit.
        axis = Axis(shortened(axis_label(name), 40), least_span=0.01 * values.abs().max())
        charts += _chart(title, axis, _curves("", 0, values, along, points), along)
    return [Trend("Levels and readings", note, charts)] if charts and len(along.x) > 1 else []
