"""Frames with no preamble that follow one another with no pause.

Where every block has the same pilots, they match at any block. Only the silence before the train
then shows where each frame begins.
"""

import dataclasses
import math

import numpy as np

from ...dsp.arrays import power
from ...dsp.baseband import Baseband
from ...waveform.frame import Frame
from .pairing import Detection

_SILENT = 0.25  # of the blocks' median power: a period that holds less has no block


def _blocks_from(
    piece: Baseband, one: Detection, period: float, step: int, length: int
) -> tuple[int, bool]:
    """How many blocks lie on one side of a detection's start, and whether silence ends them."""
    samples, origin = piece.samples[one.row % len(piece.samples)], one.start - piece.first
    end = min(samples.size, length - piece.first)
    room = int((origin - max(-piece.first, 0) if step < 0 else end - origin) / period + 1 / 8)

    def level(block: float, share: float = 1.0) -> float:
        start = max(round(origin + block * period), 0)
        return float(power(samples[start : max(round(origin + (block + share) * period), 0)]).sum())

    usual = level(0)
    for count in range(max(room, 0)):
        now = level(count if step > 0 else -1 - count)
        if now < _SILENT * usual:
            return count, True
        usual = (3 * usual + now) / 4  # the level may fade slowly
    # Less than a block is left. It shows silence only if it is the recording's own beginning.
    rest = (origin + piece.first) / period - room if step < 0 else 0.0
    begins = piece.first <= 0 and step < 0 and rest > 1 / 8
    return max(room, 0), begins and level(
        -room - rest, rest * 3 / 4
    ) < _SILENT * usual * rest * 3 / 4


def in_trains(
    piece: Baseband, detections: list[Detection], frame: Frame, length: int
) -> tuple[list[Detection], bool]:
    """A detection for every frame of each train, and whether one began before the piece did.

    A frame of a train whose beginning is not seen, or which ends within a frame, has the block
    after its start as an alternative. That leaves it ambiguous.
    """
    period = frame.block_period_s * piece.rate_hz
    frames: list[Detection] = []
    done, cut = -math.inf, False
    for one in detections:
        if one.start < done:
            continue
        (before, opens), (after, closes) = (
            _blocks_from(piece, one, period, n, length) for n in (-1, 1)
        )
        count, spare = divmod(before + after, frame.blocks)
        if count < 2:
            frames.append(one)
            continue
        done, cut = (
            one.start + (after - 1 / 2) * period,
            cut
            or (
                not opens
                and before * period > one.start - piece.first - 2 * period
                and piece.first > 0
            ),
        )
        own = [other for other in detections if one.start <= other.start < done]
        # Each detection times the blocks near it, so that motion does not add up along the train.
        places = before + np.r_[0, np.cumsum(np.rint(np.diff([d.start for d in own]) / period))]
        for block in range(0, count * frame.blocks + bool(spare and not closes), frame.blocks):
            n = int(np.abs(places - block).argmin())
            moved = _shifted(own[n], round((block - places[n]) * period))
            sure = opens and not (closes and spare)
            frames.append(
                moved
                if sure
                else dataclasses.replace(moved, alternatives=(_shifted(moved, round(period)),))
            )
    return frames, cut


def _shifted(one: Detection, shift: int) -> Detection:
    peak = one.peaks[0]
    first = dataclasses.replace(peak, index=peak.index + shift, repeats=())
    return Detection(one.row, one.start + shift, first, None, one.power)
