"""MSE, BER, SNR and Doppler against each swept setting, or against time."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...results import wording
from ...results.limits.settings import Limits
from ...results.tables import rows
from ...results.tables.summary import ruled_by_outliers, summarise
from ...text import listed, printable, shortened
from ..charts.chart import Axis, Chart, Series, Style, column_series, styles
from ..charts.labels import BER_AXIS, MSE_AXIS
from ..charts.x_axis import XAxis, by_setting, by_time, in_bins, sweep_axes

_MOST_SETTINGS = 6
_MOST_SLICES = 8
_MOST_OPEN_SLICES = 4
MOST_MARKERS = 40
_MOST_SERIES = 24
_PLACE = "place"

# column: name, axis
FIGURES = {
    "ber": ("BER", BER_AXIS),
    "mse_db": ("MSE", MSE_AXIS),
    "per": ("Packet error rate", Axis("Packet error rate", limits=(-0.03, 1.03))),
    "achievable_rate_bps": ("Achievable rate", Axis("Achievable rate (bit/s)", least_span=10)),
    "pilot_ber": ("Pilot BER", Axis("Bit error rate of the pilots", least_span=0.01)),
    "decision_mse_db": ("Decision MSE", Axis("MSE against decisions (dB)", least_span=3)),
    "snr_db": ("SNR", Axis("Measured SNR (dB)", least_span=4)),
    "measured_doppler": ("Doppler", Axis("Measured Doppler scale", least_span=1e-4)),
}
_OF_THE_CHANNEL = ("snr_db", "measured_doppler")


@dataclass(frozen=True)
class Trend:
    """The charts against one thing. Those in ``more`` are folded away under ``more_title``."""

    title: str
    note: str
    charts: list[Chart]
    more_title: str = ""
    more: list[Chart] = field(default_factory=list)

    def lead(self, column: str) -> Chart:
        """The chart for the first screen: of ``column``, the one whose figures differ most."""
        return max(self.charts, key=lambda chart: (chart.column.endswith(column), _spread(chart)))


def _spread(chart: Chart) -> float:
    y = np.concatenate([one.y for one in chart.series])
    y = np.log(y) if chart.y.log else y
    return float(np.nanmax(y) - np.nanmin(y))


class _Plotter:
    """Charts of one table, whose methods and runs keep their looks throughout."""

    def __init__(self, table: pd.DataFrame, limits: Limits | None) -> None:
        self._table, self._limits = table, limits or Limits()
        named = listed(map(wording.method_name, self._limits.methods), 2)
        self._limit_name = shortened(f"limit for {named}", 40) if named else "limit"
        self._styles = styles(list(table["method"].unique()))
        self._runs = list(table[rows.RUN].unique()) if rows.RUN in table else []
        self.scores: tuple[str, ...] = ("pilot_ber", "decision_mse_db")
        if rows.scored(table).any():
            coded = (rows.numbers(table, "info_bits") > 0).any()
            packets = coded or self._limits.max_per is not None
            self.scores = ("ber", "mse_db", *["per"] * bool(packets), "achievable_rate_bps")

    def _series(self, own: pd.DataFrame, column: str, along: XAxis, shift: float) -> Series:
        label, style = "", Style()
        if column not in _OF_THE_CHANNEL:
            method = own["method"].iloc[0]
            label, style = wording.method_name(method), self._styles[method]
        if self._runs:
            run = own[rows.RUN].iloc[0]
            label = f"{label} in {run}" if label else run
            style = dataclasses.replace(style, dash=self._runs.index(run))
        label = shortened(printable(label), 50)
        by_place = own.set_index(_PLACE).reindex(range(len(along.x)))
        series = column_series(label, style, along.x + shift, by_place, column)
        if len(along.x) > MOST_MARKERS and along.joined:
            return dataclasses.replace(series, interval=None, marked=False)
        show = wording.for_column(column)
        signs = np.where(series.y > rows.numbers(by_place, column), "< ", "")
        tips = [
            f"{label} at {shortened(place, 80)}: {sign}{show(level)}".lstrip()
            for place, sign, level in zip(along.labels, signs, series.y.tolist(), strict=True)
        ]
        return dataclasses.replace(series, joined=along.joined, tips=tips)

    def charts(
        self,
        along: XAxis,
        columns: tuple[str, ...],
        chosen: np.ndarray | bool = True,
        at: str = "",
    ) -> list[Chart]:
        """A chart of each column that has figures, for the ``chosen`` rows."""
        run = [rows.RUN] * bool(self._runs)
        table = self._table.assign(**{_PLACE: along.place})[chosen & (along.place >= 0)]
        summary = summarise(table, [*run, _PLACE])
        missed = along.x[summary[_PLACE][summary["missed"] > 0].unique()].tolist()
        charts = []
        for column in columns:
            name, axis = FIGURES[column]
            known, keys = summary[summary[column].notna()], [*run, "method"]
            if column in _OF_THE_CHANNEL:
                known, keys = known.drop_duplicates([*run, _PLACE]), run
            if known.empty:
                continue
            group, first = rows.groups(known, keys)
            count = min(len(first), _MOST_SERIES)
            # With no line to follow, points at one place stand side by side.
            apart = not along.joined and (along.name != "method" or bool(self._runs))
            shifts = (np.arange(count) - (count - 1) / 2) * min(0.12, 0.7 / count) * apart
            series = [
                self._series(known[group == i], column, along, shifts[i]) for i in range(count)
            ]
            limit = getattr(self._limits, f"max_{column}", None)
            drawn = limit is not None and (limit > 0 or not axis.log)
            note = f"Only the first {count} curves are drawn." * (count < len(first))
            if column == "ber" and not series[0].marked and (known["ber"] == 0).any():
                note += " Where there were no errors, a line runs along the upper bound."
            if column == "mse_db" and ruled_by_outliers(known).any():
                note += " At some points a few frames set the mean; go by the BER there."
            charts.append(
                Chart(
                    f"{column}-by-{along.name}-{at}",
                    f"{name} by {along.name}" + f", at {at}" * bool(at),
                    along.axis,
                    axis,
                    series,
                    rules=[(float(limit or 0), self._limit_name)] if drawn else [],
                    missed=missed,
                    low=column in _OF_THE_CHANNEL,
                    note=note.strip(),
                    column=column,
                )
            )
        return charts


def _sweep(plotter: _Plotter, table: pd.DataFrame, axes: list[list[str]], index: int) -> Trend:
    along = by_setting(table, axes[index])
    title, note = f"By {along.name}", "Neighbouring values are pooled." * along.pooled
    others = [together[0] for together in axes if together is not axes[index]]
    if not others:
        return Trend(title, note, plotter.charts(along, plotter.scores + _OF_THE_CHANNEL))

    # Limits and intervals belong to single points, not to a pool of easy and hard ones.
    every = f"all values of {listed(map(wording.setting_name, others), 3)}"
    pooled = [
        dataclasses.replace(
            chart,
            title=f"{chart.title}, over {shortened(every, 120)}",
            series=[dataclasses.replace(one, interval=None) for one in chart.series],
            rules=[],
        )
        for chart in plotter.charts(along, plotter.scores + _OF_THE_CHANNEL)
    ]
    channel = [chart for chart in pooled if chart.low and _spread(chart) > chart.y.least_span / 2]
    pooled = [chart for chart in pooled if not chart.low]
    group, first = rows.groups(table, others)
    slices = []
    for i, row in enumerate(rows.records(table.iloc[first[:_MOST_SLICES]][others])):
        at = shortened(wording.point(row, others), 120)
        if at and len(first) <= _MOST_SLICES:
            charts = plotter.charts(along, plotter.scores, group == i, at)
            slices += charts
            note += f" Nothing to plot at {at}: no frame was scored." * (not charts)
    slices.sort(key=lambda chart: plotter.scores.index(chart.column))
    if index == 0 and slices and len(first) <= _MOST_OPEN_SLICES:
        return Trend(title, note, slices + channel, f"Pooled over {every}", pooled)
    return Trend(title, note, pooled + channel, "With the other settings held fixed", slices)


def _apart(table: pd.DataFrame, along: XAxis, columns: tuple[str, ...]) -> list[Chart]:
    """Charts in which unlike descriptions are never pooled, nor joined by a line."""
    plotter, names = _Plotter(table, None), rows.texts(table, rows.DESCRIPTION)
    if not rows.several_descriptions(table):
        return plotter.charts(along, columns)
    return [
        chart
        for name in list(filter(None, dict.fromkeys(names)))[:_MOST_SLICES]
        for chart in plotter.charts(along, columns, names == name, shortened(printable(name), 60))
    ]


def count_trends(table: pd.DataFrame | None) -> list[Trend]:
    """Against the number of hydrophones, from the rows of by-hydrophones.csv."""
    if table is None or not rows.decoded(table).any():
        return []
    charts = _apart(table, by_setting(table, [rows.COUNT]), _Plotter(table, None).scores[:2])
    return [Trend("By the number of hydrophones", "All points are pooled.", charts)]


def trends(table: pd.DataFrame, limits: Limits | None) -> list[Trend]:
    """Against each swept setting, then against time; by method or run if there is neither."""
    if not rows.decoded(table).any():
        return []
    plotter, axes = _Plotter(table, limits), sweep_axes(table)
    found = [_sweep(plotter, table, axes, index) for index in range(len(axes))[:_MOST_SETTINGS]]
    if rows.RUN in table and not axes:
        plain = _Plotter(table.rename(columns={rows.RUN: "Run"}), limits)
        along = dataclasses.replace(by_setting(table, [rows.RUN]), name="run")
        found.append(Trend("By run", "", plain.charts(along, plotter.scores)))
    varied = [name for name in rows.logged_columns(table) if table[name].nunique() > 1]
    for name in varied[:_MOST_SETTINGS]:
        along = in_bins(table, name)
        note = "Neighbouring values are pooled." * along.pooled
        found.append(
            Trend(f"By {along.name}", note, _apart(table, along, (*plotter.scores[:2], "snr_db")))
        )
    along = by_time(table)
    if len(along.x) > 1:
        note = "Neighbouring frames are pooled; frames.csv has each." * along.pooled
        # A limit applies to a point's pooled frames, so it is not drawn across single ones.
        charts = _apart(table, along, plotter.scores + _OF_THE_CHANNEL)
        title = "Over time" if along.name == "time" else "Frame by frame"
        # In a sweep this mostly retraces the settings, so it is folded away.
        folded = Trend(title, note, [], "The figures of each frame", charts)
        found.append(
            folded if any(one.charts for one in found) and axes else Trend(title, note, charts)
        )
    if not any(trend.charts for trend in found):
        along = by_setting(table, ["method"])
        found = [Trend("By method", "", plotter.charts(along, plotter.scores))]
    return [trend for trend in found if trend.charts or trend.more]
