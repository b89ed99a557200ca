"""The tables and the record, written into the results folder."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tankbench.datasets.atomic import replacing

from ..results.tables.files import write_table
from .plan import Input
from .store import Store

_OPTIONAL = ("frames.parquet", "symbols.h5", "report.html")


def _content(folder: Path) -> list[bytes]:
    """The table and the record as they stand, but for when they were made."""
    paths = [folder / "frames.csv", folder / "run.json"]
    return [
        re.sub(rb'"created_utc": .*', b"", path.read_bytes()) for path in paths if path.exists()
    ]


def write(
    folder: Path,
    table: pd.DataFrame,
    record: dict[str, Any],
    parquet: bool,
    symbols: tuple[Sequence[Input], Store, Sequence[str]] | None,
) -> None:
    """Write frames.csv and run.json, and frames.parquet and symbols.h5 if they are asked for."""
    before = _content(folder)
    write_table(table, folder / "frames.csv")
    with replacing(folder / "run.json") as temporary:
        temporary.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    if before and before != _content(folder):
        # Left beside new results, these would pass for theirs.
        for name in _OPTIONAL:
            (folder / name).unlink(missing_ok=True)
    if parquet:
        write_table(table, folder / "frames.parquet")
    if symbols:
        from .symbols import write_symbols

        write_symbols(folder / "symbols.h5", *symbols)
