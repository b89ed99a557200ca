"""What every propagation model offers to the channel."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.waveform.frame import Frame

from .impairments.motion import STILL, OwnMotion
from .sent import MAX_SPREAD_S, Sent

__all__ = ["MAX_HYDROPHONES", "MAX_SPREAD_S", "Medium", "ReceivedSound", "Response", "Sent"]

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
