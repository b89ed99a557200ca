"""A figure for each sweep: mean MSE, median MSE and BER, with a column for each channel."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from ..report.charts.chart import INK, Axis, Chart, Series, Style, column_series, styles
from ..report.charts.figures import panels, save_figure
from ..report.charts.labels import BER_AXIS, MSE_AXIS, axis_label
from ..report.charts.scales import labelled
from .plan import METHODS

_COLUMNS = {"doppler": "doppler", "carriers": "carriers", "snr": "snr_db"}
_HEADINGS = {
    "four-path": "Four-path channel",
    "paper": "The paper's geometry, steady rays",
    "paper-fading": "The paper's geometry, fading rays",
}


def _charts(rows: pd.DataFrame, column: str) -> list[Chart]:
    """The three charts of one sweep on one channel."""
    looks, means, medians, rates = styles(list(METHODS)), [], [], []
    for (method, still), own in rows.groupby(["method", rows["doppler"] == 0], sort=False):
        label, style = METHODS[method].label, looks[method]
        if still:
            label, style = f"{label}, no Doppler", Style(INK, "o", dash=1)
        x, mean, low, high = own[[column, "mse_db", "mse_low_db", "mse_high_db"]].to_numpy(float).T
        means.append(Series(label, style, x, mean, (low, high)))
        medians.append(column_series(label, style, x, own, "median_mse_db"))
        rates.append(column_series(label, style, x, own, "ber"))
    ticks = None if column == "doppler" else labelled(np.unique(rows[column]).tolist())
    along = Axis(axis_label(column), log=column != "snr_db", ticks=ticks)
    missed = rows.loc[rows["missed"] > 0, column].unique().tolist()
    median_axis = dataclasses.replace(MSE_AXIS, label="Median MSE (dB)")
    return [
        Chart("", "", along, axis, series, missed=missed)
        for axis, series in [(MSE_AXIS, means), (median_axis, medians), (BER_AXIS, rates)]
    ]


def plot_sweeps(table: pd.DataFrame, out: Path) -> None:
    """Write doppler.png, carriers.png and snr.png from the rows of paper.csv."""
    for sweep, rows in table.groupby("sweep", sort=False):
        channels = dict(list(rows.groupby("channel", sort=False)))
        columns = [_charts(own, _COLUMNS[sweep]) for own in channels.values()]
        drawn = panels(list(zip(*columns, strict=True)), [_HEADINGS[name] for name in channels])
        save_figure(drawn, out / f"{sweep}.png", dpi=200)
