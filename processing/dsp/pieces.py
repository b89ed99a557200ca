"""How a recording is shared out, so that memory follows the frame and not the recording."""

import math

from ..errors import InputError
from ..waveform.frame import Frame

# Frame lengths before and after a frame's start that can bear on whether it is one.
CONTEXT_FRAMES = (3, 4)
# Time x bandwidth of a piece, for up to so many hydrophones; with more, it shrinks in proportion.
_PIECE_CELLS = 3 << 19
_FULL_PIECES = 6


def hydrophone_numbers(channels: int, chosen: tuple[int, ...] | None) -> tuple[int, ...]:
    """The channels to use, counting from 1: those ``chosen``, or else all."""
    numbers = chosen or tuple(range(1, channels + 1))
    if numbers[-1] > channels:
        raise InputError(
            f"hydrophone {numbers[-1]} was asked for, but it has {channels}; count from 1."
        )
    return numbers


def pieces(
    duration_s: float, hydrophones: int, frame: Frame, piece_s: float | None = None
) -> list[tuple[float, float]]:
    """Spans of about ``piece_s`` that cover all time; none for an empty recording."""
    if piece_s is None:
        (low_hz, high_hz), (bottom_hz, top_hz) = frame.preamble_band_hz, frame.occupied_hz
        width_hz = max(high_hz, top_hz) - min(low_hz, bottom_hz) + top_hz / 50
        cells = _PIECE_CELLS * min(1, _FULL_PIECES / hydrophones)
        piece_s = max(cells / width_hz, 3 * frame.duration_s)
    cuts = [n * piece_s for n in range(1, round(duration_s / piece_s))]
    return list(zip([-math.inf, *cuts], [*cuts, math.inf], strict=True)) if duration_s else []
