"""Learn each block's channel from its own decisions, and decide again."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..timing import path_power
from .clock import Clock
from .equaliser import equalise
from .evidence import Alphabet, Evidence
from .impulses import outliers
from .numerics import (
    TINY,
    Level,
    Operator,
    Signal,
    median,
    phasors,
    power,
    smooth,
    smooth_around,
    solve,
)
from .sequence import ORDER, detect_sequence
from .varying import MAX_TERMS, Expansion

_MAX_VALUES = 1 << 22  # in one array of responses


class Blockwise:
    """The state of the iteration over some of a frame's blocks."""

    def __init__(self, clock: Clock, blocks: slice, alphabet: Alphabet) -> None:
        self.clock, self.blocks, self.alphabet = clock, blocks, alphabet
        frame = clock.reception.frame
        self.expansion = Expansion(frame.carriers, frame.guard == "zp")
        self.y = clock.carriers(blocks)
        self.y /= np.sqrt(power(self.y).mean(axis=(1, 2), keepdims=True) + TINY)
        self._heard = self.y
        # Delays are finer than 1/B, so that a response need not join up across the band's edges.
        self._delays = fft.next_fast_len(max(frame.carriers * 5 // 4, 2 * ORDER + 2), real=True)
        taper = np.hanning(frame.carriers + 2)[1:-1]
        # Far from the guard, a path is more likely a run of decisions that are all one step off.
        apart = (np.arange(self._delays) / self._delays - frame.guard_s / frame.block_s / 2) % 1
        reach = (1.5 * frame.guard_s + 0.004) / frame.block_s + 16 / frame.carriers
        self._possible = np.minimum(apart, 1 - apart) < reach
        self._taper = (taper / np.sqrt(self._delays * taper @ taper)).astype(np.float32)
        self._max_terms = int(
            np.clip(min(frame.carriers // 16, _MAX_VALUES // self.y.size), 1, MAX_TERMS)
        )
        rough = np.square(np.diff(np.abs(self.y))).mean(axis=(1, 2), keepdims=True)
        self.noise: Level = np.broadcast_to(np.clip(rough, 1e-4, 0.9), self.y.shape)
        self.responses = np.zeros_like(self.y)[:, :, None]
        self._profiles = np.zeros((len(self.y), 1, 1, self._delays), np.float32)
        self._plain = self.y
        self._taps: Signal | None = None
        snrs = np.array([one.snr for one in clock.reception.hydrophones], np.float32)
        self._ambient = 1 / (1 + np.clip(np.nan_to_num(snrs, nan=1e3), 0, 1e4))

    def first_sequence(self) -> Signal:
        """Decisions on d that take the channel's delays from the preamble and postamble."""
        reception = self.clock.reception
        frame, lags = reception.frame, np.arange(ORDER + 1)
        correlation = np.empty((len(self.y), ORDER + 1), np.complex128)
        for row, one in enumerate(reception.hydrophones):
            paths = path_power(one.profile) + TINY * (one.profile == one.profile.max())
            found = np.flatnonzero(paths)
            delays = (one.delays_s[found] - one.timing.first_s) * frame.spacing_hz
            turns = np.exp(-2j * np.pi * np.outer(lags, delays))
            correlation[row] = turns @ paths[found] / paths.sum()
        # Paths move between the marks and the blocks.
        blur = -2 * (np.pi * lags / frame.carriers) ** 2
        correlation *= 0.99 * np.exp(blur) + 0.01 * np.exp(16 * blur)
        noise = self.noise[:, 0, :1]
        correlation *= 1 - noise
        correlation[:, 0] = 1
        return self._detect(correlation, np.ones(self.y.shape, np.float32))

    def next_sequence(self) -> Signal:
        """The same from the delays learnt so far, with the interference cancelled.

        Deciding carrier by carrier cannot mend a slip, where all later d are turned alike.
        """
        correlation = fft.fft(self._profiles[:, 0, 0].astype(np.float64))[:, : ORDER + 1]
        usual = self.noise.mean(axis=(1, 2), keepdims=True)
        correlation[:, 0] += usual[:, 0, 0] + 1e-5 * correlation[:, 0]
        return self._detect(correlation, usual / self.noise)

    def _detect(self, correlation: NDArray[np.complex128], weights: Level) -> Signal:
        alphabet = self.alphabet
        return detect_sequence(self._plain, weights, correlation, alphabet.known, alphabet.order)

    def from_sequence(self, d: Signal, evidence: Evidence | None) -> Evidence:
        """A pass that starts from decisions, whose slips may differ from those of ``evidence``."""
        if evidence is None:
            return self._pass(d, np.zeros(d.shape, np.float32), None)
        self._taps = None
        turns = d * self.alphabet.nearest(evidence.values).conj()
        self.responses = self.responses * turns.conj()[:, None]
        self.responses[:, :, 0] = self._plain * d.conj()
        variance = self.alphabet.expect(evidence)[1]
        mean = d * np.sqrt(1 - variance)
        return self._pass(mean, variance, Evidence(evidence.values * turns, evidence.precision))

    def from_responses(self, responses: Signal, misfit: float) -> tuple[Evidence, Signal]:
        """Evidence from a forecast that may lack each block's phase and delay; and it with them."""
        size = np.sqrt(power(responses).sum(axis=2).mean(axis=(1, 2)) + TINY)
        responses = responses / size[:, None, None, None]
        noise = self._ambient + np.float32(0.003 + min(misfit, 0.3))
        weights = np.broadcast_to(1 / noise[:, None, None], self.y.shape)
        system = self.expansion.system(responses, self.y, weights)
        evidence = equalise(system, self.alphabet, None, 8)
        turns = self.alphabet.misalignment(evidence, 0.5)
        return evidence.turned(turns), responses * turns[:, None]

    def adopt(self, blocks: NDArray[np.bool_], responses: Signal) -> None:
        """Go on from ``responses`` in the marked blocks."""
        if blocks.any():
            held = self.responses[:, :, : responses.shape[2]]
            responses[:, ~blocks] = 0
            responses[:, ~blocks, : held.shape[2]] = held[:, ~blocks]
            self.responses = responses[:, :, : self._max_terms]
            self._taps = None

    def excess_noise(self) -> float:
        """The noise that the fit leaves, over that in the silence around the frame."""
        return float(np.mean(self.noise.mean(axis=(1, 2)) / self._ambient))

    def from_evidence(self, evidence: Evidence) -> Evidence:
        """A pass that starts from the last one's evidence."""
        return self._pass(*self.alphabet.expect(evidence), evidence)

    def _pass(self, mean: Signal, variance: Level, evidence: Evidence | None) -> Evidence:
        expansion = self.expansion
        regressors = expansion.regressors(mean, min(self.responses.shape[2] + 2, self._max_terms))
        strength = power(self.responses).sum(axis=2)
        certain = 1 - variance
        self._learn_profiles(regressors, certain)
        weights = 1 / (self.noise + strength * variance)
        errors = self._fit(regressors, weights, certain)

        # Leave each carrier out of its own channel estimate, which would else echo the decision.
        residual = self._heard - expansion.receive(self.responses, regressors)
        impulses, blanked = outliers(residual)
        self.y = self._heard - impulses
        leverage = np.minimum(errors.sum(axis=2) * weights * certain + blanked, 0.8)
        residual = (residual - impulses) / (1 - leverage)
        responses = self.responses.copy()
        responses[:, :, 0] -= residual * mean.conj() * (errors[:, :, 0] * weights)
        self._plain = responses[:, :, 0] * mean + residual
        strength = power(responses).sum(axis=2)
        self.noise = _noise(power(residual) + strength * variance)
        if responses.shape[2] == 1:
            precision = (strength / self.noise).sum(axis=0) + np.float32(1e-9)
            matched = (responses[:, :, 0].conj() * self._plain / self.noise).sum(axis=0)
            return Evidence(matched / precision, precision)
        y = expansion.receive(responses, regressors) + residual
        system = expansion.system(responses, y, 1 / self.noise)
        return equalise(system, self.alphabet, evidence)

    def _learn_profiles(self, regressors: Signal, certain: Level) -> None:
        """Each term's power against delay, over all the blocks; zero where it is only noise."""
        held = self.responses.shape[2]
        terms = min(held + 2, self._max_terms) if self.responses.any() else 1
        residual = self.y - self.expansion.receive(self.responses, regressors)
        share = certain.mean(axis=1)[:, None, None] + np.float32(0.05)
        raw = self.expansion.correlate(residual, regressors, terms) / share
        raw[:, :, :held] += self.responses
        profiles = power(fft.ifft(raw * self._taper, self._delays, norm="forward")).mean(axis=1)
        blocks = len(certain)
        reach = 0 if blocks >= 32 else 1 if blocks >= 4 else 2
        profiles = sum(np.roll(profiles, n, axis=2) for n in range(-reach, reach + 1))
        profiles /= 2 * reach + 1
        floor = median(profiles)
        if self.y.shape[2] < 512:
            # A short block's echoes may fill most delays, and then the median is not the noise.
            noise = self.noise.mean(axis=(1, 2))[:, None]
            floor[:, 0] = np.minimum(floor[:, 0], 1.5 * noise / self._delays)
        looks = blocks * (1 + 0.7 * reach)
        clear = (profiles > floor * (1 + 3.5 / looks**0.5 + 4 / looks)) & self._possible
        profiles = np.where(clear, profiles - floor, 0)
        # A term is worth its cost if it explains more than a hundredth of the noise.
        worth = (profiles.sum(axis=2) / (floor[..., 0] * self._delays + TINY)).max(axis=0) > 0.02
        terms = 1 + int(np.flatnonzero(worth).max(initial=0))
        self._profiles = profiles[:, None, :terms]

    def _fit(self, regressors: Signal, weights: Level, certain: Level) -> Level:
        """Wiener estimates of the responses; returns their error powers."""
        expansion, carriers, terms = self.expansion, self.y.shape[2], self._profiles.shape[2]
        active = np.flatnonzero(self._profiles.any(axis=(0, 1, 2)))
        if not active.size:
            active = np.zeros(1, int)
        # The strongest clusters first, since the solver takes delays a chunk at a time.
        strength = smooth_around(self._profiles.sum(axis=(0, 1, 2)), 6)
        active = active[np.argsort(-strength[active], kind="stable")]
        profiles = self._profiles[..., active]
        spread = np.sqrt(profiles).astype(np.complex64)
        scales = weights.astype(np.complex64)
        padded = np.zeros((*self.y.shape[:2], terms, self._delays), np.complex64)

        def respond(taps: Signal) -> Signal:
            padded[..., active] = spread * taps
            return fft.fft(padded)[..., :carriers]

        def project(y: Signal) -> Signal:
            products = expansion.correlate(scales * y, regressors, terms)
            return spread * fft.ifft(products, self._delays, norm="forward").take(active, axis=3)

        information = (weights * certain).mean(axis=2)[..., None, None] * self._delays
        scaling = 1 / (1 + profiles * information)
        taps = np.zeros((*padded.shape[:3], active.size), np.complex64)
        residual, steps = self.y, STEPS
        if self._taps is not None:
            held = min(terms, self._taps.shape[2])
            taps[:, :, :held] = self._taps[:, :, :held, active]
            taps *= (profiles > 0) / (spread + np.float32(1e-15))
            residual, steps = self.y - expansion.receive(respond(taps), regressors), WARM
        taps += solve(
            lambda x: x + project(expansion.receive(respond(x), regressors)),
            project(residual) - taps,
            _rough_inverse(profiles, active, weights * certain, self._delays),
            steps,
            2,
        )
        self._taps = padded
        self.responses = respond(taps)
        return (profiles * scaling).sum(axis=3, keepdims=True)


STEPS = 4
WARM = 2
_CHUNK = 80


def _rough_inverse(
    profiles: Level, active: NDArray[np.int64], weights: Level, delays: int
) -> Operator:
    """Solve for each term apart, and for nearby delays together: the band's edges couple them."""
    chunks = -(-active.size // _CHUNK)
    size = min(active.size, _CHUNK)
    spare = chunks * size - active.size
    places = np.pad(active, (0, spare)).reshape(chunks, size)
    spread = np.zeros((len(profiles), profiles.shape[2], chunks * size))
    spread[..., : active.size] = np.sqrt(profiles[:, 0])
    spread = spread.reshape(*spread.shape[:2], chunks, size)
    coupling = fft.ifft(weights.mean(axis=1, dtype=np.float64), delays, norm="forward")
    matrices = coupling[:, None, places[:, :, None] - places[:, None]] * (
        spread[..., None] * spread[..., None, :]
    )
    inverses = np.linalg.inv(matrices + np.eye(size))

    def apply(taps: Signal) -> Signal:
        padded = np.zeros((*spread.shape[:2], chunks * size, taps.shape[1]), np.complex128)
        padded[:, :, : active.size] = taps.transpose(0, 2, 3, 1)
        solved = (inverses @ padded.reshape(*spread.shape, -1)).reshape(padded.shape)
        return solved[:, :, : active.size].transpose(0, 3, 1, 2).astype(np.complex64, order="C")

    return apply


def _noise(errors: Level) -> Level:
    """[hydrophones, blocks, K] a level for each block, times a smooth shape across the band."""
    _, blocks, carriers = errors.shape
    errors = errors + np.float32(3e-5)
    levels = smooth(errors.mean(axis=2), 48 // carriers)[..., None]
    shape = (errors / levels).mean(axis=1, keepdims=True)
    broad = smooth(shape, max(64 // blocks, 2))
    # A tone stands out on its own carrier in every block.
    return levels * np.where(shape > broad * (2 + 12 / blocks), shape, broad)
