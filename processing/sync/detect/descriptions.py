"""Which detections, made with different descriptions, are the same frame."""

import dataclasses
from collections.abc import Hashable, Sequence

from ...waveform.frame import Frame, Preamble
from .correlator import Peak
from .pairing import Detection, any_near


def waveform_key(frame: Frame, postamble: bool = False) -> Hashable:
    """Equal for frames that are found by the same preamble, or by the same postamble."""
    if not frame.has_preamble:
        return frame
    kind, length_s = frame.preamble, frame.preamble_s
    if postamble and frame.postamble:
        kind, length_s = frame.postamble_waveform or kind, frame.postamble_duration_s
    if isinstance(kind, Preamble):
        return kind.samples.tobytes(), kind.sample_rate_hz, kind.center_hz
    return kind, length_s, frame.chirp_band_hz or (frame.low_hz, frame.high_hz)


def by_frame(
    detections: Sequence[Sequence[Detection]], radius: float
) -> list[dict[int, Detection]]:
    """For each frame, a detection for each description, from ``detections`` by description.

    The descriptions share a preamble, whose arrivals lie within ``radius`` samples.
    """
    if len(detections) == 1:
        return [{0: one} for one in detections[0]]
    every = [(number, one) for number, own in enumerate(detections) for one in own]

    def among(peak: Peak, indices: list[int]) -> bool:
        return any_near(indices, peak, radius)

    def ends(pairs: set[Detection]) -> list[list[int]]:
        return [sorted(pair.peaks[end].index for pair in pairs) for end in (0, 1)]

    # A description of the wrong length takes a postamble for a preamble, or the reverse.
    pairs = {one for _, one in every if len(one.peaks) == 2}
    opening, closing = ends(pairs)
    pairs = {p for p in pairs if not (among(p.peaks[0], closing) and among(p.peaks[1], opening))}
    # But where each closing chirp opens the next frame, one description pairs them all.
    for own in detections:
        firsts, lasts = ends(linked := {one for one in own if len(one.peaks) == 2})
        pairs |= {p for p in linked if among(p.peaks[0], lasts) and among(p.peaks[1], firsts)}
    opening, closing = ends(pairs)

    def is_misread(one: Detection) -> bool:
        if len(one.peaks) == 2:
            return one not in pairs
        opens, closes = among(one.peaks[0], opening), among(one.peaks[0], closing)
        return closes and not opens if one.preamble else opens or closes

    frames: list[dict[int, Detection]] = []
    anchor = -float("inf")
    for number, one in sorted(every, key=lambda item: (item[1].peaks[0].index, item[0])):
        if is_misread(one):
            continue
        if one.peaks[0].index > anchor + radius:
            anchor = one.peaks[0].index
            frames.append({})
        frames[-1].setdefault(number, one)
    # A long description may have dropped the frame for overlapping a shorter one before it.
    for frame in frames:
        if seen := next((one for one in frame.values() if one.preamble), None):
            for number in range(len(detections)):
                frame.setdefault(number, dataclasses.replace(seen, postamble=None, alternatives=()))
    return frames
