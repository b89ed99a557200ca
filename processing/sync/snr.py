"""Signal and noise power within the frame's band."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..dsp.baseband import Baseband
from ..waveform.frame import Frame
from .blocks import Blocks

_MIN_CELLS = 6  # independent samples that a stretch of silence must hold


def _band_energy(rows: NDArray[np.complex64], size: int, bins: int) -> NDArray[np.float64]:
    """The energy in the first ``bins`` of each row's transform."""
    parts = fft.fft(rows, size).view(np.float32)[:, : 2 * bins]
    return np.einsum("ij,ij->i", parts, parts).astype(np.float64)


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
    length_s = frame.gap_s / 2
    if length_s * frame.bandwidth_hz < 8 * _MIN_CELLS:
        length_s = max(0.8 * frame.gap_s, _MIN_CELLS / frame.bandwidth_hz)
    begin_s, end_s = frame.payload_span_s
    # Echoes fill the start of a gap, and early paths its very end.
    ends_s = [-0.1 * frame.gap_s - 4 / frame.bandwidth_hz - n * length_s for n in range(3)]
    ends_s.append(frame.duration_s + frame.guard_s + 2 * length_s)
    if length_s < frame.gap_s:
        ends_s += [begin_s - 0.1 * frame.gap_s, end_s + 0.9 * frame.gap_s]
    starts_s = start_s + (np.array(ends_s) - length_s) / (1 + doppler)
    starts_s = starts_s[(starts_s >= held_s[0]) & (starts_s + length_s <= held_s[1])]
    if not starts_s.size:
        return math.nan
    count = max(2, int(length_s * baseband.rate_hz))
    windows = baseband.resample(row, starts_s, doppler, baseband.rate_hz, count, frame.low_hz)
    bins = max(1, round(frame.bandwidth_hz / baseband.rate_hz * count))
    powers = _band_energy(windows, count, bins) / bins
    # Stretches that differ from the quietest by no more than chance are pooled.
    alike = powers <= powers.min() * (1 + 5 / math.sqrt(bins))
    return float(powers[alike].sum() / alike.sum()) * frame.bandwidth_hz / baseband.rate_hz / count


def signal_power(blocks: Blocks, frame: Frame, noise: float) -> float:
    """The power of the blocks while they are on, less the noise."""
    rate_hz = blocks.period / frame.block_s
    count = fft.next_fast_len(blocks.samples.shape[1])
    bins = round(count * frame.bandwidth_hz / rate_hz)
    total = float(_band_energy(blocks.samples, count, bins).sum()) / count / frame.blocks
    return (total - noise * blocks.samples.shape[1]) / blocks.period
