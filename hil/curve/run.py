"""From a campaign file to curve.csv and its plots."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from tankbench.datasets.locking import exclusive
from tankbench.processing import checks
from tankbench.processing.errors import ConfigError

from ..campaign.config.campaign import Campaign
from ..campaign.config.loader import CampaignSource, load_campaign
from ..log import Log
from ..pool import Pool
from ..refusals import output_folder
from ..results.tables.files import write_table
from ..text import listed
from . import dependence
from .counting import MAX_FRAMES, Target, payload_bits
from .plots import TABLE, charts
from .points import CurvePoints
from .state import RESTART, CurveState
from .table import build_table

LOG = "curve.log"
PLOTS = "curve-plots"


def curve(
    campaign: CampaignSource,
    out: str | os.PathLike[str] | None = None,
    *,
    errors: int = 100,
    packet_errors: int | None = None,
    max_bits: float = 2e7,
    methods: str | Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    restart: bool = False,
    quiet: bool = True,
) -> pd.DataFrame:
    """Simulate each point of a campaign in memory, until each method has made enough errors.

    Every frame has fresh data and noise, and the same pilots.

    Parameters
    ----------
    campaign : path or dict
        A campaign file, or a dict of its tables.
    out : path, optional
        The folder for curve.csv, the plots, and the state from which a later call goes on.
    errors : int
        The bit errors that end a point; for a coded frame, those after the code.
    packet_errors : int, optional
        The fewest frames with errors, by default 2·sqrt(``errors``). No frame counts for more than
        ``errors / packet_errors``, so that one burst cannot end a point.
    max_bits : int
        A point also ends once this many bits are sent; for a coded frame, information bits.
    methods : sequence of str, optional
        In place of those in ``[processing]``; see `Settings`.
    workers : int, optional
        Processes to use; by default, all cores. The result does not depend on it.
    scheduler : str, optional
        The address of a Dask cluster to run on instead.
    restart : bool
        Discard what ``out`` holds, as is needed once the campaign has changed.
    quiet : bool
        Whether to keep progress off the terminal.

    Returns
    -------
    DataFrame
        The rows of curve.csv, one for each point and method (see docs/curves.md).

    Examples
    --------
    >>> table = curve({"sweep": {"channel.snr_db": [10, 14]}}, methods=["single"], workers=1)
    >>> table["ber"].round(2).tolist(), table["status"].tolist()
    ([0.04, 0.01], ['ok', 'ok'])
    """
    target, pool = Target.checked(errors, packet_errors, max_bits), Pool(workers, scheduler)
    restart, quiet = checks.flag("restart", restart), checks.flag("quiet", quiet)
    loaded = load_campaign(campaign, simulated=True, each_file=False)
    settings = loaded.processing
    if methods is not None:
        settings = dataclasses.replace(settings, methods=methods)  # type: ignore[arg-type]
    _check_sizes(loaded, target)
    points, folder = CurvePoints(loaded, settings, target), None if out is None else Path(out)

    with contextlib.ExitStack() as stack:
        if folder:
            output_folder(folder).mkdir(parents=True, exist_ok=True)
            refusal = f"{folder}: another 'tankbench curve' is running there; wait, or stop it."
            stack.enter_context(exclusive(folder / ".curve.lock", refusal))
        label = "Simulated {done} of about {total} frames"
        log = stack.enter_context(Log(folder and folder / LOG, quiet, label))
        state = _open_state(loaded, folder, restart, log)
        if idle := dependence.without_effect(loaded, settings):
            log.alarm(f"These have no effect on a curve: {listed(idle, len(idle))}.")
        try:
            with pool:
                points.resume(state, pool, log)
                points.run(state, pool, log)
        except BaseException:
            # A stopped run leaves its figures so far, in rows that are marked as pending.
            if folder and (table := build_table(points.results()))["frames"].any():
                _remove_plots(folder, state)
                write_table(table, folder / TABLE)
            raise
        log.end_progress()
        table = build_table(points.results())
        _report_losses(points, table, log)
        if folder:
            write_table(table, folder / TABLE)
            _save_plots(table, folder, state, log)
    return table


def _check_sizes(campaign: Campaign, target: Target) -> None:
    for point in campaign.points:
        if not (bits := payload_bits(point.frame)):
            raise ConfigError(
                f"{campaign.source}: the frame at {point} carries no data, so it has no error "
                "rate; give it fewer pilots."
            )
        if target.max_frames(point.frame) > MAX_FRAMES:
            raise ConfigError(
                f"max_bits {target.max_bits:g} takes more than {MAX_FRAMES:,} frames of {bits:,} "
                f"bits at {point}; use at most {MAX_FRAMES * bits:,}, or a longer frame."
            )


def _open_state(campaign: Campaign, folder: Path | None, restart: bool, log: Log) -> CurveState:
    state, facts = CurveState(folder, restart), dependence.facts(campaign)
    if changes := dependence.changes(state.facts, facts):
        raise ConfigError(
            f"{folder} holds the curve of another campaign: {listed(changes)}. {RESTART}"
        )
    state.set_facts(dependence.with_earlier(state.facts, facts))
    if state.was_cut:
        log.say("The end of the stored state was damaged; those frames are simulated again.")
    if folder and restart:
        (folder / TABLE).unlink(missing_ok=True)
        _remove_plots(folder, state)
    return state


def _report_losses(points: CurvePoints, table: pd.DataFrame, log: Log) -> None:
    """Each distinct failure once, and the missed frames, even in a quiet run."""
    said = set()
    for point, counts in points.results():
        for failure in filter(None, (count.failure for count in counts.values())):
            if failure.note not in said:
                said.add(failure.note)
                log.alarm(f"At {point}: {failure.note}")
                if failure.details:
                    log.write("The traceback:", failure.details)
    if missed := int((table["missed"] > 0).sum()):
        log.alarm(
            f"The receiver missed frames in {missed:,} of {len(table):,} rows. They count as lost "
            "packets, and have no part in the bit error rate."
        )


def _remove_plots(folder: Path, state: CurveState) -> None:
    for name in state.plots:
        (folder / PLOTS / name).unlink(missing_ok=True)


def _save_plots(table: pd.DataFrame, folder: Path, state: CurveState, log: Log) -> None:
    from ..report.charts.figures import save_plots

    _remove_plots(folder, state)
    drawn = list(charts(table))
    state.set_plots([path.name for path in save_plots(drawn, folder / PLOTS, ["png", "pdf"])])
    for note in {chart.note for chart in drawn if chart.note}:
        log.say(note)
