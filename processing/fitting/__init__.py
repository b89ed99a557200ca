"""Fit a description to a sent waveform or to a reception. See docs/fit.md."""
