"""Sums of delayed copies of a passband signal, by FFT, with steady or changing paths.

A complex gain g acts as g on positive frequencies and as its conjugate on negative ones. Each
filter returns its samples and the index in them of the sent sound's time 0.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from tankbench.processing.compiled import compiled
from tankbench.processing.interpolation import sinc_table

from .stage import Sent

Samples = NDArray[np.float32]
Filtered = tuple[Samples, float]

# In baseband, a sinc of this many taps is exact to -75 dB at this oversampling.
_TAPS = 16
_OVERSAMPLING = 1.5


@compiled
def _deposit(out: Samples, positions: NDArray[np.float64], gains: Samples, table: Samples) -> None:
    """Add a band-limited impulse to ``out`` at each fractional index."""
    phases, taps = table.shape[0] - 1, table.shape[1]
    for i in range(positions.size):
        whole = int(np.floor(positions[i]))
        phase = (positions[i] - whole) * phases
        row = min(int(phase), phases - 1)
        blend = np.float32(phase - row)
        first = whole - (taps // 2 - 1)
        for j in range(max(0, -first), min(taps, out.size - first)):
            low = table[row, j]
            out[first + j] += gains[i] * (low + blend * (table[row + 1, j] - low))


def _response(positions: NDArray[np.float64], gains: NDArray[Any], size: int, taps: int) -> Samples:
    """[size] impulses of real ``gains`` at the fractional indices ``positions``."""
    response = np.zeros(size, np.float32)
    _deposit(response, positions.ravel(), gains.astype(np.float32).ravel(), sinc_table(taps))
    return response


def steady_filter(
    sent: Sent, longest_s: float
) -> Callable[[NDArray[np.float64], NDArray[Any]], Filtered]:
    """A function of (delays_s, gains) that span at most ``longest_s``; its calls share one FFT."""
    rate, taps = sent.sample_rate_hz, sent.taps
    length = sent.samples.size + math.ceil(longest_s * rate) + 2 * taps
    size = fft.next_fast_len(length, real=True)
    spectrum = fft.rfft(sent.samples, size)

    def convolve(delays_s: NDArray[np.float64], gains: NDArray[Any]) -> Filtered:
        skipped = math.floor(delays_s.min() * rate) - taps
        positions = delays_s * rate - skipped
        transfer = fft.rfft(_response(positions, gains.real, size, taps))
        if gains.imag.any():
            transfer += 1j * fft.rfft(_response(positions, gains.imag, size, taps))
        return fft.irfft(spectrum * transfer, size)[:length], sent.origin - skipped

    return convolve


def changing_filter(
    sent: Sent,
    band_hz: tuple[float, float],
    span_s: tuple[float, float],
    times_s: NDArray[np.float64],
    paths: Iterable[tuple[NDArray[np.float64], NDArray[Any]]],
) -> Filtered:
    """The sound within ``band_hz`` through ``paths``, whose delays lie within ``span_s``.

    They are (delays_s, gains) at each of the evenly spaced ``times_s``, which are times of arrival,
    and the impulse response is linear in between. Each costs three FFTs as long as the echoes, so
    the work is done in baseband.
    """
    rate = sent.sample_rate_hz
    slack_s = _TAPS / (band_hz[1] - band_hz[0])
    skipped_s, memory_s = span_s[0] - slack_s, span_s[1] - span_s[0] + 2 * slack_s
    length = sent.samples.size + math.ceil(memory_s * rate)
    size = fft.next_fast_len(length, real=True)
    low, high = np.clip(np.array(band_hz) * size / rate, 0, size // 2).round().astype(int)
    count = fft.next_fast_len(math.ceil(_OVERSAMPLING * (high - low)))
    middle = (low + high) // 2
    spectrum = np.zeros(count, np.complex64)
    spectrum[np.arange(low, high) - middle] = fft.rfft(sent.samples, size)[low:high]
    center_hz, baseband_hz = middle * rate / size, count * rate / size

    memory = math.ceil(memory_s * baseband_hz)
    baseband, received = np.pad(fft.ifft(spectrum), (memory, 0)), np.zeros(count, np.complex64)
    origin_s, hop = sent.origin / rate - skipped_s, (times_s[1] - times_s[0]) * baseband_hz
    for at, (delays_s, gains) in zip((origin_s + times_s) * baseband_hz, paths, strict=True):
        begin, end = max(math.ceil(at - hop), 0), min(math.ceil(at + hop), count)
        if begin >= end:
            continue
        piece = fft.next_fast_len(end - begin + memory)
        positions = (delays_s - skipped_s) * baseband_hz
        mixed = gains * np.exp(-2j * np.pi * center_hz * (delays_s - skipped_s))
        real, imag = (_response(positions, x, piece, _TAPS) for x in (mixed.real, mixed.imag))
        stretch = baseband[begin : end + memory]
        output = fft.ifft(fft.fft(stretch, piece) * fft.fft(real + 1j * imag))
        weight = 1 - np.abs(np.arange(begin, end) - at) / hop
        received[begin:end] += weight * output[memory : memory + end - begin]

    bins = np.arange(max(middle - count // 2, 0), min(middle + count // 2, size // 2))
    passband = np.zeros(size // 2 + 1, np.complex64)
    passband[bins] = fft.fft(received)[bins - middle]
    return fft.irfft(passband, size)[:length], origin_s * rate
