"""The tables and the record, written into the results folder."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tankbench.datasets.atomic import replacing

from ..results.table import write_table
from .plan import Input
from .store import Store

_OPTIONAL = ("frames.parquet", "symbols.h5", "report.html")


def write(
    folder: Path,
    table: pd.DataFrame,
    record: dict[str, Any],
    parquet: bool,
    symbols: tuple[Sequence[Input], Store, Sequence[str]] | None,
) -> None:
    """Write frames.csv and run.json, and frames.parquet and symbols.h5 if they are asked for."""
    path = folder / "frames.csv"
    before = path.read_bytes() if path.exists() else None
    write_table(table, path)
    if before is not None and before != path.read_bytes():
        # Left beside a new table, these would pass for its own.
        for name in _OPTIONAL:
            (folder / name).unlink(missing_ok=True)
    with replacing(folder / "run.json") as temporary:
        temporary.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    if parquet:
        write_table(table, folder / "frames.parquet")
    if symbols:
        from .symbols import write_symbols

        write_symbols(folder / "symbols.h5", *symbols)
