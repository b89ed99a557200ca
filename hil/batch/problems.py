"""What in a run's rows counts as a failure, and what deserves a warning."""

from collections.abc import Iterable

import pandas as pd

from ..results.findings.notes import with_source
from ..results.tables import rows
from ..results.tables.columns import FAILURES, Status
from ..text import counted
from .plan import Input


def _sentences(table: pd.DataFrame) -> list[str]:
    pairs = zip(table["source"], table["note"].fillna(table["status"]), strict=True)
    return list(dict.fromkeys(with_source(source, note) for source, note in pairs))


def list_problems(table: pd.DataFrame) -> tuple[str, ...]:
    """Inputs that failed. In an archive, a file without frames is no failure unless all are."""
    if rows.has_status(table, Status.OK).all():
        return ()
    table = table[~rows.pending(table)]
    received = table["bits"].notna() | rows.has_status(table, Status.NOT_APPLICABLE)
    lost = ~table["source"].isin(table["source"][received])
    failed = rows.has_status(table, *FAILURES) | (lost & (rows.from_campaign(table) | lost.all()))
    # A missed round would fill the screen.
    late = rows.has_status(table, Status.MISSED)
    shots = _sentences(table[late])
    missed = [f"{counted(len(shots), 'shot')} missed, from {shots[0]}"] if shots else []
    return (*missed, *_sentences(table[failed & ~late]))


def list_warnings(table: pd.DataFrame, files: Iterable[Input]) -> tuple[str, ...]:
    """Methods that did not apply, repairs to files, and notes on frames that were decoded."""
    excused = table[rows.has_status(table, Status.NOT_APPLICABLE)]
    repaired = [f"{file.source}: {note}" for file in files for note in file.notes]
    noted = rows.decoded(table) & table["note"].notna() & ~rows.has_status(table, Status.TRUNCATED)
    return (*_sentences(excused.drop_duplicates("method")), *repaired, *_sentences(table[noted]))
