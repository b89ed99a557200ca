"""Check a frame's description against the signal. See docs/fit.md."""

from .check import check_description
from .mismatch import Mismatch
from .preamble import preamble_hint

__all__ = ["Mismatch", "check_description", "preamble_hint"]
