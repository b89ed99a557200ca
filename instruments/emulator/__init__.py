"""Emulated instruments, so that the real drivers and VISA stack run with no hardware."""

from .bench import EmulatedBench
from .faults import Faults
from .models import DIGITIZERS, GENERATORS
from .wiring import OutputEvent

__all__ = ["DIGITIZERS", "GENERATORS", "EmulatedBench", "Faults", "OutputEvent"]
