"""The channel across the carriers, from any pattern of pilots, by Wiener interpolation.

The interpolator is the one across frequency of Hoeher, Kaiser and Robertson (1997).
The channel is a sum of paths, H(k) = Σ g·exp(-j2πkν), with ν a delay as a share of the block.
Its delay profile p(ν), and so the correlation between carriers, is learnt from the frame's own
pilots by maximum likelihood. Each window of neighbouring pilots then has its own ratio of signal
to noise fitted, since both vary over the band, and gives the carriers around its middle.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from ...compiled import compiled_in_place
from ...dsp.thresholds import path_power
from ...reception import Hydrophone
from ...waveform.frame import Frame

# Pilots to a window. Each path lets about 1/48 of the noise through, and the cost is its cube.
_WINDOW = 48
# The profile is learnt in so many rounds from so many windows; more of either changes little.
_ROUNDS, _LEARNING_WINDOWS = 3, 48
# Fewer pilots than this say little of the profile, if another block has more.
_MIN_LEARNING_PILOTS = 16
# The ratios of signal to noise that are tried, 2.5 dB apart.
_RATIOS = np.logspace(-4, 7, 45)
# A channel estimated as weaker than this would blow up the symbols that are divided by it.
_MIN_FRESH_RATIO = 0.1
# The expected noise counts as this many observations, which matters only with very few pilots.
_NOISE_OBSERVATIONS = 4
# Log-likelihoods by which the pilots must prefer a changed channel, or a wholly new one.
_CHANGE_COST, _FRESH_COST = 2.0, 6.0
_FRESH_COSTS = np.where(_RATIOS < _MIN_FRESH_RATIO, np.inf, _FRESH_COST)
# The share of the prior's power that lies off the paths that the front end saw.
_UNSEEN = 0.03


class _Windows(NamedTuple):
    """Windows of one pattern: their pilots' ``carriers`` [S, W], and the ``spans`` they give."""

    pattern: tuple[bytes, bytes]
    carriers: NDArray[np.int64]
    spans: NDArray[np.int64]


class _Basis(NamedTuple):
    """A pattern's covariance by eigenvectors, and their inverse variances at each ratio."""

    lags: NDArray[np.int64]
    sizes: NDArray[np.float64]
    vectors: NDArray[np.complex128]
    precisions: NDArray[np.float64]
    log_determinants: NDArray[np.float64]


@lru_cache(maxsize=64)
def _windows(pilot_sizes: bytes) -> list[_Windows]:
    """Windows that overlap by half, for a block whose pilots have these float32 amplitudes."""
    sizes = np.frombuffer(pilot_sizes, np.float32)
    pilots = np.flatnonzero(sizes)
    count = min(pilots.size, _WINDOW)
    if not count:
        return []
    firsts = np.unique(
        np.append(np.arange(0, pilots.size - count, _WINDOW // 2), pilots.size - count)
    )
    carriers = pilots[firsts[:, None] + np.arange(count)]
    edges = np.array([0, *pilots[(firsts[1:] + firsts[:-1] + count) // 2], sizes.size])
    groups: dict[tuple[bytes, bytes], list[int]] = {}
    for index, row in enumerate(carriers):
        groups.setdefault(((row - row[0]).tobytes(), sizes[row].tobytes()), []).append(index)
    spans = np.column_stack([edges[:-1], edges[1:]])
    return [_Windows(pattern, carriers[rows], spans[rows]) for pattern, rows in groups.items()]


@compiled_in_place
def _add_interpolated(
    channel: NDArray[np.complex128],
    correlation: NDArray[np.complex128],
    carriers: NDArray[np.int64],
    spans: NDArray[np.int64],
    coefficients: NDArray[np.complex128],
    kept: NDArray[np.bool_],
) -> None:
    """``correlation`` holds two periods, so that the lags of any span lie side by side."""
    for window in range(len(spans)):
        part = channel[spans[window, 0] : spans[window, 1]]
        for k in range(0 if kept[window] else part.size):
            part[k] = 0
        for i in range(carriers.shape[1]):
            first = (spans[window, 0] - carriers[window, i]) % (correlation.size // 2)
            lagged, coefficient = correlation[first:], coefficients[window, i]
            for k in range(part.size):
                part[k] += lagged[k] * coefficient


class ChannelEstimator:
    """Estimates one hydrophone's channel in any block that has pilots.

    Parameters
    ----------
    outputs : complex array [N, K]
        The received cells, at about unit power. Only those at pilots are read.
    pilots : complex array [N, K]
        The known cells, and 0 elsewhere.
    noise : float
        The noise power that is expected in a cell.
    hydrophone, frame
        The front end's delay profile is the prior. It tells apart delays that a comb confuses.
    """

    def __init__(
        self,
        outputs: NDArray[np.complex128],
        pilots: NDArray[np.complex128],
        noise: float,
        hydrophone: Hydrophone,
        frame: Frame,
    ) -> None:
        sizes = np.abs(pilots)
        self._sizes = sizes.round(3).astype(np.float32)
        self._derotation = pilots.conj() * (1 / (sizes + 1e-300))
        reach = max(
            int(np.abs(group.spans[:, ::-1] - group.carriers[:, [0, -1]]).max())
            for pattern in {row.tobytes() for row in self._sizes}
            for group in _windows(pattern)
        )
        # Four delays to a window's resolution, so that a path between them is matched closely.
        prior = _prior(hydrophone, frame, fft.next_fast_len(4 * (reach + 1)))
        self._use(prior)
        snapshots = list(self._snapshots(outputs))
        for _ in range(_ROUNDS):
            self._use(self._profile * self._likelihood_step(snapshots, noise))

    def estimate(
        self,
        block: int,
        outputs: NDArray[np.complex128],
        expected: NDArray[np.complex128],
        noise: float,
    ) -> NDArray[np.complex128]:
        """[K] the ``expected`` channel [K], corrected as far as this block's pilots call for."""
        channel, sizes = expected.copy(), self._sizes[block]
        seen = outputs * self._derotation[block]
        for pattern, carriers, spans in _windows(sizes.tobytes()):
            basis, count = self._basis(pattern), len(carriers)
            both = np.concatenate([(seen - expected * sizes)[carriers], seen[carriers]])
            components = both @ basis.vectors.conj()
            costs, _ = _fit(basis, components, noise)
            costs[:, 1:] += _CHANGE_COST
            costs[:count] += 0 if expected.any() else np.inf
            costs[count:] += _FRESH_COSTS
            least = costs.min(axis=1)
            kept = least[:count] <= least[count:]
            rows = np.arange(count) + count * ~kept
            best = costs[rows].argmin(axis=1)
            weighted = components[rows] * (_RATIOS[best, None] * basis.precisions[best])
            coefficients = weighted @ basis.vectors.T * basis.sizes
            _add_interpolated(channel, self._correlation, carriers, spans, coefficients, kept)
        return channel

    def _use(self, profile: NDArray[np.float64]) -> None:
        self._profile = profile / profile.sum()
        correlation = fft.fft(self._profile)
        self._correlation = np.concatenate([correlation, correlation])

        @lru_cache(maxsize=256)
        def basis(pattern: tuple[bytes, bytes]) -> _Basis:
            places = np.frombuffer(pattern[0], np.intp)
            sizes = np.frombuffer(pattern[1], np.float32).astype(float)
            lags = (places[:, None] - places) % correlation.size
            symmetric = (places == places[-1] - places[::-1]).all() and (sizes == sizes[::-1]).all()
            values, vectors = _eigenvectors(
                correlation[lags] * sizes * sizes[:, None], bool(symmetric)
            )
            variances = 1 + _RATIOS[:, None] * np.maximum(values, 0)
            return _Basis(lags, sizes, vectors, 1 / variances, np.log(variances).sum(axis=1))

        self._basis = basis

    def _snapshots(
        self, outputs: NDArray[np.complex128]
    ) -> Iterator[tuple[tuple[bytes, bytes], NDArray[np.complex128]]]:
        """For each pattern, [S, W] what some windows throughout the frame received."""
        counts = np.count_nonzero(self._sizes, axis=1)
        blocks = np.flatnonzero(counts >= min(counts.max() / 2, _MIN_LEARNING_PILOTS))
        seen = [
            (group.pattern, row)
            for n in _spread(blocks, _LEARNING_WINDOWS)
            for group in _windows(self._sizes[n].tobytes())
            for row in (outputs[n] * self._derotation[n])[group.carriers]
        ]
        chosen = [seen[i] for i in _spread(np.arange(len(seen)), _LEARNING_WINDOWS)]
        for pattern in dict.fromkeys(pattern for pattern, _ in chosen):
            yield pattern, np.array([row for own, row in chosen if own == pattern])

    def _likelihood_step(
        self, snapshots: list[tuple[tuple[bytes, bytes], NDArray[np.complex128]]], noise: float
    ) -> NDArray[np.float64]:
        """For each delay with steering vector a: Σ|aᴴC⁻¹y|² over Σ aᴴC⁻¹a, which is 1 at best."""
        sums = np.zeros((2, self._profile.size), complex)
        # With few windows, noise would be learnt as paths unless it is overstated a little.
        caution = 2 / np.sqrt(sum(len(rows) for _, rows in snapshots))
        for pattern, rows in snapshots:
            basis = self._basis(pattern)
            components = rows @ basis.vectors.conj()
            costs, noises = _fit(basis, components, noise)
            best = costs.argmin(axis=1)
            inverse = 1 / (1 / basis.precisions[best] + caution)
            ratios, own_noise = _RATIOS[best, None], noises[np.arange(best.size), best, None]
            vectors = basis.vectors * basis.sizes[:, None]
            whitened = components * inverse * np.sqrt(ratios / own_noise) @ vectors.T
            expected = vectors * (ratios * inverse).sum(axis=0) @ vectors.conj().T
            np.add.at(sums[0], basis.lags.ravel(), (whitened.T @ whitened.conj()).ravel())
            np.add.at(sums[1], basis.lags.ravel(), expected.ravel())
        found, expected = fft.ifft(sums).real
        floor = 1e-9 * expected.max()  # rounding may leave either a little below zero
        return np.maximum(found, floor) / np.maximum(expected, floor)


def _eigenvectors(
    covariance: NDArray[np.complex128], symmetric: bool
) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """The eigenvalues and eigenvectors, of pilots that may lie ``symmetric`` about their middle.

    Their covariance is then real in the basis (I + jJ)/√2, where J reverses the order, and a real
    matrix takes a third of the time.
    """
    matrix = covariance.real - covariance.imag[:, ::-1] if symmetric else covariance
    values, vectors = linalg.eigh(matrix, check_finite=False, driver="evd")
    return values, (vectors + 1j * vectors[::-1]) / np.sqrt(2) if symmetric else vectors


def _spread(items: NDArray[np.int64], most: int) -> NDArray[np.int64]:
    return items[np.linspace(0, items.size - 1, min(items.size, most)).round().astype(int)]


def _fit(
    basis: _Basis, components: NDArray[np.complex128], noise: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """[S, ratios] each window's negative log-likelihood, and the noise power that gives it."""
    count = components.shape[1] + _NOISE_OBSERVATIONS
    energy = (components.real**2 + components.imag**2) @ basis.precisions.T
    noises = (energy + _NOISE_OBSERVATIONS * noise) / count
    return count * np.log(noises) + basis.log_determinants, noises


def _prior(hydrophone: Hydrophone, frame: Frame, size: int) -> NDArray[np.float64]:
    """[size] power at delays i/size of a block: the paths that were seen, and tails around them."""
    power = path_power(hydrophone.profile) + 1e-300
    delays = (hydrophone.delays_s - hydrophone.timing.reference_s) * frame.spacing_hz
    seen = np.bincount(np.rint(delays * size).astype(int) % size, power / power.sum(), size)
    # A path may have moved by a sample or two since the preamble.
    width = max(2 / (frame.occupied.stop - frame.occupied.start), 1 / size)
    offsets = fft.fftfreq(size) / width
    near, far = np.exp(-(offsets**2) / 2), 1 / (1 + offsets**2)
    blur = near / near.sum() + _UNSEEN * far / far.sum()
    return fft.irfft(fft.rfft(seen) * fft.rfft(blur), size)
