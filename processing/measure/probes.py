"""Probes for still water, and the impulse response that a recording of one gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..dsp.arrays import Signal
from ..dsp.downconvert import taper
from ..interpolation import interpolate
from ..waveform.frame import Frame
from .decay import NOISE_SHARE

SWEEP, M_SEQUENCE = "sweep", "m-sequence"
_FADE = 0.01  # of a sweep at each end, so that it starts and stops with no click
_FINE = 4  # samples to a chip, which a short interpolator reads to -75 dB
_BLOCKS = 16
_RINGING = 32  # in 1/B: a response whose band has square edges rings for so long


@dataclass(frozen=True)
class Probe:
    """An exponential sweep, or one period of an m-sequence, that lasts at least ``least_s``.

    The sequence has one chip to 1/B, so its spectrum is flat across the band.
    """

    kind: str
    low_hz: float
    high_hz: float
    least_s: float

    @property
    def width_hz(self) -> float:
        return self.high_hz - self.low_hz

    @property
    def _order(self) -> int:
        return math.ceil(math.log2(self.least_s * self.width_hz + 1))

    @property
    def duration_s(self) -> float:
        return self.least_s if self.kind == SWEEP else (2**self._order - 1) / self.width_hz

    def as_frame(self) -> Frame:
        """A frame of the same band and length, by which benches and channels plan a shot."""
        carriers = math.ceil(self.duration_s * self.width_hz / _BLOCKS)
        center_hz = (self.low_hz + self.high_hz) / 2
        return Frame(
            center_hz,
            self.width_hz,
            carriers,
            _BLOCKS,
            guard_s=0,
            pilots=carriers,
            preamble="none",
            seed=1,
        )

    def samples(self, rate_hz: float) -> NDArray[np.float64]:
        """[n] the passband waveform, with a peak of about 1."""
        times_s = np.arange(math.ceil(self.duration_s * rate_hz)) / rate_hz
        if self.kind == SWEEP:
            growth_s = self.least_s / math.log(self.high_hz / self.low_hz)
            gains = taper(times_s / self.least_s, 0, _FADE, 1 - _FADE, 1)
            cycles = self.low_hz * growth_s * np.expm1(times_s / growth_s)
            return np.asarray(np.sin(2 * np.pi * cycles) * gains, float)
        from scipy.signal import max_len_seq, resample

        chips = resample(1.0 - 2 * max_len_seq(self._order)[0], _FINE * (2**self._order - 1))
        envelope = interpolate(np.tile(chips, 3), chips.size + times_s * _FINE * self.width_hz, 16)
        return (
            envelope / np.abs(chips).max() * np.cos(np.pi * (self.low_hz + self.high_hz) * times_s)
        )


@dataclass(frozen=True)
class Transfer:
    """A still channel's ``gains`` [hydrophones, frequencies] at even steps of ``frequencies_hz``.

    Delays count from ``first_s``, which is before the probe was fired, and are valid for
    ``span_s``.
    """

    gains: Signal
    frequencies_hz: NDArray[np.float64]
    first_s: float
    span_s: float

    @property
    def _period_s(self) -> float:
        return float(1 / (self.frequencies_hz[1] - self.frequencies_hz[0]))

    def response(self, row: int, window: NDArray[np.float32]) -> tuple[Signal, float]:
        """[delays] a hydrophone's impulse response through a ``window``, and its step in seconds.

        It is in baseband from the window's lowest frequency, with about two samples to one over its
        width. Its energy is the mean power gain within the window.
        """
        inside = np.flatnonzero(window)
        size = fft.next_fast_len(2 * inside.size)
        gains = self.gains[row, inside] * (window[inside] / np.linalg.norm(window))
        valid = int(size * self.span_s / self._period_s)
        return fft.ifft(gains, size, norm="ortho")[:valid], self._period_s / size

    def band_gains(self, row: int, until_s: float, bins: int) -> NDArray[np.float64]:
        """[bins] the power gain of the response's first ``until_s``, less that of its noise."""
        taps = fft.ifft(self.gains[row])
        kept, valid = (round(taps.size * s / self._period_s) for s in (until_s, self.span_s))
        kept, noisy = min(kept + _RINGING, valid), int(NOISE_SHARE * valid)
        starts = np.linspace(0, taps.size, bins, endpoint=False).astype(int)
        own, noise = (
            np.add.reduceat(np.abs(fft.fft(part, taps.size)) ** 2, starts)
            / np.diff(starts, append=taps.size)
            for part in (taps[:kept], taps[valid - noisy : valid])
        )
        return np.asarray(own - noise * kept / noisy, float)


@lru_cache(maxsize=2)
def _zoom(
    count: int, rate_hz: float, low_hz: float, step_hz: float, bins: int
) -> Callable[[NDArray[Any]], Signal]:
    from scipy.signal import ZoomFFT

    return ZoomFFT(count, [low_hz, low_hz + bins * step_hz], bins, fs=rate_hz)


def deconvolve(
    probe: Probe,
    sent: NDArray[np.float64],
    sent_rate_hz: float,
    heard: NDArray[np.floating],
    rate_hz: float,
    fired_s: float,
) -> Transfer:
    """The channel from the waveform ``sent`` to ``heard`` [n, hydrophones], fired ``fired_s`` in.

    A sweep's spectrum is taken so finely that no echo wraps around. An m-sequence's is taken at its
    own harmonics, where it is flat; that folds the echoes as if it had been sent over and over.
    """
    early_s = min(fired_s, probe.duration_s / 50)
    start = max(round((fired_s - early_s) * rate_hz), 0)
    heard, first_s = heard[start:] - heard.mean(axis=0), start / rate_hz - fired_s
    period_s, span_s = len(heard) / rate_hz, len(heard) / rate_hz - probe.duration_s
    low_hz = probe.low_hz
    if probe.kind == M_SEQUENCE:
        period_s, span_s = probe.duration_s, min(span_s, probe.duration_s)
        low_hz += 1 / (2 * period_s)
    grid = low_hz, 1 / period_s, int(probe.width_hz * period_s)
    spectra = _zoom(len(heard), rate_hz, *grid)(heard.T) / rate_hz
    own = _zoom(sent.size, sent_rate_hz, *grid)(sent) / sent_rate_hz
    # Where the probe has no power, as at an m-sequence's carrier, nothing is divided up from noise.
    weak = np.median(np.abs(own)) ** 2 * _FADE**2
    gains = spectra * own.conj() / (np.abs(own) ** 2 + weak)
    if probe.kind == M_SEQUENCE:
        middle = grid[2] // 2
        gains[:, middle] = (gains[:, middle - 1] + gains[:, middle + 1]) / 2
    return Transfer(
        gains.astype(np.complex64), low_hz + np.arange(grid[2]) / period_s, first_s, span_s
    )
