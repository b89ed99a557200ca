"""A measured channel as columns of frames.csv."""

from typing import Any

_FIGURES = ("rms_delay_spread_s", "doppler_spread_hz", "coherence_time_s", "coherence_bandwidth_hz")


def channel_columns(channel: Any) -> dict[str, Any]:
    """A `ChannelMeasurement` as the columns of frames.csv."""
    return {name: getattr(channel, name) for name in _FIGURES} | {
        "channel_fit_db": channel.fit_db,
        "channel_bounds": " ".join(f"{name}:{side}" for name, side in channel.bounds.items()),
        "channel_note": " ".join(channel.notes),
    }
