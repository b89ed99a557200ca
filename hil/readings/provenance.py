"""The campaign file as a capture holds it, and which of its keys shape a capture."""

from collections.abc import Mapping
from typing import Any

from ..nested import flatten, table_at

# A key is matched with a space after it, so that an entry may be a whole key or a table's prefix.
_HARMLESS = (
    *("processing.", "limits.", "calibration.", "schedule.missed "),
    *("campaign.notes ", "campaign.retries ", "campaign.outage_s "),
    *("bench.generator ", "bench.digitizer ", "bench.timeout_s ", "bench.visa_library "),
)
_COUNTS = ("sweep.", "schedule.", "campaign.repeats ", "campaign.seed ")


_EVALUATION = ("processing.", "limits.", "calibration.", "campaign.sound_speed_m_s")


def harmless(key: str) -> bool:
    """Whether the dotted ``key`` says only how captures are reached or evaluated."""
    return f"{key} ".startswith(_HARMLESS)


def evaluation(facts: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a campaign's dotted ``facts`` that say how its captures are evaluated."""
    return {key: value for key, value in facts.items() if key.startswith(_EVALUATION)}


def campaign_tables(
    metadata: Mapping[str, Any], campaign: Mapping[str, Any] | None = None
) -> Mapping[str, Any]:
    """The tables of ``campaign``, which may have been corrected since; else the capture's own."""
    return table_at(metadata, "campaign", "tables") if campaign is None else campaign


def campaign_notes(metadata: Mapping[str, Any], campaign: Mapping[str, Any] | None = None) -> str:
    """The ``notes`` in the tables ``campaign``, or else those that the capture was made with."""
    return str(table_at(campaign_tables(metadata, campaign), "campaign").get("notes", ""))


def campaign_settings(metadata: Mapping[str, Any]) -> dict[str, Any] | None:
    """The settings that all of a campaign's captures share, or None for any other recording.

    Keys are dotted. Extending a campaign changes none of them.
    """
    if not isinstance(table_at(metadata, "campaign").get("tables"), Mapping):
        return None
    settings = flatten(campaign_tables(metadata))
    kind = "emulated" if "truth" in metadata else "real"
    return {
        key: value
        for key, value in settings.items()
        if not (harmless(key) or f"{key} ".startswith(_COUNTS))
    } | {"the bench": kind if "instruments" in metadata else "simulated"}
