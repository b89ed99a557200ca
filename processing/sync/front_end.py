"""The front end: a recording in, a synchronised reception out for each frame, piece by piece."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..blocks import block_period
from ..dsp.arrays import Signal, phasors
from ..dsp.baseband import Baseband
from ..dsp.downconvert import Downconverter, check_band
from ..dsp.pieces import CONTEXT_FRAMES, hydrophone_numbers, pieces
from ..dsp.source import Source
from ..errors import InputError
from ..estimate.sounding.on_pilots import PilotSounder
from ..estimate.sounding.reference import ARRIVAL_SPREAD, pilot_period_s
from ..reception import Found
from ..settings import Settings
from ..waveform.frame import Frame
from .detect.correlator import Detector
from .detect.descriptions import by_frame, waveform_key
from .detect.pairing import Detection, find_frames
from .detect.streams import in_streams
from .detect.successions import find_varying, find_waveforms
from .detect.trains import has_repeating_pilots, in_trains, of_own_lengths
from .rejection import Surroundings, whitened_for_search, window_length
from .synchronise import Synchroniser
from .waveform import WaveformSynchroniser

_NEIGHBOURS = 2  # frames on either side, which are all that can reach into a frame's margins
_LOOKS_BACK, _MOST_BACK = 4, 1 << 24  # the growth of each look for a train's start; in samples
_LONGEST = 1.05  # of a frame's length, which the largest max_doppler cannot stretch it to


@dataclass(frozen=True)
class Survey:
    """What a piece held, frames or not, in the stretches that begin at ``times_s``."""

    times_s: NDArray[np.float64]
    correlation: NDArray[np.float64]
    band_power: NDArray[np.float64]
    threshold: float


@dataclass(frozen=True)
class _Detected:
    """A frame that has yet to be measured, once for each description that it may have."""

    start_s: float
    radius_s: float
    measures: list[Callable[[], Found]]


class _SharedSearch:
    """Finds the ``frames``, by their numbers, that begin with the same preamble."""

    def __init__(
        self, frames: dict[int, Frame], rate_hz: float, center_hz: float | None, settings: Settings
    ) -> None:
        self._frames, self._settings = list(frames.values()), settings
        first, *others = self._frames
        self._most_hz = max(map(settings.offset_limit_hz, self._frames))
        self._converter = Downconverter(
            first, rate_hz, center_hz, settings.max_doppler, others, self._most_hz
        )
        self._keys = [(waveform_key(one), waveform_key(one, True)) for one in self._frames]
        self._detectors: dict[Hashable, Detector] = {}
        for frame, keys in zip(self._frames, self._keys, strict=True):
            for postamble, key in zip((False, True), keys, strict=True):
                if key not in self._detectors:
                    self._detectors[key] = Detector(frame, self._converter, settings, postamble)
        self._numbers, self._synchronisers = list(frames), dict[tuple[int, int], Synchroniser]()
        self._margin_s = max(self._synchroniser(n).margin_s for n in range(len(frames)))
        self._reference = self._detectors[self._keys[0][0]].reference
        self._radius_s = ARRIVAL_SPREAD * min(first.opening_s, self._reference.length_s)

    def _synchroniser(self, n: int, blocks: int = 0) -> Synchroniser:
        """That of the nth frame, when it has so many ``blocks`` if their number varies."""
        if (n, blocks) not in self._synchronisers:
            frame = self._frames[n].as_received(blocks or None)
            known = [self._detectors[key].reference for key in dict.fromkeys(self._keys[n])]
            kind = WaveformSynchroniser if frame.waveform else Synchroniser
            own = kind(frame, self._numbers[n], self._converter, known, self._settings)
            self._synchronisers[n, blocks] = own
        return self._synchronisers[n, blocks]

    def _measure(self, n: int, piece: Baseband, detection: Detection, *more: Any) -> Found:
        found = self._synchroniser(n, detection.blocks).measure(piece, detection, *more)
        return replace(found, blocks=detection.blocks) if detection.blocks else found

    def detect(
        self, source: Source, start_s: float, stop_s: float
    ) -> tuple[list[_Detected], Survey]:
        """The frames from ``start_s`` to ``stop_s``, and those in the context around them."""
        back_s = _LOOKS_BACK * self._frames[0].duration_s
        most_s = _MOST_BACK / self._converter.rate_hz / source.channels
        frames, survey, cut = self._detect(source, start_s, stop_s)
        while cut and back_s < most_s:  # to the silence before a train of frames
            frames, _, cut = self._detect(source, start_s - back_s, stop_s)
            back_s *= _LOOKS_BACK
        return frames, survey

    def _detect(
        self, source: Source, start_s: float, stop_s: float
    ) -> tuple[list[_Detected], Survey, bool]:
        numbers = hydrophone_numbers(source.channels, self._settings.hydrophones)
        rate_hz, length = self._converter.rate_hz, self._converter.length(source)
        duration_s = max(frame.duration_s for frame in self._frames)
        margin = self._margin_s * rate_hz
        duration_s *= self._reference.together
        margin += max(detector.size for detector in self._detectors.values())
        reject = self._settings.reject_interference and not self._frames[0].waveform
        margin += reject * window_length(len(numbers))
        before, after = (
            _LONGEST * frames * duration_s * rate_hz + margin for frames in CONTEXT_FRAMES
        )
        first = int(min(max(start_s * rate_hz - before, 0), length - 1))
        last = int(max(min(stop_s * rate_hz + after, length), first + 1))
        piece = self._converter.convert(source, [n - 1 for n in numbers], first, last)
        versions, band_hz = [piece.samples], self._converter.preamble_band_hz
        if reject and (whitened := whitened_for_search(piece, self._frames[0], band_hz, length)):
            versions.append(whitened.samples)
        offsets_hz = [0.0] * len(versions)
        found, highest = self._search(piece, versions, length)
        # A tone that is out of place still matches a little where it begins and ends.
        tonal = self._frames[0].has_tonal_preamble
        if (tonal or not found) and (trials_hz := self._trial_offsets_hz()):
            times_s = (piece.first + np.arange(piece.samples.shape[1])) / rate_hz

            def lowered(offset_hz: float) -> Signal:
                return versions[-1] * phasors(-offset_hz * times_s)

            # One offset at a time, which bounds the memory; a recording has only one.
            results = {hz: self._search(piece, [lowered(hz)], length) for hz in trials_hz}
            results |= {0.0: (found, highest)} if found else {}
            offset_hz = max(results, key=lambda hz: (bool(results[hz][0]), results[hz][1].max()))
            offsets_hz, found = [offset_hz], results[offset_hz][0]
        cut = False
        if not (self._frames[0].has_preamble or self._frames[0].waveform):
            tiled, cut = self._tiled(piece, [own[0] for own in found], length)
            found = [dict.fromkeys(range(len(self._frames)), one) for one in tiled]
        starts = [next(iter(own.values())).start for own in found]
        frames = []
        for index, own in enumerate(found):
            nearby = Surroundings(
                starts[max(index - _NEIGHBOURS, 0) : index + _NEIGHBOURS + 1], length
            )
            measures: list[Callable[[], Found]] = []
            for n, detection in own.items():
                heard = detection.on_rows(len(numbers), offsets_hz)
                measures.append(partial(self._measure, n, piece, heard, nearby, numbers))
            frames.append(_Detected(starts[index] / rate_hz, self._radius_s, measures))
        return frames, _survey(piece, self._detectors[self._keys[0][0]], highest, length), cut

    def _tiled(
        self, piece: Baseband, found: list[Detection], length: int
    ) -> tuple[list[Detection], bool]:
        """Every frame that the pilots led to, and whether a train began before the piece."""
        frame, together = self._frames[0], self._reference.together
        repeating = has_repeating_pilots(frame)
        if frame.min_blocks:
            return (of_own_lengths(piece, found, frame, length) if repeating else found), False
        if together > 1 and not repeating:
            sounder = PilotSounder(frame, block_period(frame, self._converter.stop_band_hz))
            return in_streams(piece, found, frame, sounder, together), False
        if pilot_period_s(frame) < frame.duration_s and repeating:
            return in_trains(piece, found, frame, length)
        return found, False

    def _search(
        self, piece: Baseband, versions: list[Signal], length: int
    ) -> tuple[list[dict[int, Detection]], NDArray[np.float64]]:
        """The frames in these ``versions`` of a piece's rows, and each stretch's best match."""
        rate_hz, max_doppler = piece.rate_hz, self._settings.max_doppler
        piece = replace(piece, samples=np.concatenate(versions) if versions[1:] else versions[0])
        searches = {
            key: [detector.peaks(piece, row) for row in range(len(piece.samples))]
            for key, detector in self._detectors.items()
        }
        # Past the recording's end there is only the filter's ringing, which the limiter raises.
        end = length - self._radius_s * rate_hz / 2
        peaks = {
            key: [[peak for peak in found if peak.index < end] for found, _ in rows]
            for key, rows in searches.items()
        }
        detections = [
            _finder(frame)(piece, peaks[opening], peaks[closing], frame, length, max_doppler)
            for frame, (opening, closing) in zip(self._frames, self._keys, strict=True)
        ]
        highest = np.array([powers for _, powers in searches[self._keys[0][0]]]).max(axis=0)
        return by_frame(detections, self._radius_s * rate_hz), highest

    def _trial_offsets_hz(self) -> list[float]:
        """The carrier offsets at which a frame that was not found may still be hidden."""
        step_hz = 2 * self._reference.offset_tolerance_hz
        side = math.ceil(self._most_hz / step_hz - 1 / 2)
        return [n * step_hz for n in range(-side, side + 1) if n]


def _finder(frame: Frame) -> Callable[..., list[Detection]]:
    """What turns peaks into frames of this kind."""
    return find_waveforms if frame.waveform else find_varying if frame.min_blocks else find_frames


def _survey(
    piece: Baseband, detector: Detector, highest: NDArray[np.float64], length: int
) -> Survey:
    hop = detector.hop
    starts = (piece.first // hop + np.arange(highest.size)) * hop
    indices = starts[:, None] + np.arange(0, hop, hop // 128)
    last = min(length - piece.first, piece.samples.shape[1]) - 1
    magnitudes = np.abs(piece.samples[:, np.clip(indices - piece.first, 0, last)])
    power = np.mean(np.square(magnitudes, dtype=np.float64), axis=2).max(axis=0) / 2
    return Survey(starts / piece.rate_hz, highest, power, float(detector.threshold))


@lru_cache(maxsize=8)
def _searches(
    named: tuple[tuple[Frame, str], ...],
    rate_hz: float,
    center_hz: float | None,
    settings: Settings,
) -> list[_SharedSearch]:
    """A search for each preamble, leaving out the frames whose band the recording lacks."""
    groups: dict[Hashable, dict[int, Frame]] = {}
    for number, (frame, _) in enumerate(named):
        try:
            check_band(frame, rate_hz, center_hz)
        except InputError:
            if groups or number < len(named) - 1:
                continue
            raise
        groups.setdefault(frame if frame.min_blocks else waveform_key(frame), {})[number] = frame
    return [_SharedSearch(frames, rate_hz, center_hz, settings) for frames in groups.values()]


def _measured(frames: list[_Detected]) -> Iterator[list[Found]]:
    last_s = -math.inf
    for frame in frames:
        found = sorted((measure() for measure in frame.measures), key=lambda one: one.description)
        # Two repeats of a preamble can lead to the same frame.
        if abs(found[0].start_s - last_s) > frame.radius_s / 2:
            yield found
        last_s = found[0].start_s


def scan(
    source: Source,
    frames: Sequence[Frame],
    settings: Settings,
    start_s: float = -math.inf,
    stop_s: float = math.inf,
) -> tuple[Iterator[list[Found]], Survey]:
    """The frames detected from ``start_s`` up to ``stop_s``, wherever they end, in order of time.

    Each is measured with every description in ``frames`` that has its preamble. The front end is
    given their pilots, and no other symbol. The survey is that of the best correlating preamble.
    """
    named = tuple((frame.pilots_only(), frame.name) for frame in frames)
    searches = _searches(named, source.sample_rate_hz, source.center_hz, settings)
    results = [search.detect(source, start_s, stop_s) for search in searches]
    merged: list[_Detected] = []
    for one in sorted((one for own, _ in results for one in own), key=lambda one: one.start_s):
        # Preambles that are much alike find the same frame.
        if merged and one.start_s - merged[-1].start_s < min(one.radius_s, merged[-1].radius_s):
            merged[-1].measures.extend(one.measures)
        else:
            merged.append(one)
    found = _measured([one for one in merged if start_s <= one.start_s < stop_s])
    surveys = [survey for _, survey in results]
    return found, max(surveys, key=lambda survey: survey.correlation.max() / survey.threshold)


def whole_recording(
    source: Source, frames: Sequence[Frame], settings: Settings
) -> list[tuple[float, float]]:
    """The spans in which to `scan` all of a source, so that memory follows the frame's length."""
    longest = max(frames, key=lambda frame: frame.duration_s)
    check_band(longest, source.sample_rate_hz, source.center_hz)
    count = len(hydrophone_numbers(source.channels, settings.hydrophones))
    return pieces(source.length / source.sample_rate_hz, count, longest)
