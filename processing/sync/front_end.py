"""The front end: a recording in, a synchronised reception out for each frame, piece by piece."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..dsp.baseband import Baseband
from ..dsp.downconvert import Downconverter
from ..dsp.pieces import CONTEXT_FRAMES, hydrophone_numbers, pieces
from ..dsp.source import Source
from ..settings import Settings
from ..waveform.frame import Frame
from .detect import Detector
from .pairing import Detection, find_frames
from .reception import Reception
from .synchronise import Synchroniser


@dataclass(frozen=True)
class Found:
    """A frame in a recording. ``reception`` is None if its blocks are not all there.

    ``status`` is "ok", "truncated" (the recording ends or begins within the frame), or
    "no_preamble" or "no_postamble" (it was timed from the other one alone).
    """

    status: str
    start_s: float
    reception: Reception | None


@dataclass(frozen=True)
class Survey:
    """What a piece held, frames or not, in the stretches that begin at ``times_s``."""

    times_s: NDArray[np.float64]
    correlation: NDArray[np.float64]
    band_power: NDArray[np.float64]
    threshold: float


class FrontEnd:
    """Finds and synchronises the frames of one description in recordings of one sample rate."""

    def __init__(
        self, frame: Frame, sample_rate_hz: float, center_hz: float | None, settings: Settings
    ) -> None:
        self._frame, self._settings = frame, settings
        self._converter = Downconverter(frame, sample_rate_hz, center_hz, settings.max_doppler)
        self._detector = Detector(frame, self._converter, settings)
        self._synchroniser = Synchroniser(
            frame, self._converter, settings, self._detector.tolerance
        )

    def scan(
        self, source: Source, start_s: float = -math.inf, stop_s: float = math.inf
    ) -> tuple[Iterator[Found], Survey]:
        """The frames detected from ``start_s`` up to ``stop_s``, wherever they end."""
        numbers = hydrophone_numbers(source.channels, self._settings)
        rate_hz, length = self._converter.rate_hz, self._converter.length(source)
        before, after = (
            (1.05 * frames * self._frame.duration_s + self._synchroniser.margin_s) * rate_hz
            + self._detector.size
            for frames in CONTEXT_FRAMES
        )
        first = int(min(max(start_s * rate_hz - before, 0), length - 1))
        last = int(max(min(stop_s * rate_hz + after, length), first + 1))
        piece = self._converter.convert(source, [n - 1 for n in numbers], first, last)
        searches = [self._detector.peaks(piece, row) for row in range(len(numbers))]
        peaks = [found for found, _ in searches]
        detections = find_frames(piece, peaks, self._frame, length, self._settings.max_doppler)
        highest = np.array([powers for _, powers in searches], np.float64).max(axis=0)
        survey = self._survey(piece, highest, length)
        return (
            self._measure(piece, detection, numbers, length)
            for detection in detections
            if start_s <= detection.start / rate_hz < stop_s
        ), survey

    def _survey(self, piece: Baseband, highest: NDArray[np.float64], length: int) -> Survey:
        hop = self._detector.hop
        starts = (piece.first // hop + np.arange(highest.size)) * hop
        indices = starts[:, None] + np.arange(0, hop, hop // 128)
        last = min(length - piece.first, piece.samples.shape[1]) - 1
        sizes = np.abs(piece.samples[:, np.clip(indices - piece.first, 0, last)]).astype(np.float64)
        power = np.mean(sizes**2, axis=2).max(axis=0) / 2
        return Survey(starts / piece.rate_hz, highest, power, float(self._detector.threshold))

    def _measure(
        self, piece: Baseband, detection: Detection, numbers: tuple[int, ...], length: int
    ) -> Found:
        frame, end_s = self._frame, length / piece.rate_hz
        start_s = detection.start / piece.rate_hz
        begin_s, finish_s = frame.payload_span_s
        finish_s -= frame.guard_s if frame.guard == "zp" else 0.0
        uncertainty_s = 1.1 * self._settings.max_doppler * frame.duration_s + frame.preamble_s / 2
        if start_s + begin_s < -uncertainty_s or start_s + finish_s > end_s + uncertainty_s:
            return Found("truncated", start_s, None)
        reception = self._synchroniser.receive(piece, detection, numbers, length)
        start_s, scale = reception.start_s, 1 + reception.measured_doppler
        slack_s = 0.002 * frame.block_s + 1 / frame.bandwidth_hz
        if start_s + begin_s / scale < -slack_s or start_s + finish_s / scale > end_s + slack_s:
            return Found("truncated", start_s, None)
        status = "ok"
        if detection.preamble is None:
            status = "truncated" if start_s < 0 else "no_preamble"
        elif frame.postamble and detection.postamble is None:
            status = "truncated" if start_s + frame.duration_s / scale > end_s else "no_postamble"
        return Found(status, start_s, reception)


@lru_cache(maxsize=8)
def _cached(frame: Frame, rate_hz: float, center_hz: float | None, settings: Settings) -> FrontEnd:
    return FrontEnd(frame, rate_hz, center_hz, settings)


def front_end(source: Source, frame: Frame, settings: Settings) -> FrontEnd:
    """The front end for a source. It is given the pilots, and no other symbol."""
    return _cached(frame.pilots_only(), source.sample_rate_hz, source.center_hz, settings)


def receptions(source: Source, frame: Frame, settings: Settings | None = None) -> Iterator[Found]:
    """Every frame in a source, in order of time."""
    settings = settings or Settings()
    end = front_end(source, frame, settings)
    count = len(hydrophone_numbers(source.channels, settings))
    for span in pieces(source.length / source.sample_rate_hz, count, frame):
        yield from end.scan(source, *span)[0]
