"""How well received blocks fit a frame, judged by its nulls, its pilots and its constellation.

No measure needs the channel, or a block's common phase. Nulls should be empty. A block's pilots
should give an impulse response with few strong paths. The product of two neighbouring cells,
raised to the constellation's order of symmetry, should have the same phase all along the band.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...blocks import NEAR_NULLS, Blocks, comb_of, near_nulls, spectra
from ...compiled import compiled_in_place
from ...dsp.arrays import TINY
from ...dsp.thresholds import limited
from ...waveform.frame import Frame
from ...waveform.grid import NULL, PILOT
from ...waveform.scheme import FREQUENCY_DIFFERENTIAL
from ..cells import phase_references

# By how many cells' worth of misfit one fit must beat another to be believed.
_CELLS_AHEAD = 12
_MIN_PILOTS = 4  # fewer make an impulse response of any values
# A pilot is known, and counts for more than a cell of which only the constellation is.
_PILOT_WEIGHT = 2
# Blocks that share this many pilots are compared by them, and not by their data.
_AMPLE_PILOTS = 64

Rows = slice | NDArray[Any]
ALL = slice(None)


@compiled_in_place
def _sum_products(
    parts: NDArray[np.float32],
    lag: int,
    mask: NDArray[np.bool_],
    order: int,
    scratch: NDArray[np.float32],
    out: NDArray[np.complex128],
) -> None:
    """`_products` for cells [rows·K] as real and imaginary ``parts``; ``scratch`` is [3, K]."""
    sizes, x, y = scratch[0], scratch[1], scratch[2]
    for row in range(out.shape[1]):
        a, use = parts[2 * row * sizes.size :], mask[row % len(mask)]
        b, energy = a[2 * lag :], np.float32(0)
        for k in range(use.size):
            ax, ay, bx, by = a[2 * k], a[2 * k + 1], b[2 * k], b[2 * k + 1]
            real, imag, weight = ax * bx + ay * by, ax * by - ay * bx, np.float32(use[k])
            magnitude = math.sqrt(real * real + imag * imag)
            gain = np.float32(1) / (magnitude + np.float32(1e-18))
            sizes[k], x[k], y[k] = weight * magnitude, real * gain, imag * gain
            energy += weight * (ax * ax + ay * ay + bx * bx + by * by)
        left = order
        while left % 2 == 0:
            left //= 2
            for k in range(use.size):
                x[k], y[k] = x[k] * x[k] - y[k] * y[k], np.float32(2) * x[k] * y[k]
        for k in range(use.size if left > 1 else 0):
            angle = left * math.atan2(y[k], x[k])
            x[k], y[k] = math.cos(angle), math.sin(angle)
        along = across = total = np.float32(0)
        for k in range(use.size):
            along, across, total = (
                along + sizes[k] * x[k],
                across + sizes[k] * y[k],
                total + sizes[k],
            )
        if energy > 0:
            out[0, row] = complex(2 * along / energy, 2 * across / energy)
            out[1, row] = 2 * total / energy


def _products(
    cells: NDArray[np.complex64], axis: int, mask: NDArray[np.bool_], order: int
) -> NDArray[np.complex128]:
    """[2, rows] Σ|p|·(p/|p|)^order and Σ|p|, over the energy of the pairs in each row of ``mask``.

    p is one of ``cells`` [rows, K] times the conjugate of the one before it on the ``axis``.
    """
    parts, width = np.ascontiguousarray(cells, np.complex64).view(np.float32), cells.shape[1]
    out, scratch = np.zeros((2, len(cells) - 1 + axis), complex), np.empty((3, width), np.float32)
    _sum_products(
        parts.ravel(), 1 if axis else width, np.array(mask, order="C"), order, scratch, out
    )
    return out


def _kurtosis(responses: NDArray[Any]) -> NDArray[np.float64]:
    power = np.square(np.abs(responses), dtype=np.float64)
    return np.einsum("...k,...k", power, power) / (power.sum(axis=-1) ** 2 + TINY)


class BlockFit:
    """Misfits from 0 (perfect) to about 1, for the blocks of one frame.

    Cells are [..., blocks, carriers] over the occupied ``carriers`` and the nulls beside them.
    ``rows`` says which of the frame's blocks they are.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        low, high = frame.occupied.start - NEAR_NULLS, frame.occupied.stop + NEAR_NULLS
        self.carriers = slice(max(low, 0), min(high, frame.carriers))
        roles = frame.cells.roles[:, self.carriers]
        self._active, self._pilots = roles != NULL, roles == PILOT
        self._data = self._active & ~self._pilots
        self._nulls = near_nulls(frame)[:, self.carriers]
        self._order, self._coherence = frame.alphabet.symmetry, abs(frame.alphabet.moment) ** 2
        self._constant_modulus = frame.alphabet.constant_modulus
        self._inverse = (1 / phase_references(frame)[:, self.carriers]).astype(np.complex64)

        counts = self._pilots.sum(axis=1)
        self._pilot_weights = _PILOT_WEIGHT * counts * (counts >= _MIN_PILOTS)
        self._comb = comb_of(self._pilots[counts >= _MIN_PILOTS])
        self._size = fft.next_fast_len(2 * self._pilots[0, self._comb].size)
        self._one_path = _kurtosis(fft.fft(self._pilots[:, self._comb], self._size)) + TINY
        self._neighbours = self._data[:, 1:] & self._data[:, :-1]
        self._data_weights = self._coherence * self._neighbours.sum(axis=1)
        self._weights = self._pilot_weights + self._data_weights + self._nulls.sum(axis=1)
        self._cell_count = int(frame.active_mask.sum())

        # Blocks are compared by the pilots that they share, or else by their data.
        alike = self._active if self._constant_modulus else self._data
        shared = [(mask[1:] & mask[:-1]).sum(axis=1) for mask in (self._pilots, alike)]
        by_pilots = (shared[0] >= np.clip(self._coherence * shared[1] / 2, 1, _AMPLE_PILOTS)).all()
        self._compared, self.step_order = (self._pilots, 1) if by_pilots else (alike, self._order)
        self._step_coherence = 1.0 if by_pilots else self._coherence or np.inf
        self.step_counts = shared[0] if by_pilots else self._coherence**2 * shared[1]
        self.step_period_s = frame.block_s / ((self._comb.step or 1) if by_pilots else self._order)

    def cells(self, blocks: Blocks) -> NDArray[np.complex64]:
        """[blocks, carriers] one FFT's outputs, with impulses and tones clipped."""
        clipped = Blocks(limited(blocks.samples), blocks.period, blocks.lead)
        return limited(spectra(clipped)[:, self.carriers])

    def misfit(self, blocks: Blocks, between: bool = False, rows: Rows = ALL) -> float:
        """Of consecutive blocks. The steps ``between`` them are precise, unless timing jumps."""
        cells, weights = self.cells(blocks), self._weights[rows]
        if self._frame.scheme == FREQUENCY_DIFFERENTIAL:
            errors, energies = self._ratio_errors(cells, rows)
            misfits, weights = errors / energies, energies * (cells.size / energies.sum())
        else:
            misfits = self.within(cells, rows)
        if between and len(cells) > 1:
            counts = self.step_counts[np.arange(self._frame.blocks)[rows][:-1]]
            misfits = np.append(misfits, 1 - np.abs(self.steps(cells, rows)))
            weights = np.append(weights, counts * (_PILOT_WEIGHT if self.step_order == 1 else 1))
        return float(misfits @ weights / (weights.sum() + TINY))

    def is_better(self, misfit: float, than: float, share: float = 1.0) -> bool:
        """Whether a misfit, taken over a ``share`` of the blocks, is lower beyond chance."""
        return (than - misfit) * share * self._cell_count >= _CELLS_AHEAD * max(misfit, TINY)

    def chance(self, rows: Rows = ALL) -> float:
        """The deviation of a misfit that is all noise, in which each cell adds a random phasor."""
        terms = self._neighbours[rows].sum() + self._pilots[rows].sum()
        return float(np.sqrt(terms + 1) / 2 / (self._weights[rows].sum() + TINY))

    def within(self, cells: NDArray[np.complex64], rows: Rows = ALL) -> NDArray[np.float64]:
        """[..., blocks] each block's own misfit, which its timing within the guard leaves alone."""
        total = np.zeros(cells.shape[:-1])
        if (nulls := self._nulls[rows]).any():
            power, active = np.abs(cells) ** 2, self._active[rows]
            level = (power * active).sum(axis=-1) / np.maximum(active.sum(axis=-1), 1)
            leaked = (power * nulls).sum(axis=-1) / (level + TINY)
            total += np.maximum(nulls.sum(axis=-1) - leaked, 0) * (level > 0)
        cells = cells * self._inverse[rows]
        if (weights := self._pilot_weights[rows]).any():
            responses = fft.fft(cells[..., self._comb] * self._pilots[rows, self._comb], self._size)
            total += weights * np.sqrt(_kurtosis(responses) / self._one_path[rows])
        if (weights := self._data_weights[rows]).any():
            flat = cells.reshape(-1, cells.shape[-1])
            sums = _products(flat, 1, self._neighbours[rows], self._order)
            turned, level = np.abs(sums).reshape(2, *total.shape)
            # Where all points have one magnitude, so have neighbouring cells.
            fit = (turned + level) / 2 if self._constant_modulus else turned / self._coherence
            total += weights * fit
        return 1 - total / (self._weights[rows] + TINY)

    def mean_within(self, cells: NDArray[np.complex64], rows: Rows = ALL) -> NDArray[np.float64]:
        """[...] `within`, with each block weighted by how much it shows."""
        return self.within(cells, rows) @ self._weights[rows] / (self._weights[rows].sum() + TINY)

    def steps(self, cells: NDArray[np.complex64], rows: Rows = ALL) -> NDArray[np.complex128]:
        """[blocks - 1] the coherence of each block with the next, as good as ``step_counts`` cells.

        Its angle is ``step_order`` times their common rotation. A delay between them lowers it,
        unless that is a multiple of ``step_period_s``.
        """
        cells, compared = cells * self._inverse[rows], self._compared[rows]
        shared = compared[1:] & compared[:-1]
        return _products(cells, 0, shared, self.step_order)[0] / self._step_coherence

    def step_terms(self, cells: NDArray[np.complex64], rows: Rows) -> NDArray[np.complex128]:
        """[carriers] the terms that `steps` adds up for two blocks."""
        first, second = cells * self._inverse[rows] * self._compared[rows].all(axis=0)
        products = second * first.conj()
        energy = (np.vdot(first, first) + np.vdot(second, second)).real / 2 + TINY
        terms = np.abs(products) * np.exp(1j * self.step_order * np.angle(products))
        return terms / (energy * self._step_coherence)

    def _ratio_errors(
        self, cells: NDArray[np.complex64], rows: Rows
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """[blocks] Σ|x_k - b·x_(k-1)|² and Σ|x_k|² + |x_(k-1)|², b being a pilot or a decision."""
        frame, columns = self._frame, slice(self.carriers.start, self.carriers.stop - 1)
        products, power = cells[:, 1:] * cells[:, :-1].conj(), np.abs(cells) ** 2
        alphabet = frame.alphabet.at((rows, columns))
        symbols = alphabet.values(alphabet.nearest(products))
        np.copyto(
            symbols, frame.symbol_values[rows, columns], where=frame.pilot_mask[rows, columns]
        )
        active = frame.active_mask[rows, columns]
        energies = ((power[:, 1:] + power[:, :-1]) * active).sum(axis=1, dtype=float) / 2 + TINY
        fits = (products * symbols.conj()).real / (np.abs(symbols) + TINY)
        return energies - (fits * active).sum(axis=1), energies
