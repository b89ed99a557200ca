"""A results folder read back, with no need of the recordings."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from tankbench.datasets.parsing.text import read_text
from tankbench.datasets.parsing.toml_tables import from_table
from tankbench.processing.errors import ConfigError, InputError

from ..nested import as_toml
from .assessment import Assessment
from .folder import BY_COUNT, refuse_incomplete
from .limits.settings import Limits
from .snapshots.examples import load_examples
from .tables import rows
from .tables.columns import COLUMNS, TEXT
from .tables.files import read_table

RUN_VERSION = 2  # rows of version 2 may keep figures that must not be pooled
_AGAIN = "run 'tankbench process' again to rewrite it."
_NEEDED = ("source", "frame", "method", "status", "mse_db", "bits", "bit_errors")
_SHAPES = {"settings": dict, "limits": dict, "frames": dict, "inputs": list, "skipped": list}


def _table_path(given: Path) -> Path:
    if given.is_file() and given.suffix.lower() in (".csv", ".parquet"):
        return given
    for name in ("frames.csv", "frames.parquet"):
        if (given / name).is_file():
            return given / name
    problem = "holds no frames.csv" if given.exists() else "does not exist"
    raise ConfigError(
        f"{given} {problem}; give the --out folder of 'tankbench process' or 'tankbench run'."
    )


def _read_rows(path: Path) -> pd.DataFrame:
    table = read_table(path).dropna(how="all").reset_index(drop=True)
    if absent := [name for name in _NEEDED if name not in table]:
        raise InputError(
            f"{path}: has no column {', '.join(absent)}. If a spreadsheet saved it, save it as "
            f"comma-separated UTF-8 with its first row as it was; or {_AGAIN}"
        )
    for name in ("source", "method", "status"):
        if table[name].isna().any():
            raise InputError(f"{path}: a row has no {name}, as if the file was cut short; {_AGAIN}")
    for name in [name for name, kind in COLUMNS.items() if kind != TEXT]:
        try:
            rows.numbers(table, name)
        except ValueError, TypeError:
            raise InputError(f"{path}: the column {name} holds text; {_AGAIN}") from None
    # A user's own column of this name would clash with the one that tells compared runs apart.
    return table.drop(columns=rows.RUN, errors="ignore")


def _read_run(path: Path) -> dict[str, Any]:
    """Empty if there is none: the rows alone still make a report."""
    if not path.exists():
        return {}
    try:
        run = json.loads(read_text(path))
        if run.get("format_version", 1) > RUN_VERSION:
            raise InputError(f"{path}: is from a newer tankbench; upgrade to read it.")
        for key, kind in _SHAPES.items():
            if not isinstance(run.get(key) or kind(), kind):
                raise ValueError(f"'{key}' has the wrong form")
        entries = [*(run.get("inputs") or ()), *(run.get("skipped") or ())]
        if not all(isinstance(entry, dict) and "source" in entry for entry in entries):
            raise ValueError("an input has no source")
        if not all({"kind", "text"} <= remark.keys() for remark in run.get("remarks") or ()):
            raise ValueError("a remark has no text")
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: is damaged ({error}); {_AGAIN}") from None
    return dict(run)


def load_run(given: Path, name: str, limits: Limits | None = None) -> Assessment:
    """The run in a folder (or beside a table), judged by ``limits``, or else by its own."""
    refuse_incomplete(given.parent if given.is_file() else given)
    path = _table_path(given)
    table, run = _read_rows(path), _read_run(path.with_name("run.json"))
    if limits is None and run.get("limits"):
        limits = from_table(Limits, as_toml(run["limits"]), f"{path.with_name('run.json')} limits")
    counts = _read_rows(path.with_name(BY_COUNT)) if path.with_name(BY_COUNT).exists() else None
    return Assessment(name, table, run, limits, load_examples(path.parent, table), counts)
