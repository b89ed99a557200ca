"""What a user may have to say about files that do not describe themselves."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tankbench.processing import checks
from tankbench.processing.dsp.source import MAX_CHANNELS
from tankbench.processing.errors import ConfigError

from .timing.names import compile_pattern, zone

MAX_RATE_HZ = 1e11
_RAW_TYPE = re.compile(r"(c?)(u?int(?:8|16|32)|int24|float(?:32|64))(le|be|)")
_ALIASES = {"complex64": "cfloat32", "complex128": "cfloat64"}
_HEADERLESS = "it is for headerless binary"
# Each field's flag, and what it applies to.
_FLAGS = {
    "sample_rate_hz": ("--sample-rate", "the header of audio, SigMF or a capture comes first"),
    "center_hz": ("--center-frequency", "it is for complex samples, or I and Q as two channels"),
    "variable": ("--variable", "it is for MAT, HDF5, npz and TDMS files"),
    "dtype": ("--dtype", _HEADERLESS),
    "channels": ("--raw-channels", _HEADERLESS),
    "header_bytes": ("--header-bytes", _HEADERLESS),
    "time_pattern": ("--time-pattern", "no start time was taken from a name that fits it"),
    "time_zone": ("--time-zone", "it is for start times that state no zone"),
    "swap_iq": ("--swap-iq", "it is for complex baseband, other than a capture's"),
}


@dataclass(frozen=True)
class SampleType:
    """How one sample is stored: ``width`` bytes of ``dtype``, twice over (I, Q) if ``paired``."""

    dtype: np.dtype
    width: int
    paired: bool = False

    @classmethod
    def parse(cls, name: str) -> SampleType:
        """From a name such as int16, int24be or cfloat32; little-endian unless it says be."""
        plain = re.sub("[-_ ]", "", str(name).lower())
        match = _RAW_TYPE.fullmatch(_ALIASES.get(plain, plain))
        if not match:
            raise ConfigError(
                f"dtype is {name!r}; use int8, int16, int24, int32, uint8, uint16, uint32, float32 "
                "or float64, with c before it for complex pairs or be after it for big-endian."
            )
        dtype = np.dtype(match[2].replace("24", "32"))
        dtype = dtype.newbyteorder(">" if match[3] == "be" else "<")
        return cls(dtype, 3 if match[2] == "int24" else dtype.itemsize, bool(match[1]))

    @property
    def size(self) -> int:
        """Bytes in one sample of one channel."""
        return self.width * (1 + self.paired)


@dataclass(frozen=True)
class ReadOptions:
    """What a file may not say of itself. Each option applies only to the files that need it.

    Parameters
    ----------
    sample_rate_hz : float, optional
        The rate of any file but audio, SigMF and captures, whose headers come first.
    center_hz : float, optional
        The frequency that complex baseband was mixed down from. With it, two real channels are
        read as I and Q, unless they hold a passband signal.
    variable : str, optional
        The signal in a MAT, HDF5 or TDMS file: "rx", "trial.rx", "/run1/rx" or "rx{2}". Vectors
        that are hydrophones are listed, as "rx1,rx2".
    dtype : str, optional
        The samples of headerless binary, such as "int16", "int24be" or "cfloat32" (I/Q pairs).
    channels, header_bytes : int
        Its interleaved channels, and the bytes to skip at its start.
    time_pattern : str, optional
        How file names give the start time, in ``strptime`` codes.
    time_zone : str
        The zone of start times that state none, as "Europe/Oslo" or "UTC-5". The default only
        assumes UTC; "+00:00" confirms it.
    swap_iq : bool
        Exchange I and Q of complex baseband, for a recorder that wrote them the other way round.

    Examples
    --------
    >>> ReadOptions(sample_rate_hz=48_000, dtype="int16", channels=2).sample_rate_hz
    48000.0
    """

    sample_rate_hz: float | None = None
    center_hz: float | None = None
    variable: str | None = None
    dtype: str | None = None
    channels: int = 1
    header_bytes: int = 0
    time_pattern: str | None = None
    time_zone: str = "UTC"
    swap_iq: bool = False

    def __post_init__(self) -> None:
        checked: dict[str, float] = {
            "channels": checks.integer("channels", self.channels, 1, MAX_CHANNELS),
            "header_bytes": checks.integer("header_bytes", self.header_bytes, 0, 1 << 40),
        }
        checked["swap_iq"] = checks.flag("swap_iq", self.swap_iq)
        for name, low in [("sample_rate_hz", 1), ("center_hz", 0)]:
            if getattr(self, name) is not None:
                checked[name] = checks.number(name, getattr(self, name), low, MAX_RATE_HZ)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for name in ("variable", "dtype", "time_pattern", "time_zone"):
            text = getattr(self, name)
            if name == "dtype" and isinstance(text, type | np.dtype):
                kind = np.dtype(text)
                text = kind.name + "be" * (kind.byteorder == ">")
            if isinstance(text, str) and (text or name == "variable"):
                object.__setattr__(self, name, str(text) or None)  # an unset shell variable is ""
            elif text is not None or name == "time_zone":
                raise ConfigError(f"{name} is {text!r}; give it as text, or leave it out.")
        if self.dtype is not None:
            SampleType.parse(self.dtype)
        if self.time_pattern is not None:
            compile_pattern(self.time_pattern)
        zone(self.time_zone)

    @property
    def given(self) -> list[str]:
        """The names of the fields that are not at their defaults."""
        return [name for name in _FLAGS if getattr(self, name) != getattr(ReadOptions, name)]

    def unused(self, used: Iterable[Iterable[str]]) -> list[str]:
        """A sentence for each given option that is in no file's ``provenance.options``."""
        effective = {name for names in used for name in names}
        return [
            f"{flag} had no effect: {reason}."
            for name, (flag, reason) in _FLAGS.items()
            if name in self.given and name not in effective
        ]


def checked_options(options: object) -> ReadOptions:
    """The ``options`` that a public function was given; None stands for the defaults."""
    if not isinstance(options, ReadOptions | None):
        raise ConfigError(f"options is {options!r}; give ReadOptions(...), or leave it out.")
    return options or ReadOptions()
