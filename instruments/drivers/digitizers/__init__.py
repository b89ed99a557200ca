"""Drivers for oscilloscopes used as digitizers."""
