"""A curve's error rates and achievable rate, against the swept SNR or another setting."""

import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tankbench.processing.errors import ConfigError

from ..report.charts.chart import Axis, Chart, Floats, Series, column_series, numbered_style, styles
from ..report.charts.labels import BER_AXIS, words_and_unit
from ..report.charts.x_axis import by_setting, sweep_axes
from ..results import wording
from ..results.tables import rows
from ..results.tables.files import read_table
from ..text import shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE = "curve.csv"
_NOISE_LEVELS = {"point.channel.snr_db", "point.channel.noise_rms"}
_RATE = "achievable_rate_bps"
_Y_AXES = {
    "ber": BER_AXIS,
    "info_ber": dataclasses.replace(BER_AXIS, label="Bit error rate after decoding"),
    "per": dataclasses.replace(BER_AXIS, label="Packet error rate"),
    _RATE: Axis("Achievable rate (bit/s)", least_span=10),
}
# More curves than this cannot be told apart in one column of a journal.
_MOST_CURVES = 6
# Combinations of the other settings that get plots of their own.
_MOST_SLICES = 12


def plot_curve(results: pd.DataFrame | str | os.PathLike[str]) -> dict[str, "Figure"]:
    """The plots that `curve` saves, as Matplotlib figures.

    Parameters
    ----------
    results : DataFrame or path
        What `curve` returned, some of its rows, or its folder.

    Returns
    -------
    dict of Figure
        By the stem of the saved file, such as "ber-by-ebn0".
    """
    from ..report.charts.figures import figures

    if isinstance(results, str | os.PathLike):
        path = Path(results) / TABLE if Path(results).is_dir() else Path(results)
        if not path.is_file():
            raise ConfigError(f"{path}: no such file; give the --out folder of 'tankbench curve'.")
        results = read_table(path)
    if not isinstance(results, pd.DataFrame) or not {"method", "ebn0_db", *_Y_AXES} <= {*results}:
        raise ConfigError("results is not a curve; give the table or the folder that curve made.")
    return figures(charts(results))


def charts(table: pd.DataFrame) -> Iterator[Chart]:
    """Each figure along one setting. The others get a curve each, or if too many, charts each."""
    table = table[table["frames"] > 0]
    if table.empty:
        return
    axes = sorted(sweep_axes(table), key=_NOISE_LEVELS.isdisjoint)
    along = sorted(axes[0], key=lambda name: name not in _NOISE_LEVELS) if axes else []
    others = [together[0] for together in axes[1:]]
    group, first = rows.groups(table, others)
    if len(first) * table["method"].nunique() <= _MOST_CURVES:
        yield from _charts(table, along, others, "")
        return
    note = (
        f"Only {_MOST_SLICES} of the {len(first):,} combinations of the other settings are "
        "plotted; tankbench.plot_curve plots any rows of curve.csv."
    ) * (len(first) > _MOST_SLICES)
    for number, row in enumerate(rows.records(table.iloc[first[:_MOST_SLICES]])):
        for chart in _charts(table[group == number], along, [], wording.point(row, others)):
            yield dataclasses.replace(chart, note=note)


def _charts(table: pd.DataFrame, along: list[str], others: list[str], at: str) -> Iterator[Chart]:
    main = by_setting(table, along or ["method"])
    x_axes = [(main, main.x[main.place])]
    if _NOISE_LEVELS.intersection(along):
        ebn0_db = rows.numbers(table, "ebn0_db")
        x_axes.append((dataclasses.replace(main, name="ebn0", axis=Axis("Eb/N0 (dB)")), ebn0_db))
    coded, missed = table["info_ber"].notna().any(), rows.numbers(table, "missed") > 0
    columns = ["ber", *["info_ber"] * bool(coded), *["per"] * bool(coded or missed.any()), _RATE]
    for column in columns:
        for x_axis, x in x_axes[: 1 if column == _RATE else None]:
            y_axis = _Y_AXES[column]
            if column == "ber" and coded:
                y_axis = dataclasses.replace(y_axis, label="Bit error rate before decoding")
            if series := list(_series(table, others, column, x)):
                if not x_axis.joined:
                    series = _side_by_side(series, apart=bool(along))
                name = f"{column}-by-{x_axis.name}-{at}"
                ticks = np.unique(x[missed & np.isfinite(x)]).tolist()
                yield Chart(name, "", x_axis.axis, y_axis, series, missed=ticks)


def _side_by_side(series: list[Series], apart: bool) -> list[Series]:
    """Along values that have no order, there is no line, and markers must not hide each other."""
    shifts = (np.arange(len(series)) - (len(series) - 1) / 2) * 0.1 * apart
    pairs = zip(series, shifts, strict=True)
    return [dataclasses.replace(one, x=one.x + shift, joined=False) for one, shift in pairs]


def _series(table: pd.DataFrame, others: list[str], column: str, x: Floats) -> Iterator[Series]:
    methods = list(table["method"].unique())
    group, first = rows.groups(table, others)
    known = np.isfinite(rows.numbers(table, column) + x)
    for method, look in styles(methods).items():
        for number, row in enumerate(rows.records(table.iloc[first])):
            own = np.flatnonzero(known & (group == number) & (table["method"] == method))
            if not own.size:
                continue
            own = own[np.argsort(x[own], kind="stable")]
            words = [_setting(name, row[name]) for name in others]
            style = dataclasses.replace(look, dash=number)
            if others and len(methods) == 1:
                style = numbered_style(number)
            else:
                words.insert(0, wording.method_name(method))
            label = shortened("; ".join(words), 60)
            yield column_series(label, style, x[own], table.iloc[own], column)


def _setting(column: str, value: object) -> str:
    """'Guard interval 0.016 s', for a legend."""
    words, unit = words_and_unit(column)
    return f"{words} {wording.value(value)} {unit}".rstrip()
