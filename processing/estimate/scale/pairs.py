"""How well neighbouring carriers differ by what was sent.

Two carriers of one block meet nearly the same channel, so Y[k+d]·conj(Y[k]) turns by the ratio r
of the sent cells and by a phase that gives the block's delay, whatever the scheme. The coherence

    c = |Σ 2·Y[k+d]·conj(r·Y[k]) / (1 + |r|²)|  /  Σ (|Y[k+d]|² + |r·Y[k]|²) / (1 + |r|²)

is 1 for a perfect match, and noise and interference of relative power D bring it to exp(-D). Where
the cells are unknown, each phase is multiplied by the PSK order Q, which removes the data and
gives exp(-D·(Q² + 1)/2).

`BlockFit` finds a time scale without the data. Pairs use all that a description gives, and measure
the carriers' shift and their spacing apart, which is how a check tells motion from a wrong key.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...blocks import Blocks
from ...compiled import compiled_in_place, within_loops
from ...dsp.arrays import TINY, Level, Signal, fold, phasors, squared
from ...dsp.peaks import peak_positions
from ...dsp.thresholds import NEVER, UNLIKELY, exceeded
from ...waveform.frame import Frame
from ...waveform.grid import NULL
from ...waveform.scheme import FREQUENCY_DIFFERENTIAL
from ..cells import phase_references

# Bins to a carrier: the nearest one then adds interference of at most -19 dB.
PADDING = 8
BRACKETS = np.arange(3) / 3
_REACH = 4  # spacings, within which a block's scale is sought: beyond, no method decodes it
# Fewer pairs than this say nothing about a block.
MIN_PAIRS = 8
# The `Match.significance` that noise does not reach, in any search of any archive.
SIGNIFICANCE = -math.log(NEVER)
# A carrier that is u spacings off loses ICI·u² of its power to the others.
ICI = np.pi**2 / 3
# A pair counts for at most this many times the typical power, so that a tone cannot rule a sum.
_MAX_WEIGHT = 8.0
# Carriers that leak into each other keep this much coherence when the data is stripped, even at
# the wrong frequency, since the leakage is alike in neighbours.
_LEAKAGE = 0.45
_MOST = 3 / 4  # of the blocks, so that a training block in every two does not count as complete


@dataclass(frozen=True, eq=False)
class Pairs:
    """What is expected of the occupied carriers.

    Attributes
    ----------
    ratios : complex array [N, carriers - lag]
        Cell k + ``lag`` over cell k, or 0 where the pair is not used.
    cells : complex array [N, carriers]
        The cells, or 0 where they are not used.
    order : int
        1 if they are known. Otherwise they are known only up to a multiple of 2π/order.
    """

    ratios: Signal
    cells: Signal
    lag: int = 1
    order: int = 1

    @cached_property
    def counts(self) -> NDArray[np.int64]:
        """[N] the pairs in each block."""
        return np.count_nonzero(self.ratios, axis=1)

    @cached_property
    def blocks(self) -> NDArray[np.int64]:
        """The blocks that have enough pairs."""
        return np.flatnonzero(self.counts >= MIN_PAIRS)

    @property
    def complete(self) -> bool:
        """Whether they follow the signal through most of the frame."""
        return self.blocks.size >= _MOST * len(self.ratios)

    def conjugate(self) -> Pairs:
        """The same pairs under the opposite sign convention."""
        return Pairs(self.ratios.conj(), self.cells.conj(), self.lag, self.order)

    def distortion(self, coherence: Any) -> Any:
        """The power of noise and interference, over the signal's, that gives ``coherence``."""
        return -2 * np.log(np.minimum(np.maximum(coherence, 1e-9), 1 - 1e-6)) / (self.order**2 + 1)

    def shift_error(self, coherence: float, count: float) -> float:
        """The standard error, in spacings, of a shift measured on ``count`` pairs."""
        return float(np.sqrt(self.distortion(coherence) / (ICI * count)) / (coherence + TINY))

    def interference(self, coherence: float, noise: float) -> float:
        """The part of the distortion that a relative ``noise`` power does not explain."""
        left = coherence * math.exp(min(noise * (self.order**2 + 1) / 2, 50))
        if self.order > 1:
            left = (left - _LEAKAGE) / (1 - _LEAKAGE)
        return float(self.distortion(left))


def pairs_of(values: NDArray[Any], order: int = 1, steps: NDArray[Any] | None = None) -> Pairs:
    """The pairs among ``values`` [N, carriers], at the distance that serves the most blocks.

    ``steps`` [N, carriers - 1] are the ratios of neighbours, if those are known by themselves.
    """
    cells = np.nan_to_num(values).astype(np.complex64)
    distances = np.diff(np.flatnonzero(cells))
    usual = int(np.bincount(distances).argmax()) if distances.size else 1

    def at(lag: int) -> Pairs:
        lower, upper = cells[:, :-lag], cells[:, lag:]
        ratios = np.divide(upper, lower, np.zeros(lower.shape, np.complex64), where=lower != 0)
        if lag == 1 and steps is not None:
            ratios = np.where(np.isnan(steps), ratios, steps).astype(np.complex64)
        return Pairs(ratios, cells, lag, order)

    lags = sorted({1, usual if usual < cells.shape[1] else 1})
    return max(map(at, lags), key=lambda pairs: pairs.blocks.size)


def pairs_in(frame: Frame, values: NDArray[Any], symbols: NDArray[Any]) -> Pairs:
    """The pairs of ``frame``'s first blocks, if they hold these cell ``values`` and ``symbols``."""
    band, steps = frame.occupied, frame.scheme == FREQUENCY_DIFFERENTIAL
    return pairs_of(values[:, band], 1, symbols[:, band.start : band.stop - 1] if steps else None)


@lru_cache(maxsize=16)
def known_pairs(frame: Frame) -> Pairs:
    """The pairs whose ratio the description gives."""
    return pairs_in(frame, frame.cells.values, frame.symbol_values)


def is_psk(frame: Frame) -> bool:
    """Whether pairs keep most of their coherence once the data is stripped, as only PSK's do."""
    return frame.alphabet.symmetry > 1 and abs(frame.alphabet.moment) ** 2 > 1 / 2


@lru_cache(maxsize=16)
def blind_pairs(frame: Frame, order: int | None = None) -> Pairs:
    """All pairs of carriers that are sent, known only up to a multiple of 2π/``order``.

    That is the constellation's symmetry by default.
    """
    values = np.where(frame.cells.roles == NULL, 0, phase_references(frame))
    return pairs_of(values[:, frame.occupied], order or frame.alphabet.symmetry)


@within_loops
def _raised(term: Any, length: Any, order: int) -> Any:
    """``term``, whose size is ``length``, with its phase multiplied by ``order``."""
    unit, term = term * (np.float32(1) / length), np.complex64(length)
    while order:
        term = term * unit if order & 1 else term
        unit, order = unit * unit, order >> 1
    return term


@compiled_in_place
def _sums(
    spectra: Signal,
    ratios: Signal,
    limits: Level,
    lag: int,
    order: int,
    firsts: NDArray[np.float64],
    steps: NDArray[np.float64],
    stride: int,
    total: NDArray[np.complex128],
    powers: NDArray[np.float64],
) -> None:
    """Fill in a `Match`. In each trial, carrier k lies at the bin first + step·k."""
    size, count, one = spectra.shape[1], ratios.shape[1], np.float32(1)
    for trial in range(firsts.size):
        first, step = firsts[trial] + 0.5, steps[trial]
        apart = math.floor(step * lag + 0.5)
        for n in range(len(spectra)):
            for half in range(2):
                terms, energy, variance = np.complex64(0), np.float32(0), np.float32(0)
                for k in range(half * (count // 2), count if half else count // 2, stride):
                    gain = squared(ratios[n, k])
                    if gain == 0:
                        continue
                    # Negative indices count from the end, where the negative frequencies are.
                    low = max(math.floor(first + step * k), -size)
                    lower = spectra[n, min(low, size - 1)] * ratios[n, k]
                    upper = spectra[n, min(low + apart, size - 1)]
                    term, level = upper * lower.conjugate(), squared(lower) + squared(upper)
                    weight = min(one / (one + gain), limits[n] / (level + limits[n] / 1e6))
                    square = squared(term)
                    if order > 1:
                        term = _raised(term, math.sqrt(square) + np.float32(1e-20), order)
                    terms += term * weight
                    energy += level * weight
                    variance += square * weight * weight
                total[trial, n, half] = 2 * terms
                powers[0, trial, n, half] = energy + 1e-30
                powers[1, trial, n, half] = 4 * variance + 1e-60


@dataclass(frozen=True)
class Match:
    """The sums over each half of the band, [trials, blocks, 2].

    ``total`` and ``energy`` are the numerator and denominator of the coherence, and ``variance``
    is the power that ``total`` would have by chance.
    """

    total: NDArray[np.complex128]
    energy: NDArray[np.float64]
    variance: NDArray[np.float64]

    @cached_property
    def sums(self) -> NDArray[np.complex128]:
        """[trials, blocks] the numerators over the whole band."""
        return self.total[..., 0] + self.total[..., 1]

    @property
    def block_scores(self) -> NDArray[np.float64]:
        """[trials, blocks] each sum's power over that of chance."""
        return np.abs(self.sums) ** 2 / self.variance.sum(axis=2)

    @property
    def coherence(self) -> NDArray[np.float64]:
        """[trials] the coherence of all blocks, each with a delay of its own."""
        return np.abs(self.sums).sum(axis=1) / self.energy.sum(axis=(1, 2))

    @property
    def significance(self) -> NDArray[np.float64]:
        """[trials] minus the logarithm of the chance that noise would match so well, or less."""
        blocks = self.total.shape[1]
        mean = np.maximum(self.block_scores.mean(axis=1), 1)
        return blocks * (mean - 1 - np.log(mean))  # Chernoff's bound for a sum of exponentials

    @property
    def contrast(self) -> float:
        """The first trial's significance, less what the others, between the carriers, explain.

        Leakage alone can pass for unknown symbols, but then it does so at any shift.
        """
        own, *between = self.coherence.tolist()
        return float(self.significance[0] * max(1 - np.mean(between) / max(own, 1e-9), 0) ** 2)


_ZERO = np.zeros(1)
ON_AND_BETWEEN = np.array([0, -0.5, 0.5])  # the shifts that `Match.contrast` compares


def match(
    spectra: Signal,
    padding: int,
    pairs: Pairs,
    blocks: NDArray[np.int64],
    shifts: NDArray[np.float64] = _ZERO,
    stretches: NDArray[np.float64] | None = None,
    stride: int = 1,
) -> Match:
    """Compare ``spectra`` [blocks, n], which have ``padding`` bins to a carrier, with ``pairs``.

    In each trial carrier k is sought at shift + (1 + stretch)·k, for every ``stride``-th k.
    """
    stretches = np.zeros(shifts.size) if stretches is None else stretches
    ratios, spectra = pairs.ratios[blocks], np.ascontiguousarray(spectra, np.complex64)
    levels = np.abs(spectra[:, : padding * ratios.shape[1] : 4 * padding])
    limits = _MAX_WEIGHT * (levels.sum(axis=1) / levels.shape[1]) ** 2 + np.float32(1e-30)
    shape = shifts.size, len(spectra), 2
    total, powers = np.empty(shape, complex), np.empty((2, *shape))
    places = padding * shifts.astype(float), padding * (1.0 + stretches)
    _sums(spectra, ratios, limits, pairs.lag, pairs.order, *places, stride, total, powers)
    return Match(total, *powers)


@lru_cache(maxsize=8)
def _brackets(period: int) -> Signal:
    return phasors(-np.outer([-1, 0, 1], np.arange(2 * period)) / (PADDING * period))


def bracketed(samples: Signal, period: int) -> Signal:
    """[blocks, 3·period] spectra with three bins to a carrier: 1/PADDING below, on and above.

    ``samples`` [blocks, n] hold from one ``period`` to two. `match` reads the bins at ``BRACKETS``.
    """
    shifted = samples[:, None] * _brackets(period)[:, : samples.shape[1]]
    shifted[..., : samples.shape[1] - period] += shifted[..., period:]
    spectra = fft.fft(shifted[..., :period], overwrite_x=True)
    return spectra.transpose(0, 2, 1).reshape(len(samples), -1)


def bracketed_shift(coherences: list[float]) -> float:
    """Where a parabola through three bracketing coherences peaks, in spacings."""
    below, middle, above = coherences
    return (above - below) / max(2 * (2 * middle - below - above), TINY) / PADDING


def block_scales(blocks: Blocks, frame: Frame, rows: NDArray[np.intp]) -> NDArray[np.float64]:
    """[rows] the time scale left in those ``blocks``, by their known pairs; NaN where unclear."""
    lowest, pairs = frame.occupied_hz[0] / frame.spacing_hz, known_pairs(frame)
    shifts = np.arange(-_REACH * PADDING, _REACH * PADDING + 1) / PADDING
    scales = shifts / (lowest + pairs.cells.shape[1] / 2)
    spectra = fft.fft(fold(blocks.samples[rows], PADDING * blocks.period))
    found = match(spectra, PADDING, pairs, rows, frame.occupied.start + scales * lowest, scales)
    places = peak_positions((np.abs(found.sums) / found.energy.sum(axis=2)).T)
    clear = found.block_scores.max(axis=0) > exceeded(UNLIKELY / shifts.size)
    clear &= np.abs(shifts[places.astype(int)]) < _REACH - 1 / 2
    return np.where(clear, np.interp(places, np.arange(scales.size), scales), np.nan)
