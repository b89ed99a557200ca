"""Turn correlation peaks into frames: which is a preamble, which its postamble, which an echo.

Every decision rests on what lies within two frame lengths before a frame and three after its
start, so pieces of a recording that overlap by that much agree.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .baseband import Baseband
from .compiled import compiled
from .detect import Peak
from .frame import Frame

CONTEXT_FRAMES = (2, 3)
# Power must rise by this much to count as a payload; estimates within a gap scatter by about 10%.
_RISE = 1.3


@dataclass(frozen=True)
class Detection:
    """A frame as one hydrophone (``row``) saw it; ``start`` is a baseband sample index."""

    row: int
    start: int
    preamble: Peak | None
    postamble: Peak | None
    score: float


@compiled
def _typical_size(values: NDArray[np.complex64], step: int) -> float:
    """The mean size of every ``step``-th value, with none counted above 3 times the mean."""
    sizes = np.empty(len(values) // step)
    for i in range(sizes.size):
        value = values[i * step]
        sizes[i] = np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
    total = capped = 0.0
    for i in range(sizes.size):
        sizes[i] = np.sqrt(sizes[i])
        total += sizes[i]
    limit = 3 * total / sizes.size
    for i in range(sizes.size):
        capped += sizes[i] if sizes[i] < limit else limit
    return capped / sizes.size


class _Hydrophone:
    """The frames that one hydrophone's peaks could be."""

    def __init__(self, baseband: Baseband, row: int, frame: Frame, length: int) -> None:
        self._baseband, self._row, self._length = baseband, row, length
        self._preamble = frame.preamble_s * baseband.rate_hz
        self._gap = frame.gap_s * baseband.rate_hz
        self._payload = float(np.diff(frame.payload_span_s)[0]) * baseband.rate_hz
        self.distance = self._preamble + 2 * self._gap + self._payload

    def _power(self, start: float, count: float) -> float:
        """Typical power, unmoved by impulses; NaN if the recording holds too little of it."""
        first = self._baseband.first
        low, high = max(round(start), 0, first), min(round(start + count), self._length)
        values = self._baseband.samples[self._row, low - first : max(low, high) - first]
        if values.size < 24:
            return math.nan
        return _typical_size(values, 1 + values.size // 2048) ** 2

    def _sides(self, peak: Peak) -> tuple[float, float]:
        """The power where a payload would be, before and after a peak."""
        before = self._power(peak.index - self._gap - self._payload, self._payload)
        return before, self._power(peak.index + self._preamble + self._gap, self._payload)

    def _quiet(self, peak: Peak) -> float:
        """The power of the quieter gap beside a peak; failing gaps, a tenth of the peak's own."""
        half = self._gap / 2
        starts = [peak.index - 1.5 * half, peak.index + self._preamble + 0.75 * half]
        powers = [p for p in (self._power(s, half) for s in starts) if not math.isnan(p)]
        return min(powers) if powers else self._power(peak.index, self._preamble) / 10

    def pairs(self, peaks: Sequence[Peak], slack: float) -> Iterator[Detection]:
        indices = [peak.index for peak in peaks]
        for i, first in enumerate(peaks):
            low = bisect.bisect_left(indices, first.index + self.distance - slack)
            high = bisect.bisect_right(indices, first.index + self.distance + slack)
            for j in range(max(low, i + 1), high):
                last = peaks[j]
                before, between = self._sides(first)
                # A postamble, silence and the next preamble can be just as far apart.
                if between <= _RISE * self._quiet(first) and (
                    before > _RISE * between or self._sides(last)[1] > _RISE * between
                ):
                    continue
                # In a long frame, the next frame's preamble can pass for a late postamble.
                strength = min(first.strength, last.strength)
                passed = sum(peak.strength > strength / 2 for peak in peaks[i + 1 : j])
                yield Detection(self._row, first.index, first, last, strength / (1 + 3 * passed))

    def alone(self, peak: Peak) -> list[Detection]:
        """A peak as a preamble and as a postamble, where a payload bears it out; likelier first."""
        quiet = self._quiet(peak)
        before, after = self._sides(peak)
        start = round(peak.index - self.distance)
        options = [
            (after, Detection(self._row, peak.index, peak, None, peak.strength)),
            (before, Detection(self._row, start, None, peak, peak.strength / 2)),
        ]
        clear = after > 2 * quiet  # then a preamble is the better guess, all else being equal
        if before > (2 if clear else 1) * after or math.isnan(after):
            options.reverse()
        if options[1][0] < 2 * quiet:
            del options[1]
        seen = [option for power, option in options if power > _RISE * quiet]
        return seen + [option for power, option in options if math.isnan(power)]


def _rank(detection: Detection) -> tuple[float, int, int]:
    return detection.score, -detection.start, -detection.row


class _Rivals:
    """Frames cannot overlap; this finds those that would."""

    def __init__(self, detections: Sequence[Detection], spacing: float) -> None:
        self._detections = sorted(detections, key=lambda detection: detection.start)
        self._starts = [detection.start for detection in self._detections]
        self._spacing = spacing

    def of(self, detection: Detection) -> list[Detection]:
        low = bisect.bisect_right(self._starts, detection.start - self._spacing)
        high = bisect.bisect_left(self._starts, detection.start + self._spacing)
        return self._detections[low:high]

    def winners(self) -> list[Detection]:
        return [one for one in self._detections if one is max(self.of(one), key=_rank)]


def find_frames(
    baseband: Baseband,
    peaks: Sequence[Sequence[Peak]],
    frame: Frame,
    length: int,
    max_doppler: float,
) -> list[Detection]:
    """Frames in order of time, from each hydrophone's peaks in a recording of ``length``."""
    preamble = frame.preamble_s * baseband.rate_hz
    duration = frame.duration_s * baseband.rate_hz
    spacing = (duration - preamble) * (1 - 1.1 * max_doppler) - preamble / 2
    spacing = max(spacing - frame.guard_s * baseband.rate_hz, duration / 2)
    pairs: list[Detection] = []
    options: list[list[Detection]] = []
    for row, found in enumerate(peaks):
        if not frame.postamble:
            options += [[Detection(row, p.index, p, None, p.strength)] for p in found if p.sure]
            continue
        hydrophone = _Hydrophone(baseband, row, frame, length)
        # The strongest path need not be the same one at both ends of the frame.
        slack = 1.1 * max_doppler * hydrophone.distance + 0.4 * preamble
        own = list(hydrophone.pairs(found, slack))
        used = {peak for pair in own for peak in (pair.preamble, pair.postamble)}
        options += [hydrophone.alone(peak) for peak in found if peak.sure and peak not in used]
        pairs += own
    paired = _Rivals(pairs, spacing)
    free = [[option for option in choices if not paired.of(option)] for choices in options]
    lone = _Rivals([choices[0] for choices in free if choices], spacing)
    return sorted(paired.winners() + lone.winners(), key=lambda detection: detection.start)
