"""A batch from end to end: find the inputs, do what is not yet done, write the results."""

import dataclasses
import functools
import importlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tankbench.datasets.archive import StrPath, plan_sequences
from tankbench.datasets.descriptions.frame_file import load_frame
from tankbench.datasets.formats import ReadOptions
from tankbench.processing import checks
from tankbench.processing.demod.registry import check_methods
from tankbench.processing.errors import ConfigError
from tankbench.processing.settings import Settings
from tankbench.processing.waveform.frame import Frame

from ..journal import Journal
from ..pool import MAX_WORKERS, Pool
from ..results import Limits
from .file_boundaries import settle_joints
from .inputs import find_inputs
from .plan import plan
from .record import describe_run
from .store import FOLDER, Store
from .task import Done, Task

if TYPE_CHECKING:
    import pandas as pd

# A worker takes about as long to start as this much signal takes to process.
_WORTH_A_WORKER_S = 30.0
_CRASHED = "it crashed the worker that read it; check it with 'tankbench info', and the memory."


@dataclass(frozen=True)
class BatchResult:
    """The rows of frames.csv as ``table``, and of summary.csv as ``summary``.

    ``text`` is the summary for a terminal. ``problems`` says which inputs or limits failed, and
    ``warnings`` what was repaired or passed over. ``reused`` is the share of the work that an
    earlier run had done.
    """

    table: "pd.DataFrame"
    summary: "pd.DataFrame"
    text: str
    problems: tuple[str, ...]
    warnings: tuple[str, ...]
    reused: float

    @property
    def failed(self) -> bool:
        """Whether the command line would exit with status 1."""
        return bool(self.problems)


def run_batch(
    inputs: StrPath | Iterable[StrPath],
    out: StrPath | None,
    frame: Frame | StrPath | None = None,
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
) -> BatchResult:
    """Do what ``tankbench process`` does; the arguments are its flags. See docs/archives.md.

    With ``out=None`` nothing is written. ``missing`` adds rows for points that have no capture,
    each a mapping with ``source`` and, if they are known, ``status``, ``note`` and ``point``.
    """
    settings, options, missing = (
        settings or Settings(),
        read_options or ReadOptions(),
        list(missing),
    )
    _check_kinds(frame, settings, options, limits)
    plugins = check_methods(settings.methods)
    folder = None if out is None else Path(out)
    _check_arguments(folder, workers, piece_s, parquet, bool(symbols or parquet or junit or limits))
    if junit and Path(junit).is_dir():
        raise ConfigError(f"{junit} is a folder; --junit takes a file, such as limits.xml.")
    frame_path = None if isinstance(frame, Frame) else frame
    described = frame if frame is None or isinstance(frame, Frame) else load_frame(frame)
    paths, skipped = find_inputs(inputs, options, frame_path, folder, bool(missing))
    files = plan(plan_sequences(paths, options, join), described, override_frame, settings, piece_s)
    readable = [file for file in files if not file.sequence.error]
    if readable and not any(file.frame or file.sequence.format == "capture" for file in files):
        raise ConfigError(
            f"{readable[0].source} does not say what was sent; give the frame's description with "
            "--frame FRAME.toml."
        )
    if folder:
        folder.mkdir(parents=True, exist_ok=True)

    store = Store(folder and folder / FOLDER, settings, symbols)
    pieces = [piece for file in files for piece in file.pieces]
    tasks = [
        Task(piece, dataclasses.replace(settings, methods=methods), symbols, plugins)
        for piece in pieces
        if (methods := store.to_do(piece.key))
    ]
    with Journal(None, not progress, "Processed {done} of {total} s of recording") as journal:
        _run_tasks(tasks, store, workers, scheduler, journal)
    store.keep_only(piece.key for piece in pieces)
    settle_joints(files, store)

    # Loaded this late so that workers do not wait for them.
    from ..report.publish import publish
    from ..results import summarise
    from . import outputs, rows
    from .problems import list_problems, list_warnings

    methods = settings.methods
    table = rows.build_table(
        [*rows.input_rows(files, store, methods), *rows.missing_rows(missing, methods)]
    )
    problems, warnings = list_problems(table, files), list_warnings(table, files, skipped)
    reused = 1 - len(tasks) / len(pieces) if pieces else 0.0
    if folder is None:
        return BatchResult(table, summarise(table), "", problems, warnings, reused)
    record = describe_run(files, skipped, settings, options, limits)
    outputs.write(folder, table, record, parquet, (files, store, methods) if symbols else None)
    outcome = publish(
        folder,
        table,
        record,
        functools.partial(_examine, files, store, settings),
        limits=limits,
        report=report,
        junit=None if junit is None else Path(junit),
    )
    if outcome.limits_failed:
        problems += ("A limit was not met.",)
    return BatchResult(table, outcome.summary, outcome.text, problems, warnings, reused)


def process(
    inputs: StrPath | Iterable[StrPath],
    frame: Frame | StrPath | None = None,
    out: StrPath | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Files or folders to a table with a row for each frame and method.

    It takes the keyword arguments of ``run_batch``. An input that fails is a row with its reason.
    """
    return run_batch(inputs, out, frame, **options).table


def _run_tasks(
    tasks: list[Task], store: Store, workers: int | None, scheduler: str | None, journal: Journal
) -> None:
    if not tasks:
        return
    from .work import work

    signal_s = sum(task.seconds * task.piece.sequence.channels for task in tasks)
    total_s = left_s = sum(task.seconds for task in tasks)
    cores = Pool(workers or (None if signal_s > _WORTH_A_WORKER_S else 1)).workers
    with Pool(min(cores, len(tasks)), scheduler) as pool:
        results = pool.run(work, tasks, lambda _: Done(error=_CRASHED))
        for count, (task, done) in enumerate(results, 1):
            store.add(task.piece.key, done)
            left_s = left_s - task.seconds if count < len(tasks) else 0.0
            journal.progress(total_s - left_s, total_s)
            importlib.import_module("pandas")  # while the workers are busy, rather than after


def _examine(*arguments: Any) -> Any:
    from .examine import examine

    return examine(*arguments)


def _check_kinds(frame: object, settings: object, options: object, limits: object) -> None:
    """A dict in place of one of these would fail far from here, perhaps after all the work."""
    for name, given, kind in [
        ("frame", None if isinstance(frame, str | os.PathLike) else frame, Frame),
        ("settings", settings, Settings),
        ("read_options", options, ReadOptions),
        ("limits", limits, Limits),
    ]:
        if given is not None and not isinstance(given, kind):
            raise ConfigError(
                f"{name} is a {type(given).__name__}; give a tankbench.{kind.__name__}(...)."
            )


def _check_arguments(
    folder: Path | None, workers: int | None, piece_s: float | None, parquet: bool, to_disk: bool
) -> None:
    if workers is not None:
        checks.integer("workers", workers, 1, MAX_WORKERS)
    if piece_s is not None:
        checks.number("piece_s", piece_s, 0.1, 3600)
    if folder is None and to_disk:
        raise ConfigError("symbols, parquet, junit and limits need a folder; give out as well.")
    if folder is not None and folder.exists() and not folder.is_dir():
        raise ConfigError(f"{folder} is a file; --out takes a folder.")
    if parquet:
        from ..results.tables.files import require_parquet

        require_parquet()
