"""The noise's power and spectrum. `covariance` has what the hydrophones share of it.

It is measured in three places, which differ in what they include:

- in the silence in and around a frame, where it is the ambient noise alone (`NoiseMeter`);
- beneath the pilots' impulse response, for a frame with no silence (`noise_beneath_pilots`);
- in what a model of the channel leaves unexplained, which includes the model's own error and is
  what a detector must allow for (`residual_levels`).
"""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..blocks import NEAR_NULLS, Blocks, comb_of, near_nulls, resolution_s, spectra
from ..dsp.arrays import TINY, Level, power, smooth
from ..dsp.baseband import Baseband
from ..dsp.thresholds import SURE_ERRORS, UNLIKELY, exceeded
from ..waveform.frame import Frame
from ..waveform.grid import PILOT

# Independent samples that a stretch of silence must hold, and should hold if the gap allows.
_MIN_CELLS, _AMPLE_CELLS = 6, 48
# A stretch this far below the frame is no sea noise: the recorder was muted, or the file padded.
_MUTED, _THINNED = 1e-7, 4
_HUSH, _HUSHED_SHARE = 1e-5, 0.05  # noise lies so far below its mean once in 100,000 samples
# A recorder may be muted only in part, or fade in, for so long after its start. Noise that then
# rises by this factor and stays, within the next factor, is the sea's.
_UNMUTED_S, _STEP_UP, _ALIKE = 5.0, 4.0, 3.0
# Bins beyond the band's edges, into which an echo leaks at -13 dB or less.
_BESIDE = np.arange(2, 5)
# The share of a gap, and the independent samples, that are left out at its end: early paths and
# the filter's ringing reach there.
_EARLY_SHARE, _RINGING = 0.1, 4
STRETCHES_BEFORE = 3  # the frame, so that one click or the tail of another frame leaves two clean
# Independent samples in a local estimate of noise, which is then right to a tenth.
NOISE_LOOKS = 96
# The resampling's own error, with the signal at 1: no residual is taken to be smaller.
MIN_NOISE = 3e-5
# Fewer pilots than this have no delays to spare for the noise.
_MIN_PILOTS = 32
_QUIET_BLOCKS = 0.25  # the quantile among blocks, since the noisier ones hold interference too
_PRIOR_CELLS = 0.1  # the overall mean counts as so many cells, for places that have none
_TAPERED_SHARE = 0.05  # of each end of a stretch, so that hum does not leak into the band


def soft_edges(count: int) -> Level:
    """[count] a window that is 1 but for a short rise and fall."""
    ramp = np.minimum(np.arange(count), np.arange(count)[::-1]).astype(np.float32) + 0.5
    return np.sin(np.pi / 2 * np.minimum(ramp / (_TAPERED_SHARE * count), 1)) ** 2


def cross_spectra(
    samples: NDArray[Any], rate_hz: float, edges_hz: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """[bands, rows, rows] the mean products of ``samples`` [rows, n] between each two edges.

    This is a tapered periodogram, summed within bands. Real samples count both of their sides.
    """
    count, real = samples.shape[1], np.isrealobj(samples)
    window = soft_edges(count)
    size = fft.next_fast_len(count, real=real)
    spectra = (fft.rfft if real else fft.fft)(samples * window, size)
    sums = []
    for low, high in itertools.pairwise(edges_hz * size / rate_hz + 0.5):
        bins = np.arange(math.floor(low), math.ceil(high))
        part = spectra.take(bins, axis=1, mode="clip" if real else "wrap")
        # A bin that an edge cuts counts in proportion.
        sums.append(part * (np.minimum(bins + 1, high) - np.maximum(bins, low)) @ part.conj().T)
    return np.array(sums) * ((1 + real) / size / (window @ window))


def has_gaps(frame: Frame) -> bool:
    """Whether the frame's own gaps are long enough to measure noise in."""
    return frame.gap_s > _MIN_CELLS * resolution_s(frame)


def stretch_s(frame: Frame) -> float:
    """The length of the stretches in which noise is measured."""
    cell_s = resolution_s(frame)
    if frame.waveform:
        return min(frame.block_s, NOISE_LOOKS * cell_s)
    if not has_gaps(frame):
        return max(frame.block_s, _AMPLE_CELLS * cell_s)
    ample = frame.gap_s / 2 >= _AMPLE_CELLS * cell_s
    return (
        frame.gap_s / 2 if ample else max((1 - 2 * _EARLY_SHARE) * frame.gap_s, _MIN_CELLS * cell_s)
    )


def _quietest(powers: NDArray[np.float64], cells: int) -> NDArray[np.bool_]:
    """The stretches that differ from the quietest by no more than chance."""
    heard = powers > (_MUTED if powers.max() > _MUTED else -1.0)
    return heard & (powers <= powers[heard].min() * (1 + SURE_ERRORS / math.sqrt(cells)))


class NoiseMeter:
    """Measures noise in the quietest stretches in a frame's gaps and around it."""

    def __init__(self, frame: Frame, rate_hz: float) -> None:
        self._length_s = length_s = stretch_s(frame)
        width_hz, (begin_s, end_s) = 1 / resolution_s(frame), frame.payload_span_s
        # Echoes fill the start of a gap, and early paths its very end.
        early_s = _EARLY_SHARE * frame.gap_s
        ends_s = [-early_s - _RINGING / width_hz - n * length_s for n in range(STRETCHES_BEFORE)]
        ends_s.append(frame.duration_s + frame.guard_s + 2 * length_s)
        if has_gaps(frame):
            ends_s.append(begin_s - early_s)
        if has_gaps(frame) and frame.closing_gap_s >= frame.gap_s:
            ends_s.append(end_s + frame.closing_gap_s - early_s)
        self._starts_s = [stop_s - length_s for stop_s in ends_s]
        self._low_hz, self._count = frame.occupied_hz[0], max(2, int(length_s * rate_hz))
        self._bins = max(1, round(width_hz / rate_hz * self._count))
        self._gain = width_hz / rate_hz / self._count / self._bins

    def silence(
        self, baseband: Baseband, row: int, start_s: float, scale: float, end_s: float
    ) -> float:
        """The quiet stretches' power in the occupied band; NaN with none.

        The frame begins ``start_s`` into the baseband, and the recording lasts until ``end_s``.
        """
        first_s, count = baseband.time_s(0), self._count
        starts_s = [start_s + sent_s / (1 + scale) for sent_s in self._starts_s]
        order = np.array(
            [n for n, s in enumerate(starts_s) if 0 <= s - first_s <= end_s - self._length_s]
        )
        if not order.size:
            return math.nan
        held_s = np.array(starts_s)[order]
        windows = baseband.resample(row, held_s, scale, baseband.rate_hz, count, self._low_hz)
        spectra = power(fft.fft(windows))
        powers = self._gain * spectra[:, : self._bins].sum(axis=1, dtype=float)
        if (muted := _muted(windows)).any() and not muted.all():
            order, powers, spectra = order[~muted], powers[~muted], spectra[~muted]
        quiet = _quietest(powers, self._bins)
        if start_s - first_s < _UNMUTED_S and (later := order >= STRETCHES_BEFORE).any():
            level, least = powers[later].min(), powers[quiet].mean()
            chance = 1 + SURE_ERRORS / math.sqrt(self._bins)
            # What follows the frame's start is noise, and no echo, if it was there just before.
            before = order[0] == 0 and level / chance < powers[0] < level * chance
            loud = spectra[later & (powers < _ALIKE * level)]
            if level > chance * least and (
                before or (level > _STEP_UP * least and self._is_wide(loud))
            ):
                powers = powers[powers > level / chance]
                quiet = _quietest(powers, self._bins)
        return float(powers[quiet].mean())

    def _is_wide(self, loud: NDArray[Any]) -> bool:
        """Whether some spectra go on beyond the band's edges, as noise does and an echo cannot."""
        beside = np.r_[-_BESIDE, self._bins + _BESIDE]
        return bool(
            len(loud) > 1
            and loud[:, beside % loud.shape[1]].mean() > loud[:, : self._bins].mean() / _ALIKE
        )


def _muted(windows: NDArray[np.complex64]) -> NDArray[np.bool_]:
    """The stretches with digital silence in them, where at most the last bit flickers."""
    levels = power(windows[:, ::_THINNED])
    silent = levels < np.minimum(_HUSH * levels.mean(axis=1, keepdims=True), _MUTED)
    return np.asarray(silent.mean(axis=1) > _HUSHED_SHARE)


def noise_beneath_pilots(blocks: Blocks, frame: Frame) -> float:
    """A bound on the occupied band's noise: the floor of the pilots' response, or else the nulls.

    It includes interference between carriers, so it is taken from the quieter blocks.
    """
    occupied, roles, cells = frame.occupied, frame.cells.roles, spectra(blocks)[:, : frame.carriers]
    gain = (occupied.stop - occupied.start) * blocks.period / blocks.samples.shape[1]
    rows = np.flatnonzero((roles == PILOT).sum(axis=1) >= _MIN_PILOTS)
    if not rows.size:
        nulls = cells[near_nulls(frame)]
        return gain * float(power(nulls).mean()) if nulls.size else math.nan
    comb = comb_of(roles[rows] == PILOT)
    pilots = roles[rows, comb] == PILOT
    window = np.hanning(pilots.shape[1] + 2)[1:-1]
    gains = pilots * window / np.where(pilots, frame.cells.values[rows, comb], 1)
    floors = np.median(power(fft.fft(cells[rows, comb] * gains)), axis=1) / math.log(2)
    return gain * float(np.quantile(floors / power(gains).sum(axis=1), _QUIET_BLOCKS))


def residual_levels(errors: Level, used: NDArray[np.bool_]) -> Level:
    """[hydrophones, N, K] a level for each block, times a shape across the band.

    Both come from the squared ``errors`` at the cells that are ``used`` [N, K].
    """
    errors, counts = (errors + np.float32(MIN_NOISE)) * used, used.astype(np.float32)

    def local(sums: Level, counts: Level) -> Level:
        reach, prior = int(NOISE_LOOKS / 2 / (counts.mean() + TINY)), np.float32(_PRIOR_CELLS)
        usual = sums.sum(axis=-1, keepdims=True) / (counts.sum() + np.float32(TINY))
        return (smooth(sums, reach) + usual * prior) / (smooth(counts, reach) + prior)

    levels = local(errors.sum(axis=2), counts.sum(axis=1))[..., None]
    sums, counts = (errors / levels).sum(axis=1, keepdims=True), counts.sum(axis=0)
    broad, own = local(sums, counts), sums / np.maximum(counts, 1)
    # A tone stands out on its own carrier in every block.
    looks = max(float(counts.mean()), 1)
    return levels * np.where(own > broad * exceeded(UNLIKELY, looks), own, broad)


def noise_beside_band(blocks: Blocks, frame: Frame) -> float:
    """The occupied band's noise if it is white, from the bins next to the band; NaN with none."""
    band, sides = frame.occupied, np.arange(NEAR_NULLS)
    if blocks.period < band.stop - band.start + 2 * NEAR_NULLS:
        return math.nan
    beside = spectra(blocks)[:, np.r_[band.start - 1 - sides, band.stop + sides] % blocks.period]
    gain = (band.stop - band.start) * blocks.period / blocks.samples.shape[1]
    return gain * float(power(beside).mean())


def signal_power(blocks: Blocks, frame: Frame, noise: float) -> float:
    """The power of the blocks while they are on, less the noise."""
    count = fft.next_fast_len(blocks.samples.shape[1])
    low, high = (
        round(count * k / blocks.period) for k in (frame.occupied.start, frame.occupied.stop)
    )
    band = fft.fft(blocks.samples, count)[:, low:high]
    total = float(np.vecdot(band, band).real.sum(dtype=float)) / count / frame.blocks
    return (total - noise * blocks.samples.shape[1]) / blocks.period
