"""A batch from end to end: find the inputs, do what is not yet done, write the results."""

import contextlib
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tankbench.datasets.archive import StrPath
from tankbench.datasets.formats import ReadOptions
from tankbench.datasets.sequences import as_paths
from tankbench.processing import checks
from tankbench.processing.demod.registry import check_methods, methods_for
from tankbench.processing.errors import ConfigError
from tankbench.processing.settings import Settings

from ..log import Log
from ..pool import check_workers
from ..refusals import output_folder
from ..report import EXPORTS
from ..results.folder import rewriting, sole_writer
from ..results.limits.settings import Limits, checked_limits
from .descriptions import (
    Descriptions,
    NoDescription,
    list_descriptions,
    load_descriptions,
    save_descriptions,
)
from .dispatch import complete
from .frame_files import write_frame_files
from .inputs import find_inputs
from .plan import Input, plan_inputs, source_name
from .store import FOLDER, Store
from .task import Kept

if TYPE_CHECKING:
    import pandas as pd

LOG = "process.log"


@dataclass(frozen=True)
class BatchResult:
    """What ``run_batch`` returns.

    Attributes
    ----------
    table, summary : DataFrame
        The rows of frames.csv and of summary.csv.
    text : str
        The summary for a terminal; empty if there was no ``out``.
    problems : tuple of str
        The inputs, shots and limits that failed.
    warnings : tuple of str
        What was repaired, assumed or passed over.
    reused : float
        The share of the work that an earlier run had done, from 0 to 1.
    notes : tuple of str
        Those ``warnings`` that ``text`` does not give.
    """

    table: "pd.DataFrame"
    summary: "pd.DataFrame"
    text: str
    problems: tuple[str, ...]
    warnings: tuple[str, ...]
    reused: float
    notes: tuple[str, ...] = ()

    @property
    def failed(self) -> bool:
        """Whether the command line would exit with status 1."""
        return bool(self.problems)


def run_batch(
    inputs: StrPath | Iterable[StrPath],
    out: StrPath | None,
    frame: Descriptions = None,
    *,
    settings: Settings | None = None,
    read_options: ReadOptions | None = None,
    override_frame: bool = False,
    join: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    piece_s: float | None = None,
    limits: Limits | None = None,
    report: bool = True,
    junit: StrPath | None = None,
    parquet: bool = False,
    symbols: bool = False,
    progress: bool = False,
    missing: Iterable[Mapping[str, Any]] = (),
    campaign: Mapping[str, Any] | None = None,
    save_channel: bool = False,
    logs: StrPath | Iterable[StrPath] = (),
    by_hydrophones: bool = False,
    exports: str | Iterable[str] = (),
    payloads: bool = False,
) -> BatchResult:
    """Find and demodulate every frame in some recordings, as ``tankbench process`` does.

    Parameters
    ----------
    inputs : path or list of paths
        Recordings, captures, or folders of them.
    out : path or None
        The results folder; a rerun into it does only what is new. With None, nothing is written.
    frame : Frame, path, or a list of them, optional
        The description of what was sent, or a folder of descriptions. Of several, each frame found
        gets the one that fits. A capture carries its own.
    settings : Settings, optional
        The methods, and how the receiver works.
    read_options : ReadOptions, optional
        For files that do not describe themselves.
    override_frame : bool
        Use ``frame`` for captures too.
    join : bool
        Read files that follow one another as one recording.
    workers : int, optional
        Processes to use; by default all cores, unless the job is too small to gain.
    scheduler : str, optional
        The address of a Dask scheduler, whose cluster then does the work.
    piece_s : float, optional
        Seconds of a recording in each piece of work. The rows do not depend on it.
    limits : Limits, optional
        Pass/fail limits. They need ``out``.
    report, parquet, symbols : bool
        Whether to write report.html, frames.parquet and symbols.h5.
    junit : path, optional
        A file for the limits as JUnit XML.
    progress : bool
        Show progress on standard error.
    missing : list of dict
        Shots that have no capture, each with ``source`` and, if known, ``status``, ``note`` and
        ``point``. They get rows too.
    campaign : dict, optional
        The tables of the campaign file from which ``settings`` and ``limits`` were taken. Its
        calibration and notes replace those stored in the captures.
    save_channel : bool
        Measure each frame's channel. Its figures become columns, and with ``out`` it is written
        under channels/.
    logs : path or list of paths
        Tables to join to the frames by time, as the columns ``log.NAME``.
    by_hydrophones : bool
        Also write by-hydrophones.csv, with the rows for the first 1, 2, ... hydrophones.
    exports : str or list of str
        "tex" or "md" for the summary as a table, and "mat" for results.mat.
    payloads : bool
        Write each frame's decoded bytes under payloads/.

    Returns
    -------
    BatchResult
        An input that fails is a row with its reason, and one of its ``problems``.

    Raises
    ------
    ConfigError
        If an argument is wrong, before any work is done.
    """
    # A wrong kind would fail far from here, perhaps after all the work.
    settings = checks.instance("settings", settings or Settings(), Settings)
    options = checks.instance("read_options", read_options or ReadOptions(), ReadOptions)
    limits, missing = checked_limits(limits), _checked_shots(missing)
    if not isinstance(campaign, Mapping | None):
        raise ConfigError(f"campaign is a {type(campaign).__name__}; give its tables as a dict.")
    folder = None if out is None else output_folder(Path(out))
    to_disk = any([symbols, parquet, junit, limits, by_hydrophones, exports, payloads])
    _check_arguments(folder, workers, piece_s, parquet, to_disk)
    tables = as_paths(logs)
    kinds = _checked_extras(tables, exports, options)
    if junit and Path(junit).is_dir():
        raise ConfigError(f"{junit} is a folder; --junit takes a file, such as limits.xml.")
    plugins = check_methods(settings.methods)
    given = list_descriptions(frame)
    descriptions, paths = load_descriptions(given), [one for one in given if isinstance(one, Path)]
    found = find_inputs(inputs, options, join, paths, folder, bool(missing), tables)
    readable = [sequence for sequence in found.sequences if not sequence.error]
    if readable and not descriptions and all(one.format != "capture" for one in readable):
        raise NoDescription(
            f"{readable[0].parts[0].path} does not say what was sent; give the frame's description "
            "with --frame FRAME.toml."
        )
    if folder:
        folder.mkdir(parents=True, exist_ok=True)

    def received(own: Settings, cache: str, keeps: Kept) -> tuple[list[Input], Store, float]:
        files = plan_inputs(found.sequences, descriptions, own, override_frame, piece_s, campaign)
        store = Store(folder and folder / cache, own, keeps)
        label = "Processed {done} of {total} s of recording"
        with Log(folder and folder / LOG, not progress, label) as log:
            return files, store, complete(files, store, own, plugins, (workers, scheduler), log)

    with sole_writer(folder) if folder else contextlib.nullcontext():
        files, store, reused = received(settings, FOLDER, Kept(symbols, payloads, save_channel))
        # Loaded this late so that workers do not wait for pandas.
        from ..results import summarise
        from ..results.findings.catalogue import finding
        from ..results.tables.logs import join_logs
        from . import outputs, rows
        from .remarks import list_problems, list_warnings, remarks_on, unapplied_tables

        def rows_with(own: Settings) -> "pd.DataFrame":
            fewer = received(own, f"{FOLDER}/first-{len(own.hydrophones or ())}", Kept())[:2]
            table = rows.build_table(list(rows.input_rows(*fewer, own.methods, False)))
            return join_logs(table, tables, options.time_zone)[0] if tables else table

        methods = settings.methods
        listed = rows.input_rows(files, store, methods, bool(folder))
        sent = methods_for((one for file in files for one in file.descriptions.values()), methods)
        table = rows.build_table([*listed, *rows.missing_rows(missing, sent)])
        remarks = list(unapplied_tables(files, paths)) if campaign is None else []
        remarks += remarks_on(files, table, descriptions, options)
        if tables:
            table, texts = join_logs(table, tables, options.time_zone)
            remarks += [finding("log", text) for text in texts]
        on_inputs = (*found.warnings, *list_warnings(table, files))
        warnings, problems = (*(one.seen for one in remarks), *on_inputs), list_problems(table)
        if folder is None:
            return BatchResult(table, summarise(table), "", problems, warnings, reused, warnings)
        from ..report.publish import publish
        from .counts import by_count
        from .examine import examine

        counts = by_count(table, settings, rows_with) if by_hydrophones else None
        choices: dict[str, Any] = {"join": bool(join), "override_frame": bool(override_frame)}
        choices |= {"logs": list(map(source_name, tables))} if tables else {}
        record = outputs.describe_run(
            files, found.skipped, remarks, settings, options, limits, **choices
        )
        with rewriting(folder):
            if junit:
                Path(junit).unlink(missing_ok=True)
            save_descriptions(folder, descriptions.values())
            outputs.write_results(folder, table, record, parquet, counts)
            write_frame_files(folder, files, store, methods)
            if symbols:
                outputs.write_symbols(folder / "symbols.h5", files, store, methods)
            read_again = functools.partial(examine, files, table, settings, save_channel)
            outcome = publish(
                folder,
                table,
                record,
                read_again,
                limits=limits,
                report=report,
                junit=junit,
                by_count=counts,
                exports=kinds,
            )
    if outcome.limits_failed:
        problems += ("A limit was not met.",)
    log = Log(folder / LOG, True, "")
    for line in (*warnings, *problems):
        log.write(line)
    notes = (*(one.seen for one in remarks if one.minor), *on_inputs)
    return BatchResult(table, outcome.summary, outcome.text, problems, warnings, reused, notes)


def process(
    inputs: StrPath | Iterable[StrPath],
    frame: Descriptions = None,
    out: StrPath | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Find and demodulate every frame in some recordings, and return the table.

    Parameters
    ----------
    inputs, frame, out, **options
        As for ``run_batch``. Nothing is written unless ``out`` is given.

    Returns
    -------
    DataFrame
        The rows of frames.csv, one for each frame and method. An input that fails is a row too,
        so look at ``status``.

    Examples
    --------
    >>> import tankbench
    >>> frame = tankbench.Frame(carriers=256, blocks=2, pilots=50, seed=1)
    >>> heard = tankbench.propagate(frame, {"snr_db": 30})
    >>> _ = tankbench.write_capture("shot.h5", heard.samples, heard.sample_rate_hz, frame=frame)
    >>> table = process("shot.h5", settings=tankbench.Settings(methods=["psfft"]))
    >>> table[["method", "status", "bits"]].to_dict("records")
    [{'method': 'psfft', 'status': 'ok', 'bits': 920}]
    """
    return run_batch(inputs, out, frame, **options).table


def _checked_shots(missing: Iterable[Any]) -> list[dict[str, Any]]:
    """Each may be anything that has keys, such as a row of a DataFrame."""
    shots = [dict(shot) if hasattr(shot, "keys") else {} for shot in missing]
    if not all("source" in shot for shot in shots):
        raise ConfigError("missing must be a list of dicts, each with a 'source'.")
    return shots


def _checked_extras(
    logs: list[Path], exports: str | Iterable[str], options: ReadOptions
) -> list[str]:
    """The kinds of export, once they and the logs are known to be right."""
    if not (logs or exports):
        return []
    from ..report.rebuild import checked_choices
    from ..results.tables.logs import check_logs

    check_logs(logs, options.time_zone)
    return checked_choices("exports", exports, EXPORTS)


def _check_arguments(
    folder: Path | None, workers: int | None, piece_s: float | None, parquet: bool, to_disk: bool
) -> None:
    check_workers(workers)
    if piece_s is not None:
        checks.number("piece_s", piece_s, 0.1, 3600)
    if folder is None and to_disk:
        raise ConfigError(
            "symbols, payloads, parquet, junit, limits and exports need a folder; give out as well."
        )
    if parquet:
        from ..results.tables.files import require_parquet

        require_parquet()
