"""Emulated waveform generators."""
