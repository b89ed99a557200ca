"""The columns and statuses of frames.csv. docs/archives.md says what each means."""

from enum import StrEnum

from ..wording import POINT

ROUND, CAMPAIGN = f"{POINT}round", f"{POINT}campaign"
TEXT, COUNT, FLAG = "text", "count", "flag"
# In the table's order: a kind, or the decimals to which a measurement is rounded (None: all).
COLUMNS: dict[str, str | int | None] = {
    "source": TEXT,
    "frame": COUNT,
    "method": TEXT,
    "start_s": 8,
    "doppler": 10,
    "snr_db": 4,
    "mse_db": 4,
    "bits": COUNT,
    "bit_errors": COUNT,
    "ber": None,
    "status": TEXT,
    "utc": TEXT,
    "decision_mse_db": 4,
    "pilot_ber": None,
    "measured_doppler": 10,
    "delay_spread_s": 8,
    "beyond_guard": 4,
    "clipped": 8,
    "hydrophones": TEXT,
    "dead_hydrophones": TEXT,
    "note": TEXT,
    "description": TEXT,
    "model": TEXT,
    "info_bits": COUNT,
    "info_bit_errors": COUNT,
    "achievable_rate_bps": 2,
    "level_db": 4,
    "noise_db": 4,
    "offset_hz": 4,
    "rejected_db": 4,
    "burst_db": 4,
    "monitors": TEXT,
    "channel_file": TEXT,
    "rms_delay_spread_s": 8,
    "doppler_spread_hz": 4,
    "coherence_time_s": 6,
    "coherence_bandwidth_hz": 3,
    "channel_fit_db": 2,
    "channel_bounds": TEXT,
    "channel_note": TEXT,
    "blocks": COUNT,
    "crc_ok": FLAG,
    "parity_ok": FLAG,
    "payload_file": TEXT,
}
# The columns that are a ChannelMeasurement's attributes of the same names.
CHANNEL_FIGURES = (
    *("rms_delay_spread_s", "doppler_spread_hz"),
    *("coherence_time_s", "coherence_bandwidth_hz"),
)


class Status(StrEnum):
    """What became of a frame; from NO_FRAME on, of a whole input."""

    OK = "ok"
    NO_PREAMBLE = "no_preamble"
    NO_POSTAMBLE = "no_postamble"
    TRUNCATED = "truncated"
    DAMAGED = "damaged"
    MISMATCH = "mismatch"
    AMBIGUOUS = "ambiguous"
    NOT_APPLICABLE = "not_applicable"
    METHOD_ERROR = "method_error"
    NO_FRAME = "no_frame"
    UNREADABLE = "unreadable"
    FAILED = "failed"
    MISSED = "missed"
    PENDING = "pending"


# Shots of a campaign that have no capture.
NOT_CAPTURED = (Status.FAILED, Status.MISSED, Status.PENDING)
# Inputs that should have given samples, and gave none.
LOST = (Status.UNREADABLE, Status.FAILED, Status.MISSED)
# Rows that keep their figures, which nothing pools.
UNPOOLED = (Status.MISMATCH, Status.AMBIGUOUS)
# Any of these makes the exit status 1.
FAILURES = (*LOST, Status.METHOD_ERROR, *UNPOOLED)
# Above this share of wrong bits few codes can still deliver a packet.
POOR_BER = 0.1
# A method that gets this share of its bits wrong does little better than guessing.
USELESS_BER = 0.3


def of_kind(kind: str) -> list[str]:
    """The names of the columns of one kind."""
    return [name for name, own in COLUMNS.items() if own == kind]
