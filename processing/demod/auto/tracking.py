"""Follow the time scale through a frame, with no decisions.

Neighbouring carriers have nearly the same size until interference between carriers disturbs them.
So the scale is sought that makes Σ(|x_k| - |x_(k-1)|)² least: on a grid, then by Gauss-Newton.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...sync.reception import Reception
from ...waveform.frame import Frame
from ...waveform.symbols import constellation
from ..filterbank import filter_bank
from .clock import Clock
from .numerics import TINY, Level, Signal, fold, phasors, power

# Accelerations, as scale per second: 1 m/s² is typical, and the search reaches 3 m/s².
_TYPICAL = 1 / 1500
_REACH = 3 / 1500
_STEPS = 6  # of the grid to a carrier spacing
_FINE = 2 * _STEPS  # points of the spectrum, likewise
MIN_CARRIERS = 12  # fewer tell too little of a block's scale, or of its channel
_MAX_GROUPS = 400
_MAX_GRID = 300  # scales on either side of the front end's
_MAX_PAIRS = 512
_MAX_HYDROPHONES = 4
# Twice the gain in log-likelihood below which motion is not believed.
_SIGNIFICANT = 30.0


def track(reception: Reception) -> Clock:
    """The clock on which the blocks are sharpest; the front end's, if none is clearly better."""
    plain = Clock(reception)
    if reception.frame.carriers < MIN_CARRIERS:
        return plain
    tracker = _Tracker(reception)
    scales = np.zeros(tracker.knots_s.size)
    still_cost, rows, targets = tracker.linearise(plain, scales)
    best = still_cost - _SIGNIFICANT, plain
    found = None if tracker.locked(still_cost) else tracker.search(plain)
    if found is not None:
        start = tracker.smoothed(*found)
        clock = Clock(reception, tracker.knots_s, start)
        cost, *equations = tracker.linearise(clock, start)
        if cost < still_cost:
            scales, (rows, targets) = start, equations
            best = min(best, (cost, clock), key=lambda pair: pair[0])
    for _ in range(5):
        better = tracker.smoothed(rows, targets)
        gain = float(np.sum((rows @ (better - scales)) ** 2))
        if gain < _SIGNIFICANT / 3:
            break
        scales = better
        clock = Clock(reception, tracker.knots_s, scales)
        cost, rows, targets = tracker.linearise(clock, scales)
        best = min(best, (cost, clock), key=lambda pair: pair[0])
    return best[1]


class _Tracker:
    """Blocks are taken in groups of about 0.1 s, with a knot between each group and the next."""

    def __init__(self, reception: Reception) -> None:
        self._frame = frame = reception.frame
        ranked = sorted(reception.hydrophones, key=lambda one: -np.nan_to_num(one.snr))
        self._hydrophones = ranked[:_MAX_HYDROPHONES]
        pitch_s = frame.block_s + frame.guard_s
        size = max(round(0.1 / pitch_s), math.ceil(frame.blocks / _MAX_GROUPS))
        self._edges = np.linspace(0, frame.blocks, max(frame.blocks // size, 1) + 1).astype(int)
        edges_s = frame.block_starts_s[0] - frame.guard_s / 2 + self._edges * pitch_s
        before_s = min(frame.preamble_s / 2, edges_s[0] - frame.preamble_s / 4)
        self.knots_s = np.r_[before_s, edges_s, max(frame.duration_s, edges_s[-1]) + pitch_s]
        self._lengths_s = np.diff(edges_s)
        # Where echoes are long for a block, a carrier is more like itself in the next block.
        self._across_blocks = False
        if min(size, frame.blocks) > 1:
            sizes = np.abs(filter_bank(ranked[0].blocks)[:, 0, : frame.carriers])
            along, across = (np.mean(np.diff(sizes, axis=axis) ** 2) for axis in (1, 0))
            self._across_blocks = bool(across < 0.7 * along)
        self._pairs = (np.diff(self._edges) - self._across_blocks) * (frame.carriers - 1)
        # From the knots' scales to each group's mean scale, and to its acceleration.
        knots = np.eye(self.knots_s.size)
        self._mean = (knots[1:-2] + knots[2:-1]) / 2
        self._slope = (knots[2:-1] - knots[1:-2]) / self._lengths_s[:, None]
        # The prior: an error of the front end's, a steady acceleration, swell, and a little chop.
        times_s = self.knots_s - frame.duration_s / 2
        apart_s = times_s[:, None] - times_s
        self._prior = (
            2e-4**2
            + _TYPICAL**2 * np.outer(times_s, times_s)
            + 3e-4**2 * np.exp(-0.5 * (apart_s / 0.8) ** 2)
            + 1e-5**2 * np.exp(-np.abs(apart_s) / 0.2)
        )
        self._shifts = frame.low_hz / frame.spacing_hz + np.arange(frame.carriers)

    def _steps(self, values: Level) -> Level:
        """Differences between neighbours, of ``values`` [blocks, ..., K]."""
        if not self._across_blocks:
            return np.diff(values)
        steps = np.diff(values, axis=0, append=values[-1:])
        steps[self._edges[1:] - 1] = 0
        return steps

    def smoothed(
        self, rows: NDArray[np.float64], targets: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """The knots' likeliest scales, given rows·scales = targets + unit noise."""
        spread = self._prior @ rows.T
        return spread @ np.linalg.solve(rows @ spread + np.eye(len(rows)), targets)

    def locked(self, cost: float) -> bool:
        """Whether the blocks are so sharp that they cannot be a whole carrier off."""
        roughness = math.exp(cost / self._pairs.sum() / len(self._hydrophones))
        # A wrong lock fits at one frequency only, and leaves this interference across the band.
        return roughness < 0.1 * (self._frame.bandwidth_hz / self._frame.center_hz) ** 2

    def linearise(
        self, clock: Clock, scales: NDArray[np.float64]
    ) -> tuple[float, NDArray[np.float64], NDArray[np.float64]]:
        """-2·log-likelihood on ``clock``, and its Gauss-Newton equations for the knots."""
        frame, cost = self._frame, 0.0
        normal = np.zeros((self._pairs.size, 3, 3))
        for one in self._hydrophones:
            windows = clock.windows(one)
            times = np.linspace(-0.5, 0.5, windows.shape[1], dtype=np.float32)
            times *= windows.shape[1] / clock.period
            shapes = np.stack([np.ones_like(times), times, times**2 / 2])
            x = fft.fft(fold(windows[:, None] * shapes, clock.period))[..., : frame.carriers]
            sizes = np.abs(x[:, 0]) + np.float32(1e-10)
            # The change of each size with the scale, and with the scale's change over a block.
            terms = (x * x[:, :1].conj()).imag * (2 * np.pi * self._shifts).astype(np.float32)
            terms /= sizes[:, None]
            terms[:, 0] = sizes
            steps = self._steps(terms).astype(np.float64)
            sums = np.add.reduceat(steps @ steps.swapaxes(1, 2), self._edges[:-1])
            energy = np.add.reduceat(np.square(sizes).sum(axis=1), self._edges[:-1])
            rough = sums[:, 0, 0] + 1e-5 * energy
            cost += float(self._pairs @ np.log(rough / energy))
            normal += sums * (self._pairs / rough)[:, None, None]
        # Differences of neighbours share their noise, so they count for two thirds.
        normal *= 2 / 3
        weights = np.sqrt(normal[:, [1, 2], [1, 2]].T.ravel()) + 1e-9
        rows = np.vstack([self._mean, self._slope * frame.block_s]) * weights[:, None]
        return cost, rows, rows @ scales - normal[:, 0, 1:].T.ravel() / weights

    def search(self, clock: Clock) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
        """Equations for the knots from a grid of scales; None if the front end's is near enough."""
        frame = self._frame
        # A whole number of steps to a carrier, so that every wrong lock is sampled alike.
        step = 1 / (_STEPS * self._shifts.mean())
        side = min(round((_REACH * frame.duration_s / 2 + 2e-4) / step), _MAX_GRID)
        if side < 2:
            return None
        grid = step * np.arange(-side, side + 1)
        windows = [clock.windows(one) for one in self._hydrophones]
        acceleration = self._acceleration(windows, clock, grid)
        costs = np.sum([self._costs(each, clock, grid, acceleration) for each in windows], axis=0)
        # Interference that no scale removes makes the costs erratic, and the search more wary.
        least = self._roughness(windows[0][:4], clock, grid, acceleration)[0].min(axis=1).mean()
        wary = 1 + float(least / 0.1) ** 2
        costs /= wary
        # Weakly, the scale stays near the front end's; that decides only what nothing else does.
        costs += (grid / (grid[-1] / 3)) ** 2 + 3 * (np.abs(grid) > step * _STEPS / 2)
        length_s = float(self._lengths_s.mean())
        typical = _TYPICAL * length_s / 2
        path = _likeliest_path(costs, grid, acceleration * length_s, typical)
        if path.size > 2:
            # Once more about the usual change, which undoes a lone jump to the next carrier.
            usual = float(np.median(np.diff(grid[path])))
            path = _likeliest_path(costs, grid, usual, typical / wary)
        if np.abs(path - side).max() <= 1 and not acceleration:
            return None
        chirp_step = self._chirp_step()
        rows = np.vstack([self._mean * 3 / step, self._slope / chirp_step])
        slopes = np.full(path.size, acceleration / chirp_step)
        return rows, np.r_[grid[path] * 3 / step, slopes]

    def _chirp_step(self) -> float:
        """The acceleration that bends the phase by 1.5 rad within a block."""
        return 6 / (np.pi * self._frame.center_hz * self._frame.block_s**2)

    def _acceleration(
        self, windows: list[Signal], clock: Clock, grid: NDArray[np.float64]
    ) -> float:
        """Long blocks are blurred at every scale until their acceleration is roughly removed."""
        side = min(int(_REACH / self._chirp_step() + 0.4), 24)
        trials = (self._chirp_step() * np.arange(-side, side + 1)).tolist()
        if not side:
            return 0.0
        middle = len(windows[0]) // 2
        some = windows[0][max(middle - 1, 0) : middle + 1]
        fits = [self._roughness(some, clock, grid, a)[0].min(axis=1).sum() for a in trials]
        costs = _MAX_PAIRS * np.log(np.array(fits) + 1e-9) + 20 * (np.array(trials) != 0)
        return float(trials[int(costs.argmin())])

    def _roughness(
        self, windows: Signal, clock: Clock, grid: NDArray[np.float64], acceleration: float
    ) -> tuple[NDArray[np.float64], Signal]:
        """[blocks, grid] Σ(|x_k| - |x_(k-1)|)² over Σ|x|², and the finely sampled spectra."""
        if acceleration:
            times_s = (np.arange(windows.shape[1]) - windows.shape[1] / 2) / clock.rate_hz
            windows = windows * phasors(-self._frame.center_hz * acceleration / 2 * times_s**2)
        spectra = fft.fft(fold(windows, _FINE * clock.period), overwrite_x=True)
        count = self._frame.carriers - 1
        lower = np.arange(min(count, _MAX_PAIRS))
        # Three unbroken runs, so that a lock one carrier off meets nearly the same noise.
        lower += (count - lower.size) * (3 * lower // lower.size) // 2
        bins = self._bins(np.stack([lower, lower + 1]), grid, spectra.shape[1])
        # The places just outside the band are empty, unless the lock is a carrier or more off.
        outside = self._bins(np.array([-1, -2, count + 1, count + 2]), grid, spectra.shape[1])
        out = np.empty((len(windows), grid.size))
        batch = max(1, (1 << 18) // bins.size)
        for first in range(0, len(out), batch):
            fine = np.abs(spectra[first : first + batch])
            sizes = fine.take(bins, axis=1)
            rough = np.square(sizes[:, :, 0] - sizes[:, :, 1]).sum(axis=2)
            rough += np.square(fine.take(outside, axis=1)).sum(axis=2)
            out[first : first + batch] = rough / (np.square(sizes).sum(axis=(2, 3)) + TINY)
        return out, spectra

    def _bins(
        self, carriers: NDArray[np.int64], grid: NDArray[np.float64], size: int
    ) -> NDArray[np.int64]:
        moved = carriers + np.multiply.outer(grid, self._shifts[0] + carriers)
        return np.rint(_FINE * moved).astype(int) % size

    def _costs(
        self, windows: Signal, clock: Clock, grid: NDArray[np.float64], acceleration: float
    ) -> NDArray[np.float64]:
        """[groups, grid] -2·log-likelihood. Only the pilots tell a carrier from its neighbour."""
        frame = self._frame
        costs = np.empty((self._pairs.size, grid.size))
        pairs = min(frame.carriers - 1, _MAX_PAIRS)
        batch = max(1, (1 << 20) // (_FINE * clock.period * int(np.diff(self._edges).max())))
        for group in range(0, len(costs), batch):
            edges = self._edges[group : group + batch + 1]
            rough, spectra = self._roughness(
                windows[edges[0] : edges[-1]], clock, grid, acceleration
            )
            sums = np.add.reduceat(rough, edges[:-1] - edges[0])
            part = np.log(sums + 1e-9) * (pairs * np.diff(edges))[:, None]
            for row, block in enumerate(edges[:-1]):
                columns = np.flatnonzero(frame.pilot_mask[block])[:_MAX_PAIRS]
                if columns.size:
                    bins = self._bins(np.stack([columns, columns + 1]), grid, spectra.shape[1])
                    part[row] += _pilot_cost(spectra[block - edges[0]][bins], frame, block, columns)
            costs[group : group + batch] = part
        return costs


def _pilot_cost(
    x: Signal, frame: Frame, block: int, columns: NDArray[np.int64]
) -> NDArray[np.float64]:
    sent = constellation(frame.psk_order)[frame.sent[block, columns]]
    agreement = np.abs((x[:, 1] * x[:, 0].conj()) @ sent.conj())
    return 2 * columns.size * np.log(1.01 - 2 * agreement / (power(x).sum(axis=(1, 2)) + TINY))


def _likeliest_path(
    costs: NDArray[np.float64], grid: NDArray[np.float64], change: float, spread: float
) -> NDArray[np.int64]:
    """Viterbi's algorithm over the grid, for steps of scale that lie about ``change``."""
    jumps = ((grid[:, None] - grid - change) / math.hypot(spread, (grid[1] - grid[0]) / 2)) ** 2
    total, parents = costs[0], []
    for cost in costs[1:]:
        options = total + jumps
        parents.append(options.argmin(axis=1))
        total = cost + options.min(axis=1)
    path = [int(total.argmin())]
    for parent in reversed(parents):
        path.append(int(parent[path[-1]]))
    return np.array(path[::-1])
