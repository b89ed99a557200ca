"""Learn each block's channel from its own decisions, and decide again."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...sync.timing import path_power
from .clock import Clock
from .equaliser import equalise
from .evidence import Alphabet, Evidence
from .impulses import outliers
from .numerics import TINY, Level, Signal, power, smooth
from .sequence import ORDER, detect_sequence
from .varying import MAX_TERMS, Expansion
from .wiener import Wiener

_MAX_VALUES = 1 << 21  # in one array of responses


class Blockwise:
    """The state of the iteration over some of a frame's blocks. Each hydrophone has unit power."""

    def __init__(self, clock: Clock, blocks: slice, alphabet: Alphabet) -> None:
        self.alphabet, self._reception = alphabet, clock.reception
        frame = clock.reception.frame
        self._expansion = Expansion(frame.carriers, frame.guard == "zp")
        self._wiener = Wiener(frame, self._expansion)
        heard = clock.carriers(blocks)
        heard /= np.sqrt(power(heard).mean(axis=(1, 2), keepdims=True) + TINY)
        # The carriers as heard, without impulses, and without interference as well.
        self._heard = self._y = self._cleaned = heard
        self.max_terms = max(min(MAX_TERMS, frame.carriers // 16, _MAX_VALUES // heard.size), 1)
        rough = np.square(np.diff(np.abs(heard))).mean(axis=(1, 2), keepdims=True)
        self._noise: Level = np.broadcast_to(np.clip(rough, 1e-4, 0.9), heard.shape)
        self.responses = np.zeros_like(heard)[:, :, None]
        snrs = np.array([one.snr for one in clock.reception.hydrophones], np.float32)
        self._ambient = 1 / (1 + np.clip(np.nan_to_num(snrs, nan=1e3), 0, 1e4))

    @property
    def terms(self) -> int:
        """How many polynomials in time the channel needs: 1 if it holds still within a block."""
        return self.responses.shape[2]

    @property
    def excess_noise(self) -> float:
        """The noise that the fit leaves, over that in the silence around the frame."""
        return float(np.mean(self._noise.mean(axis=(1, 2)) / self._ambient))

    def first_pass(self) -> Evidence:
        """Start from the likeliest sequence for the delays that the marks show."""
        frame, lags = self._reception.frame, np.arange(ORDER + 1)
        correlation = np.empty((len(self._y), ORDER + 1), np.complex128)
        for row, one in enumerate(self._reception.hydrophones):
            paths = path_power(one.profile) + TINY * (one.profile == one.profile.max())
            found = np.flatnonzero(paths)
            delays = (one.delays_s[found] - one.timing.first_s) * frame.spacing_hz
            turns = np.exp(-2j * np.pi * np.outer(lags, delays))
            correlation[row] = turns @ paths[found] / paths.sum()
        # Between the marks and the blocks, paths move by about 1/B, and now and then by 4/B.
        blur = -2 * (np.pi * lags / frame.carriers) ** 2
        correlation *= (0.99 * np.exp(blur) + 0.01 * np.exp(16 * blur)) * (
            1 - self._noise[:, 0, :1]
        )
        correlation[:, 0] = 1
        d = self._sequence(correlation, np.ones(self._y.shape, np.float32))
        return self._pass(d, np.zeros(d.shape, np.float32), None)

    def sequence_pass(self, evidence: Evidence) -> Evidence:
        """Start again from the likeliest sequence, with the interference cancelled.

        Deciding carrier by carrier cannot mend a slip, where all later d are turned alike.
        """
        correlation = fft.fft(self._wiener.profiles[:, 0, 0].astype(np.float64))[:, : ORDER + 1]
        usual = self._noise.mean(axis=(1, 2), keepdims=True)
        correlation[:, 0] += usual[:, 0, 0] + 1e-5 * correlation[:, 0]
        d = self._sequence(correlation, usual / self._noise)
        turns = d * self.alphabet.nearest(evidence.values).conj()
        self.responses = self.responses * turns.conj()[:, None]
        self.responses[:, :, 0] = self._cleaned * d.conj()
        self._wiener.forget()
        variance = self.alphabet.expect(evidence)[1]
        return self._pass(d * np.sqrt(1 - variance), variance, evidence.turned(turns.conj()))

    def next_pass(self, evidence: Evidence) -> Evidence:
        """Go on from the last pass's evidence."""
        return self._pass(*self.alphabet.expect(evidence), evidence)

    def forecast_pass(self, responses: Signal, misfit: float) -> Evidence:
        """Start from responses that are right but for each block's phase and a small delay."""
        size = np.sqrt(power(responses).sum(axis=2).mean(axis=(1, 2)) + TINY)
        responses = (responses / size[:, None, None, None]).astype(np.complex64, copy=False)
        noise = self._ambient + np.float32(0.003 + min(misfit, 0.3))
        weights = np.broadcast_to(np.reciprocal(noise)[:, None, None], self._y.shape)
        system = self._expansion.system(responses, self._y, weights)
        evidence = equalise(system, self.alphabet, None, 8)
        turns = self.alphabet.misalignment(evidence, 1.0)
        self.responses = responses * turns[:, None]
        return evidence.turned(turns)

    def _sequence(self, correlation: NDArray[np.complex128], weights: Level) -> Signal:
        alphabet = self.alphabet
        return detect_sequence(self._cleaned, weights, correlation, alphabet.known, alphabet.order)

    def _pass(self, mean: Signal, variance: Level, evidence: Evidence | None) -> Evidence:
        """Fit the channel to carriers of this ``mean`` and ``variance``, and equalise."""
        expansion, certainty = self._expansion, 1 - variance
        terms = 1 if evidence is None else min(self.terms + 2, self.max_terms)
        regressors = expansion.regressors(mean, terms)
        residual = self._y - expansion.receive(self.responses, regressors)
        share = certainty.mean(axis=1)[:, None, None] + np.float32(0.05)
        raw = expansion.correlate(residual, regressors, terms) / share
        raw[:, :, : self.terms] += self.responses
        self._wiener.learn(raw, self._noise)
        noise = self._noise + power(self.responses).sum(axis=2) * variance
        weights = (1 / noise).astype(np.float32, copy=False)
        self.responses, errors = self._wiener.fit(self._y, regressors, weights, certainty)

        residual = self._heard - expansion.receive(self.responses, regressors)
        impulses, duty = outliers(residual)
        self._y = self._heard - impulses
        # Leave each carrier out of its own channel estimate, which would else echo the decision.
        leverage = np.minimum(errors.sum(axis=2) * weights * certainty + duty, 0.8)
        residual = (residual - impulses) / (1 - leverage)
        responses = self.responses.copy()
        responses[:, :, 0] -= residual * mean.conj() * (errors[:, :, 0] * weights)
        self._cleaned = responses[:, :, 0] * mean + residual
        strength = power(responses).sum(axis=2)
        self._noise = _noise(power(residual) + strength * variance)
        if self.terms == 1:
            precision = (strength / self._noise).sum(axis=0) + np.float32(1e-9)
            matched = (responses[:, :, 0].conj() * self._cleaned / self._noise).sum(axis=0)
            return Evidence(matched / precision, precision)
        y = expansion.receive(responses, regressors) + residual
        system = expansion.system(responses, y, np.reciprocal(self._noise))
        return equalise(system, self.alphabet, evidence, 4)


def _noise(errors: Level) -> Level:
    """[hydrophones, blocks, K] a level for each block, times a smooth shape across the band."""
    _, blocks, carriers = errors.shape
    errors = errors + np.float32(3e-5)
    levels = smooth(errors.mean(axis=2), 48 // carriers)[..., None]
    shape = (errors / levels).mean(axis=1, keepdims=True)
    broad = smooth(shape, max(64 // blocks, 2))
    # A tone stands out on its own carrier in every block.
    return levels * np.where(shape > broad * (2 + 12 / blocks), shape, broad)
