"""What needs attention, in plain words: the form of a finding, and those about lost data."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..tables import rows
from ..wording import counted, listed, printable, shortened, value


@dataclass(frozen=True)
class Finding:
    """``seen`` is the evidence, ``where`` the inputs, and ``quote`` the note on one of them.

    A ``minor`` finding casts no doubt on the figures.
    """

    kind: str
    title: str
    seen: str
    remedy: str
    where: str = ""
    quote: str = ""
    minor: bool = False


def sources(names: Any) -> str:
    """The first few of some inputs."""
    return listed([shortened(printable(name), 120) for name in dict.fromkeys(names)])


def _quoted(source: str, note: object) -> str:
    return shortened(printable(note if str(source) in str(note) else f"{source}: {note}"), 600)


# kind: title, what is counted, remedy
_LOSSES = {
    "unreadable": (
        "Unreadable input",
        "file",
        "Mend or replace the file, or pass the option that the message names, and run the same "
        "command again: what is done is kept.",
    ),
    "failed": (
        "Points with no capture",
        "point",
        "The campaign's log has the instruments' errors. Check cables, trigger and addresses with "
        "'tankbench check', then run the campaign again.",
    ),
    "missed": (
        "Frames sent but not found",
        "capture",
        "Raise the amplitude, and check the wiring and the trigger with 'tankbench check'. At the "
        "noisy end of a sweep this is to be expected.",
    ),
    "nothing": (
        "No frame was found",
        "file",
        "Check the frame description (centre, bandwidth, preamble) and the sample rate against "
        "the recording; 'tankbench info' shows both.",
    ),
    "method": (
        "A method failed",
        "frame",
        "These frames count as missed for that method alone. Mend the error that is quoted, and "
        "run the same command again.",
    ),
    "cut": (
        "Frames cut off",
        "frame",
        "The recording begins or ends among the blocks. Process neighbouring files together, so "
        "that they are joined, or record for longer.",
    ),
    "damaged": (
        "Frames in a damaged stretch",
        "frame",
        "Their samples could not be read. Copy the file again from the recorder or a backup.",
    ),
    "extra": (
        "More than one frame in a capture",
        "capture",
        "One was sent. Look for a strong late echo, a generator that repeats, or the previous "
        "shot still ringing; the extra frames are counted with the rest.",
    ),
}
_MINOR = {
    "one_mark": (
        "Timed from one mark",
        "frame",
        "They were decoded without the preamble or the postamble, so their Doppler is less "
        "certain. If no postamble is ever sent, set postamble = false.",
    ),
    "empty": (
        "Files with no frame",
        "file",
        "Nothing, if they were recorded between transmissions. They do not count as missed frames.",
    ),
}


def _lost_rows(table: pd.DataFrame) -> dict[str, NDArray[np.bool_]]:
    status, decoded = rows.texts(table, "status"), rows.decoded(table)
    campaign, empty = rows.from_campaign(table), status == "no_frame"
    anything = rows.expected(table).any()
    return {
        "unreadable": status == "unreadable",
        "failed": status == "failed",
        "missed": empty & campaign,
        "nothing": empty & (not anything),
        "method": status == "method_error",
        "cut": (status == "truncated") & ~decoded,
        "damaged": status == "damaged",
        "extra": campaign & (rows.numbers(table, "frame") > 0),
        "one_mark": decoded & (status != "ok"),
        "empty": empty & ~campaign & anything,
    }


def losses(table: pd.DataFrame) -> Iterator[Finding]:
    """Inputs and frames that gave no figures, or fewer than they should."""
    for kind, chosen in _lost_rows(table).items():
        if chosen.any():
            title, noun, remedy = (_LOSSES | _MINOR)[kind]
            own = table[chosen]
            count = len(own.drop_duplicates(["source", "frame"] if noun == "frame" else "source"))
            seen = f"This affects {counted(count, noun)}."
            if kind == "method":
                seen = (
                    f"{listed(map(printable, own['method'].unique()))}, on {counted(count, noun)}."
                )
            notes = rows.texts(own, "note")
            where, quote = sources(own["source"]), ""
            if (noted := np.flatnonzero(notes != "")).size:
                quote = _quoted(own["source"].iloc[noted[0]], notes[noted[0]])
                where *= count > 1
            yield Finding(kind, title, seen, remedy, where, quote, kind in _MINOR)


def repairs(run: Mapping[str, Any]) -> Iterator[Finding]:
    """Files that were read in spite of damage."""
    noted = [entry for entry in run.get("inputs") or () if entry.get("notes")]
    if noted:
        first = _quoted(noted[0]["source"], " ".join(noted[0]["notes"]))
        yield Finding(
            "repaired",
            "Repaired or changed on reading",
            f"This affects {counted(len(noted), 'file')}.",
            "The files themselves are untouched, and run.json has every note. If they were "
            "damaged, check that the recorder closes its files and that the copies are complete.",
            sources(entry["source"] for entry in noted) * (len(noted) > 1),
            first,
        )


def gaps(table: pd.DataFrame, summary: pd.DataFrame, checks: pd.DataFrame) -> Iterator[Finding]:
    """What the figures cannot show."""
    unscored = rows.decoded(table) & ~(rows.numbers(table, "bits") > 0)
    if unscored.any():
        count = len(table[unscored].drop_duplicates(["source", "frame"]))
        yield Finding(
            "unknown_payload",
            "Payload unknown",
            f"{counted(count, 'frame')} could not be scored. The error against the receiver's own "
            "decisions flatters a frame that failed, so read it beside the pilots' error rate.",
            "For MSE and BER, give the sent symbols (symbols or seed) in the frame description.",
            minor=True,
        )
    met = checks[checks["passed"] & (checks["limit"] == "max_ber") & (checks["allowed"] > 0)]
    if len(met):
        keys = list(checks.columns[: checks.columns.get_loc("limit")])
        bounds = summary[[*keys, "ber_high"]].astype(dict.fromkeys(keys, str))
        met = met.astype(dict.fromkeys(keys, str)).merge(bounds, on=keys)
        if doubtful := int((met["ber_high"] > met["allowed"]).sum()):
            allowed = met["allowed"].iloc[0]
            yield Finding(
                "unproven",
                "BER limit met, but not proven",
                f"In {doubtful:,} of {counted(len(met), 'passed check')} the BER's interval "
                f"reaches above the limit of {value(allowed)}.",
                "Send more frames at each point. Even with no errors, a limit of 1e-5 takes "
                "300,000 bits to prove.",
                minor=True,
            )
