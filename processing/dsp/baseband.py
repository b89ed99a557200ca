"""Complex baseband, and its resampling onto a transmitter's clock."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled
from .resample import sinc_table

# Baseband is sampled at 1.5 times its width, which these taps interpolate to -70 dB.
OVERSAMPLING = 1.5
_TAPS = 16
_PHASES = 1024


@compiled
def _resample(
    samples: NDArray[np.complex64],
    starts: NDArray[np.float64],
    step: float,
    count: int,
    turns: NDArray[np.float64],
    turn_step: float,
    table: NDArray[np.float32],
) -> NDArray[np.complex64]:
    out = np.zeros((starts.size, count), np.complex64)
    rotation = np.exp(2j * np.pi * turn_step)
    # Real and imaginary parts lie apart, so that each sum over the taps is a few vector steps.
    size = int(count * step) + _TAPS + 2
    reals, imags = np.zeros(size, np.float32), np.zeros(size, np.float32)
    taps = np.uint64(table.shape[1])  # a constant count would be unrolled instead
    for row in range(starts.size):
        origin = starts[row] - (_TAPS // 2 - 1)
        low = max(int(np.floor(origin)), 0)
        held = samples[low : low + reals.size]
        for i in range(held.size):
            reals[i], imags[i] = held[i].real, held[i].imag
        first = min(max(int(np.ceil(-origin / step)), 0), count)
        last = min(max(int(np.ceil((samples.size - _TAPS - origin) / step)), 0), count)
        phasor = np.exp(2j * np.pi * (turns[row] + first * turn_step))
        for i in range(first, last):
            # In units of the table's phases, whose rounding may carry into the next sample.
            place = np.uint64(np.int64((origin - low + i * step) * _PHASES + 0.5))
            start, phase = place // np.uint64(_PHASES), place % np.uint64(_PHASES)
            real = imag = np.float32(0)
            for tap in range(taps):
                real += reals[start + tap] * table[phase, tap]
                imag += imags[start + tap] * table[phase, tap]
            out[row, i] = complex(real, imag) * phasor
            phasor *= rotation
    return out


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

    def cut(self, start: int, stop: int) -> "Baseband":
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
        return _resample(
            self.samples[row],
            starts_s * self.rate_hz,
            step_s * self.rate_hz,
            count,
            starts_s * self.mix_hz,
            step_s * self.mix_hz - mix_hz / rate_hz,
            sinc_table(_TAPS, _PHASES),
        )
