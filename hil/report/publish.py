"""Everything that is written once a run's rows are complete."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..results.assessment import Assessment
from ..results.limits.settings import Limits
from ..results.snapshots.examples import take_examples
from ..results.snapshots.snapshot import ReceivedFrame
from ..results.tables.files import write_table
from ..results.terminal import terminal_text

REPORT = "report.html"


@dataclass(frozen=True)
class Outcome:
    """The ``summary`` table, a short ``text`` for the terminal, and whether any limit failed."""

    summary: pd.DataFrame
    text: str
    limits_failed: bool


def write_tables(out: Path, summary: pd.DataFrame, checks: pd.DataFrame) -> None:
    """Write summary.csv, and limits.csv if there are limits."""
    write_table(summary, out / "summary.csv")
    if len(checks):
        write_table(checks, out / "limits.csv")
    else:
        (out / "limits.csv").unlink(missing_ok=True)


def publish(
    out: Path,
    table: pd.DataFrame,
    run: Mapping[str, Any],
    examine: Callable[[str, int], ReceivedFrame],
    *,
    limits: Limits | None = None,
    report: bool = True,
    junit: Path | None = None,
) -> Outcome:
    """Write the summary and the limits into ``out``; with ``report``, the examples and report.html.

    ``examine(source, frame)`` reads one frame again, for its plots.
    """
    assessed = Assessment(out.resolve().name, table, run, limits)
    write_tables(out, assessed.summary, assessed.checks)
    if junit:
        from ..results.limits.junit import write_junit

        write_junit(Path(junit), assessed.checks, table)
    if report:
        from .page import write_page

        if assessed.counts.decoded:
            leader = assessed.ranking.methods["method"].iloc[0]
            assessed.examples = take_examples(out, table, leader, examine)
        write_page(out / REPORT, [assessed])
    return Outcome(assessed.summary, terminal_text(assessed), bool(len(assessed.failures)))
