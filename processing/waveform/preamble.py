"""The preamble as a function of continuous time, whichever kind it is."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..dsp.resample import interpolate
from .frame import Frame, Preamble


@lru_cache(maxsize=8)
def _analytic(preamble: Preamble, limit_hz: float) -> tuple[NDArray[np.complex128], int]:
    """The analytic signal below ``limit_hz`` at twice the rate, and the index of its time 0."""
    pad = 256 + preamble.samples.size // 8
    padded = np.pad(preamble.samples, pad)
    spectrum = np.fft.rfft(padded)
    spectrum[0] /= 2
    if padded.size % 2 == 0:
        spectrum[-1] /= 2
    spectrum[np.fft.rfftfreq(padded.size, 1 / preamble.sample_rate_hz) > limit_hz] = 0
    return 4 * np.fft.ifft(spectrum, 2 * padded.size), 2 * pad


def preamble_at(
    frame: Frame, times_s: NDArray[np.float64], limit_hz: float = np.inf
) -> NDArray[np.complex128]:
    """The analytic preamble at ``times_s``; its real part is what is sent.

    A user's preamble loses what it holds above ``limit_hz``, so that it cannot alias.
    """
    if isinstance(frame.preamble, Preamble):
        samples, origin = _analytic(frame.preamble, limit_hz)
        values = interpolate(samples, origin + times_s * 2 * frame.preamble.sample_rate_hz)
    else:
        sweep = frame.bandwidth_hz / (2 * frame.preamble_s)
        values = np.exp(2j * np.pi * (frame.low_hz + sweep * times_s) * times_s)
    return np.where((times_s > -1e-12) & (times_s < frame.preamble_s - 1e-12), values, 0)


def template(
    frame: Frame, rate_hz: float, mix_hz: float, doppler: float = 0.0
) -> NDArray[np.complex128]:
    """[n] the preamble as received at a time scale, mixed down, with unit energy."""
    times = np.arange(max(1, round(frame.preamble_s / (1 + doppler) * rate_hz))) / rate_hz
    values = preamble_at(frame, times * (1 + doppler), mix_hz + rate_hz / 2)
    return values * np.exp(-2j * np.pi * mix_hz * times) / max(np.linalg.norm(values), 1e-30)
