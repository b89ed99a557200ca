"""Emulated oscilloscopes."""
