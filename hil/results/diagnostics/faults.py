"""Moved to ``findings.signal``."""

from ..findings.signal import shift_range as shift_range
