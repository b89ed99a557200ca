"""Turn correlation peaks into frames: which is a preamble, which its postamble, which an echo.

Every decision rests on what lies within ``pieces.CONTEXT_FRAMES`` of a frame's start, so
pieces of a recording that overlap by that much agree.
"""

import bisect
import dataclasses
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...dsp.baseband import Baseband
from ...estimate.physics import SCALE_MARGIN
from ...estimate.sounding.reference import ARRIVAL_SPREAD
from ...waveform.frame import Frame
from .correlator import Peak

# Power must rise by this much to count as a payload; estimates within a gap scatter by about 10%.
RISE = 1.3
_CLEAR_RISE = 2.0  # and by this much to be certain
# The strongest path need not be the same one at both ends of a frame: they may differ by this
# share of the preamble, up to a limit that keeps both within the measured impulse response.
_PATH_SLACK, _MAX_PATH_SLACK_S = 0.4, 0.08
# A peak with this share of a frame's power may be a repeat of its preamble, rather than an echo.
REPEAT_SHARE, _MAX_REPEATS = 0.4, 8
# A peak that begins within a postamble, with less than this share of its power, starts no frame.
SIDELOBE_SHARE = 0.1
_CROSSTALK = 2  # preambles on either side of one, within which the other kind may seem to begin
# A cut-off frame with less than this share of the power of a whole one, so near, is none.
_FAINT, _BESIDE_FRAMES = 1e-3, 2
_MIN_SAMPLES = 24  # fewer do not give a power to within `RISE`
_ENOUGH_SAMPLES = 2048  # so many give it to within a few percent
_IMPULSE = 3  # times the mean magnitude, which Gaussian samples exceed once in a thousand
_PASSED_ODDS = 7  # against a pair of peaks, for each strong one that lies between them


@dataclass(frozen=True)
class Detection:
    """A frame as one hydrophone (``row``) saw it; ``start`` is a baseband sample index.

    ``power`` tells a frame from its echo, which in silence correlates just as well.
    ``alternatives`` are about as strong, and overlap it: only the blocks can tell which is right.
    ``early`` is a peak that would be the missing postamble, if the recorder had lost samples.
    ``offset_hz`` is the carrier offset at which it was found. ``blocks`` is set if their number
    varies, and ``scale`` if the frame's neighbours in a stream show it.
    """

    row: int
    start: int
    preamble: Peak | None
    postamble: Peak | None
    power: float
    alternatives: tuple[Detection, ...] = ()
    early: Peak | None = None
    offset_hz: float = 0.0
    blocks: int = 0
    scale: float | None = None

    @property
    def peaks(self) -> list[Peak]:
        return [peak for peak in (self.preamble, self.postamble) if peak]

    def on_rows(self, count: int, offsets_hz: Sequence[float]) -> Detection:
        """The same on its own hydrophone, after a search of ``count`` rows at each offset."""
        version, row = divmod(self.row, count)
        others = tuple(other.on_rows(count, offsets_hz) for other in self.alternatives)
        return dataclasses.replace(
            self, row=row, alternatives=others, offset_hz=offsets_hz[version]
        )


_index = operator.attrgetter("index")


def any_near(indices: Sequence[int], peak: Peak, radius: float) -> bool:
    """Whether any of the sorted ``indices`` lies within ``radius`` of a peak."""
    low = bisect.bisect_left(indices, peak.index - radius)
    return low < bisect.bisect_right(indices, peak.index + radius)


class Pairer:
    """The frames that one hydrophone's peaks could be."""

    def __init__(
        self, baseband: Baseband, row: int, frame: Frame, length: int, postambles: Sequence[Peak]
    ) -> None:
        self._postambles = postambles if frame.postamble else []
        self._baseband, self._row, self._length = baseband, row, length
        self._preamble = frame.opening_s * baseband.rate_hz
        self.slack = min(_PATH_SLACK * self._preamble, _MAX_PATH_SLACK_S * baseband.rate_hz)
        self._gap, self._last_gap = (
            s * baseband.rate_hz for s in (frame.gap_s, frame.closing_gap_s)
        )
        self._payload = float(np.diff(frame.payload_span_s)[0]) * baseband.rate_hz
        self.distance = self._preamble + self._gap + self._payload + self._last_gap

    def power(self, start: float, count: float) -> float:
        """Typical power, unmoved by impulses; NaN if the recording holds too little of it."""
        first = self._baseband.first
        low, high = max(round(start), 0, first), min(round(start + count), self._length)
        values = self._baseband.samples[self._row, low - first : max(low, high) - first]
        if values.size < _MIN_SAMPLES:
            return math.nan
        step = 1 + values.size // _ENOUGH_SAMPLES
        magnitudes = np.abs(values[: values.size // step * step : step]).astype(float)
        limit = _IMPULSE * magnitudes.sum() / magnitudes.size
        return float(np.minimum(magnitudes, limit).sum() / magnitudes.size) ** 2

    def _before(self, peak: Peak) -> float:
        """The power of the payload, if this is a postamble."""
        return self.power(peak.index - self._last_gap - self._payload, self._payload)

    def _after(self, peak: Peak) -> float:
        """The power of the payload, if this is a preamble."""
        return self.power(peak.index + self._preamble + self._gap, self._payload)

    def quiet(self, peak: Peak) -> float:
        """The power of the quieter gap beside a peak; failing gaps, a tenth of the peak's own."""
        half = self._gap / 2
        # The middle of the gap before, and a little later in the one after, past the echoes.
        starts = [peak.index - 3 * half / 2, peak.index + self._preamble + 3 * half / 4]
        powers = [p for p in (self.power(s, half) for s in starts) if not math.isnan(p)]
        return min(powers) if powers else self.power(peak.index, self._preamble) * SIDELOBE_SHARE

    def level(self, peak: Peak) -> float:
        """The power of the arrival that made a peak, but for a constant factor."""
        power = self.power(peak.index, max(self._preamble, _MIN_SAMPLES))
        return peak.strength * (0.0 if math.isnan(power) else power)

    def pairs(self, preambles: Sequence[Peak], max_doppler: float) -> list[Detection]:
        """Peaks that are a frame apart and have a payload between them."""
        postambles, drift = self._postambles, SCALE_MARGIN * max_doppler * self.distance + 2
        indices = [peak.index for peak in postambles]
        levels = {peak: self.level(peak) for peak in {*preambles, *postambles}}
        payloads: dict[Detection, float] = {}
        for first in preambles:
            begin = bisect.bisect_right(indices, first.index)
            low = bisect.bisect_left(indices, first.index + self.distance - drift - self.slack)
            high = bisect.bisect_right(indices, first.index + self.distance + drift + self.slack)
            for j in range(max(low, begin), high):
                last, payload = postambles[j], self._after(first)
                if preambles is postambles and self._is_a_pause(first, last, payload):
                    continue
                # In a long frame, the next frame's preamble can pass for a late postamble.
                level = min(levels[first], levels[last])
                passed = sum(levels[other] > level / 2 for other in postambles[begin:j])
                pair = Detection(
                    self._row, first.index, first, last, level / (1 + _PASSED_ODDS * passed)
                )
                payloads[pair] = payload
        return self._without_pauses(payloads, drift)

    def _without_pauses(self, payloads: dict[Detection, float], drift: float) -> list[Detection]:
        """A postamble, a pause and the next preamble can be a frame apart too."""
        opening = {pair.preamble: payload for pair, payload in payloads.items()}
        closing = {pair.postamble: payload for pair, payload in payloads.items()}
        kept = []
        for pair, payload in payloads.items():
            first, last = pair.peaks
            beside = [p for p in (closing.get(first), opening.get(last)) if p is not None]
            exact = abs(last.index - first.index - self.distance) < drift
            weaker = any(RISE * payload < other for other in beside)
            weaker |= len(beside) == 2 and payload < min(beside)
            if not beside or (exact and (not weaker or payload > _CLEAR_RISE * self.quiet(first))):
                kept.append(pair)
        return kept

    def _is_a_pause(self, first: Peak, last: Peak, payload: float) -> bool:
        """Whether silence lies between two peaks, and a frame that lacks its other peak beside."""
        weak = not (first.above_threshold and last.above_threshold)
        sides = [
            (self._before, first, weak or first.index < self.distance),
            (
                self._after,
                last,
                weak or last.index + self.distance + self._preamble > self._length,
            ),
        ]
        louder = any(lone and power(peak) > RISE * payload for power, peak, lone in sides)
        return louder and payload <= RISE * self.quiet(first)

    def _without_weaker(
        self, peaks: Sequence[Peak], ends: Sequence[Peak], span: tuple[int, int], share: float
    ) -> list[Peak]:
        """Less those below a ``share`` of an end's level, and a ``span`` of preambles from it."""
        return [
            peak
            for peak in peaks
            if not any(
                span[0] < (peak.index - end.index) / self._preamble < span[1]
                and self.level(peak) < share * self.level(end)
                for end in ends
            )
        ]

    def without_sidelobes(self, peaks: Sequence[Peak], pairs: Sequence[Detection]) -> list[Peak]:
        """A cyclic sequence, such as Zadoff-Chu, also gives weak peaks late in a postamble."""
        return self._without_weaker(peaks, [one.peaks[1] for one in pairs], (0, 1), SIDELOBE_SHARE)

    def without_crosstalk(self, peaks: Sequence[Peak], pairs: Sequence[Detection]) -> list[Peak]:
        """Unlike chirps match a little wherever they overlap, and so do their echoes."""
        ends = [end for pair in pairs for end in pair.peaks]
        return self._without_weaker(peaks, ends, (-_CROSSTALK, _CROSSTALK), REPEAT_SHARE)

    def as_preamble(self, peak: Peak) -> Detection:
        low, high = (
            bisect.bisect(self._postambles, peak.index + share * self.distance, key=_index)
            for share in (0.5, 1)
        )
        early = max(self._postambles[low:high], key=self.level, default=None)
        return Detection(self._row, peak.index, peak, None, self.level(peak), early=early)

    def as_postamble(self, peak: Peak) -> Detection:
        start = round(peak.index - self.distance)
        return Detection(self._row, start, None, peak, self.level(peak) / 2)

    def follows_blocks(self, peak: Peak) -> bool:
        return self._before(peak) > RISE * self.quiet(peak)

    def alone(self, peak: Peak) -> list[Detection]:
        """A peak as a preamble and as a postamble, where a payload bears it out; likelier first."""
        quiet = self.quiet(peak)
        before, after = self._before(peak), self._after(peak)
        options = [(after, self.as_preamble(peak)), (before, self.as_postamble(peak))]
        # Before a clear payload, a preamble is the better guess, all else being equal.
        clear = after > _CLEAR_RISE * quiet
        if before > (2 if clear else 1) * after or math.isnan(after):
            options.reverse()
        if options[1][0] < _CLEAR_RISE * quiet:
            del options[1]
        seen = [option for power, option in options if power > RISE * quiet]
        return seen + [option for power, option in options if math.isnan(power)]


def _by_power(detection: Detection) -> tuple[float, ...]:
    return detection.power, -detection.start


def _by_correlation(detection: Detection) -> tuple[float, ...]:
    """Hydrophones differ in gain, so between them the higher correlation wins."""
    return min(peak.strength for peak in detection.peaks), -detection.start, -detection.row


class _Overlaps:
    """Frames cannot overlap; this finds those that would."""

    def __init__(self, detections: Sequence[Detection], spacing: float) -> None:
        self._detections = sorted(detections, key=lambda detection: detection.start)
        self._starts = [detection.start for detection in self._detections]
        self._spacing = spacing

    def of(self, detection: Detection) -> list[Detection]:
        low = bisect.bisect_right(self._starts, detection.start - self._spacing)
        high = bisect.bisect_left(self._starts, detection.start + self._spacing)
        return self._detections[low:high]

    def winners(self, rank: Callable[[Detection], tuple[float, ...]]) -> list[Detection]:
        return [one for one in self._detections if one is max(self.of(one), key=rank)]


def _with_alternatives(detection: Detection, overlapping: Sequence[Detection]) -> Detection:
    """Add the frames that would follow if the preamble repeats, within itself or as a whole."""
    others = [
        other
        for other in overlapping
        if other is not detection
        and other.power > REPEAT_SHARE * detection.power
        and bool(other.preamble) == bool(detection.preamble)
    ]
    others = sorted(others, key=_by_power, reverse=True)[:_MAX_REPEATS]
    for repeat in detection.peaks[0].repeats:
        shift = repeat.index - detection.peaks[0].index
        first, last = (
            peak and dataclasses.replace(peak, index=peak.index + shift, doppler=repeat.doppler)
            for peak in (detection.preamble, detection.postamble)
        )
        others.append(Detection(detection.row, detection.start + shift, first, last, 0.0))
    return dataclasses.replace(detection, alternatives=tuple(others)) if others else detection


def one_per_frame(detections: Sequence[Detection], spacing: float) -> list[Detection]:
    """One for each frame: the best of each hydrophone's, and then the best of those."""
    rows: dict[int, list[Detection]] = defaultdict(list)
    for detection in detections:
        rows[detection.row].append(detection)
    best = []
    for own in rows.values():
        overlaps = _Overlaps(own, spacing)
        best += [_with_alternatives(one, overlaps.of(one)) for one in overlaps.winners(_by_power)]
    return _Overlaps(best, spacing).winners(_by_correlation)


def find_frames(
    baseband: Baseband,
    preambles: Sequence[Sequence[Peak]],
    postambles: Sequence[Sequence[Peak]],
    frame: Frame,
    length: int,
    max_doppler: float,
) -> list[Detection]:
    """Frames in order of time, from each hydrophone's peaks in a recording of ``length``.

    ``postambles`` is the same object as ``preambles`` if they are the same waveform.
    """
    preamble = frame.preamble_s * baseband.rate_hz
    duration = frame.duration_s * baseband.rate_hz
    spacing = (duration - preamble) * (1 - SCALE_MARGIN * max_doppler) - preamble / 2
    spacing = max(spacing - frame.guard_s * baseband.rate_hz, duration / 2)
    pairs: list[Detection] = []
    options: list[list[Detection]] = []
    for row, (firsts, lasts) in enumerate(zip(preambles, postambles, strict=True)):
        pairer = Pairer(baseband, row, frame, length, lasts)
        own = pairer.pairs(firsts, max_doppler)
        # A postamble that resembles the preamble gives a peak in both searches.
        used = sorted(peak.index for pair in own for peak in pair.peaks)
        reach = ARRIVAL_SPREAD * min(preamble, frame.postamble_duration_s * baseband.rate_hz)
        opening, closing = (
            [peak for peak in peaks if peak.above_threshold and not any_near(used, peak, reach)]
            for peaks in (firsts, lasts)
        )
        opening = pairer.without_sidelobes(opening, own)
        if firsts is not lasts:
            opening, closing = (
                pairer.without_crosstalk(peaks, own) for peaks in (opening, closing)
            )
        if frame.postamble and firsts is lasts:
            options += map(pairer.alone, opening)
        else:
            options += [[pairer.as_preamble(peak)] for peak in opening]
            closing = [peak for peak in closing if frame.postamble and pairer.follows_blocks(peak)]
            options += [[pairer.as_postamble(peak)] for peak in closing]
        pairs += own
    paired = _Overlaps(pairs, spacing)
    free = [[option for option in choices if not paired.of(option)] for choices in options]
    lone = [choices[0] for choices in free if choices]
    # No blocks can bear out a frame that is cut off, and a voice can match a chirp a little.
    near = _Overlaps(pairs, _BESIDE_FRAMES * duration)
    lone = [
        one
        for one in lone
        if 0 <= one.start <= length - duration
        or all(one.power > _FAINT * pair.power for pair in near.of(one) if pair.row == one.row)
    ]
    frames = one_per_frame(pairs, spacing) + one_per_frame(lone, spacing)
    return sorted(frames, key=lambda one: one.start)
