"""What is known of a frame's cells, and how certainly.

Pilots, decisions, a decoder's output and the whole sent grid are all `KnownCells`: a mean and a
variance for each cell. Every model of the channel is fitted to those, and to nothing else that was
sent, as in soft-input channel estimation (Song, Singer and Sung, 2004).
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled, within_loops
from ..dsp.arrays import TINY, Level, Signal, median, phasors, power, smooth
from ..waveform.constellation import Constellation
from ..waveform.decision import nearest_loaded, nearest_point
from ..waveform.frame import Frame
from ..waveform.geometry import LOADED
from ..waveform.grid import DATA, NULL, PILOT
from ..waveform.loading import LoadedConstellation
from ..waveform.scheme import COHERENT, FREQUENCY_DIFFERENTIAL, carrying, modulate, reference
from .noise import NOISE_LOOKS

_NEGLIGIBLE = 16.0  # the log-odds against a point beyond which it adds nothing to a sum
_MAX_PRECISION = 1e5  # 50 dB, about the accuracy of the resampling
_CALIBRATED = 1.25  # an error of 1 dB in the variances costs a decoder next to nothing
_MIN_PILOTS = 12  # fewer may disagree by chance
_AGREEMENT = 0.3  # of pilots with their values: about 0 on a wrong carrier, 0.7 at an SNR of 0 dB
_RESEMBLES = 0.5  # the mean cosine between symbols that three in four of agree
_CERTAIN = 0.5  # a cell whose variance is below this share of the mean power counts as known
_ON_POINT = 1e-3  # cells this near a point need no offset: the error is at -60 dB
_MIN_ODDS = 1e-3  # the least log-odds, which keeps a ratio of two of them finite


class KnownSymbols(NamedTuple):
    """What the receiver knows of the symbols: their roles, the pilots' values and the points.

    With the geometry ``LOADED``, each symbol is its one of ``gains`` times a point within its
    ``spans``. Otherwise those two are empty.
    """

    roles: NDArray[np.int8]
    pilots: NDArray[np.complex128]
    points: NDArray[np.complex128]
    geometry: int
    gains: NDArray[np.complex128]
    spans: NDArray[np.intp]

    @staticmethod
    def of(roles: NDArray[np.int8], pilots: NDArray[Any], alphabet: Constellation) -> KnownSymbols:
        """For symbols of ``alphabet``, where ``pilots`` is 0 at all but the pilots."""
        gains, spans = np.zeros((0, 0), complex), np.zeros((0, 0, 2), np.intp)
        if isinstance(alphabet, LoadedConstellation):
            gains, spans = alphabet.gains.copy(), alphabet.spans.copy()
        known = roles.copy(), pilots.astype(complex)
        return KnownSymbols(*known, alphabet.points, alphabet.geometry, gains, spans)

    def at(self, index: int | slice | tuple[slice, slice]) -> KnownSymbols:
        """The same for some blocks or carriers."""
        roles, pilots, points, geometry, gains, spans = self
        if geometry == LOADED:
            gains, spans = gains[index].copy(), spans[index].copy()
        return KnownSymbols(
            roles[index].copy(), pilots[index].copy(), points, geometry, gains, spans
        )


@within_loops
def decided(symbols: KnownSymbols, block: int, column: Any, soft: complex) -> complex:
    """The point nearest to ``soft`` at a data symbol, and else the pilot or 0."""
    roles, pilots, points, geometry, gains, spans = symbols
    if roles[block, column] != DATA:
        return pilots[block, column]
    if geometry == LOADED:
        first, stop = spans[block, column, 0], spans[block, column, 1]
        return nearest_loaded(soft, gains[block, column], points, first, stop)
    return points[np.uint64(nearest_point(soft.real, soft.imag, points, geometry))]


@lru_cache(maxsize=8)
def known_symbols(frame: Frame) -> KnownSymbols:
    """In the frame's ``symbol_shape``; ``pilots`` is 0 at all other symbols."""
    pilots = np.where(frame.pilot_mask, frame.symbol_values, 0)
    return KnownSymbols.of(frame.cells.symbol_roles, pilots, frame.alphabet)


def phase_references(frame: Frame) -> NDArray[np.complex128]:
    """[N, K] each pilot, and each other cell's gain at its phase, up to the symmetry."""
    pilots, alphabet = frame.cells.roles == PILOT, frame.cell_alphabet
    point = np.exp(1j * np.angle(alphabet.moments) / alphabet.symmetry)
    steps = np.where(pilots, frame.cells.values / alphabet.gains, point)
    return np.asarray(modulate(steps, pilots, frame.scheme) * alphabet.gains)


@dataclass(frozen=True)
class KnownCells:
    """The ``mean`` and ``variance`` [blocks, K] of each occupied cell, at unit mean power.

    A known cell has the variance 0. One of which nothing is known has the mean 0 and variance 1.

    Examples
    --------
    >>> frame = Frame(scheme="coherent", pilot_spacing=4, seed=1)
    >>> KnownCells.described(frame.pilots_only()).variance[0, :5].tolist()
    [0.0, 1.0, 1.0, 1.0, 0.0]
    """

    mean: Signal
    variance: Level

    @staticmethod
    def described(frame: Frame) -> KnownCells:
        """The cells that a description gives: its pilots, or all that was sent."""
        values = frame.cells.values[:, frame.occupied]
        return KnownCells(np.nan_to_num(values).astype(np.complex64), np.isnan(values).astype("f"))

    @property
    def certain(self) -> NDArray[np.bool_]:
        """[blocks, K] the cells that are sent, and known well enough to serve as pilots."""
        return (self.variance < _CERTAIN) & (self.mean != 0)

    def completed(self, other: KnownCells) -> KnownCells:
        """These cells, with the ``other``'s in place of those of which nothing is known."""
        blank = self.mean == 0
        return KnownCells(
            np.where(blank, other.mean, self.mean), np.where(blank, other.variance, self.variance)
        )


@dataclass(frozen=True)
class Decisions(KnownCells):
    """Cells that are known from their equalised ``values``, given the constellation and the pilots.

    Attributes
    ----------
    values, precision : arrays [blocks, K]
        The cells plus noise, and the inverse of that noise's power.
    margin : array [blocks, K]
        The log-odds of the likeliest point over the next.
    errors : array [blocks]
        The expected number of wrong decisions.
    scatter : array [blocks]
        The sum of the fourth power of each value's distance from its point, with 1 at a boundary.
        It compares models without trusting their own figure for the noise.
    contradicted : bool array [blocks]
        Where the pilots agree with their values only by chance. Such a block counts as all wrong
        in ``scatter``.
    """

    values: Signal
    precision: Level
    margin: Level
    errors: NDArray[np.float64]
    scatter: NDArray[np.float64]
    contradicted: NDArray[np.bool_]


@compiled
def _posterior(
    values: Signal,
    precision: Level,
    unknown: NDArray[np.bool_],
    points: Signal,
    edge: float,
    phase_only: bool,
) -> tuple[Signal, Level, Level, NDArray[np.float64]]:
    """Mean, variance, margin, and each block's errors and scatter. ``edge`` is squared."""
    mean, totals = np.zeros(values.shape, np.complex64), np.zeros((2, len(values)))
    variance, margin = np.zeros(values.shape, np.float32), np.zeros(values.shape, np.float32)
    distances = np.empty(points.size, np.float32)
    for n in range(values.shape[0]):
        for k in range(values.shape[1]):
            value, weight = values[n, k], min(precision[n, k], np.float32(_MAX_PRECISION))
            best, least, second = 0, np.float32(1e30), np.float32(1e30)
            for q in range(points.size):
                distance = (value.real - points[q].real) ** 2 + (value.imag - points[q].imag) ** 2
                distances[q] = distance
                best = q if distance < least else best
                least, second = min(least, distance), min(second, max(least, distance))
            point, total = points[best], np.float32(1)
            mean[n, k], margin[n, k] = point, (second - least) * weight
            if margin[n, k] < _NEGLIGIBLE:
                first, square, total = np.complex64(0), np.float32(0), np.float32(0)
                for q in range(points.size):
                    against, step = (distances[q] - least) * weight, points[q] - point
                    if against < _NEGLIGIBLE:
                        odds = np.exp(-against)
                        total, first = total + odds, first + odds * step
                        square += odds * (step.real**2 + step.imag**2)
                first /= total
                mean[n, k] += first
                variance[n, k] = abs(square / total - first.real**2 - first.imag**2)
            if unknown[n, k]:
                if phase_only:
                    size = np.sqrt(value.real**2 + value.imag**2) + np.float32(TINY)
                    least = 2 - 2 * (value.real * point.real + value.imag * point.imag) / size
                totals[0, n] += 1 - 1 / total
                totals[1, n] += (least / edge) ** 2 if least < edge else 1.0
    return mean, variance, margin, totals


class CellPrior:
    """The occupied part of a frame's grid, as a receiver may know it before it has heard it.

    ``known`` holds the pilots. ``pilots`` and ``unknown`` [N, K] are masks; a cell in neither is
    null, and ``counts`` [N] are the pilots in each block. In a frequency-differential frame, a
    rotation of a block by the constellation's symmetry does not matter, and the pilots are known
    only up to one for each run (``relative``). A differential cell is a point of ``alphabet``
    times its ``offset``, and so is one that has a weight. Differential cells that carry several
    constellations all lie on the richest.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame, self.relative = frame, frame.scheme == FREQUENCY_DIFFERENTIAL
        self.alphabet = alphabet = frame.cell_alphabet.at(np.s_[:, frame.occupied])
        sizes = abs(alphabet.gains) * np.ones(frame.cells.roles[:, frame.occupied].shape)
        pilots, values = frame.cells.roles == PILOT, frame.cells.values
        if self.relative:
            # Known ratios make a run of cells known, even where the first of them is not.
            linked = np.pad(frame.pilot_mask, ((0, 0), (1, 1)))
            follows = linked[:, :-1] & ~pilots
            ratios = np.pad(frame.symbol_values, ((0, 0), (1, 0)))
            steps = np.where(pilots, values, np.where(follows, ratios, 1))
            values = np.where(follows, modulate(steps, ~follows, frame.scheme), steps)
            # A block's only pilot tells nothing, since its own phase is not known.
            pilots = pilots & (pilots.sum(axis=1) > 1)[:, None] | linked[:, :-1] | linked[:, 1:]
        pilots, values = pilots[:, frame.occupied], values[:, frame.occupied]
        self._sent = frame.cells.roles[:, frame.occupied] != NULL
        self.offset: Signal | None = None
        if frame.scheme != COHERENT:
            values = values / ((np.abs(values) / sizes)[pilots].mean() if pilots.any() else 1)
            offset = np.exp(1j * np.angle(phase_references(frame)[:, frame.occupied])) * sizes
            richest = alphabet.richest
            if not np.allclose(offset**richest.points.size, 1, atol=_ON_POINT):
                self.offset = offset.astype(np.complex64)
            self.alphabet = replace(richest, points=richest.points / richest.points[0])
        elif isinstance(alphabet, LoadedConstellation):
            self.offset = alphabet.gains.astype(np.complex64)
            self.alphabet = replace(alphabet, factors=np.ones_like(alphabet.gains))
        self._know(np.where(pilots, values, 0), (self._sent & ~pilots) * sizes**2)
        self._phase_only = alphabet.constant_modulus

    def _know(self, mean: Signal, variance: NDArray[Any]) -> None:
        self.known = KnownCells(mean.astype(np.complex64), variance.astype(np.float32))
        self.pilots = self.known.certain
        self.unknown = self._sent & ~self.pilots
        self.counts = np.count_nonzero(self.pilots, axis=1)

    def given(self, known: KnownCells) -> CellPrior:
        """The same grid with ``known`` in place of the pilots."""
        other = copy.copy(self)
        other._know(known.mean, known.variance)
        other.relative = False
        return other

    def block(self, row: int) -> CellPrior:
        """One block alone."""
        part, rows = copy.copy(self), slice(row, row + 1)
        part._sent, part.offset = (
            self._sent[rows],
            None if self.offset is None else self.offset[rows],
        )
        part.alphabet = self.alphabet.at(rows)
        part._know(self.known.mean[rows], self.known.variance[rows])
        return part

    @property
    def blank(self) -> KnownCells:
        """Nothing but where the nulls are, for as long as the blocks' phases are not known."""
        return KnownCells(np.zeros_like(self.known.mean), self._sent.astype(np.float32))

    @property
    def applicable(self) -> bool:
        """Whether the cells lie on a constellation, as ratios of evenly spaced PSK keep them."""
        members = [member for member, _ in self.frame.alphabet.parts()]
        return self.frame.scheme == COHERENT or all(m.symmetry == m.points.size for m in members)

    @property
    def powers(self) -> Any:
        """The power of each cell's ``offset``."""
        return power(self.offset) if self.frame.is_loaded and self.offset is not None else 1

    def as_symbols(self) -> KnownSymbols:
        """The cells without their offsets, as the symbols of a coherent frame."""
        pilots = self.pilots & (not self.relative)
        roles = np.select([pilots, self._sent], [PILOT, DATA], NULL).astype(np.int8)
        return KnownSymbols.of(roles, self.on_points(self.known.mean) * pilots, self.alphabet)

    def on_points(self, values: Signal) -> Signal:
        """``values`` without their offsets."""
        return values if self.offset is None else values * self.offset.conj() / self.powers

    def _posteriors(self, values: Signal, precision: Level) -> tuple[Any, ...]:
        """`_posterior` of cells without their offsets, each in its own constellation."""
        merged: tuple[Any, ...] = ()
        for member, own in self.alphabet.parts():
            # The squared distance from a point to the nearest boundary.
            edge = member.min_distance**2 / 4
            edge = 2 - 2 * math.sqrt(max(1 - edge, 0)) if member.constant_modulus else edge
            points = member.points.astype(np.complex64)
            found: tuple[Any, ...] = _posterior(
                values, precision, self.unknown & own, points, edge, member.constant_modulus
            )
            if merged:
                cells = (np.where(own, *pair) for pair in zip(found[:3], merged, strict=False))
                found = (*cells, found[3] + merged[3])
            merged = found
        return merged

    def weigh(self, values: Signal, precision: Level) -> Decisions:
        """The decisions on ``values`` [blocks, K] of noise power 1/``precision``."""
        values = np.ascontiguousarray(values, np.complex64)
        precision = np.ascontiguousarray(precision, np.float32)
        powers = self.powers
        mean, variance, margin, (errors, scatter) = self._posteriors(
            self.on_points(values), precision * powers
        )
        if self.offset is not None:
            mean, variance = mean * self.offset, variance * powers
        known, order = self.known.mean, self.alphabet.symmetry
        matches = mean * known.conj()
        if self.relative and self.pilots.any():
            # Decisions may slip between one run of pilots and the next, so each has its own phase.
            firsts = (np.diff(self.pilots, prepend=False) & self.pilots)[self.pilots]
            sums = np.add.reduceat(matches[self.pilots], np.flatnonzero(firsts))
            steps = np.rint(np.angle(sums) / (2 * np.pi) * order)
            known = known.copy()
            known[self.pilots] *= phasors(steps / order)[np.cumsum(firsts) - 1]
            matches = mean * known.conj()
        # A lock on the neighbouring carrier looks clean, but its pilots agree only by chance.
        wrong = np.abs(matches.sum(axis=1)) < _AGREEMENT * np.abs(matches).sum(axis=1)
        wrong &= self.counts >= _MIN_PILOTS
        scatter += wrong * self.unknown.shape[1]
        mean = np.where(self.unknown, mean, known)
        variance = np.where(self.unknown, variance, self.known.variance)
        return Decisions(mean, variance, values, precision, margin, errors, scatter, wrong)

    def calibrated(self, decisions: Decisions) -> Decisions:
        """The decisions, with no more precision in each block than the spread of its values shows.

        The weaker cells tell by what factor the noise was underrated. The stronger ones tell what
        the model's own error adds, since that grows with the signal.
        """
        precision, sent = decisions.precision, self._sent
        errors = power(decisions.values - decisions.mean) + decisions.variance
        weak = precision < median(precision)
        reach = NOISE_LOOKS // precision.shape[1]

        def mean(values: Level, used: NDArray[np.bool_]) -> Level:
            sums = smooth(np.stack([(values * used).sum(axis=1), used.sum(axis=1)]), reach)
            return (sums[0] / (sums[1] + np.float32(TINY)))[:, None]

        noise = np.maximum(mean(errors * precision, weak & sent), 1) / precision
        noise += np.maximum(mean(errors - noise, ~weak & sent), 0)
        if (noise * precision).max() < _CALIBRATED:
            return decisions
        return self.weigh(decisions.values, 1 / noise)

    def symbols(self, decisions: Decisions) -> tuple[Signal, Level]:
        """Soft symbols of the frame's ``symbol_shape``, and the variances for their LLRs.

        A differential symbol is the linear estimate of its noisier cell, rotated by the expected
        phase of the other. Its variance grows with the chance that the other is wrong.
        """
        frame, scheme = self.frame, self.frame.scheme
        values, precision = decisions.values, decisions.precision + np.float32(TINY)
        if scheme == COHERENT:
            soft, variance = values, 1 / precision
            if self._phase_only:
                soft, variance = values * (precision / (1 + precision)), 1 / (1 + precision)
        else:
            if frame.is_loaded:
                values, precision = values / self.powers**0.5, precision * self.powers
            linear = values * (precision / (1 + precision))
            phase = decisions.mean * np.reciprocal(np.abs(decisions.mean) + np.float32(TINY))
            # A pilot is the better reference, unless both cells are pilots and should be checked.
            ranks = np.where(self.unknown, precision, precision + np.float32(_MAX_PRECISION))
            own = carrying(ranks, scheme) <= reference(ranks, scheme)
            soft = np.where(
                own,
                carrying(linear, scheme) * reference(phase, scheme).conj(),
                carrying(phase, scheme) * reference(linear, scheme).conj(),
            )

            def pair(array: Level) -> tuple[Level, Level]:
                one, other = carrying(array, scheme), reference(array, scheme)
                return np.where(own, one, other), np.where(own, other, one)

            noisier, other = pair(np.where(self.unknown, decisions.margin, np.float32(np.inf)))
            noisier = np.clip(noisier, _MIN_ODDS, _NEGLIGIBLE)
            # The log-odds that neither cell is wrong, over those of the noisier alone.
            odds, rival = np.exp(-noisier), np.exp(-np.maximum(other, np.float32(_MIN_ODDS)))
            share = np.log((1 + odds * rival) / (odds + rival)) / noisier
            variance = 1 / ((1 + pair(precision)[0]) * np.clip(share, _MIN_ODDS, 1))
            if frame.is_loaded:
                powers = frame.symbols_from(self.powers * np.ones_like(values)).real
                soft, variance = soft * powers**0.5, variance * powers
        if soft.shape == frame.symbol_shape:
            return soft, variance
        start = frame.occupied.start
        edges = (0, 0), (start, frame.symbol_shape[1] - start - soft.shape[1])
        return np.pad(soft, edges), np.pad(variance, edges, constant_values=1)

    def steps_from(self, values: Signal, guide: NDArray[np.complexfloating]) -> Signal:
        """[N, 1] each block's rotation, in whole steps of the symmetry, from the symbols ``guide``.

        Blocks that have pilots, or that do not resemble the guide at all, count as in step.
        """
        frame, order = self.frame, self.alphabet.symmetry
        guide = guide[:, frame.occupied]
        terms = np.exp(1j * np.angle(frame.symbols_from(values) * guide.conj())) * (guide != 0)
        means = terms.sum(axis=1) / np.count_nonzero(guide, axis=1).clip(1)
        steps = np.rint(np.angle(means) * order / (2 * np.pi)) * (np.abs(means) > _RESEMBLES)
        steps *= ~frame.pilot_mask.any(axis=1)
        steps = steps if frame.scheme == COHERENT else np.append(0, steps.cumsum())
        return phasors(steps / order)[:, None]
