"""VISA drivers for waveform generators and digitizers. pyvisa is loaded on connecting."""

import sys

from .connect import connect_digitizer, connect_generator, connect_scpi
from .digitizers import infiniivision, rigol, tektronix
from .digitizers.digitizer import Digitizer, Trace
from .generators import keysight_33500, siglent_sdg
from .generators.generator import Generator, GeneratorLimits
from .generators.waveform import true_peak
from .instrument import ScpiInstrument
from .records import Identity, Plan, Record
from .registry import register_driver
from .settings import Acquisition, Connection, Playback
from .shot import shoot
from .visa.link import Link
from .visa.text import check_command, scpi_format

# Campaign files and subclasses name a built-in driver by a path such as "drivers.rigol".
for _module in (infiniivision, keysight_33500, rigol, siglent_sdg, tektronix):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module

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
