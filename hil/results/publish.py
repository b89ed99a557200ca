"""Everything that is written once a run's rows are complete."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from .judge import check_limits
from .limits import Limits
from .summary import summarise


@dataclass(frozen=True)
class Outcome:
    """The ``summary`` table, a short ``text`` for the terminal, and whether any limit failed."""

    summary: pd.DataFrame
    text: str
    limits_failed: bool


def publish(
    out: Path,
    table: pd.DataFrame,
    run: Mapping[str, Any],
    examine: Callable[[str, int], Any],
    *,
    limits: Limits | None = None,
    report: bool = True,
    junit: Path | None = None,
) -> Outcome:
    """Write summary.csv, and the limits as JUnit XML if asked."""
    from .table import write_table

    summary = summarise(table)
    checks = check_limits(summary, limits)
    write_table(summary, out / "summary.csv")
    if junit:
        from .junit import write_junit

        write_junit(junit, checks, table)
    brief = summarise(table, [])[["method", "decoded", "missed", "mse_db", "ber"]]
    return Outcome(summary, brief.to_string(index=False), not checks["passed"].all())
