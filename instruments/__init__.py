"""VISA drivers and emulated instruments."""
