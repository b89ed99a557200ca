"""The three sweeps of Huang and Li's PS-FFT paper, on our own transmitter and receiver."""

from .run import reproduce

__all__ = ["reproduce"]
