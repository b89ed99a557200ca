"""Stations: whatever plays a waveform and records what comes back, behind one interface."""

from .sound_card import SoundCard
from .station import Station
from .visa_pair import VisaPair

__all__ = ["SoundCard", "Station", "VisaPair"]
