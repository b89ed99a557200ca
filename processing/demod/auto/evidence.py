"""What is known of the carriers' values d, and what follows for the symbols b."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...waveform.symbols import UNKNOWN, constellation, decide
from .numerics import TINY, Level, Signal, phasors, power


@dataclass(frozen=True)
class Evidence:
    """``values`` [blocks, K] are d plus noise of power 1/``precision``.

    Each block may be turned by a multiple of 2π/Q, which differential decoding cannot see.
    """

    values: Signal
    precision: Level

    def turned(self, turns: Signal) -> "Evidence":
        """The evidence once ``turns`` are counted as part of the channel."""
        return Evidence(self.values * turns.conj(), self.precision)


class Alphabet:
    """The constellation and the pilots: ``known`` [blocks, K-1] is -1 at the other symbols."""

    def __init__(self, psk_order: int, known: NDArray[np.int8]) -> None:
        self.order, self.known = psk_order, known
        self._points = constellation(psk_order).astype(np.complex64)
        # A block's pilots are one run, so they fix its carriers but for a common turn.
        self._rows = np.flatnonzero((known != UNKNOWN).any(axis=1))
        pilots = np.pad(known[self._rows] != UNKNOWN, ((0, 0), (1, 1)))
        self._fixed = pilots[:, 1:] | pilots[:, :-1]
        steps = np.cumsum(np.pad(np.maximum(known[self._rows], 0), ((0, 0), (1, 0))), axis=1)
        self.runs = np.zeros((len(known), known.shape[1] + 1), np.complex64)
        self.runs[self._rows] = self._points[steps % psk_order] * self._fixed

    def nearest(self, values: Signal) -> Signal:
        return self._points[decide(values, self.order)]

    def _means(self, evidence: Evidence) -> Signal:
        scaled = evidence.values * (2 * np.minimum(evidence.precision, 1e4))
        axes = self._points.view(np.float32).reshape(-1, 2)
        odds = axes @ scaled.view(np.float32).reshape(-1, 2).T
        odds = np.exp(np.maximum(odds - odds.max(axis=0), -30))
        return ((odds / odds.sum(axis=0)).T @ axes).view(np.complex64).reshape(scaled.shape)

    def expect(self, evidence: Evidence) -> tuple[Signal, Level]:
        """The mean and variance of each d."""
        mean = self._means(evidence)
        runs = self.runs[self._rows]
        turn = self.nearest((mean[self._rows] * runs.conj()).sum(axis=1, keepdims=True))
        mean[self._rows] = np.where(self._fixed, runs * turn, mean[self._rows])
        return mean, np.maximum(1 - power(mean), 0)

    def soft(self, evidence: Evidence, guide: Evidence | None = None) -> Signal:
        """[blocks, K-1] estimates of b, each from the two carriers that bear it.

        The noisier carrier gives its linear estimate, noise and all. The other serves as the phase
        reference, and gives the direction of its expected value. The pilots are not used.
        Estimates that will be averaged share a ``guide`` to which is the noisier.
        """
        precision = evidence.precision
        linear = evidence.values * (precision / (1 + precision))
        reference = phasors(np.angle(self._means(evidence)) / (2 * np.pi))
        return np.where(
            np.diff((guide or evidence).precision) <= 0,
            linear[:, 1:] * reference[:, :-1].conj(),
            reference[:, 1:] * linear[:, :-1].conj(),
        )

    def doubt(self, evidence: Evidence) -> NDArray[np.float64]:
        """[blocks] about how many decisions are wrong, by the noise that is seen around them."""
        decided = self.nearest(evidence.values)
        misses = evidence.values * decided.conj()
        excess = (power(misses - 1) * evidence.precision).mean(axis=1, keepdims=True)
        margin = np.sin(np.pi / self.order) ** 2 * evidence.precision / np.maximum(excess, 1)
        wrong = np.exp(-np.minimum(margin, 60)) / np.sqrt(1.5 + np.pi * margin)
        return wrong.sum(axis=1, dtype=np.float64)

    def misalignment(self, evidence: Evidence, reach: float) -> Signal:
        """[blocks, K] the phase of each block, with the slope of a delay within ``reach``/B."""
        carriers = evidence.values.shape[1]
        sure = evidence.precision * power(evidence.values)
        sure /= sure + self.order**2 / 4
        raised = phasors(np.angle(evidence.values) * (self.order / 2 / np.pi)) * sure
        places = np.arange(carriers) / carriers - 0.5
        slopes = np.zeros((len(raised), 1))
        if reach:
            size = fft.next_fast_len(4 * carriers)
            trials = fft.fftfreq(size, 1 / carriers)
            near = np.flatnonzero(np.abs(trials) <= reach * self.order)
            slopes = trials[near[np.abs(fft.fft(raised, size)[:, near]).argmax(axis=1)], None]
            level = raised * phasors(-slopes * places)
            level *= phasors(-np.angle(level.sum(axis=1, keepdims=True)) / 2 / np.pi)
            bend = np.maximum(level.real @ places**2, 0.2 * sure @ places**2) + TINY
            slopes = slopes + (level.imag @ places / bend / 2 / np.pi)[:, None]
            raised *= phasors(-slopes * places)
        phases = np.angle(raised.sum(axis=1, keepdims=True)) / 2 / np.pi
        return phasors((phases + slopes * places) / self.order)
