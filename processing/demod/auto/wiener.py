"""Estimate each block's responses as a few taps, at delays that are learnt from all the blocks."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...waveform.frame import Frame
from .numerics import TINY, Level, Operator, Signal, median, power, smooth_around, solve
from .sequence import ORDER
from .varying import Expansion

_CHUNK = 80  # delays that are solved for together
_MAX_CHUNKED = 40_000  # taps of one block, beyond which such chunks would take too much memory


class Wiener:
    """``profiles`` [hydrophones, 1, terms, delays] is each term's power against delay.

    Delays are finer than 1/B, so that a response need not join up across the band's edges.
    """

    def __init__(self, frame: Frame, expansion: Expansion) -> None:
        self._expansion, self._carriers = expansion, frame.carriers
        self._delays = fft.next_fast_len(max(frame.carriers * 5 // 4, 2 * ORDER + 2), real=True)
        taper = np.hanning(frame.carriers + 2)[1:-1]
        self._taper = (taper / np.sqrt(self._delays * taper @ taper)).astype(np.float32)
        # Far from the guard, a path is more likely a run of decisions that are all one step off.
        apart = (np.arange(self._delays) / self._delays - frame.guard_s / frame.block_s / 2) % 1
        reach = (1.5 * frame.guard_s + 0.004) / frame.block_s + 16 / frame.carriers
        self._possible = np.minimum(apart, 1 - apart) < reach
        self._taps: Signal | None = None
        self.profiles = np.zeros((1, 1, 1, self._delays), np.float32)

    def forget(self) -> None:
        """Do not start the next fit from the last, since the decisions have been turned."""
        self._taps = None

    def learn(self, raw: Signal, noise: Level) -> None:
        """Take the profiles from noisy responses, and drop the terms that are only noise."""
        profiles = power(fft.ifft(raw * self._taper, self._delays, norm="forward")).mean(axis=1)
        blocks = raw.shape[1]
        reach = 0 if blocks >= 32 else 1 if blocks >= 4 else 2
        profiles = smooth_around(profiles, reach)
        floor = median(profiles)
        if self._carriers < 512:
            # A short block's echoes may fill most delays, and then the median is not the noise.
            usual = noise.mean(axis=(1, 2))[:, None]
            floor[:, 0] = np.minimum(floor[:, 0], 1.5 * usual / self._delays)
        looks = blocks * (1 + 0.7 * reach)
        clear = (profiles > floor * (1 + 3.5 / looks**0.5 + 4 / looks)) & self._possible
        profiles = np.where(clear, profiles - floor, np.float32(0))
        # A term is worth its cost if it explains more than a fiftieth of the noise.
        worth = (profiles.sum(axis=2) / (floor[..., 0] * self._delays + TINY)).max(axis=0) > 0.02
        self.profiles = profiles[:, None, : 1 + int(np.flatnonzero(worth).max(initial=0))]

    def fit(
        self, y: Signal, regressors: Signal, weights: Level, certainty: Level
    ) -> tuple[Signal, Level]:
        """The responses, and the power of their errors [hydrophones, blocks, terms, 1].

        ``weights`` is each carrier's inverse noise, and ``certainty`` the power of its mean d.
        """
        expansion, terms = self._expansion, self.profiles.shape[2]
        # The strongest clusters first, since the solver takes delays a chunk at a time.
        strength = self.profiles.sum(axis=(0, 1, 2))
        active = np.flatnonzero(strength) if strength.any() else np.zeros(1, int)
        active = active[np.argsort(-smooth_around(strength, 6)[active], kind="stable")]
        profiles = self.profiles[..., active]
        spread = np.sqrt(profiles).astype(np.complex64)
        scales = weights.astype(np.complex64)
        padded = np.zeros((*y.shape[:2], terms, self._delays), np.complex64)

        # The unknowns are the taps over their expected sizes.
        def respond(taps: Signal) -> Signal:
            padded[..., active] = spread * taps
            return fft.fft(padded)[..., : self._carriers]

        def project(values: Signal) -> Signal:
            products = expansion.correlate(scales * values, regressors, terms)
            return spread * fft.ifft(products, self._delays, norm="forward").take(active, axis=3)

        taps = np.zeros((*padded.shape[:3], active.size), np.complex64)
        residual, steps = y, 4
        if self._taps is not None:
            held = min(terms, self._taps.shape[2])
            taps[:, :, :held] = self._taps[:, :, :held, active]
            taps *= (profiles > 0) / (spread + np.float32(1e-15))
            residual, steps = y - expansion.receive(respond(taps), regressors), 2
        weights = weights * certainty
        taps += solve(
            lambda x: x + project(expansion.receive(respond(x), regressors)),
            project(residual) - taps,
            _rough_inverse(profiles, active, weights, self._delays),
            steps,
            2,
        )
        self._taps = padded
        information = weights.mean(axis=2)[..., None, None] * self._delays
        return respond(taps), (profiles / (1 + profiles * information)).sum(axis=3, keepdims=True)


def _rough_inverse(
    profiles: Level, active: NDArray[np.intp], weights: Level, delays: int
) -> Operator:
    """Solve for each term apart, and for nearby delays together: the band's edges couple them."""
    hydrophones, _, terms, count = profiles.shape
    coupling = fft.ifft(weights.mean(axis=1, dtype=np.float64), delays, norm="forward")
    snrs = profiles * coupling[:, None, None, :1].real.astype(np.float32)
    scaling = 1 / (1 + snrs)
    size = _CHUNK if profiles.size <= _MAX_CHUNKED else 8
    inverses = []
    for h, term, first in product(range(hydrophones), range(terms), range(0, count, size)):
        # Taps near the noise are held by their prior, and need no such care.
        taps = first + np.flatnonzero(snrs[h, 0, term, first : first + size] > 3)
        if taps.size > 1:
            spread = np.sqrt(profiles[h, 0, term, taps], dtype=np.float64)
            matrix = coupling[h, active[taps] - active[taps, None]] * np.outer(spread, spread)
            inverses.append((h, term, taps, np.linalg.inv(matrix + np.eye(taps.size))))

    def apply(values: Signal) -> Signal:
        out = values * scaling
        for h, term, taps, inverse in inverses:
            out[h, :, term][:, taps] = values[h, :, term][:, taps] @ inverse
        return out

    return apply
