"""What in a run's rows counts as a failure, and what deserves a warning."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from ..results.findings.notes import with_source
from ..results.tables.columns import FAILURES, Status
from .plan import Input, source_name


def _sentences(rows: pd.DataFrame) -> tuple[str, ...]:
    pairs = zip(rows["source"], rows["note"].fillna(rows["status"]), strict=True)
    return tuple(dict.fromkeys(with_source(source, note) for source, note in pairs))


def list_problems(table: pd.DataFrame, files: Sequence[Input]) -> tuple[str, ...]:
    """Inputs that failed. In an archive, a file without frames is no failure unless all are."""
    decoded = table["bits"].notna()
    sent = {file.source for file in files if "point" in file.metadata}
    expected = table["source"].isin(sent - set(table["source"][decoded])) | (not decoded.any())
    return _sentences(table[table["status"].isin(FAILURES) | expected])


def list_warnings(
    table: pd.DataFrame, files: Iterable[Input], skipped: Iterable[tuple[Path, str]]
) -> tuple[str, ...]:
    """Repairs, frames that no method could decode, and likely recordings that were passed over."""
    repaired = [f"{file.source}: {note}" for file in files for note in file.notes]
    doubtful = table[table["bits"].notna() & table["note"].notna()]
    passed = [
        f"{source_name(path)}: skipped, {why}."
        for path, why in skipped
        if ": " in why or "convert" in why or "cannot" in why
    ]
    return (*repaired, *_sentences(doubtful[doubtful["status"] != Status.TRUNCATED]), *passed)
