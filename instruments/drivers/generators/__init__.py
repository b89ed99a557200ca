"""Drivers for waveform generators."""
