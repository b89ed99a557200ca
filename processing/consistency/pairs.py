"""How well neighbouring carriers differ by what was sent.

Two carriers of one block meet nearly the same channel, so Y[k+d]·conj(Y[k]) turns by the ratio r
of the sent cells and by a phase that gives the block's delay, whatever the scheme. The coherence

    c = |Σ 2·Y[k+d]·conj(r·Y[k]) / (1 + |r|²)|  /  Σ (|Y[k+d]|² + |r·Y[k]|²) / (1 + |r|²)

is 1 for a perfect match, and noise and interference of relative power D bring it to exp(-D). Where
the cells are unknown, each phase is multiplied by the PSK order Q, which removes the data and
gives exp(-D·(Q² + 1)/2).
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled
from ..waveform.frame import Frame
from ..waveform.grid import NULL
from ..waveform.scheme import COHERENT, FREQUENCY_DIFFERENTIAL, TIME_DIFFERENTIAL

# Fewer pairs than this say nothing about a block.
MIN_PAIRS = 8
# Noise passes for a match with a probability of exp(-SIGNIFICANCE), or 1e-9, in each trial. That
# leaves room for a search through thousands of trials in each of thousands of frames.
SIGNIFICANCE = 21.0
# A pair counts for at most this many times the typical power, so that a tone cannot rule a sum.
_MAX_WEIGHT = 8.0
# Carriers that leak into each other keep this much coherence when the data is stripped, even at
# the wrong frequency, since the leakage is alike in neighbours.
_LEAKAGE = 0.45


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

    ratios: NDArray[np.complex64]
    cells: NDArray[np.complex64]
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
        return 4 * self.blocks.size >= 3 * len(self.ratios)

    def conjugate(self) -> "Pairs":
        """The same pairs under the opposite sign convention."""
        return Pairs(self.ratios.conj(), self.cells.conj(), self.lag, self.order)

    def distortion(self, coherence: Any) -> Any:
        """The power of noise and interference, over the signal's, that gives ``coherence``."""
        return -2 * np.log(np.minimum(np.maximum(coherence, 1e-9), 1 - 1e-6)) / (self.order**2 + 1)

    def interference(self, coherence: float, noise: float) -> float:
        """The part of the distortion that a relative ``noise`` power does not explain."""
        left = coherence * math.exp(min(noise * (self.order**2 + 1) / 2, 50))
        if self.order > 1:
            left = (left - _LEAKAGE) / (1 - _LEAKAGE)
        return float(self.distortion(left))


def pairs_of(values: NDArray[np.complex128], order: int = 1) -> Pairs:
    """The pairs among ``values`` [N, carriers], at the distance that serves the most blocks."""
    cells = np.where(np.isnan(values), 0, values).astype(np.complex64)
    distances = np.diff(np.flatnonzero(cells))
    usual = int(np.bincount(distances).argmax()) if distances.size else 1

    def at(lag: int) -> Pairs:
        lower, upper = cells[:, :-lag], cells[:, lag:]
        ratios = np.divide(upper, lower, np.zeros(lower.shape, np.complex64), where=lower != 0)
        return Pairs(ratios, cells, lag, order)

    lags = sorted({1, usual if usual < cells.shape[1] else 1})
    return max(map(at, lags), key=lambda pairs: pairs.blocks.size)


def pairs_from_ratios(ratios: NDArray[np.complex128], order: int = 1) -> Pairs:
    """The pairs of a frequency-differential frame with the symbols ``ratios`` [N, carriers - 1]."""
    known = np.where(np.isnan(ratios), 0, ratios).astype(np.complex64)
    cells = np.ones((len(known), known.shape[1] + 1), np.complex64)
    # Beyond an unknown symbol the cells' phase is lost.
    cells[:, 1:] = known.cumprod(axis=1)
    return Pairs(known, cells, 1, order)


@lru_cache(maxsize=16)
def known_pairs(frame: Frame) -> Pairs:
    """The pairs whose ratio the description gives."""
    if frame.has_grid:
        return pairs_of(frame.cells.values[:, frame.occupied])
    return pairs_from_ratios(frame.symbol_values)


@lru_cache(maxsize=16)
def symmetry(frame: Frame) -> tuple[int, float]:
    """The power that strips the data from a pair, and the coherence that is left without noise."""
    phases = np.angle(frame.alphabet.points)
    kept = {order: float(abs(np.exp(1j * order * phases).mean())) ** 2 for order in (2, 4, 8, 16)}
    # 64-QAM keeps 0.04 at the fourth power, and a constellation without symmetry keeps nothing.
    return next(((order, kept[order]) for order in kept if kept[order] > 0.01), (4, 0.0))


@lru_cache(maxsize=16)
def blind_pairs(frame: Frame, order: int) -> Pairs:
    """All pairs of carriers that are sent, known only up to a multiple of 2π/``order``."""
    first = frame.alphabet.points[0]
    if frame.scheme == FREQUENCY_DIFFERENTIAL and not frame.has_grid:
        return pairs_from_ratios(np.full(frame.symbol_shape, first), order)
    pilots = frame.pilots_only().cells.values[:, frame.occupied]
    blocks, carriers = np.indices(pilots.shape)
    if frame.scheme == COHERENT:
        values = np.where(np.isnan(pilots), first, pilots)
    elif frame.scheme == TIME_DIFFERENTIAL:
        values = np.where(np.isnan(pilots[0]) | (pilots[0] == 0), 1, pilots[0]) * first**blocks
    else:
        values = first**carriers
    return pairs_of(np.where(frame.cells.roles[:, frame.occupied] == NULL, 0, values), order)


@compiled
def _sums(
    spectra: NDArray[np.complex64],
    padding: int,
    ratios: NDArray[np.complex64],
    lag: int,
    order: int,
    shifts: NDArray[np.float64],
    stretches: NDArray[np.float64],
    stride: int,
) -> NDArray[np.float64]:
    size, count = spectra.shape[1], ratios.shape[1]
    out = np.zeros((4, shifts.size, len(spectra), 2))
    for n in range(len(spectra)):
        spectrum, level = spectra[n], 0.0
        for k in range(0, count, 4):
            value = spectrum[k * padding]
            level += np.sqrt(value.real**2 + value.imag**2)
        limit = np.float32(_MAX_WEIGHT * (level / ((count + 3) // 4)) ** 2 + 1e-30)
        for trial in range(shifts.size):
            first, step = shifts[trial] * padding + size + 0.5, (1 + stretches[trial]) * padding
            for half in range(2):
                total, energy, variance = np.complex64(0), np.float32(0), np.float32(0)
                for k in range(half * (count // 2), count if half else count // 2, stride):
                    ratio = ratios[n, k]
                    gain = ratio.real**2 + ratio.imag**2
                    if gain == 0:
                        continue
                    # Negative indices count from the end, where the negative frequencies are.
                    low = int(first + step * k) - size
                    high = min(low + int(step * lag + 0.5), size - 1)
                    lower, upper = spectrum[max(min(low, size - 1), -size)] * ratio, spectrum[high]
                    term = upper * np.conj(lower)
                    power = lower.real**2 + lower.imag**2 + upper.real**2 + upper.imag**2
                    weight = min(
                        np.float32(1) / (np.float32(1) + gain), limit / (power + limit / 1e6)
                    )
                    square = term.real**2 + term.imag**2
                    if order > 1:
                        length = np.sqrt(square) + np.float32(1e-20)
                        term, times = term * (np.float32(1) / length), 1
                        while times < order:
                            term, times = term * term, 2 * times
                        term *= length
                    total += term * weight
                    energy += power * weight
                    variance += square * weight * weight
                out[0, trial, n, half], out[1, trial, n, half] = 2 * total.real, 2 * total.imag
                out[2, trial, n, half], out[3, trial, n, half] = (
                    energy + 1e-30,
                    4 * variance + 1e-60,
                )
    return out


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
    def evidence(self) -> NDArray[np.float64]:
        """[trials] minus the logarithm of the chance that noise would match so well, or less."""
        blocks = self.total.shape[1]
        mean = np.maximum(self.block_scores.mean(axis=1), 1)
        return blocks * (mean - 1 - np.log(mean))  # Chernoff's bound for a sum of exponentials

    @property
    def contrast(self) -> float:
        """The first trial's evidence, less what the others, between the carriers, explain.

        Leakage alone can pass for unknown symbols, but then it does so at any shift.
        """
        own, *between = self.coherence.tolist()
        return float(self.evidence[0] * max(1 - np.mean(between) / max(own, 1e-9), 0) ** 2)


_ZERO = np.zeros(1)


def match(
    spectra: NDArray[np.complex64],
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
    ratios = pairs.ratios[blocks]
    sums = _sums(spectra, padding, ratios, pairs.lag, pairs.order, shifts, stretches, stride)
    return Match(sums[0] + 1j * sums[1], sums[2], sums[3])
