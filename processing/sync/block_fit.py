"""How well received blocks fit a frame, judged by its nulls, its pilots and its constellation.

No measure needs the channel, or a block's common phase. Nulls should be empty. A block's pilots
should give an impulse response with few strong paths. The product of two neighbouring cells,
raised to the constellation's order of symmetry, should have the same phase all along the band.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..compiled import compiled
from ..waveform.frame import Frame
from ..waveform.grid import NULL, PILOT
from ..waveform.scheme import FREQUENCY_DIFFERENTIAL, TIME_DIFFERENTIAL
from .blocks import Blocks, spectra
from .impulse_response import clip_outliers

# By how many cells' worth of misfit one fit must beat another to be believed.
_EVIDENCE = 12
# Nulls further than this from any other carrier show little but noise and interference.
_NEAR_NULLS = 2
_MIN_PILOTS = 4
_MIN_PILOTS_FOR_NOISE = 32
# A pilot is known, and counts for more than a cell of which only the constellation is.
_PILOT_WEIGHT = 2
_TINY = 1e-30
Rows = slice | NDArray[Any]
ALL = slice(None)


@compiled
def _products(
    first: NDArray[np.complex64], second: NDArray[np.complex64], mask: NDArray[np.bool_], order: int
) -> NDArray[np.complex128]:
    """[2, rows] Σ|p|·(p/|p|)^order and Σ|p| for p = second·conj(first), over the pairs' energy."""
    out = np.zeros((2, len(first)), np.complex128)
    for row in range(len(first)):
        a, b, use = first[row], second[row], mask[row % len(mask)]
        real = imag = magnitudes = energy = np.float32(0)
        for k in range(use.size):
            x = a[k].real * b[k].real + a[k].imag * b[k].imag
            y = a[k].real * b[k].imag - a[k].imag * b[k].real
            magnitude = np.sqrt(x * x + y * y) + np.float32(1e-18)
            x, y = x / magnitude, y / magnitude
            for power in (2, 4, 8, 16):
                if order >= power:
                    x, y = x * x - y * y, np.float32(2) * x * y
            weight = np.float32(use[k])
            real += weight * magnitude * x
            imag += weight * magnitude * y
            magnitudes += weight * magnitude
            energy += weight * (a[k].real ** 2 + a[k].imag ** 2 + b[k].real ** 2 + b[k].imag ** 2)
        out[0, row] = complex(real, imag) / (energy / 2 + 1e-12)
        out[1, row] = magnitudes / (energy / 2 + 1e-12)
    return out


def limited(values: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """A copy in which neither impulses nor tones can dominate a sum."""
    flat = values.flatten()
    clip_outliers(flat, 0, flat.size)
    return flat.reshape(values.shape)


def _symmetry(points: NDArray[np.complex128]) -> tuple[int, float]:
    """The least power that gives the points a common phase, and the coherence of their products."""
    units = points / (np.abs(points) + _TINY)
    for order in (2, 4, 8, 16):
        if (mean := abs(np.mean(np.abs(points) * units**order))) > 0.15:
            return order, float(mean**2)
    return 2, 0.0


def _kurtosis(responses: NDArray[Any]) -> NDArray[np.float64]:
    power = np.square(np.abs(responses), dtype=np.float64)
    return np.einsum("...k,...k", power, power) / (power.sum(axis=-1) ** 2 + _TINY)


class BlockFit:
    """Misfits from 0 (perfect) to about 1, for the blocks of one frame.

    Cells are [..., blocks, carriers] over the occupied ``carriers`` and the nulls beside them.
    ``rows`` says which of the frame's blocks they are.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        low, high = frame.occupied.start - _NEAR_NULLS, frame.occupied.stop + _NEAR_NULLS
        self.carriers = slice(max(low, 0), min(high, frame.carriers))
        roles, values = frame.cells.roles[:, self.carriers], frame.cells.values[:, self.carriers]
        self._active, self._pilots = roles != NULL, roles == PILOT
        self._data = self._active & ~self._pilots
        self._nulls = ndimage.maximum_filter1d(self._active, 2 * _NEAR_NULLS + 1) & ~self._active
        self.order, self._coherence = _symmetry(frame.alphabet.points)
        self._constant_modulus = frame.alphabet.constant_modulus

        known = np.where(self._pilots, values, 1)
        if frame.scheme == TIME_DIFFERENTIAL:
            # Data cells are points of the constellation times the last pilot on their carrier.
            last = np.maximum.accumulate(self._pilots * np.arange(frame.blocks)[:, None])
            known = np.take_along_axis(known, last, 0)
        self._inverse = (1 / known).astype(np.complex64)

        counts = self._pilots.sum(axis=1)
        self._pilot_weights = _PILOT_WEIGHT * counts * (counts >= _MIN_PILOTS)
        used = np.flatnonzero(self._pilots[counts >= _MIN_PILOTS].any(axis=0))
        stride = int(np.gcd.reduce(np.diff(used))) or 1
        self._comb = slice(used[0], used[-1] + 1, stride) if used.size else slice(0, 1)
        self._size = fft.next_fast_len(2 * self._pilots[0, self._comb].size)
        self._one_path = _kurtosis(fft.fft(self._pilots[:, self._comb], self._size)) + _TINY
        self._neighbours = self._data[:, 1:] & self._data[:, :-1]
        self._data_weights = self._coherence * self._neighbours.sum(axis=1)
        self._weights = self._pilot_weights + self._data_weights + self._nulls.sum(axis=1)
        self.cell_count = int(frame.active_mask.sum())

    def cells(self, blocks: Blocks) -> NDArray[np.complex64]:
        """[blocks, carriers] one FFT's outputs, with impulses and tones clipped."""
        blocks = dataclasses.replace(blocks, samples=limited(blocks.samples))
        cells = limited(spectra(blocks)[:, self.carriers])
        return cells * np.float32(np.sqrt(cells.shape[1]))

    def misfit(self, blocks: Blocks, between: bool = True) -> float:
        """Of a whole frame. The steps ``between`` blocks are precise, unless their timing jumps."""
        cells = self.cells(blocks)
        if self._frame.scheme == FREQUENCY_DIFFERENTIAL:
            errors, energies = self._ratio_errors(cells, ALL)
            return float(errors.sum() / energies.sum())
        misfits, weights = self.within(cells), self._weights
        if between and len(cells) > 1:
            steps, counts = self.steps(cells[:-1], cells[1:], slice(-1), slice(1, None))
            misfits, weights = np.append(misfits, 1 - np.abs(steps)), np.append(weights, counts)
        return float(misfits @ weights / (weights.sum() + _TINY))

    def is_better(self, misfit: float, than: float, share: float = 1.0) -> bool:
        """Whether a misfit, taken over a ``share`` of the blocks, is lower beyond chance."""
        return (than - misfit) * share * self.cell_count >= _EVIDENCE * max(misfit, _TINY)

    def within(self, cells: NDArray[np.complex64], rows: Rows = ALL) -> NDArray[np.float64]:
        """[..., blocks] each block's own misfit, which its timing within the guard leaves alone."""
        total = np.zeros(cells.shape[:-1])
        if (nulls := self._nulls[rows]).any():
            power, active = np.abs(cells) ** 2, self._active[rows]
            level = (power * active).sum(axis=-1) / np.maximum(active.sum(axis=-1), 1)
            leaked = (power * nulls).sum(axis=-1) / (level + _TINY)
            total += np.maximum(nulls.sum(axis=-1) - leaked, 0) * (level > 0)
        cells = cells * self._inverse[rows]
        if (weights := self._pilot_weights[rows]).any():
            responses = fft.fft(cells[..., self._comb] * self._pilots[rows, self._comb], self._size)
            total += weights * np.sqrt(_kurtosis(responses) / self._one_path[rows])
        if (weights := self._data_weights[rows]).any():
            flat = cells.reshape(-1, cells.shape[-1])
            sums = _products(flat[:, :-1], flat[:, 1:], self._neighbours[rows], self.order)
            turned, level = np.abs(sums).reshape(2, *total.shape)
            # Where all points have one magnitude, so have neighbouring cells.
            fit = (turned + level) / 2 if self._constant_modulus else turned / self._coherence
            total += weights * fit
        return 1 - total / (self._weights[rows] + _TINY)

    def mean_within(self, cells: NDArray[np.complex64], rows: Rows = ALL) -> NDArray[np.float64]:
        """[...] `within`, with each block weighted by how much it shows."""
        return self.within(cells, rows) @ self._weights[rows] / (self._weights[rows].sum() + _TINY)

    def steps(
        self, first: NDArray[np.complex64], second: NDArray[np.complex64], before: Rows, after: Rows
    ) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
        """[2, pairs] the coherence of the pilots, and of the data, between blocks; and its weight.

        Its angle is the pilots' common turn, and ``order`` times that of the data.
        """
        first, second = first * self._inverse[before], second * self._inverse[after]
        pilots, data = self._shared(before, after)
        of_data = _products(first, second, data, self.order)[0] / (self._coherence or np.inf)
        weights = _PILOT_WEIGHT * pilots.sum(axis=1), self._coherence * data.sum(axis=1)
        return np.array([_products(first, second, pilots, 1)[0], of_data]), np.array(weights)

    def _shared(self, before: Rows, after: Rows) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """The carriers that hold a pilot in both blocks, and those that differ by a symbol."""
        pilots = self._pilots[before] & self._pilots[after]
        earlier = self._active if self._frame.scheme == TIME_DIFFERENTIAL else self._data
        return pilots, earlier[before] & self._data[after]

    def _ratio_errors(
        self, cells: NDArray[np.complex64], rows: Rows
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """[blocks] Σ|x_k - b·x_(k-1)|² and Σ|x_k|² + |x_(k-1)|², b being a pilot or a decision."""
        frame, columns = self._frame, slice(self.carriers.start, self.carriers.stop - 1)
        products, power = cells[:, 1:] * cells[:, :-1].conj(), np.abs(cells) ** 2
        symbols = frame.alphabet.points[frame.alphabet.nearest(products)]
        np.copyto(
            symbols, frame.symbol_values[rows, columns], where=frame.pilot_mask[rows, columns]
        )
        active = frame.active_mask[rows, columns]
        energies = ((power[:, 1:] + power[:, :-1]) * active).sum(axis=1, dtype=float) / 2 + _TINY
        fits = (products * symbols.conj()).real / (np.abs(symbols) + _TINY)
        return energies - (fits * active).sum(axis=1), energies

    def noise_power(self, blocks: Blocks) -> float:
        """A bound on the noise in one cell: the floor of the pilots' response, or the nulls' power.

        It includes interference between carriers, so it is taken from the quieter blocks.
        """
        cells, pilots = spectra(blocks)[:, self.carriers], self._pilots[:, self._comb]
        rows = np.flatnonzero(pilots.sum(axis=1) >= _MIN_PILOTS_FOR_NOISE)
        if rows.size:
            window = np.hanning(pilots.shape[1] + 2)[1:-1]
            gains = self._inverse[rows, self._comb] * pilots[rows] * window
            power = np.abs(fft.fft(cells[rows, self._comb] * gains)) ** 2
            floors = np.median(power, axis=1) / np.log(2) / (np.abs(gains) ** 2).sum(axis=1)
            return float(np.quantile(floors, 0.25))
        return float(np.mean(np.abs(cells[self._nulls]) ** 2)) if self._nulls.any() else np.nan
