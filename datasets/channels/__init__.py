"""Seeded passband models of the channel from a generator to one hydrophone or an array."""

from .channel import Channel, Propagated
from .synthetic import propagate
from .table import channel_from_table

__all__ = ["Channel", "Propagated", "channel_from_table", "propagate"]
