"""Testbench and offline processor for underwater acoustic OFDM."""

__version__ = "0.1.0"
