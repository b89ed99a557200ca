"""A measured channel as columns of frames.csv."""

from typing import Any

from ..results.tables.columns import CHANNEL_FIGURES


def channel_columns(channel: Any) -> dict[str, Any]:
    """A `ChannelMeasurement` as the columns of frames.csv."""
    return {name: getattr(channel, name) for name in CHANNEL_FIGURES} | {
        "channel_fit_db": channel.fit_db,
        "channel_bounds": " ".join(f"{name}:{side}" for name, side in channel.bounds.items()),
        "channel_note": " ".join(channel.notes),
    }
