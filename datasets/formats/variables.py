"""The former home of ``listing``."""

from .catalog import listing

__all__ = ["listing"]
