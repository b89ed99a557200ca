"""What every propagation model offers to the channel."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import highest_hz

from .impairments.motion import STILL, OwnMotion

MAX_HYDROPHONES = 64
MAX_SPREAD_S = 10.0


def margin_s(frame: Frame) -> float:
    """The silence put before and after a waveform, for its band-limited edges to ring in."""
    return 32 / frame.occupied_bandwidth_hz


@dataclass(frozen=True)
class Sent:
    """The sound that enters the water: ``samples`` [n], whose time 0 is at index ``origin``."""

    samples: NDArray[np.float32]
    origin: int
    sample_rate_hz: float
    frame: Frame

    @property
    def taps(self) -> int:
        """The length of a windowed sinc that passes the frame's band and its skirts."""
        room = 0.5 - highest_hz(self.frame) / self.sample_rate_hz
        return 16 * int(np.clip(np.ceil(4 / max(room, 1e-3) / 16), 1, 16))


@dataclass(frozen=True)
class ReceivedSound:
    """Sound at one hydrophone, before any motion; the first arrival is at index ``origin``."""

    hydrophone: int
    samples: NDArray[np.float32]
    origin: float
    motion: OwnMotion = STILL


@dataclass(frozen=True)
class Response:
    """The parts to be summed, and each hydrophone's first and strongest path (delay, motion)."""

    parts: Iterable[ReceivedSound]
    first: list[tuple[float, OwnMotion]]
    strongest: list[tuple[float, OwnMotion]]
    truth: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)


class Medium(ABC):
    """The water between a projector and its hydrophones. Delays count from the first arrival."""

    @property
    @abstractmethod
    def outputs(self) -> int:
        """The number of hydrophones."""

    @property
    @abstractmethod
    def spread_s(self) -> float:
        """A bound on the time from the first arrival to the last."""

    def check(self, frame: Frame) -> None:  # noqa: B027 (most models serve any band)
        """Refuse a frame that this model cannot carry."""

    @abstractmethod
    def respond(self, sent: Sent, rng: np.random.Generator) -> Response:
        """What the hydrophones hear of ``sent``."""
