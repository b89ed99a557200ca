"""Complex baseband, and its resampling onto a transmitter's clock."""

import cmath
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled_in_place
from ..interpolation import sinc_table
from .vectors import TAPS, weighted_sum

# Baseband is sampled at 1.5 times its width, which `TAPS` taps interpolate to -70 dB.
OVERSAMPLING = 1.5
MARGIN = 64  # samples that take the ringing of a filter with square edges
_PHASES = 1024


@compiled_in_place
def _resample(
    samples: NDArray[np.complex64],
    starts: NDArray[np.float64],
    step: float,
    taps: NDArray[np.float32],
    mixers: NDArray[np.complex128],
    rotation: complex,
    out: NDArray[np.complex64],
) -> None:
    """Interpolate each row of ``out`` from one of ``starts`` on, where there are samples for it.

    Its mixer begins at one of ``mixers``, and advances by ``rotation`` with each sample.
    """
    for row in range(starts.size):
        origin, mixer = starts[row] - (TAPS // 2 - 1), mixers[row]
        for i in range(out.shape[1]):
            first = origin + i * step
            if 0 <= first < samples.size - TAPS:
                # In units of the table's phases, whose rounding may carry into the next sample.
                place = np.int64(first * _PHASES + 0.5)
                value = weighted_sum(samples, place // _PHASES, taps, place % _PHASES * TAPS)
                out[row, i] = value * mixer
            mixer *= rotation


def decimated(samples: NDArray[Any], factor: int) -> NDArray[Any]:
    """Every so many of ``samples`` [..., n] once they are filtered, less a `MARGIN` at each end."""
    size = samples.shape[-1] // factor
    bins = np.rint(np.fft.fftfreq(size) * size).astype(int)
    spectra = np.fft.fft(samples, norm="forward")[..., bins]
    return np.fft.ifft(spectra, norm="forward")[..., MARGIN:-MARGIN]


@dataclass(frozen=True)
class Baseband:
    """``samples`` [hydrophones, n]: the analytic signal times exp(-j2π·mix_hz·t).

    ``first`` is the index of sample 0 within the recording. Methods take times from sample 0.
    """

    samples: NDArray[np.complex64]
    rate_hz: float
    mix_hz: float
    first: int = 0

    def time_s(self, index: int) -> float:
        """The time of the recording's baseband sample ``index``, from sample 0 of this stretch."""
        return (index - self.first) / self.rate_hz

    def lowered(self, offset_hz: float) -> Baseband:
        """The same samples, as the signal that lies ``offset_hz`` lower."""
        return Baseband(self.samples, self.rate_hz, self.mix_hz - offset_hz, self.first)

    def cut(self, start: int, stop: int) -> Baseband:
        """A copy of the recording's samples ``start`` to ``stop``; zeros where none are held."""
        low = max(start, self.first)
        high = max(low, min(stop, self.first + self.samples.shape[1]))
        blank = np.empty if (low, high) == (start, stop) else np.zeros
        out = blank((len(self.samples), stop - start), np.complex64)
        out[:, low - start : high - start] = self.samples[:, low - self.first : high - self.first]
        return Baseband(out, self.rate_hz, self.mix_hz, start)

    def resample(
        self,
        row: int,
        starts_s: NDArray[np.float64],
        doppler: float,
        rate_hz: float,
        count: int,
        mix_hz: float,
    ) -> NDArray[np.complex64]:
        """[starts, count] stretches of one hydrophone with a time scale removed.

        With r the analytic signal, sample i of a stretch is
        r(start + s/(1 + doppler))·exp(-j2π·mix_hz·s) at s = i / rate_hz.
        """
        step_s = 1 / (rate_hz * (1 + doppler))
        out = np.zeros((starts_s.size, count), np.complex64)
        _resample(
            np.ascontiguousarray(self.samples[row], np.complex64),
            starts_s * self.rate_hz,
            step_s * self.rate_hz,
            sinc_table(TAPS, _PHASES).ravel(),
            np.exp(2j * np.pi * self.mix_hz * starts_s),
            cmath.exp(2j * np.pi * (step_s * self.mix_hz - mix_hz / rate_hz)),
            out,
        )
        return out
