"""The passband waveform of a frame."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .. import checks
from ..errors import ConfigError
from .frame import Frame
from .preamble import preamble_at
from .symbols import UNKNOWN, constellation

MAX_SAMPLES = 1 << 27


def encode(frame: Frame) -> NDArray[np.complex128]:
    """[N, K] the carriers' values: d_0 = 1 and d_k = b_k·d_(k-1)."""
    if (frame.sent == UNKNOWN).any():
        raise ConfigError(
            "a frame with unknown symbols cannot be sent; give all symbols or a seed."
        )
    steps = np.cumsum(np.pad(frame.sent, ((0, 0), (1, 0))), axis=1, dtype=np.int64)
    return constellation(frame.psk_order)[steps % frame.psk_order]


def _carrier_sum(
    carriers: int, count: int, turns: float
) -> Callable[[NDArray[np.complex128]], NDArray[np.complex128]]:
    """c -> Σ c_k·exp(j2π·turns·k·n) for n < count, as a convolution with a chirp (Bluestein)."""
    lags = np.arange(1 - carriers, count, dtype=np.float64)
    chirp = np.exp(1j * np.pi * turns * lags**2)
    size = fft.next_fast_len(lags.size)
    kernel, start = fft.fft(chirp.conj(), size), carriers - 1

    def evaluate(values: NDArray[np.complex128]) -> NDArray[np.complex128]:
        spectrum = fft.fft(values * chirp[start::-1], size)
        return fft.ifft(spectrum * kernel)[start : start + count] * chirp[start:]

    return evaluate


def transmit(frame: Frame, sample_rate_hz: float, doppler: float = 0.0) -> NDArray[np.float64]:
    """[n] the frame s((1 + doppler)·t) at t = n / sample_rate_hz, with a peak of 1.

    A block is Re Σ d_k·exp(j2π·f_k·t), evaluated at the sample instants, so neither blocks nor
    guards need be whole numbers of samples. Preamble and blocks have the same mean power.

    >>> transmit(Frame(seed=1), 192_000).shape
    (186368,)
    """
    doppler = checks.number("doppler", doppler, -0.1, 0.1)
    rate = checks.number("sample_rate_hz", sample_rate_hz, 0, 1e10, above=True) / (1 + doppler)
    if rate <= 2 * frame.high_hz:
        raise ConfigError(
            f"sample_rate_hz {sample_rate_hz:g} is too low for a band that reaches "
            f"{frame.high_hz:g} Hz; use more than {2 * frame.high_hz * (1 + doppler):g}."
        )
    if frame.duration_s * rate > MAX_SAMPLES:
        raise ConfigError(
            f"the waveform would have {frame.duration_s * rate:.3g} samples; the limit is "
            f"{MAX_SAMPLES}. Lower sample_rate_hz or shorten the frame."
        )

    def indices(start_s: float, stop_s: float) -> NDArray[np.int64]:
        return np.arange(math.ceil(start_s * rate - 1e-6), math.ceil(stop_s * rate - 1e-6))

    waveform = np.zeros(math.ceil(frame.duration_s * rate - 1e-6))
    prefix_s = frame.guard_s if frame.guard == "cp" else 0.0
    offsets_hz = np.arange(frame.carriers) * frame.spacing_hz
    longest = math.ceil((prefix_s + frame.block_s) * rate) + 1
    carrier_sum = _carrier_sum(frame.carriers, longest, frame.spacing_hz / rate)
    for values, start_s in zip(encode(frame), frame.block_starts_s, strict=True):
        n = indices(start_s - prefix_s, start_s + frame.block_s)
        t = n / rate - start_s
        envelope = carrier_sum(values * np.exp(2j * np.pi * offsets_hz * t[0]))[: n.size]
        waveform[n] = (envelope * np.exp(2j * np.pi * frame.low_hz * t)).real

    def mark(start_s: float) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        n = indices(start_s, start_s + frame.preamble_s)
        return n, preamble_at(frame, n / rate - start_s, rate / 2).real

    marks = [mark(s) for s in [0.0, frame.duration_s - frame.preamble_s][: 1 + frame.postamble]]
    if not marks[0][1].any():
        raise ConfigError("the preamble is silent at this sample rate; check preamble_s.")
    gain = np.sqrt(frame.carriers / 2 / np.mean(marks[0][1] ** 2))
    for n, preamble in marks:
        waveform[n] = gain * preamble
    return waveform / np.abs(waveform).max()
