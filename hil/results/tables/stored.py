"""Moved to ``results.stored``."""

from ..stored import load_run as load_run
