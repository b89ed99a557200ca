"""From the pieces' results to the rows of frames.csv."""

import datetime as dt
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tankbench.processing.demod.registry import methods_for
from tankbench.processing.settings import BUILT_IN_METHODS
from tankbench.processing.waveform.frame import Frame

from ..results.findings.notes import no_frame_note, undecodable_note, with_source
from ..results.tables.columns import COLUMNS, COUNT, FLAG, TEXT, Status
from ..results.wording import POINT
from .frame_files import channel_name, file_stems, payload_name
from .origin import point_columns
from .plan import Input
from .store import Store

Row = dict[str, Any]
# A frame with a lower BER counts as decoded: most codes correct that much, and one wrong block in
# a hundred already gives more.
_DECODED_BER = 5e-3


def _utc(start_utc: dt.datetime | None, offset_s: float = 0.0) -> str | None:
    if start_utc is None:
        return None
    moment = start_utc.astimezone(dt.UTC) + dt.timedelta(seconds=offset_s)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def input_rows(
    inputs: Sequence[Input], store: Store, methods: Sequence[str], saved: bool
) -> Iterator[Row]:
    """A row for each frame and method; a file that gave none, or failed, has rows that say why.

    Measured channels are named only if they are ``saved``.
    """
    stems = file_stems(inputs)
    covered: dict[int, float] = {}  # for each unbroken recording, where its last frame ended
    for file in inputs:
        names, index = list(file.descriptions), 0
        shared = {"source": file.source, "description": names[0] if len(names) == 1 else None}
        shared |= file.columns
        for piece in file.pieces:
            scores = [store.scores(piece.key, method) for method in methods]
            found = store.entry(piece.key)["frames"], store.channels(piece.key)
            for columns, (channel, _), *scored in zip(*found, *scores, strict=True):
                start_s, described = columns["start_s"], columns["description"]
                placed = {
                    "frame": index,
                    "start_s": piece.part.offset_s + start_s,
                    "utc": _utc(piece.part.start_utc, start_s),
                    "description": names[described],
                } | channel
                if saved and "channel_fit_db" in channel:
                    placed["channel_file"] = channel_name(stems[file.source], index)
                frame = piece.frames[described]
                frame = frame.as_received(frame.min_blocks and columns["blocks"])
                for own in _method_rows(frame, columns, dict(zip(methods, scored, strict=True))):
                    if store.keeps.payloads and "bits" in own and own["method"] in methods:
                        own["payload_file"] = payload_name(stems[file.source], index, own["method"])
                    yield shared | own | placed
                index += 1
                covered[piece.chain] = piece.position_s + start_s + frame.duration_s
        entries = [store.entry(piece.key) for piece in file.pieces]
        error = file.error or next((entry["error"] for entry in entries if entry["error"]), None)
        whole: Row = {}
        if error:
            error = error.replace(str(file.part.path.absolute()), file.source)
            whole = {"status": Status.UNREADABLE, "note": with_source(file.source, error)}
        # A file that holds only the end of its neighbour's frame is not an empty one.
        elif index == 0 and covered.get(file.pieces[0].chain, 0) <= file.pieces[0].position_s:
            note = no_frame_note([entry["survey"] for entry in entries], file.pieces[0].frames)
            whole = {"status": Status.NO_FRAME, "note": note}
        if whole:
            whole |= shared | {"utc": _utc(file.part.start_utc)}
            for method in methods_for(file.descriptions.values(), methods):
                yield whole | {"method": method}


def _decodes(scores: Row) -> bool:
    """Whether a method's figures leave no doubt that it read the frame."""
    packet = scores.get("crc_ok") or scores.get("parity_ok") or scores.get("info_bit_errors") == 0
    return bool(packet or scores.get("ber", math.nan) < _DECODED_BER)


def _method_rows(frame: Frame, columns: Row, scores: Mapping[str, Row]) -> Iterator[Row]:
    """One frame's rows, from its own ``columns`` and each method's ``scores``.

    A method that decodes the frame overrules the check. But ours adapt to a wrong length or centre,
    which still gives a false Doppler scale, so they overrule no mismatch that has a remedy.
    """
    columns = dict(columns)
    status, has_remedy = columns.pop("unchecked", (None, False))
    judges = [name for name in scores if not (has_remedy and name in BUILT_IN_METHODS)]
    if status and (readers := [name for name in judges if _decodes(scores[name])]):
        note = f"It counts, since {readers[0]} decodes it, though the check doubts its description."
        columns |= {"status": status, "note": f"{note} {columns['note']}"}
    hopeless = undecodable_note(list(scores.values()), columns)
    for method in methods_for([frame], list(scores)):
        # A waveform that no method takes has been measured, and has no bits to count.
        own = scores.get(method, {"bits": 0} if "snr_db" in columns else {})
        note = " ".join(filter(None, [columns["note"], own.get("note"), hopeless]))
        yield columns | own | {"method": method, "note": note}


def missing_rows(missing: Iterable[Mapping[str, Any]], methods: Sequence[str]) -> Iterator[Row]:
    """Rows for a campaign's shots that have no capture."""
    for shot in missing:
        row = {key: shot[key] for key in ("source", "status", "note") if key in shot}
        row = {"status": Status.FAILED} | row | point_columns(shot.get("point"))
        yield from (row | {"method": method} for method in methods)


def build_table(rows: Sequence[Row]) -> pd.DataFrame:
    """The table, with the same columns and types however few rows it has."""
    others = dict.fromkeys(name for row in rows for name in row if name not in COLUMNS)
    names = [*COLUMNS, *sorted(others, key=lambda name: not name.startswith(POINT))]
    table = pd.DataFrame({name: _column(name, [row.get(name) for row in rows]) for name in names})
    # With nothing to compare against, "0 errors" would be a claim.
    table["bit_errors"] = table["bit_errors"].mask(table["bits"] == 0)
    return table


def _column(name: str, cells: list[Any]) -> Any:
    if name not in COLUMNS:
        return [math.nan if cell is None else cell for cell in cells]
    kind = COLUMNS[name]
    if kind == TEXT:
        return pd.Series([str(cell) if cell else math.nan for cell in cells], dtype=object)
    if kind in (COUNT, FLAG):
        return pd.array(cells, "Int64" if kind == COUNT else "boolean")
    values = np.array(cells, np.float64)
    return values.round(kind) + 0.0 if isinstance(kind, int) else values  # no negative zero
