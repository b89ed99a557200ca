"""A run in a few lines of plain text."""

from ..text import counted, printable, shortened
from .assessment import Assessment
from .limits.checks import describe
from .tables import rows
from .tables.summary import ruled_by_outliers
from .tables.tabulate import summary_cells

_MOST_FAILURES = 5
_MOST_METHODS = 20
_MOST_DESCRIPTIONS = 8


def terminal_text(run: Assessment) -> str:
    """Counts, the methods' table, the winner, failed limits and findings. It holds no markup."""
    lines = [str(run.counts)]
    if run.counts.decoded:
        for name, ranking in list(run.rankings.items())[:_MOST_DESCRIPTIONS]:
            cells = summary_cells(ranking.methods, ["method"], _MOST_METHODS, full=False)
            lines += ["", *[f"Description {printable(name)}:"] * bool(name), *cells.lines()]
            lines += ["", str(ranking)] * (len(ranking.methods) > 1)
        lines.append("")
        if (more := len(run.rankings) - _MOST_DESCRIPTIONS) > 0:
            lines.append(f"summary.csv has {counted(more, 'more description')}.")
        points = rows.count_points(run.summary.drop(columns=rows.DESCRIPTION, errors="ignore"))
        if points > 1:
            lines.append(f"Pooled over {points:,} swept points; summary.csv has each.")
        if any(ruled_by_outliers(ranking.methods).any() for ranking in run.rankings.values()):
            lines.append("A few frames set the mean MSE, so go by the BER and the median.")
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
    return "\n".join(lines).rstrip()
