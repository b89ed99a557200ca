"""A report from stored results alone: of one run, or of several side by side."""

import contextlib
import dataclasses
from collections.abc import Iterable
from pathlib import Path

from tankbench.datasets.archive import StrPath
from tankbench.datasets.sequences import as_paths
from tankbench.processing import checks
from tankbench.processing.errors import ConfigError

from ..results.assessment import Assessment, drift_between
from ..results.folder import sole_writer
from ..results.limits.settings import Limits, checked_limits
from ..results.stored import load_run
from ..results.tables.exports import export
from ..results.tables.files import write_table
from ..results.tables.logs import join_logs
from ..results.terminal import terminal_text
from ..text import printable
from . import EXPORTS, PLOT_FORMATS
from .comparison import stacked
from .page import write_page
from .publish import REPORT, Outcome, write_tables

MOST_RUNS = 8


def results_folder(given: Path) -> Path:
    """A run may be named by its folder, or by the table in it."""
    return given.parent if given.is_file() else given


def load_runs(runs: StrPath | Iterable[StrPath], limits: Limits | None = None) -> list[Assessment]:
    """One results folder or several, each under a name that tells it from the others."""
    given = as_paths(runs)
    checks.integer("the number of runs", len(given), 1, MOST_RUNS)
    folders = [results_folder(path.resolve()) for path in given]
    if len(set(folders)) < len(folders):
        raise ConfigError("the same run is named twice; give each results folder once.")
    # A name is as much of the end of the path as tells it from the others.
    depth = 1 + any(folder.name == "interim" for folder in folders)  # of an unfinished campaign
    while len({folder.parts[-depth:] for folder in folders}) < len(folders):
        depth += 1
    names = [printable(Path(*folder.parts[-depth:]).as_posix()) for folder in folders]
    return [load_run(path, name, limits) for path, name in zip(given, names, strict=True)]


def with_logs(run: Assessment, paths: list[Path], time_zone: str) -> Assessment:
    """The run with the columns of some logs, and a remark on any that covers no frame."""
    table, texts = join_logs(run.table, paths, time_zone)
    remarks = [*(run.run.get("remarks") or ()), *({"kind": "log", "text": text} for text in texts)]
    return dataclasses.replace(run, table=table, run={**run.run, "remarks": remarks})


def checked_choices(name: str, given: str | Iterable[str], valid: tuple[str, ...]) -> list[str]:
    """The one or several of ``valid`` that the argument ``name`` asks for, each once."""
    asked = dict.fromkeys([given] if isinstance(given, str) else given)
    return [checks.choice(name, one, valid) for one in asked]


def report_path(runs: list[Path], out: StrPath | None) -> Path:
    """Where the page goes."""
    if out is None:
        return (results_folder(runs[0]) if len(runs) == 1 else Path("comparison")) / REPORT
    return Path(out) if Path(out).suffix.lower() in (".html", ".htm") else Path(out) / REPORT


def write_report(
    runs: StrPath | Iterable[StrPath],
    out: StrPath | None = None,
    *,
    limits: Limits | None = None,
    junit: StrPath | None = None,
    plots: str | Iterable[str] = (),
    logs: StrPath | Iterable[StrPath] = (),
    time_zone: str = "UTC",
    exports: str | Iterable[str] = (),
) -> Outcome:
    """Write report.html from stored results, as ``tankbench report`` does.

    Parameters
    ----------
    runs : path or list of paths
        One results folder, or up to 8 to compare. The recordings are not needed.
    out : path, optional
        A folder for report.html, summary.csv and limits.csv, or the name of an HTML file to write
        alone. By default the results folder, or ``comparison`` for several.
    limits : Limits, optional
        Replace the runs' own limits.
    junit : path, optional
        Where to write the limit checks as JUnit XML.
    plots : str or list of str
        "png", "pdf" or "svg": also save every plot, in a folder ``plots`` beside the report.
    logs : path or list of paths
        Tables to join to the frames by time. A report into the run's own folder adds their columns
        to its frames.csv.
    time_zone : str
        The zone of the logs' times, if they state none.
    exports : str or list of str
        "tex" or "md" for the summary as a table, and "mat" for results.mat.

    Returns
    -------
    Outcome
        The ``summary`` table, the terminal's ``text``, and whether any ``limits_failed``.
    """
    given, formats = as_paths(runs), checked_choices("plots", plots, PLOT_FORMATS)
    kinds = checked_choices("exports", exports, EXPORTS)
    loaded, page = load_runs(given, checked_limits(limits)), report_path(given, out)
    own = len(given) == 1 and results_folder(given[0].resolve()) == page.parent.resolve()
    alone = out is not None and page == Path(out)
    if (page.parent / "frames.csv").exists() and not (own or alone):
        raise ConfigError(
            f"{page.parent} holds the results of a run, whose summary this would replace; give "
            "another folder with --out."
        )

    page.parent.mkdir(parents=True, exist_ok=True)
    with sole_writer(page.parent) if own else contextlib.nullcontext():
        if paths := as_paths(logs):
            loaded = [with_logs(run, paths, time_zone) for run in loaded]
            if own and not alone and (page.parent / "frames.csv").exists():
                write_table(loaded[0].table, page.parent / "frames.csv")
                (page.parent / "frames.parquet").unlink(missing_ok=True)
        write_tables(loaded, None if alone else page.parent, junit)
        for kind in kinds:
            export(kind, page.parent, stacked(loaded, "table"), stacked(loaded, "summary"))
        charts = write_page(page, loaded)
        if formats:
            from .charts.figures import save_plots

            save_plots(charts, page.parent / "plots", formats)
    texts = [f"{run.name}: " * (len(loaded) > 1) + terminal_text(run) for run in loaded]
    if len(loaded) > 1:
        texts += [f"Attention: {one.title}. {one.seen}" for one in drift_between(loaded)]
    failed = any(len(run.failures) for run in loaded)
    return Outcome(stacked(loaded, "summary"), "\n\n".join(texts), failed)
