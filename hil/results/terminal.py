"""A run in a few lines of plain text."""

from ..text import counted, shortened
from .assessment import Assessment
from .limits.checks import describe
from .tables import rows
from .tables.tabulate import summary_cells

_MOST_FAILURES = 5
_MOST_METHODS = 20


def terminal_text(run: Assessment) -> str:
    """Counts, the methods' table, the winner, failed limits and findings. It holds no markup."""
    counts, ranking = run.counts, run.ranking
    lines = [
        f"{counted(counts.found, 'frame')} found in {counted(counts.inputs, 'input')}: "
        f"{counts.decoded:,} decoded, {counts.missed:,} missed."
    ]
    if counts.decoded:
        cells = summary_cells(ranking.methods, ["method"], _MOST_METHODS, full=False)
        lines += ["", *cells.lines(), ""]
        points = rows.count_points(run.summary)
        if points > 1:
            lines.append(f"Pooled over {points:,} swept points; summary.csv has each.")
        if len(ranking.methods) > 1:
            lines.append(str(ranking))
    failed, checks = len(run.failures), counted(len(run.checks), "check")
    if run.limits:
        lines.append(
            f"Limits: {failed:,} of {checks} FAILED." if failed else f"Limits: {checks} passed."
        )
    for check in rows.records(run.failures.head(_MOST_FAILURES)):
        lines.append(f"  {shortened(describe(check), 200)}: {check['reason']}")
    if failed > _MOST_FAILURES:
        lines.append(f"  and {failed - _MOST_FAILURES:,} more, in limits.csv")
    lines += [f"Attention: {one.title}. {one.seen}" for one in run.findings if not one.minor]
    return "\n".join(lines)
