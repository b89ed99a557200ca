"""What every propagation model offers to the channel."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.measure.result import HeardNoise
from tankbench.processing.waveform.frame import Frame

from .impairments.motion import SOUND_SPEED_M_S, SOUND_SPEEDS_M_S, STILL, OwnMotion
from .stage import Sent, Stage, ranged

MAX_HYDROPHONES = 64


@dataclass(frozen=True)
class ReceivedSound:
    """Sound at one hydrophone, before any motion; the first arrival is at index ``origin``."""

    hydrophone: int
    samples: NDArray[np.float32]
    origin: float
    motion: OwnMotion = STILL


@dataclass(frozen=True)
class Response:
    """The parts to be summed, and each hydrophone's first and strongest path (delay, motion).

    A measured channel may bring ``noises`` of its own, as shares of the signal's mean density.
    """

    parts: Iterable[ReceivedSound]
    first: list[tuple[float, OwnMotion]]
    strongest: list[tuple[float, OwnMotion]]
    truth: dict[str, Any]
    arrays: dict[str, NDArray[Any]]
    noises: Mapping[str, HeardNoise] = field(default_factory=dict)


class Medium(Stage, ABC):
    """The water between a projector and its hydrophones. Delays count from the first arrival."""

    @property
    @abstractmethod
    def outputs(self) -> int:
        """The number of hydrophones."""

    @property
    @abstractmethod
    def spread_s(self) -> float:
        """A bound on the time from the first arrival to the last."""

    def check(self, frame: Frame) -> None:
        """Refuse a frame that this model cannot carry; most serve any band."""

    def has_noise(self) -> bool:
        """Whether its responses bring their own noise."""
        return False

    @abstractmethod
    def respond(self, sent: Sent, rng: np.random.Generator) -> Response:
        """What the hydrophones hear of ``sent``."""


@dataclass(frozen=True)
class ModelledWater(Medium):
    """Water of one sound speed, with a line of evenly spaced hydrophones."""

    hydrophones: int = ranged(1, 1, MAX_HYDROPHONES)
    spacing_m: float = ranged(0.1, 0, 100)
    sound_speed_m_s: float = ranged(SOUND_SPEED_M_S, *SOUND_SPEEDS_M_S)

    @property
    def outputs(self) -> int:
        return self.hydrophones
