"""The receiver with nothing to tune."""

from .receiver import demodulate_auto

__all__ = ["demodulate_auto"]
