"""What a user may have to say about files that do not describe themselves."""

import re
from dataclasses import dataclass

import numpy as np

from tankbench.processing import checks
from tankbench.processing.dsp.source import MAX_CHANNELS
from tankbench.processing.errors import ConfigError

from .timing.names import compile_pattern, zone

MAX_RATE_HZ = 1e11
_RAW_TYPE = re.compile(r"(c?)(u?int(?:8|16|32)|int24|float(?:32|64))(le|be|)")
_ALIASES = {"complex64": "cfloat32", "complex128": "cfloat64"}


@dataclass(frozen=True)
class SampleType:
    """How one sample is stored: ``width`` bytes of ``dtype``, twice over (I, Q) if ``paired``."""

    dtype: np.dtype
    width: int
    paired: bool = False

    @classmethod
    def parse(cls, name: str) -> "SampleType":
        """From a name such as int16, int24be or cfloat32; little-endian unless it says be."""
        plain = re.sub("[-_ ]", "", str(name).lower())
        match = _RAW_TYPE.fullmatch(_ALIASES.get(plain, plain))
        if not match:
            raise ConfigError(
                f"dtype is {name!r}; use int8, int16, int24, int32, uint8, uint16, uint32, float32 "
                "or float64, with c before it for complex pairs or be after it for big-endian."
            )
        dtype = np.dtype(match[2].replace("24", "32")).newbyteorder(
            ">" if match[3] == "be" else "<"
        )
        return cls(dtype, 3 if match[2] == "int24" else dtype.itemsize, bool(match[1]))

    @property
    def size(self) -> int:
        """Bytes in one sample of one channel."""
        return self.width * (1 + self.paired)


@dataclass(frozen=True)
class ReadOptions:
    """Each option applies to the files that need it, so that one set serves a mixed archive.

    ``sample_rate_hz`` and ``center_hz`` (of complex baseband) stand in where a format has no
    field for them. ``variable`` names the signal in a MAT or HDF5 file. ``dtype``, ``channels``
    and ``header_bytes`` describe headerless binary. ``time_pattern`` (strptime codes) and
    ``time_zone`` say how file names give start times.
    """

    sample_rate_hz: float | None = None
    center_hz: float | None = None
    variable: str | None = None
    dtype: str | None = None
    channels: int = 1
    header_bytes: int = 0
    time_pattern: str | None = None
    time_zone: str = "UTC"

    def __post_init__(self) -> None:
        checked: dict[str, float] = {
            "channels": checks.integer("channels", self.channels, 1, MAX_CHANNELS),
            "header_bytes": checks.integer("header_bytes", self.header_bytes, 0, 1 << 40),
        }
        for name, low in [("sample_rate_hz", 1), ("center_hz", 0)]:
            if getattr(self, name) is not None:
                checked[name] = checks.number(name, getattr(self, name), low, MAX_RATE_HZ)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.dtype is not None:
            SampleType.parse(self.dtype)
        if self.time_pattern is not None:
            compile_pattern(self.time_pattern)
        zone(self.time_zone)
