"""The whole receiver on an array."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .demod.methods import demodulate
from .dsp.source import ArraySource
from .settings import Settings
from .sync.front_end import receptions
from .sync.reception import Reception
from .waveform.frame import Frame
from .waveform.symbols import decide, to_bits


@dataclass(frozen=True)
class FrameResult:
    """One frame: ``soft`` maps each method to its [N, K-1] soft symbols.

    If the recording lacks some of the frame's blocks, ``soft`` is empty and ``reception`` is None.
    """

    status: str
    start_s: float
    reception: Reception | None
    soft: dict[str, NDArray[np.complex128]]

    @property
    def doppler(self) -> float:
        """The time scale that was removed."""
        return self.reception.doppler if self.reception else math.nan

    @property
    def snr_db(self) -> float:
        """The estimated in-band SNR."""
        return self.reception.snr_db if self.reception else math.nan

    def bits(self, method: str) -> NDArray[np.uint8]:
        """[N, K-1, log2 Q] the decoded bits, those of the pilots included."""
        if self.reception is None:
            raise ValueError(f"this frame was not decoded: its status is {self.status!r}.")
        order = self.reception.frame.psk_order
        return to_bits(decide(self.soft[method], order), order)


def receive(
    samples: ArrayLike,
    sample_rate_hz: float,
    frame: Frame,
    settings: Settings | None = None,
    *,
    center_hz: float | None = None,
) -> list[FrameResult]:
    """Find and demodulate every frame in ``samples`` [n] or [n, hydrophones].

    They are real passband, or complex baseband around ``center_hz``.
    """
    settings = settings or Settings()
    results = []
    for found in receptions(ArraySource(samples, sample_rate_hz, center_hz), frame, settings):
        reception = found.reception
        soft = (
            {m: demodulate(reception, m, settings) for m in settings.methods} if reception else {}
        )
        results.append(FrameResult(found.status, found.start_s, reception, soft))
    return results
