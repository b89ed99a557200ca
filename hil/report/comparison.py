"""Several runs as one table."""

from collections.abc import Sequence

import pandas as pd

from ..results.assessment import Assessment
from ..results.tables import rows
from ..results.tables.ranking import rank


def stacked(runs: Sequence[Assessment], part: str) -> pd.DataFrame:
    """One table of each run, one below the other. Of several, the first column names the run."""
    if len(runs) == 1:
        return getattr(runs[0], part)
    tables = [getattr(run, part).assign(**{rows.RUN: run.name}) for run in runs]
    table = pd.concat([one for one in tables if len(one)] or tables[:1], ignore_index=True)
    keys = [rows.RUN, *rows.point_columns(table)]
    return table[keys + [name for name in table if name not in keys]]


def _alike(runs: Sequence[Assessment]) -> bool:
    """Whether all hold the same frames, so that a run cannot win by having had easier ones."""
    frames = []
    for run in runs:
        own = run.table[rows.expected(run.table)]
        keys = ["source", "frame", *sorted(rows.point_columns(own))]
        frames.append({tuple(map(str, row)) for row in own[keys].to_numpy(dtype=object).tolist()})
    return all(one == frames[0] for one in frames)


def across_runs(runs: Sequence[Assessment]) -> str:
    """The best method in the best run, in a sentence."""
    if not _alike(runs):
        return (
            "The runs hold different inputs or frames, so their totals are not ranked against "
            "each other. Compare them point by point, below."
        )
    table = stacked(runs, "table")
    return str(rank(table.assign(method=table["method"] + " in " + table[rows.RUN])))
