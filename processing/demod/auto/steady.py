"""Equalise a whole frame at once, for a channel that holds still but may outlast the guard."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...sync.timing import path_power
from .clock import Clock
from .echoes import FrameResponse
from .equaliser import System, equalise
from .evidence import Alphabet, Evidence
from .numerics import TINY, Level, Signal, phasors, power, smooth, smooth_around
from .waveform import Waveform

# A rectangular pulse has a tenth of its energy around each of these, in units of 1/length.
_OFFSETS = np.array([-0.53, -0.34, -0.21, -0.1, 0.0, 0.1, 0.21, 0.34, 0.53])


class Steady:
    """The state of the iteration. Each block has a gain, a phase and a small delay of its own."""

    def __init__(self, clock: Clock, marks_s: NDArray[np.float64], alphabet: Alphabet) -> None:
        self._alphabet = alphabet
        baseband = clock.reception.baseband
        self._frame = frame = clock.reception.frame
        margin_s = (baseband.samples.shape[1] / baseband.rate_hz - frame.duration_s) / 2
        spare_s = max(min(margin_s, frame.duration_s / 3 + frame.guard_s), 0)
        self._waveform = waveform = Waveform(clock, marks_s, spare_s)
        rate_hz, size, self._band = waveform.rate_hz, waveform.size, waveform.band
        early, late = (math.ceil(share * spare_s * rate_hz) + 3 for share in (0.2, 0.8))
        self._bins = max(round(self._band * size), 1)

        heard, held = waveform.heard(early)
        heard /= np.sqrt(power(heard).mean(axis=1, keepdims=True) + TINY)
        held &= ~self._neighbours(clock, heard, early)
        # Until there are decisions, the blocks are noise.
        first, last = np.flatnonzero(waveform.on)[[0, -1]]
        trust = held.astype(np.float32)
        trust[:, first : last + round(frame.guard_s * rate_hz)] *= 1e-3

        self._duty = float(waveform.on.mean())
        self._in_band = np.arange(size) < self._bins
        reach = self._bins // 16 + 1
        expected = (power(waveform.marks) + self._duty * self._in_band) * waveform.passed**2
        seen = smooth_around(smooth_around(power(heard), reach), reach)
        gain = seen / (smooth_around(smooth_around(expected, reach), reach) + 0.1 * self._duty)
        # Half of the broad shape, in decibels: with all of it, the fit is slow to reach the nulls.
        self._gain = np.sqrt(gain) * waveform.passed**2
        profile = self._first_profile(clock, np.arange(-early, late) / rate_hz)
        self._echoes = FrameResponse(
            waveform, heard, np.sqrt(self._gain), profile, early, trust, 0.03 * seen + 1e-4
        )
        self._decided = False
        self._turns = np.ones((frame.blocks, frame.carriers), np.complex64)
        length = 1 + (frame.guard == "cp") * frame.guard_s / frame.block_s
        spacing = self._band * size / frame.carriers
        places = (np.arange(frame.carriers) + _OFFSETS[:, None] / length) * spacing
        self._places, self._length = np.rint(places).astype(int) % size, length
        lags_s = np.arange(size // 2 + 1, dtype=np.float32) / rate_hz
        self._overlap = np.maximum(1 - lags_s / (length * frame.block_s), 0)

    def _neighbours(self, clock: Clock, heard: Signal, early: int) -> NDArray[np.bool_]:
        """[hydrophones, size] samples outside the frame that are too loud to be its echoes."""
        rate_hz, frame = self._waveform.rate_hz, self._frame
        levels = smooth(power(fft.ifft(heard, norm="ortho")), round(16 / self._band))
        end = round(frame.duration_s * rate_hz)
        snrs = np.nan_to_num([one.snr for one in clock.reception.hydrophones], nan=1e3)
        usual = levels[:, :end].mean(axis=1) * (0.2 + 2 / (1 + snrs))
        loud = levels > usual[:, None]
        # The frame's own paths go on for a guard, unless another frame follows at once.
        followed = loud[:, end : end + early].mean(axis=1) > 0.6
        loud[:, :end] = False
        loud[~followed, : end + round(frame.guard_s * rate_hz)] = False
        after = np.logical_or.accumulate(loud[:, :-early], axis=1)
        before = np.logical_or.accumulate(loud[:, : -early - 1 : -1], axis=1)[:, ::-1]
        return np.hstack([after, before])

    @staticmethod
    def _first_profile(clock: Clock, delays_s: NDArray[np.float64]) -> Level:
        """The front end's, blurred, over a floor that lets in the echoes that it could not see."""
        rows = []
        for one in clock.reception.hydrophones:
            seen = np.interp(
                delays_s + one.timing.first_s, one.delays_s, path_power(one.profile), 0, 0
            )
            rows.append(smooth(seen / (seen.sum() + TINY), 3) + np.float32(0.1 / delays_s.size))
        return np.array(rows)

    def first_pass(self) -> Evidence:
        """Evidence from the channel that the preamble and postamble show."""
        echoes, waveform = self._echoes, self._waveform
        for _ in range(2):
            echoes.fit(waveform.marks)
        # Other people's transmitters send their blocks at any level against the preamble.
        weights = self._in_band / (power(echoes.response) + 10 * echoes.noise + TINY)
        excess = np.sum((power(echoes.residual) - echoes.noise) * weights)
        level = max(excess, 1e-3) / (np.sum(power(echoes.response) * weights) * self._duty + 1e-3)
        self._turns *= np.float32(math.sqrt(level))
        noise = echoes.noise + echoes.error * self._gain * np.float32(level)
        evidence = equalise(self._system(echoes.residual, noise), self._alphabet, None, 10)
        turns = self._alphabet.misalignment(evidence, 0.5 * (self._frame.carriers >= 48))
        self._turns *= turns
        return evidence.turned(turns)

    def next_pass(self, evidence: Evidence) -> Evidence:
        """Refit the channel to the blocks as decided so far, and equalise again."""
        echoes, waveform = self._echoes, self._waveform
        evidence = self._realigned(evidence)
        mean, _ = self._alphabet.expect(evidence)
        blocks = waveform.send(mean * self._turns)
        if not self._decided:
            echoes.trust_all(waveform.marks + blocks)
            self._decided = True
        echoes.fit(waveform.marks + blocks)
        # Give back what the fit took of the residual, lest decisions confirm themselves.
        energy = float(power(blocks).sum())
        share = energy / (energy + float(power(waveform.marks).sum()))
        leverage = np.minimum(echoes.freedom * share / mean.size, 0.6)
        residual = echoes.residual / (1 - leverage)
        during = fft.fft(fft.ifft(residual) * waveform.on)
        noise = echoes.spectrum_of(power(during) / np.float32(self._duty), round(32 / self._duty))
        system = self._system(echoes.response * blocks + residual, noise)
        return equalise(system, self._alphabet, evidence, 5)

    def _realigned(self, evidence: Evidence) -> Evidence:
        """Take each block's phase and delay, and the level of all, from the decisions."""
        carriers = self._frame.carriers
        mean, _ = self._alphabet.expect(evidence)
        weights = np.minimum(evidence.precision, 30)
        products = evidence.values * mean.conj() * weights
        places = np.arange(carriers, dtype=np.float32) / carriers - np.float32(0.5)
        phases = np.angle(products.sum(axis=1, keepdims=True))
        products *= np.exp(-1j * phases)
        # Short blocks share one delay with their neighbours.
        sums = smooth(np.stack([products.imag @ places, weights @ places**2 + 1]), 128 // carriers)
        turns = phasors((phases + (sums[0] / sums[1])[:, None] * places) / (2 * np.pi))
        # A limiter or pre-emphasis can shape the blocks' spectrum and not the preamble's.
        sums = np.stack([products.real.sum(axis=0), weights.sum(axis=0)]) + np.float32(3)
        sums = smooth(sums, max(carriers // 32, 4 // len(weights)))
        level = np.clip(sums[0] / sums[1], 0.3, 3)
        self._turns *= turns * level
        return Evidence(evidence.values * turns.conj() / level, evidence.precision * level**2)

    def _system(self, heard: Signal, noise: Level) -> System:
        waveform, response, turns = self._waveform, self._echoes.response, self._turns
        snrs = (power(response) / noise).sum(axis=0)
        scales, back = snrs.astype(np.complex64), turns.conj()
        return System(
            back * waveform.match((response.conj() * heard / noise).sum(axis=0)),
            lambda d: back * waveform.match(scales * waveform.send(turns * d)),
            self._carrier_snrs(snrs)[:, None] * np.float32(self._length) * power(turns),
            0,
        )

    def _carrier_snrs(self, snrs: Level) -> Level:
        """[10, K] nine samples from each carrier's main lobe, and one for all its sidelobes."""
        near = snrs[self._places]
        whole = fft.irfft(fft.rfft(snrs) * self._overlap, snrs.size)[self._places[4]]
        return np.vstack([near, np.maximum(10 * whole - near.sum(axis=0), 0.1 * whole.clip(0))])
