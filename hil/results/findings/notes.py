"""Notes for single rows: what was seen, and what to check, if nothing is found or decodes."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tankbench import TankbenchError
from tankbench.processing.demod.result import NotApplicable
from tankbench.processing.waveform.frame import Frame

from ...text import listed
from ..tables.columns import UNPOOLED, USELESS_BER, Status

SOUND_DB = 6.0  # a band whose level rises by more than this holds something besides noise
STATUS_NOTES: dict[str, str] = {
    Status.TRUNCATED: "The recording begins or ends within this frame.",
    Status.NO_PREAMBLE: "No preamble was found, so the frame was timed from its postamble.",
    Status.NO_POSTAMBLE: (
        "No postamble was found: check blocks, carriers, guard_s, gap_s and postamble."
    ),
    Status.DAMAGED: "Part of this frame could not be read from the file.",
}


def with_source(source: str, note: str) -> str:
    """A note that names its input, once."""
    return note if Path(source).name in note else f"{source}: {note}"


def monitor_note(channels: Sequence[int], combined: bool) -> str:
    """For a frame with channels that look like a drive monitor."""
    seen = (
        f"Channel {listed(channels)} looks like a drive monitor, with no echo and next to no noise"
    )
    if combined:
        return (
            f"{seen}. If it is one, these figures are not the water's: leave it out of --channels."
        )
    return f"{seen}, and was left out. To combine it all the same, name it in --channels."


def no_frame_note(surveys: Sequence[Mapping[str, Any]], frames: Sequence[Frame]) -> str:
    """Why a file may have given no frame, from the figures of each of its pieces."""
    edges_hz = [edge_hz for frame in frames for edge_hz in frame.occupied_hz]
    band = f"{min(edges_hz):g}-{max(edges_hz):g} Hz"
    loudest = max(surveys, key=lambda seen: seen["loud"])
    if not loudest["loud"] > 0:
        if loudest["not_finite"] > 0.5:
            return "No frame: most samples are NaN or infinite. Check what wrote the file."
        return f"No frame: the band {band} is silent. Check the wiring and --channels."
    quiet = max(min(seen["quiet"] for seen in surveys), loudest["loud"] * 1e-12)
    rise_db = 10 * math.log10(loudest["loud"] / quiet)
    correlation = max(seen["correlation"] for seen in surveys)
    has_preamble = any(frame.has_preamble for frame in frames)
    sought = "preamble" if has_preamble else "pilot"
    seen = (
        f"No frame: best {sought} correlation {correlation:.1f}, where {loudest['threshold']:.1f} "
        f"is needed; energy in {band} reaches {10 * math.log10(loudest['loud']):.0f} dB re 1, "
        f"{rise_db:.0f} dB above its quietest; the strongest sound is near "
        f"{loudest['strongest_hz']:.0f} Hz."
    )
    if hint := next((seen["hint"] for seen in surveys if seen.get("hint")), ""):
        check = hint
    elif not has_preamble:
        check = "If frames were sent, check the pilots, carriers, guard_s, center_hz and the rate."
    elif correlation > loudest["threshold"]:
        check = "A preamble is there, but no payload beside it: check blocks, carriers and gap_s."
    elif rise_db > SOUND_DB:
        check = (
            "Something is in the band but does not match: if frames were sent, check preamble, "
            "preamble_s, center_hz, bandwidth_hz and the sample rate. Long echoes need a longer "
            "preamble."
        )
    else:
        check = "If frames were sent, check center_hz, the sample rate, the level and --channels."
    return f"{seen} {check}"


def undecodable_note(scores: Sequence[Mapping[str, Any]], columns: Mapping[str, Any]) -> str:
    """Why a frame that was found gave only errors with every method; empty if it did not."""
    rates = [s["ber"] if s.get("bits") else s.get("pilot_ber", math.nan) for s in scores]
    rates = [rate for rate in rates if not math.isnan(rate)]
    if not rates or min(rates) < USELESS_BER or columns["status"] in UNPOOLED:
        return ""
    seen = f"Found, but every method gets {min(rates):.0%} or more of the known bits wrong"
    if (snr_db := columns["snr_db"]) < 3:
        return f"{seen} at an SNR of {snr_db:.0f} dB: raise the level, and check gap_s."
    return (
        f"{seen}: check carriers, guard, guard_s, gap_s and the symbols. Motion needs "
        "--doppler auto, and a max_doppler that covers it."
    )


def method_failure(method: str, error: BaseException) -> tuple[Status, str]:
    """The status and the note for a method that ended in ``error``."""
    if isinstance(error, NotApplicable):
        return Status.NOT_APPLICABLE, str(error)
    why = str(error) if isinstance(error, TankbenchError) else repr(error)
    return Status.METHOD_ERROR, f"{method} failed: {why}"
