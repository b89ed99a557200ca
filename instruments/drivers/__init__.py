"""VISA drivers for waveform generators and digitizers. pyvisa is loaded on connecting."""

from .connect import connect_digitizer, connect_generator, connect_scpi
from .digitizers.digitizer import Digitizer, Trace
from .generators.generator import Generator, GeneratorLimits
from .generators.waveform import true_peak
from .instrument import ScpiInstrument
from .records import Identity, Plan, Record
from .registry import register_driver
from .settings import Acquisition, Connection, Playback
from .shot import shoot
from .visa.link import Link
from .visa.text import check_command, scpi_format

__all__ = [
    "Acquisition",
    "Connection",
    "Digitizer",
    "Generator",
    "GeneratorLimits",
    "Identity",
    "Link",
    "Plan",
    "Playback",
    "Record",
    "ScpiInstrument",
    "Trace",
    "check_command",
    "connect_digitizer",
    "connect_generator",
    "connect_scpi",
    "register_driver",
    "scpi_format",
    "shoot",
    "true_peak",
]
