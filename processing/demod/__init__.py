"""Demodulators: single FFT, P-FFT, F-FFT, PS-FFT, auto, and those that users add."""
