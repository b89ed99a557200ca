"""Everything that is written once a run's rows are complete."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from tankbench.datasets.archive import StrPath

from ..results.assessment import Assessment
from ..results.limits.junit import write_junit
from ..results.limits.settings import Limits
from ..results.snapshots.examples import take_examples
from ..results.snapshots.snapshot import ReceivedFrame
from ..results.tables.exports import export
from ..results.tables.files import write_table
from ..results.terminal import terminal_text
from .comparison import stacked

REPORT = "report.html"


@dataclass(frozen=True)
class Outcome:
    """The ``summary`` table, a short ``text`` for the terminal, and whether any limit failed."""

    summary: pd.DataFrame
    text: str
    limits_failed: bool


def write_tables(runs: Sequence[Assessment], out: Path | None, junit: StrPath | None) -> None:
    """Write summary.csv and any limits.csv into ``out``, and the limits as XML to ``junit``."""
    checks = stacked(runs, "checks")
    if out:
        write_table(stacked(runs, "summary"), out / "summary.csv")
        if len(checks):
            write_table(checks, out / "limits.csv")
        else:
            (out / "limits.csv").unlink(missing_ok=True)
    if junit:
        write_junit(Path(junit), checks, stacked(runs, "table"))


def publish(
    out: Path,
    table: pd.DataFrame,
    run: Mapping[str, Any],
    examine: Callable[[str, int], ReceivedFrame],
    *,
    limits: Limits | None = None,
    report: bool = True,
    junit: StrPath | None = None,
    by_count: pd.DataFrame | None = None,
    exports: Sequence[str] = (),
) -> Outcome:
    """Write the summary and the limits into ``out``; with ``report``, the examples and report.html.

    ``examine(source, frame)`` reads one frame again, for its plots.
    """
    assessed = Assessment(out.resolve().name, table, run, limits, by_count=by_count)
    write_tables([assessed], out, junit)
    for kind in exports:
        export(kind, out, table, assessed.summary)
    if report:
        from .page import write_page

        if assessed.counts.decoded:
            leader = assessed.ranking.methods["method"].iloc[0]
            assessed.examples = take_examples(out, table, leader, examine)
        write_page(out / REPORT, [assessed])
    return Outcome(assessed.summary, terminal_text(assessed), bool(len(assessed.failures)))
