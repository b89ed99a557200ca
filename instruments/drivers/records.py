"""What instruments report."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Identity:
    """The four fields of ``*IDN?``."""

    manufacturer: str
    model: str
    serial: str
    firmware: str

    @classmethod
    def parse(cls, reply: str) -> "Identity":
        """Split a reply; fields that are missing stay empty."""
        fields = [field.strip() for field in reply.split(",", 3)]
        return cls(*fields, *[""] * (4 - len(fields)))

    def __str__(self) -> str:
        return f"{self.manufacturer} {self.model}".strip()


@dataclass(frozen=True)
class Plan:
    """How a digitizer would take an acquisition.

    ``points`` a channel are kept, of ``code_bytes`` each; the instrument itself acquires
    ``depth`` points over ``window_s``, which is how long a shot takes. ``trigger`` is "ext" or a
    channel, and ``ranges_v`` are the ranges that the model has for those asked. Rate and points
    are forecasts: a ``Record`` holds what was really used.
    """

    sample_rate_hz: float
    points: int
    code_bytes: int
    window_s: float
    depth: int
    trigger: str | int
    ranges_v: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Record:
    """One shot, as raw ``codes`` [n, channels]: volts = code x volts_per_code + offset_volts.

    ``sample_rate_hz`` is the rate that the digitizer reports having used, and ``start_s`` the time
    of the first sample from the trigger (at or just before -pretrigger_s). A code at or beyond
    either end of ``code_range`` is clipped.
    """

    codes: NDArray[np.integer[Any]]
    sample_rate_hz: float
    start_s: float
    channels: tuple[int, ...]
    volts_per_code: tuple[float, ...]
    offset_volts: tuple[float, ...]
    code_range: tuple[int, int]

    @property
    def volts(self) -> NDArray[np.float64]:
        """[n, channels] the samples in volts."""
        return self.codes * np.array(self.volts_per_code) + np.array(self.offset_volts)

    @property
    def clipped_samples(self) -> tuple[int, ...]:
        """How many samples of each channel are clipped."""
        low, high = self.code_range
        return tuple(int(np.count_nonzero((c <= low) | (c >= high))) for c in self.codes.T)

    @property
    def clipped(self) -> bool:
        """Whether any sample is clipped."""
        return any(self.clipped_samples)

    @property
    def peak_v(self) -> tuple[float, ...]:
        """Each channel's largest magnitude; the true peak is higher where it clipped."""
        return tuple(
            max(abs(int(c.min()) * scale + offset), abs(int(c.max()) * scale + offset))
            for c, scale, offset in zip(
                self.codes.T, self.volts_per_code, self.offset_volts, strict=True
            )
        )
