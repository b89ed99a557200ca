"""From one block to the next: the common phase, the slope of phase across carriers, and the gain.

Motion, a drifting clock and an oscillator that runs on all rotate a whole block against the one
before. The rotation is found from the pilots and the decisions. Decisions alone leave it ambiguous
by the constellation's symmetry, which the Doppler shift measured within each block then settles.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...blocks import comb_of
from ...compiled import compiled
from ...dsp.arrays import Level, Signal
from ...dsp.peaks import ramp_matches
from ...dsp.thresholds import significant
from ...waveform.constellation import Constellation
from ...waveform.geometry import LOADED
from ...waveform.grid import DATA, PILOT
from ..cells import CellPrior, KnownSymbols, decided

# With this many pilots in a block, they find its rotation more surely than a blind search.
_ENOUGH_PILOTS = 16
# A search tries this many slopes to one cycle across the band, and a blind one so many cycles.
_OVERSAMPLING, _BLIND_CYCLES = 8, 3
# Decisions and rotation are refined alternately at most this often.
_REFINEMENTS = 8
# The log-likelihood by which a searched rotation must beat a rotation that was expected.
_SURPRISE = 4.0
# More is asked for each e-fold of an unexpected slope: of many, one fits few carriers by chance.
_JUMP_SURPRISE = 10.0
# The precision beyond which cells count alike: the channel's change limits them, not the noise.
MAX_TRUST = 30.0
_MIN_GAIN = 0.1  # of a block against the last, so that a lost block does not take the channel along


@compiled
def _refine(
    x: NDArray[np.complex128],
    expected: NDArray[np.complex128],
    noise: NDArray[np.float64],
    symbols: KnownSymbols,
    rotation: NDArray[np.float64],
    fit_gain: bool,
) -> tuple[float, NDArray[np.float64]]:
    """Improve ``rotation`` [H, 3] in place; return its negative log-likelihood and variances."""
    hydrophones, carriers = x.shape
    variances, rotated = np.full((hydrophones, 3), np.inf), np.empty(hydrophones, np.complex128)
    cost = 0.0
    for _ in range(_REFINEMENTS):
        factors = np.exp(rotation[:, 2] + 1j * (rotation[:, 0] - rotation[:, 1] / 2))
        steps = np.exp(1j * rotation[:, 1] / carriers)
        sums, count = np.zeros((hydrophones, 7)), 0
        for k in range(carriers):
            product, power = 0j, 0.0
            for h in range(hydrophones):
                rotated[h] = expected[h, k] * factors[h]
                factors[h] *= steps[h]
                product += x[h, k] * np.conj(rotated[h]) * (1 / noise[h])
                power += (rotated[h].real ** 2 + rotated[h].imag ** 2) / noise[h]
            role = symbols.roles[0, k]
            if not (role == PILOT or (role == DATA and power > 0)):
                continue
            target = decided(symbols, 0, k, complex(product.real / power, product.imag / power))
            place, count = k / carriers - 0.5, count + 1
            for h in range(hydrophones):
                model = rotated[h] * target
                match, size = x[h, k] * np.conj(model), model.real**2 + model.imag**2
                sums[h, 0] += size
                sums[h, 1] += size * place
                sums[h, 2] += size * place**2
                sums[h, 3] += match.imag
                sums[h, 4] += match.imag * place
                sums[h, 5] += match.real
                sums[h, 6] += x[h, k].real ** 2 + x[h, k].imag ** 2
        cost, moved = 0.0, 0.0
        for h in range(hydrophones):
            size, first, second, along, across, match, energy = sums[h]
            if not size > 0:
                continue
            error = max(energy - 2 * match + size, 1e-9 * size) / count
            cost += count * np.log(error)
            middle = first / size
            spread = second - first * middle + 1e-6 * size
            slope = (across - along * middle) / spread
            phase = np.arctan2(along, match) - slope * middle
            gain = np.log(max(np.hypot(along, match) / size, _MIN_GAIN)) if fit_gain else 0.0
            rotation[h, 0] += phase
            rotation[h, 1] += slope
            rotation[h, 2] += gain
            variances[h, 0] = variances[h, 2] = error / (2 * size)
            variances[h, 1] = error / (2 * spread)
            moved += ((phase**2 + gain**2) * size + slope**2 * spread) / error
        if moved < hydrophones:  # less than the estimate's own error
            break
    return cost, variances


class RotationTracker:
    """Rotates what each hydrophone is expected to receive onto what it did receive.

    A rotation is [hydrophones, 3]: the phase in mid-band, the phase across the band, and the log
    of the gain. ``last`` is the rotation that the next block is expected to have.
    """

    def __init__(self, hydrophones: int, alphabet: Constellation, fit_gain: bool) -> None:
        self.last = np.zeros((hydrophones, 3))
        self._order, self._fit_gain = alphabet.symmetry, fit_gain
        self._largest = np.abs(alphabet.points).max()
        # For each point, the mean of the constellation that it belongs to.
        members = [member.points for member, _ in alphabet.parts()]
        moments = [self._raised(points).mean() for points in members]
        self._moments = np.repeat(moments, [points.size for points in members])

    def find(
        self,
        x: NDArray[np.complex128],
        expected: NDArray[np.complex128],
        noise: NDArray[np.float64],
        symbols: KnownSymbols,
    ) -> NDArray[np.float64]:
        """The rotation of a block ``x`` [H, K], if a symbol of 1 gave ``expected`` before."""
        matches = x * (expected * symbols.pilots).conj()
        count = np.count_nonzero(symbols.pilots)
        starts = [(np.zeros_like(self.last), 0.0)]
        if self.last.any():
            starts.append((self.last.copy(), 0.0))
        if count:
            starts.append((_search(matches, (count - 1) / 2), _SURPRISE))
        if count < _ENOUGH_PILOTS:
            rotation = self._blind(x, expected, noise, symbols)
            # Any pilots choose among the rotations that look alike.
            left = np.angle((rotate(matches, -rotation).sum(axis=1) / noise).sum())
            rotation[:, 0] += nearest_multiple(left, self._order) * (count > 0)
            starts.append((rotation, _SURPRISE))
        fits = []
        for rotation, penalty in starts:
            cost, variances = _refine(x, expected, noise, symbols, rotation, self._fit_gain)
            slopes = zip(rotation[:, 1].tolist(), self.last[:, 1].tolist(), strict=True)
            jump = sum(min(abs(slope), abs(slope - last)) for slope, last in slopes) / len(rotation)
            fits.append((cost + penalty + _JUMP_SURPRISE * math.log1p(jump), rotation, variances))
        _, rotation, variances = min(fits, key=lambda fit: fit[0])
        # Of the rotations that look alike, take the least.
        if not count:
            rotation[:, 0] -= nearest_multiple(rotation[noise.argmin(), 0], self._order)
        rotation[:, 0] -= nearest_multiple(rotation[:, 0], 1)
        return significant(rotation, variances)

    def _raised(self, soft: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """The Mth power's phase, weighted towards the outer points, whose angles are surest."""
        size = np.abs(soft) + 1e-30
        return (soft / size) ** self._order * np.minimum(size, self._largest) ** 4

    def _blind(
        self,
        x: NDArray[np.complex128],
        expected: NDArray[np.complex128],
        noise: NDArray[np.float64],
        symbols: KnownSymbols,
    ) -> NDArray[np.float64]:
        """The rotation that leaves the Mth power of the symbols without phase."""
        rotation, moment = self.last.copy(), self._moments[0]
        if symbols.geometry == LOADED:
            expected, moment = expected * symbols.gains, self._moments[symbols.spans[0, :, 0]]
        rotated = rotate(expected, rotation)
        power = (1 / noise) @ np.abs(rotated) ** 2 + 1e-30
        if self._fit_gain:
            sent = symbols.roles[0] == DATA
            heard = (1 / noise) @ np.abs(x[:, sent]) ** 2
            rotation[:, 2] += (
                gain := np.log((heard.sum() + 1e-30) / (power[sent].sum() + 1e-30)) / 2
            )
            power = power * np.exp(gain)
        raised = self._raised((1 / noise) @ (x * rotated.conj()) / power) * np.conj(moment)
        weighted = raised * power * (symbols.roles == DATA)
        return rotation + _search(weighted, _BLIND_CYCLES * self._order) / self._order


@compiled
def rotate(values: NDArray[np.complex128], rotation: NDArray[np.float64]) -> NDArray[np.complex128]:
    """``values`` [H, K] with ``rotation`` [H, 3] applied."""
    rotated = np.empty_like(values)
    for h in range(len(values)):
        factor = np.exp(rotation[h, 2] + 1j * (rotation[h, 0] - rotation[h, 1] / 2))
        step = np.exp(1j * rotation[h, 1] / values.shape[1])
        for k in range(values.shape[1]):
            rotated[h, k] = values[h, k] * factor
            factor *= step
    return rotated


def nearest_multiple(angle: NDArray[np.float64] | float, order: int) -> NDArray[np.float64]:
    """The multiple of 2π/``order`` that is nearest to ``angle``."""
    return np.rint(np.multiply(angle, order / (2 * np.pi))) * (2 * np.pi / order)


def _search(matches: NDArray[np.complex128], most_cycles: float) -> NDArray[np.float64]:
    """[H, 3] the rotation that best fits each row of ``matches`` [H, K], with no gain."""
    # The slopes of a comb repeat, and the least of those that look alike is taken.
    most_cycles = min(most_cycles, matches.shape[1] / 2 / (comb_of(matches != 0).step or 1))
    slopes, sums = ramp_matches(matches.astype(np.complex64), most_cycles, _OVERSAMPLING)
    best = np.abs(sums).argmax(axis=1)
    phases = np.angle(sums[np.arange(best.size), best])
    return np.column_stack([phases, 2 * np.pi * slopes[best], np.zeros(best.size)])


def follow(cells: CellPrior, values: Signal, precision: Level) -> tuple[Level, Level]:
    """[N] each block's phase and slope in cycles, as `fit_ramp` gives them.

    ``values`` [N, K] are the cells as one response equalises them for all the blocks.
    """
    symbols, first = cells.as_symbols(), int(cells.counts.argmax())
    weights = np.sqrt(np.minimum(precision, MAX_TRUST), dtype=float) + 0j
    heard, totals = cells.on_points(values) * weights, np.zeros((len(values), 3))
    for rows in (range(first, len(values)), range(first - 1, -1, -1)):
        tracker, total = RotationTracker(1, cells.alphabet, fit_gain=False), totals[[first]]
        for row in rows:
            one = slice(row, row + 1)
            step = tracker.find(
                heard[one], rotate(weights[one], total), np.ones(1), symbols.at(one)
            )
            totals[one] = total = total + step
            tracker.last = step * (row != first)
    phases, slopes, _ = totals.T / (2 * np.pi)
    # A rotation counts its slope from half a carrier above the middle of the band.
    return phases - slopes / (2 * values.shape[1]), slopes
