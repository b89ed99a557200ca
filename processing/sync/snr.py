"""Signal and noise power within the occupied band."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..dsp.baseband import Baseband
from ..waveform.frame import Frame
from .blocks import Blocks
from .timing import resolution_s

# Independent samples that a stretch of silence must hold, and should hold if the gap allows.
_MIN_CELLS, _AMPLE_CELLS = 6, 48
# A stretch this far below the frame is no sea noise: the recorder was muted, or the file padded.
_MUTED = 1e-7


def _band_energy(
    rows: NDArray[np.complex64], size: int, low: int, high: int
) -> NDArray[np.float64]:
    """The energy in bins ``low`` to ``high`` of each row's transform."""
    parts = fft.fft(rows, size).view(np.float32)[:, 2 * low : 2 * high]
    return np.einsum("ij,ij->i", parts, parts).astype(np.float64)


def has_gaps(frame: Frame) -> bool:
    """Whether the frame's own gaps are long enough to measure noise in."""
    return frame.gap_s > _MIN_CELLS * resolution_s(frame)


def stretch_s(frame: Frame) -> float:
    """The length of the stretches in which noise is measured."""
    cell_s = resolution_s(frame)
    if not has_gaps(frame):
        return max(frame.block_s, _AMPLE_CELLS * cell_s)
    ample = frame.gap_s / 2 >= _AMPLE_CELLS * cell_s
    return frame.gap_s / 2 if ample else max(0.8 * frame.gap_s, _MIN_CELLS * cell_s)


def noise_power(
    baseband: Baseband,
    row: int,
    frame: Frame,
    start_s: float,
    doppler: float,
    held_s: tuple[float, float],
) -> float:
    """From the quietest stretches in the gaps and around the frame; NaN if there are none.

    ``held_s`` is the part of ``baseband`` that the recording really holds.
    """
    length_s, width_hz = stretch_s(frame), 1 / resolution_s(frame)
    begin_s, end_s = frame.payload_span_s
    # Echoes fill the start of a gap, and early paths its very end.
    ends_s = [-0.1 * frame.gap_s - 4 / width_hz - n * length_s for n in range(3)]
    ends_s.append(frame.duration_s + frame.guard_s + 2 * length_s)
    if has_gaps(frame):
        ends_s += [begin_s - 0.1 * frame.gap_s, end_s + 0.9 * frame.gap_s]
    starts_s = start_s + (np.array(ends_s) - length_s) / (1 + doppler)
    starts_s = starts_s[(starts_s >= held_s[0]) & (starts_s + length_s <= held_s[1])]
    if not starts_s.size:
        return math.nan
    count = max(2, int(length_s * baseband.rate_hz))
    low_hz = frame.occupied_hz[0]
    windows = baseband.resample(row, starts_s, doppler, baseband.rate_hz, count, low_hz)
    bins = max(1, round(width_hz / baseband.rate_hz * count))
    powers = _band_energy(windows, count, 0, bins) / bins * width_hz / baseband.rate_hz / count
    if powers.max() > _MUTED:
        powers = powers[powers > _MUTED]
    # Stretches that differ from the quietest by no more than chance are pooled.
    alike = powers <= powers.min() * (1 + 5 / math.sqrt(bins))
    return float(powers[alike].sum() / alike.sum())


def signal_power(blocks: Blocks, frame: Frame, noise: float) -> float:
    """The power of the blocks while they are on, less the noise."""
    count = fft.next_fast_len(blocks.samples.shape[1])
    low, high = (
        round(count * k / blocks.period) for k in (frame.occupied.start, frame.occupied.stop)
    )
    total = float(_band_energy(blocks.samples, count, low, high).sum()) / count / frame.blocks
    return (total - noise * blocks.samples.shape[1]) / blocks.period
