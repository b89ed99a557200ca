"""Findings about inputs and frames that gave no figures, or fewer than they should."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...text import counted, listed, printable
from ..tables import rows
from ..tables.columns import Status
from .catalogue import Finding, finding
from .notes import with_source


def losses(table: pd.DataFrame, run: Mapping[str, Any]) -> Iterator[Finding]:
    """From the rows' statuses, and from what run.json notes about the inputs."""
    status, decoded = rows.texts(table, "status"), rows.decoded(table)
    campaign, empty = rows.from_campaign(table), status == Status.NO_FRAME
    anything = (rows.found(table) | campaign).any()
    for kind, noun, chosen in [
        ("mismatch", "frame", status == Status.MISMATCH),
        ("ambiguous", "frame", status == Status.AMBIGUOUS),
        ("unreadable", "file", status == Status.UNREADABLE),
        ("failed", "shot", status == Status.FAILED),
        ("late", "shot", status == Status.MISSED),
        ("unfinished", "shot", status == Status.PENDING),
        ("missed", "capture", empty & campaign),
        ("nothing", "file", empty & (not anything)),
        ("method", "frame", status == Status.METHOD_ERROR),
        ("not_applicable", "frame", status == Status.NOT_APPLICABLE),
        ("cut", "frame", (status == Status.TRUNCATED) & ~decoded),
        ("damaged", "frame", status == Status.DAMAGED),
        ("extra", "capture", campaign & (rows.numbers(table, "frame") > 0)),
        ("one_end", "frame", decoded & (status != Status.OK)),
        ("empty", "file", empty & ~campaign & anything),
    ]:
        if chosen.any():
            own = table[chosen]
            count = len(own.drop_duplicates(["source", "frame"] if noun == "frame" else "source"))
            seen = f"This affects {counted(count, noun)}."
            if kind in ("method", "not_applicable"):
                methods = listed(map(printable, own["method"].unique()))
                seen = f"{methods}, on {counted(count, noun)}."
            notes, quote = rows.texts(own, "note"), ""
            if (noted := np.flatnonzero(notes != "")).size:
                quote = with_source(own["source"].iloc[noted[0]], notes[noted[0]])
            yield finding(kind, seen, own["source"], quote)
    if inputs := [entry for entry in run.get("inputs") or () if entry.get("notes")]:
        quote = with_source(inputs[0]["source"], " ".join(inputs[0]["notes"]))
        seen = f"This affects {counted(len(inputs), 'file')}."
        yield finding("repaired", seen, (entry["source"] for entry in inputs), quote)
    for remark in run.get("remarks") or ():
        yield finding(remark["kind"], printable(remark["text"]))
    if (unscored := decoded & ~rows.scored(table)).any():
        yield finding(
            "unknown_payload",
            f"{counted(rows.count_frames(table[unscored]), 'frame')} could not be scored. The "
            "error against the receiver's own decisions flatters a frame that failed, so read it "
            "beside the pilots' error rate.",
        )
