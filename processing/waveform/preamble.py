"""The preamble and postamble as functions of continuous time, whichever kind they are."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..interpolation import interpolate
from .frame import Frame
from .preamble_kinds import Preamble


@lru_cache(maxsize=8)
def _oversampled(preamble: Preamble, limit_hz: float) -> tuple[NDArray[np.complex128], int]:
    """What lies between 0 Hz and ``limit_hz``, at twice the rate, and the index of its time 0."""
    pad = 256 + preamble.samples.size // 8
    padded = np.pad(preamble.samples, pad)
    spectrum = np.zeros(2 * padded.size, complex)
    half = padded.size // 2
    if preamble.center_hz is None:
        spectrum[: half + 1] = 2 * np.fft.rfft(padded)
        spectrum[[0] if padded.size % 2 else [0, half]] /= 2
    else:
        spectrum[np.arange(padded.size) - half] = np.fft.fftshift(np.fft.fft(padded))
    hz = np.fft.fftfreq(spectrum.size, 0.5 / preamble.sample_rate_hz) + (preamble.center_hz or 0)
    spectrum[(hz < 0) | (hz > limit_hz)] = 0
    return 2 * np.fft.ifft(spectrum), 2 * pad


def samples_at(
    own: Preamble, times_s: NDArray[np.float64], limit_hz: float = np.inf
) -> NDArray[np.complex128]:
    """A user's samples as an analytic signal, without what they hold above ``limit_hz``."""
    samples, origin = _oversampled(own, limit_hz)
    values = interpolate(samples, origin + times_s * 2 * own.sample_rate_hz)
    return values * np.exp(2j * np.pi * own.center_hz * times_s) if own.center_hz else values


def chirp_at(
    kind: str, band_hz: tuple[float, float], length_s: float, times_s: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """An analytic chirp. Frequency is linear in time for "lfm", and period is for "hfm"."""
    first, last = band_hz[::-1] if kind.endswith("-down") else band_hz
    if kind.startswith("lfm"):
        return np.exp(2j * np.pi * (first + (last - first) / (2 * length_s) * times_s) * times_s)
    slope = (first / last - 1) / length_s
    return np.exp(2j * np.pi * first / slope * np.log1p(slope * np.clip(times_s, 0, length_s)))


def _waveform(frame: Frame, postamble: bool) -> tuple[str | Preamble, float]:
    if postamble and frame.postamble:
        return frame.postamble_waveform or frame.preamble, frame.postamble_duration_s
    return frame.preamble, frame.preamble_s


def preamble_at(
    frame: Frame, times_s: NDArray[np.float64], limit_hz: float = np.inf, postamble: bool = False
) -> NDArray[np.complex128]:
    """The analytic preamble, or postamble, at ``times_s`` from its start; its real part is sent.

    A user's waveform loses what it holds above ``limit_hz``, so that it cannot alias.
    """
    kind, length_s = _waveform(frame, postamble)
    if isinstance(kind, Preamble):
        values = samples_at(kind, times_s, limit_hz)
    elif kind == "none":
        values = np.zeros(times_s.shape, complex)
    else:
        band_hz = frame.chirp_band_hz or (frame.low_hz, frame.high_hz)
        values = chirp_at(kind, band_hz, length_s, times_s)
    return np.where((times_s > -1e-12) & (times_s < length_s - 1e-12), values, 0)


def template(
    frame: Frame, rate_hz: float, mix_hz: float, postamble: bool = False
) -> NDArray[np.complex128]:
    """[n] the preamble, or postamble, mixed down and with unit energy."""
    length_s = _waveform(frame, postamble)[1]
    times = np.arange(max(1, round(length_s * rate_hz))) / rate_hz
    values = preamble_at(frame, times, mix_hz + rate_hz / 2, postamble)
    return values * np.exp(-2j * np.pi * mix_hz * times) / max(np.linalg.norm(values), 1e-30)
