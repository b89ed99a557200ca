"""A time-varying impulse response, fitted to a known signal and to what was heard of it.

Each tap is a cosine series in time, so the unknowns form a map against Doppler and delay: the
spreading function. Water fills few of its cells. The fit is the linear estimate of least mean
square error, whose prior power in each cell is learnt from the data in turns, as in sparse Bayesian
learning. Cells that hold only noise get none, which keeps the noise out of the spreads.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from ..dsp.arrays import TINY, Level, Signal, power
from .significance import significant_power

# Between snapshots the taps are straight lines. At a third of their rate, that errs by -12 dB, and
# at a sixth by -28 dB; what it leaves shows in the residual, and then the rate is raised.
_SNAPSHOTS_PER_CYCLE = 3
_STEPS = 4  # of conjugate gradients, between two updates of the prior
_SETTLED = 0.95  # a round that changes the residual's power by less than this factor is the last
_MAX_FILLED = 0.8  # unknowns to each independent sample, beyond which noise is not told from signal
_PARTS = 32  # of the band and of the time, in which the residual's unevenness is measured
_PIECE, _MOST_PIECES = 256, 64  # samples that are transformed together for that, and how often
# A stretch of so many samples is weighed down where its residual is this far above the upper
# quartile: it holds a click, or a block that the description has wrong.
_STRETCH, _BURST = 64, 3.0
_FADING = 0.03  # the prior, over the noise, of a cell that has ceased to stand out of it
_EMPTY = 0.1  # of the signal's mean density
_FLOOR = 1e-7  # of the heard power: single precision leaves this much


@dataclass(frozen=True)
class Grid:
    """``taps`` delays from ``first`` samples on, each with ``terms`` cosines in time."""

    first: int
    taps: int
    terms: int

    @property
    def stop(self) -> int:
        return self.first + self.taps


class _Convolution:
    """From a spreading function [terms, taps] to ``count`` samples, and back: the adjoint.

    Output sample n is that of ``sent`` [origin + n], after the delays.
    """

    def __init__(self, sent: Signal, origin: int, count: int, grid: Grid) -> None:
        self._grid, self._count = grid, count
        wanted = max(math.ceil(grid.terms * _SNAPSHOTS_PER_CYCLE / 2), 2)
        self._hop = hop = -(-count // wanted)
        spans = -(-count // hop)
        self._size = fft.next_fast_len(hop + grid.taps - 1, real=True)
        start, length = origin - grid.stop + 1, (spans - 1) * hop + self._size
        stretch = np.zeros(length, np.complex64)
        held = sent[max(start, 0) : max(start + length, 0)]
        stretch[max(-start, 0) :][: held.size] = held
        self._spectra = fft.fft(sliding_window_view(stretch, self._size)[::hop])
        self._conjugates = self._spectra.conj()
        energies = np.r_[0, np.cumsum(power(stretch), dtype=float)]
        own = (energies[count : count + grid.taps] - energies[: grid.taps])[::-1]
        self.energy = np.maximum(own, own.max() / _PARTS).astype(np.float32)
        rise = np.arange(hop, dtype=np.float32) / hop
        self._ramps = np.stack([1 - rise, rise])[:, None].astype(np.complex64)
        # Straight lines between snapshots weaken a cosine by the square of a sinc.
        cycles = np.arange(grid.terms) * hop / (2 * count)
        basis = cosines(np.arange(spans + 1) * hop / count, grid.terms) / np.sinc(cycles) ** 2
        self._basis = basis.astype(np.float32)

    def forward(self, spreading: Signal) -> Signal:
        snapshots = (self._basis @ spreading.view(np.float32)).view(np.complex64)
        spectra, first = fft.fft(snapshots, self._size), self._grid.taps - 1
        products = np.empty((2, *self._spectra.shape), np.complex64)
        np.multiply(spectra[:-1], self._spectra, out=products[0])
        np.multiply(spectra[1:], self._spectra, out=products[1])
        ends = fft.ifft(products, overwrite_x=True)[..., first : first + self._hop] * self._ramps
        return (ends[0] + ends[1]).ravel()[: self._count]

    def adjoint(self, samples: Signal) -> Signal:
        spans, first = len(self._spectra), self._grid.taps - 1
        padded = np.zeros(spans * self._hop, np.complex64)
        padded[: self._count] = samples
        parts = np.zeros((2, spans, self._size), np.complex64)
        parts[..., first : first + self._hop] = padded.reshape(spans, -1) * self._ramps
        parts = fft.fft(parts, overwrite_x=True)
        parts *= self._conjugates
        spectra = np.concatenate([parts[0], parts[1, -1:]])
        spectra[1:-1] += parts[1, :-1]
        snapshots = np.ascontiguousarray(fft.ifft(spectra, overwrite_x=True)[:, : first + 1])
        return (self._basis.T @ snapshots.view(np.float32)).view(np.complex64)


def cosines(shares: NDArray[np.float64], terms: int) -> NDArray[np.float64]:
    """[times, terms] cosines of unit mean square, at ``shares`` of their span from 0 to 1."""
    return np.cos(np.pi * np.outer(shares, np.arange(terms))) * np.sqrt(
        np.minimum(np.arange(terms) + 1, 2)
    )


def _in_parts(levels: Level) -> NDArray[np.float64]:
    starts = np.unique(np.linspace(0, levels.size, _PARTS, endpoint=False).astype(int))
    return np.add.reduceat(levels, starts, dtype=float) / np.diff(starts, append=levels.size)


def _spectrum(samples: Signal) -> NDArray[np.float64]:
    """[parts] the power against frequency, with a mean of 1."""
    size = min(_PIECE, samples.size)
    pieces = samples[: samples.size // size * size].reshape(-1, size)
    levels = _in_parts(power(fft.fft(pieces[:: -(-len(pieces) // _MOST_PIECES)])).sum(axis=0))
    return levels / (levels.mean() + TINY)


def _evenness(levels: NDArray[np.float64]) -> float:
    """The share of independent values in noise of these ``levels``, which is 1 if they are even."""
    return float(levels.mean() ** 2 / (np.mean(levels**2) + np.finfo(float).tiny))


class SpreadingFit:
    """One hydrophone's fit, which each call of `refine` improves.

    ``heard`` [n] is simultaneous with ``sent`` from its sample ``origin`` on. Both have about unit
    power, and fill about the same share of their sample rate.

    Attributes
    ----------
    spreading : complex array [terms, taps]
        Term k varies as a cosine of k half cycles over ``heard``.
    residual : complex array [n]
    filled : float
        The unknowns that were fitted, for each independent sample. They take up as much of the
        noise, and the residual lacks that share.
    """

    def __init__(self, sent: Signal, origin: int, heard: Signal, grid: Grid) -> None:
        self._sent, self._origin, self.heard, self.grid = sent, origin, heard, grid
        self._through = _Convolution(sent, origin, heard.size, grid)
        self.spreading: Signal = np.zeros((grid.terms, grid.taps), np.complex64)
        self._gains = np.zeros(self.spreading.shape, np.float32)
        self.residual, self.filled = heard, 0.0
        self._matched: Signal | None = None
        self._settled = False
        self._weights: Level | float = 1.0
        own = sent[max(origin, 0) : origin + heard.size]
        self._band, self._on = _spectrum(own), _in_parts(power(own))
        self._samples = heard.size * float(np.mean(self._band > _EMPTY))  # that are independent

    @property
    def unexplained(self) -> float:
        """The power that the channel does not explain, with what the fit took up of it."""
        return (
            float(np.vdot(self.residual, self.residual).real) / self.heard.size / (1 - self.filled)
        )

    @property
    def typical(self) -> Signal:
        """``spreading`` with the power that its weak cells have in truth, which the fit shrinks."""
        return self.spreading * (self._gains > 0) / np.sqrt(self._gains + np.float32(TINY))

    def _noise(self) -> tuple[float, tuple[float, float]]:
        """The residual's density where the signal is, and `significant_power`'s ``independent``."""
        residual = self.residual * self._weights
        levels, band = _in_parts(power(residual)), _spectrum(residual) * self._band
        independent = _evenness(levels * self._on), _evenness(band)
        return float(band.mean() * levels.mean()) + _FLOOR, independent

    def _weigh(self) -> None:
        starts = np.arange(0, self.heard.size, _STRETCH)
        levels = np.add.reduceat(power(self.residual), starts) + np.float32(TINY)
        weights = np.minimum(np.quantile(levels, 3 / 4) * _BURST / levels, 1, dtype=np.float32)
        if self.filled and (weights.min() < 1 or np.ndim(self._weights)):
            self._weights, self._matched = np.repeat(weights, _STRETCH)[: self.heard.size], None

    def refine(self, most_rounds: int) -> None:
        """Learn the prior and fit by it, in turns, until the residual no longer falls."""
        energy = self._through.energy
        for _ in range(0 if self._settled else most_rounds):
            before, left = self.unexplained, 1 - self.filled
            self._weigh()
            density, independent = self._noise()
            if self._matched is None:
                self._matched = self._through.adjoint(self.residual * self._weights)
            # This undoes the prior's pull, and leaves each cell with noise of a known power.
            unbiased = self.spreading + self._matched / (energy * left)
            snrs = significant_power(power(unbiased) * (energy * (left**2 / density)), independent)
            self._gains[:] = snrs / (1 + snrs)
            snrs = np.maximum(snrs, np.float32(_FADING) * (self.spreading != 0))
            self.filled = min(float(np.sum(snrs / (1 + snrs))) / self._samples, _MAX_FILLED)
            self._descend(snrs / np.float32(left))
            if _SETTLED < self.unexplained / (before + _FLOOR) < 1 / _SETTLED:
                self._settled = True
                return

    def _descend(self, snrs: Level) -> None:
        """Conjugate gradients toward the estimate whose prior is ``snrs``, with the residual.

        Keeping the residual, rather than the normal equations', halves the convolutions.
        """
        through, kept = self._through, snrs > 0
        ridge = (through.energy / np.where(kept, snrs, 1)).astype(np.float32)
        inverse, direction, previous = kept / (through.energy + ridge), 0 * self.spreading, 1.0
        for _ in range(_STEPS):
            assert self._matched is not None
            gradient = self._matched - ridge * self.spreading
            scaled = gradient * inverse
            if not (size := float(np.vdot(gradient, scaled).real)) > 0:
                return
            direction, previous = scaled + size / previous * direction, size
            image = through.forward(direction)
            length = size / float(
                (np.vdot(image, image * self._weights) + np.vdot(direction, ridge * direction)).real
            )
            self.spreading = self.spreading + length * direction
            self.residual = self.residual - length * image
            self._matched = through.adjoint(self.residual * self._weights)

    def missed(self, grid: Grid) -> Level:
        """[terms, taps] what stands out of the residual on another ``grid``, as shares of it."""
        through = _Convolution(self._sent, self._origin, self.heard.size, grid)
        density, independent = self._noise()
        ratios = power(through.adjoint(self.residual * self._weights)) / (through.energy * density)
        return significant_power(ratios, independent) / self.heard.size

    def predict(self, other: SpreadingFit) -> Signal:
        """What this channel makes of the signal of an ``other`` fit, on the same grid."""
        return other._through.forward(self.spreading)

    def widen(self, first: int, stop: int, terms: int) -> None:
        """Go on with a grid that holds these delays and terms too."""
        old = self.grid
        first, stop, terms = min(first, old.first), max(stop, old.stop), max(terms, old.terms)
        self.grid = replace(old, first=first, taps=stop - first, terms=terms)
        edges = (0, terms - old.terms), (old.first - first, stop - old.stop)
        self.spreading, self._gains = np.pad(self.spreading, edges), np.pad(self._gains, edges)
        self._through = _Convolution(self._sent, self._origin, self.heard.size, self.grid)
        self._matched, self._settled = None, False
        if terms > old.terms:  # more snapshots draw the same cosines more smoothly
            self.residual = self.heard - self._through.forward(self.spreading)
