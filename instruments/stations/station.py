"""What a campaign needs of the equipment that plays and records."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..drivers import Acquisition, Plan, Playback, Record
from ..errors import InstrumentError


def refuse_silence(station: object, codes: NDArray[Any], remedy: str) -> None:
    """Raise if every sample is zero: any live input has some noise."""
    if not codes.any():
        raise InstrumentError(f"{station}: every recorded sample is zero. {remedy}")


def record_of(
    codes: NDArray[np.int32], full_scale: int, rate_hz: float, lead: int, acquisition: Acquisition
) -> Record:
    """``codes`` that reach ``full_scale`` at each input's range, from ``lead`` samples early."""
    # A 16-bit converter's top code, less what a mixer's rounding may take off it.
    clips_at = round(0.999 * full_scale)
    return Record(
        codes=codes,
        sample_rate_hz=rate_hz,
        start_s=-lead / rate_hz,
        channels=acquisition.channels,
        volts_per_code=tuple(range_v / full_scale for range_v in acquisition.ranges_v),
        offset_volts=(0.0,) * len(acquisition.channels),
        code_range=(-clips_at, clips_at),
    )


class Station(ABC):
    """Call ``connect`` and ``plan``, then ``prepare``, ``state`` and ``shoot_all`` for each shot.

    Methods raise ``RefusedError`` for what the equipment cannot do, ``LinkError`` if it cannot be
    reached, and ``InstrumentError`` for other faults. After a fault, begin again at ``prepare``.
    End with ``close``.

    Attributes
    ----------
    safe : bool
        False from the moment that the output may be on until it is confirmed off.
    clipping_retakes : int
        How often a shot that clips is worth firing again at the same range.
    """

    safe = True
    clipping_retakes = 0

    @abstractmethod
    def __str__(self) -> str:
        """The connected equipment, by its own account."""

    @abstractmethod
    def connect(self) -> None:
        """Reach all of the equipment, and switch the output off. It may be called again."""

    @abstractmethod
    def plan(self, points: int, playback: Playback, acquisition: Acquisition) -> Plan:
        """How a waveform of ``points`` samples would be recorded. No output comes on."""

    @abstractmethod
    def prepare(
        self, samples: NDArray[np.float64], playback: Playback, acquisition: Acquisition
    ) -> None:
        """Make ``samples`` [n], within ±1, ready to be played and recorded."""

    @abstractmethod
    def state(self) -> dict[str, dict[str, Any]]:
        """The identity and ``settings`` of the "generator" and the "digitizer"; fit for JSON."""

    @abstractmethod
    def shoot_all(self, on_fire: Callable[[], None]) -> tuple[Record, ...]:
        """Play and record once, calling ``on_fire`` just before the waveform starts.

        Each digitizer gives a record, even if the output could not be switched off: see ``safe``.
        """

    @abstractmethod
    def make_safe(self) -> None:
        """Switch the output off, and confirm it."""

    def disconnect(self) -> None:  # noqa: B027 (some hold nothing between shots)
        """Let go of the equipment and forget its settings; the next call reconnects."""

    def close(self) -> None:
        """Switch the output off, and disconnect."""
        self.make_safe()
        self.disconnect()
