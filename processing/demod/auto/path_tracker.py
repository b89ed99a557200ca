"""Paths that move apart: found in one block, and followed through the others by decisions."""

import copy

import numpy as np
from numpy.typing import NDArray

from .alignment import delay_reach, locate, resolve
from .cells import Cells, Evidence
from .clock import Clock
from .equaliser import System, equalise
from .numerics import TINY, Level, Signal, power, ramps, smooth
from .paths import MAX_PATHS, Geometry, Paths
from .physics import DRIFT_M_S

_INSTANTS = 8  # at which the channel is sampled within a block, for the equaliser's statistics
_NOISE_REACH = 24  # bins on either side in a local estimate of noise
_MIN_NOISE = 1e-4  # the model's own error, with the signal at 1
_FIRST_NOISE = 0.02  # what paths that were fitted elsewhere leave unexplained
_GROWTH = 1.6  # by which the band of decisions widens: the fit extrapolates about that far
_SEED_RUN = 96  # decisions that stand in for pilots: enough for a dozen paths, and rarely slipping
_MAX_TURNS = 8
_PROGRESS = 0.92  # of the noise that a turn must leave, for another to be tried
_CLEAN = 0.01  # expected wrong decisions in a block that needs no more work
_LOST = 0.3  # the scatter of a cell that is mostly guessed; noise alone gives 0.2 to 0.5


class PathTracker:
    """Each hydrophone has its own paths, and is scaled to unit power."""

    def __init__(self, clock: Clock, cells: Cells) -> None:
        self._clock, self._cells = clock, cells
        self._geometry = geometry = Geometry(clock)
        bins = np.arange(geometry.size) - geometry.margin
        self._heard = clock.spectra(whole_guard=True).take(bins, axis=2, mode="wrap")
        self._heard /= np.sqrt(power(self._heard).mean(axis=(1, 2), keepdims=True) + TINY)
        self._band = slice(geometry.margin, geometry.margin + geometry.carriers)
        self._paths: list[Paths] = []
        self._noise = np.ones(self._heard[:, 0].shape, np.float32)

    @property
    def count(self) -> int:
        """The most paths at any hydrophone."""
        return max(len(paths.state) for paths in self._paths)

    def track(self, rival: Evidence) -> Evidence | None:
        """Evidence on every block; None if the paths explain the first no better than ``rival``."""
        cells = self._cells
        counts = np.count_nonzero(cells.pilots, axis=1)
        first = int(counts.argmax())
        seeds = [(first, cells.known[first])] if counts[first] >= _SEED_RUN / 4 else []
        if counts[first] < _SEED_RUN:
            seeds += [(int(row), _surest_run(rival, row)) for row in np.argsort(rival.scatter)[:2]]
        for first, known in seeds:
            evidence = self._acquire(first, known)
            bar = max(rival.scatter[first], rival.scatter.mean())
            if evidence is not None and evidence.scatter[0] <= bar:
                break
        else:
            return None
        found, start = {first: evidence}, (self._paths, self._noise)
        for direction, stop in ((1, len(counts)), (-1, -1)):
            self._paths, self._noise = [copy.copy(paths) for paths in start[0]], start[1]
            for row in range(first + direction, stop, direction):
                found[row] = self._follow(row, direction)
        rows = [found[row] for row in range(len(counts))]
        values = np.concatenate([one.values for one in rows])
        return cells.weigh(values, np.concatenate([one.precision for one in rows]))

    def _acquire(self, row: int, known: Signal) -> Evidence | None:
        """Find the paths in the ``known`` cells [K], then in an ever wider band of decisions."""
        cells = self._cells.block(row)
        self._paths = [Paths(self._geometry) for _ in self._heard]
        low, high = np.flatnonzero(known)[[0, -1]]
        unknown = (cells.unknown[0] & (known == 0)).astype(np.float32)
        errors = self._fit(row, known, MAX_PATHS)
        inner = slice(self._band.start + low, self._band.start + high + 1)
        level = errors[:, inner].mean(axis=1) - unknown[low : high + 1].mean()
        self._noise = np.maximum(level, _FIRST_NOISE)[:, None] * np.ones_like(errors)
        evidence = cells.weigh(*equalise(self._system(row), cells, None))
        while high - low < known.size - 1:
            if self.count >= MAX_PATHS - 1:
                return None
            more = (
                int((high - low) * (_GROWTH - 1) / (1 if low == 0 or high == known.size - 1 else 2))
                + 1
            )
            low, high = max(low - more, 0), min(high + more, known.size - 1)
            trusted = np.zeros(known.size, np.float32)
            trusted[low : high + 1] = 1
            errors = self._fit(row, evidence.mean[0] * trusted, MAX_PATHS // 4)
            inner = slice(self._band.start + low, self._band.start + high + 1)
            level = errors[:, inner].mean(axis=1)
            self._noise = np.maximum(level, _FIRST_NOISE)[:, None] * np.ones_like(errors)
            evidence = cells.weigh(*equalise(self._system(row), cells, None))
        return self._iterate(row, cells, evidence)

    def _follow(self, row: int, direction: int) -> Evidence:
        """Predict a block's paths from its neighbour's, and correct them with its decisions."""
        cells, noise = self._cells.block(row), self._noise
        for paths in self._paths:
            paths.advance(direction)
        predicted = [copy.copy(paths) for paths in self._paths]
        self._noise = noise + np.float32(_FIRST_NOISE)
        values, precision = equalise(self._system(row), cells, None, pilots=False)
        reach = delay_reach(self._clock, DRIFT_M_S * cells.frame.block_period_s)
        phases, slopes = locate(cells, values, precision, reach)
        values = values * ramps(np.zeros(1), -slopes, values.shape[1])
        phase = resolve(cells, values, precision, phases[0], 0.0)
        for paths in self._paths:
            paths.turn(phase, slopes[0])
        evidence = cells.weigh(values * np.exp(-2j * np.pi * phase), precision)
        evidence = self._iterate(row, cells, evidence)
        if self._noise.mean() > _LOST + noise.mean():  # a struck block: coast through it
            self._paths, self._noise = predicted, noise
        return evidence

    def _iterate(self, row: int, cells: Cells, evidence: Evidence) -> Evidence:
        before = np.inf
        for turn in range(_MAX_TURNS):
            errors = self._fit(row, evidence.mean[0], 2)
            strengths = np.array([power(paths.responses(2)).mean(axis=0) for paths in self._paths])
            errors[:, self._band] += strengths * evidence.variance
            self._noise = smooth(errors, _NOISE_REACH) + np.float32(_MIN_NOISE)
            evidence = cells.weigh(*equalise(self._system(row), cells, evidence))
            level = self._noise.mean()
            if level > _PROGRESS * before or (turn and evidence.errors[0] < _CLEAN):
                break
            before = level
        return evidence

    def _fit(self, row: int, mean: Signal, new: int) -> Level:
        """Fit the paths to cells of this ``mean``, adding up to ``new``; the residual's power."""
        geometry, errors = self._geometry, []
        envelope = geometry.envelope(mean)
        for paths, heard in zip(self._paths, self._heard[:, row], strict=True):
            residual = heard - geometry.spectrum(paths.matrix() @ envelope)
            for turn in range(new + 1):
                weights = 1 / (smooth(power(residual), _NOISE_REACH) + np.float32(_MIN_NOISE))
                if turn and not paths.grow(residual, mean, weights):
                    break
                residual = paths.fit(heard, envelope, weights)
                if turn:
                    residual = paths.fit(heard, envelope, weights)
            paths.prune()
            errors.append(power(residual))
        return np.array(errors)

    def _system(self, row: int) -> System:
        geometry, weights = self._geometry, 1 / self._noise
        matrices = [paths.matrix() for paths in self._paths]
        adjoints = [matrix.T.conj() for matrix in matrices]

        def match(spectra: Signal) -> Signal:
            samples = geometry.samples(spectra * weights)
            return geometry.cells(sum(a @ s for a, s in zip(adjoints, samples, strict=True)))[None]

        def gram(cells: Signal) -> Signal:
            envelope = geometry.envelope(cells[0])
            return match(geometry.spectrum(np.array([matrix @ envelope for matrix in matrices])))

        strengths = np.array([power(paths.responses(_INSTANTS)) for paths in self._paths])
        snrs = (strengths * weights[:, None, self._band]).sum(axis=0)
        return System(match(self._heard[:, row]), gram, snrs[:, None], 1)


def _surest_run(evidence: Evidence, row: NDArray[np.intp]) -> Signal:
    """[K] the decisions in the run of cells that lie nearest to them, and zeros elsewhere."""
    mean = evidence.mean[row]
    misses = smooth(
        np.minimum(power(evidence.values[row] - mean) + evidence.variance[row], 1), _SEED_RUN // 2
    )
    return mean * (np.abs(np.arange(mean.size) - misses.argmin()) <= _SEED_RUN // 2)
