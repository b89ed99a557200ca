"""The sound that the projector hands to the medium."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import highest_hz

# The longest that echoes or a transducer may ring.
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
