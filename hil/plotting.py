"""Plots of a finished run, and of any one of its frames, as Matplotlib figures or files."""

import numbers
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from tankbench.processing import checks
from tankbench.processing.errors import ConfigError, InputError
from tankbench.processing.measure.result import ChannelMeasurement
from tankbench.processing.metrics import score
from tankbench.processing.settings import Settings
from tankbench.processing.waveform.frame import Frame

from .batch.examine import examine_stored
from .report.charts.chart import Chart, styles
from .report.charts.figures import figures
from .report.page import report_charts
from .report.rebuild import StrPath, load_runs, results_folder
from .report.sections.channel_plots import channel_charts
from .report.sections.columns import column_chart
from .report.sections.frame_plots import FramePlots, frame_plots
from .results.assessment import Assessment
from .results.snapshots.channel import channel_pictures
from .results.snapshots.snapshot import ReceivedFrame, take_snapshot
from .results.tables import rows
from .text import printable

_SAME_WITHIN_DB = 0.1


def _chosen_row(table: pd.DataFrame, row: Any) -> pd.Series:
    if isinstance(row, numbers.Integral) and not isinstance(row, bool):
        if not 0 <= int(row) < len(table):
            raise ConfigError(f"row is {row}; frames.csv has rows 0 to {len(table) - 1}.")
        return table.iloc[int(row)]
    if not (isinstance(row, Mapping | pd.Series) and "source" in row and "frame" in row):
        raise ConfigError("row must be a row's number, or a row with its source and frame.")
    # A file's name is enough, unless several folders hold one like it.
    source, sources = Path(str(row["source"])).as_posix(), table["source"]
    named = sources == source if (sources == source).any() else sources.str.endswith(f"/{source}")
    if (count := sources[named].nunique()) != 1:
        raise ConfigError(
            f"{count or 'no'} inputs in frames.csv are named {printable(source)}; give the name as "
            "its source column has it."
        )
    own = table[named & (rows.numbers(table, "frame") == row["frame"])]
    if own.empty and rows.found(table[named]).any():
        last = np.nanmax(rows.numbers(table[named], "frame"))
        raise ConfigError(f"{source} has frames 0 to {last:.0f}, and no frame {row['frame']}.")
    return (table[named] if own.empty else own).iloc[0]


def _check_unchanged(received: ReceivedFrame, own: pd.DataFrame) -> None:
    """The plots quote the rows' figures, so they must show the symbols that gave them."""
    for row in rows.records(own[own["method"].isin(received.result.soft)]):
        now_db = score(received.result.soft[row["method"]], received.frame).decision_mse_db
        if abs(now_db - row["decision_mse_db"]) > _SAME_WITHIN_DB:
            raise InputError(
                f"{printable(row['source'])} no longer gives the figures in frames.csv: the "
                "recording, the description or tankbench has changed. Process it again first."
            )


def receive_row(
    results: StrPath, row: Any, frame: Frame | StrPath | None
) -> tuple[Assessment, pd.Series, ReceivedFrame]:
    """A run, one of its rows, and that row's frame as it is received again from its recording."""
    (run,) = load_runs(results)
    chosen = _chosen_row(run.table, row)
    source = chosen["source"]
    own = run.table[run.table["source"] == source]
    own = own[rows.numbers(own, "frame") == rows.numbers(chosen.to_frame().T, "frame")]
    figures = [rows.numbers(own, name) for name in ("decision_mse_db", "pilot_ber", "ber")]
    if np.isnan(figures).all():
        raise InputError(
            f"row {chosen.name} ({printable(source)}) has the status {chosen['status']}, and no "
            "symbols to plot; choose a row with figures."
        )
    received = examine_stored(results_folder(Path(results)), run.run, own, frame)
    _check_unchanged(received, own)
    return run, chosen, received


def row_plots(results: StrPath, row: Any, frame: Frame | StrPath | None = None) -> FramePlots:
    """The charts of a row's frame."""
    run, chosen, received = receive_row(results, row, frame)
    source, index, snapshot = chosen["source"], int(chosen["frame"]), take_snapshot(received)
    snapshot.facts.update(source=source, frame=index)
    title = f"Frame {index} of {printable(source)}, at {chosen['start_s']:.3f} s"
    looks = styles(list(run.table["method"].unique()))
    return frame_plots(run, snapshot, looks, title, "")


def plot_frame(
    results: StrPath, row: int | Mapping[str, Any] | pd.Series, frame: Frame | StrPath | None = None
) -> dict[str, Figure]:
    """The plots of any one frame of a finished run, as ``tankbench plot`` saves them.

    The frame is received again with the run's own settings, so its recording must still be there.

    Parameters
    ----------
    results : path
        The results folder.
    row : int, Series or dict
        A row of frames.csv: its number from 0, or the row itself (``source`` and ``frame``).
    frame : Frame or path, optional
        The description, for a results folder that holds no copy of it.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        ``spectrogram``, ``impulse-response``, ``error-by-carrier``, ``convergence`` and, where it
        can be measured, ``doppler``; then those of `plot_channel`, ``constellation-METHOD`` and
        ``errors-METHOD``.
    """
    return figures(row_plots(results, row, frame).charts())


def plot_channel(
    channel: ChannelMeasurement,
    hydrophone: int | None = None,
    positions_m: ArrayLike | None = None,
    sound_speed_m_s: float = Settings.sound_speed_m_s,
) -> dict[str, Figure]:
    """The plots of a measured channel, as the report and ``tankbench plot`` draw them.

    Parameters
    ----------
    channel : ChannelMeasurement
    hydrophone : int, optional
        One of ``channel.hydrophones``; by default the first.
    positions_m : float array [hydrophones], optional
        Their places along a line, for the power by delay and angle.
    sound_speed_m_s : float

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        ``channel-response``, ``scattering-function``, ``power-delay-profile``,
        ``doppler-spectrum`` and, with positions, ``delay-angle``.
    """
    checks.instance("channel", channel, ChannelMeasurement, ", such as measure_channel returns")
    number = channel.hydrophones[0] if hydrophone is None else hydrophone
    checks.choice("hydrophone", number, channel.hydrophones)
    return figures(
        channel_charts(*channel_pictures(channel, number, positions_m, sound_speed_m_s), "")
    )


def plot_columns(
    results: StrPath | pd.DataFrame, x: str, y: str = "ber", by: str | None = None
) -> Figure:
    """One column of the results against another, as ``tankbench plot --x --y`` draws it.

    Parameters
    ----------
    results : path or DataFrame
        A results folder, or rows of frames.csv.
    x : str
        Any column. A measured one with many values is cut into 12 bins.
    y : str
        A column of numbers, or "per". BER is pooled over bits, with its 95% interval.
    by : str, optional
        A column with a curve for each of its values. Each method has its own curves anyway.
    """
    (drawn,) = figures([columns_plot(results, x, y, by)]).values()
    return drawn


def columns_plot(results: StrPath | pd.DataFrame, x: str, y: str, by: str | None) -> Chart:
    """What `plot_columns` draws."""
    if not isinstance(results, pd.DataFrame):
        (run,) = load_runs(results)
        counted = rows.COUNT in (x, by) and run.by_count is not None
        results = run.by_count if counted else run.table
    return column_chart(results, x, y, by)


def plot_results(runs: StrPath | Iterable[StrPath]) -> dict[str, Figure]:
    """Every plot of a report, as ``tankbench report --plots`` saves them. Nothing is written.

    Parameters
    ----------
    runs : path or list of paths
        One results folder, or up to 8 to compare.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        By the stem of each plot's file, such as ``ber-by-channel-snr_db``.
    """
    return figures(report_charts(load_runs(runs)))
