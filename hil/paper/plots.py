"""A figure for each sweep: MSE above BER, with a column for each channel."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tankbench.datasets.atomic import replacing

from .plan import METHODS

# Column, axis label, and what is held.
_SWEEPS = {
    "doppler": ("doppler", "residual Doppler scale", "K = 1024, SNR 30 dB"),
    "carriers": ("carriers", "carriers K", "Doppler 3e-4, SNR 30 dB"),
    "snr": ("snr_db", "in-band SNR (dB)", "K = 1024, Doppler 3e-4"),
}
_TITLES = {
    "four-path": "four-path channel",
    "paper": "paper's geometry, steady rays",
    "paper-fading": "paper's geometry, fading rays",
}
# Okabe and Ito's colours, with markers for print in grey.
_STYLES = {
    "single": ("#555555", "s"),
    "pfft": ("#E69F00", "v"),
    "ffft": ("#009E73", "^"),
    "ffft-19.2": ("#CC79A7", "D"),
    "psfft": ("#0072B2", "o"),
}
_STILL = {"color": "black", "linestyle": "--", "marker": "p", "label": "single FFT, no Doppler"}


def _style(method: str, still: bool) -> dict[str, Any]:
    colour, marker = _STYLES[method]
    moving = {"color": colour, "marker": marker, "label": METHODS[method].label}
    return (_STILL if still else moving) | {"markersize": 5, "linewidth": 1.5}


def _curve(mse: Any, ber: Any, rows: pd.DataFrame, column: str, style: dict[str, Any]) -> None:
    x, colour = rows[column], style["color"]
    band = {"color": colour, "alpha": 0.18, "linewidth": 0}
    mse.plot(x, rows["mse_db"], **style)
    mse.plot(x, rows["median_mse_db"], color=colour, linestyle=":", linewidth=1.2)
    mse.fill_between(x, rows["mse_low_db"], rows["mse_high_db"], **band)
    # A rate of zero has no place on a log axis: its upper bound is drawn, hollow.
    clean = rows["bit_errors"] == 0
    shown = rows["ber"].mask(clean, rows["ber_high"])
    ber.plot(x, shown, **style, markerfacecolor="white")
    ber.plot(x[~clean], shown[~clean], **style | {"linestyle": "none"})
    ber.fill_between(x, rows["ber_low"].mask(clean, shown), rows["ber_high"], **band)


def _figure(table: pd.DataFrame, sweep: str) -> Figure:
    column, label, held = _SWEEPS[sweep]
    channels = table["channel"].unique()
    figure = Figure(figsize=(max(4.2 * len(channels), 9.5), 7.8))
    # Fixed margins, and no minor ticks below: laying them out takes longer than a quick run's sums.
    left = 0.85 / figure.get_figwidth()
    figure.subplots_adjust(left, bottom=0.18, right=0.985, top=0.89, wspace=0.06, hspace=0.06)
    grid = figure.subplots(2, len(channels), sharex=True, sharey="row", squeeze=False)
    for (mse, ber), channel in zip(grid.T, channels, strict=True):
        own = table[table["channel"] == channel]
        for (method, still), rows in own.groupby(["method", own["doppler"] == 0], sort=False):
            _curve(mse, ber, rows, column, _style(method, still))
        missed = own.loc[own["method"] == "single", "missed"].sum()
        mse.set_title(_TITLES[channel] + (f"\n{missed} frames missed" if missed else ""))
        mse.axhline(0, color="black", linewidth=0.6)
        ber.set(xlabel=label, yscale="log", ylim=(0.3 / max(table["bits"].max(), 1), 1))
        if sweep != "snr":
            ber.set_xscale("log")
        ticks = [1e-6, 1e-5, 1e-4, 3e-4] if sweep == "doppler" else sorted(own[column].unique())
        names = [f"{x:.0e}".replace("e-0", "e-") if x < 1 else f"{x:g}" for x in ticks]
        ber.set_xticks(ticks, names)
        ber.minorticks_off()
        for axes in (mse, ber):
            axes.grid(alpha=0.3)
    grid[0, 0].set_ylabel("mean MSE (dB)")
    grid[1, 0].set_ylabel("bit error rate")
    keys = [
        Line2D([], [], color="grey", linestyle=":", label="median MSE"),
        Line2D([], [], color="grey", alpha=0.3, linewidth=8, label="95% interval"),
        Line2D(
            [], [], color="grey", marker="o", mfc="white", ls="", label="no errors: upper bound"
        ),
    ]
    handles = grid[0, 0].get_legend_handles_labels()[0] + keys
    figure.legend(handles=handles, loc="lower center", ncols=3, frameon=False)
    figure.suptitle(f"{held}, resampling off; {table['frames'].max()} frames a point")
    return figure


def plot_sweeps(table: pd.DataFrame, out: Path) -> None:
    """Write doppler.png, carriers.png and snr.png from the rows of paper.csv."""
    for sweep, rows in table.groupby("sweep", sort=False):
        with replacing(out / f"{sweep}.png") as temporary:
            _figure(rows, sweep).savefig(temporary, format="png", dpi=120)
