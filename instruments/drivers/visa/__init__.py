"""SCPI exchanges over VISA."""
