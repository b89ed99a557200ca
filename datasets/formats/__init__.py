"""Recordings in any supported format, read in place and in pieces."""

from .opener import open_recording
from .options import ReadOptions
from .recording import Recording

__all__ = ["ReadOptions", "Recording", "open_recording"]
