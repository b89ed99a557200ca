"""From the pieces' results to the rows of frames.csv."""

import datetime as dt
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from ..results.findings.notes import no_frame_note, undecodable_note, with_source
from ..results.tables.columns import COLUMNS, COUNT, TEXT, Status
from .plan import Input
from .store import Store

Row = dict[str, Any]


def _point_columns(point: Any) -> Row:
    items = point.items() if isinstance(point, Mapping) else ()
    return {f"point.{k}": v if isinstance(v, str | int | float) else str(v) for k, v in items}


def _utc(start_utc: dt.datetime | None, offset_s: float = 0.0) -> str | None:
    if start_utc is None:
        return None
    moment = start_utc.astimezone(dt.UTC) + dt.timedelta(seconds=offset_s)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def input_rows(inputs: Iterable[Input], store: Store, methods: Sequence[str]) -> Iterator[Row]:
    """A row for each frame and method; a file that gave none, or failed, has rows that say why."""
    overhang_s, previous = 0.0, None
    for file in inputs:
        shared = {"source": file.source} | _point_columns(file.metadata.get("point"))
        # A file that holds only the end of its neighbour's frame is not an empty one.
        overhang_s = overhang_s if file.sequence is previous else 0.0
        index = 0
        for piece in file.pieces:
            scores = [store.scores(piece.key, method) for method in methods]
            for columns, *scored in zip(store.entry(piece.key)["frames"], *scores, strict=True):
                hopeless = undecodable_note(scored, columns.get("snr_db", math.nan))
                when = {"frame": index, "utc": _utc(file.part.start_utc, columns["start_s"])}
                for method, own in zip(methods, scored, strict=True):
                    note = " ".join(filter(None, [columns["note"], own.get("note"), hopeless]))
                    yield shared | columns | own | when | {"method": method, "note": note}
                index += 1
                overhang_s = columns["start_s"] + piece.frame.duration_s
        entries = [store.entry(piece.key) for piece in file.pieces]
        error = file.error or next((entry["error"] for entry in entries if entry["error"]), None)
        whole: Row = {}
        if error:
            error = error.replace(str(file.part.path.absolute()), file.source)
            whole = {"status": Status.UNREADABLE, "note": with_source(file.source, error)}
        elif index == 0 and overhang_s <= 0 and file.frame:
            note = no_frame_note([entry["survey"] for entry in entries], file.frame)
            whole = {"status": Status.NO_FRAME, "note": note}
        if whole:
            whole |= shared | {"utc": _utc(file.part.start_utc)}
            yield from (whole | {"method": method} for method in methods)
        overhang_s, previous = overhang_s - file.duration_s, file.sequence


def missing_rows(missing: Iterable[Mapping[str, Any]], methods: Sequence[str]) -> Iterator[Row]:
    """Rows for a campaign's points that have no capture."""
    for point in missing:
        row = {"status": Status.FAILED} | {
            k: point[k] for k in ("source", "status", "note") if k in point
        }
        yield from (row | _point_columns(point.get("point")) | {"method": m} for m in methods)


def build_table(rows: Iterable[Row]) -> pd.DataFrame:
    """The table, with the same columns and types however few rows it has."""
    table = pd.DataFrame(list(rows))
    table = table.reindex(columns=[*COLUMNS, *(name for name in table if name not in COLUMNS)])
    for name, kind in COLUMNS.items():
        if kind == TEXT:
            text = table[name].map(str, na_action="ignore").astype(object)
            table[name] = text.mask(text == "")
        else:
            table[name] = table[name].astype("Int64" if kind == COUNT else "float64")
        if isinstance(kind, int):
            table[name] = table[name].round(kind) + 0.0  # no negative zero
    # With nothing to compare against, "0 errors" would be a claim.
    table["bit_errors"] = table["bit_errors"].mask(table["bits"] == 0)
    return table
