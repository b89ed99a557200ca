"""Sums of delayed copies of a passband signal, by FFT, with steady or changing paths.

A complex gain g acts as g on positive frequencies and as its conjugate on negative ones. Each
filter returns its samples and the index in them of the sent sound's time 0.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from tankbench.processing.compiled import compiled
from tankbench.processing.resample import sinc_table

from .medium import Sent

Samples = NDArray[np.float32]
Filtered = tuple[Samples, float]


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


def _transfer(
    positions: NDArray[np.float64], gains: NDArray[Any], size: int, taps: int
) -> NDArray[np.complex64]:
    """[size // 2 + 1] Σ gains·exp(-j2π·k·positions / size)."""

    def spectrum(real_gains: NDArray[Any]) -> NDArray[np.complex64]:
        response = np.zeros(size, np.float32)
        _deposit(
            response, positions.ravel(), real_gains.astype(np.float32).ravel(), sinc_table(taps)
        )
        return fft.rfft(response)

    if gains.imag.any():
        return spectrum(gains.real) + np.complex64(1j) * spectrum(gains.imag)
    return spectrum(gains.real)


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
        transfer = _transfer(delays_s * rate - skipped, gains, size, taps)
        return fft.irfft(spectrum * transfer, size)[:length], sent.origin - skipped

    return convolve


def changing_filter(
    sent: Sent,
    span_s: tuple[float, float],
    times_s: NDArray[np.float64],
    paths: Iterable[tuple[NDArray[np.float64], NDArray[Any]]],
) -> Filtered:
    """The sound through ``paths``: (delays_s, gains) at each of the evenly spaced ``times_s``.

    The impulse response is interpolated linearly between those times, which are times of arrival.
    Delays lie within ``span_s``.
    """
    rate, taps = sent.sample_rate_hz, sent.taps
    skipped = math.floor(span_s[0] * rate) - taps
    memory = math.ceil(span_s[1] * rate) - skipped + taps
    origin = sent.origin - skipped
    heard = np.zeros(sent.samples.size + memory, np.float32)
    padded = np.pad(sent.samples, memory)
    hop = (times_s[1] - times_s[0]) * rate
    # The FFT is circular, and a complex gain's quadrature part reaches both ways in time.
    margin = sent.origin
    for centre, (delays_s, gains) in zip(origin + times_s * rate, paths, strict=True):
        begin, end = max(math.ceil(centre - hop), 0), min(math.ceil(centre + hop), heard.size)
        if begin >= end:
            continue
        first = max(begin - margin, 0)
        piece = padded[first : end + memory + margin]
        size = fft.next_fast_len(piece.size, real=True)
        transfer = _transfer(delays_s * rate - skipped, gains, size, taps)
        output = fft.irfft(fft.rfft(piece, size) * transfer, size)[memory + begin - first :]
        weight = 1 - np.abs(np.arange(begin, end) - centre) / hop
        heard[begin:end] += weight * output[: end - begin]
    return heard, origin


def shaped(sent: Sent, gain: Callable[[NDArray[np.float64]], NDArray[Any]]) -> Sent:
    """``sent`` through a filter of no delay, whose ``gain`` is a function of frequency in Hz."""
    size = fft.next_fast_len(sent.samples.size, real=True)
    spectrum = fft.rfft(sent.samples, size)
    spectrum *= gain(fft.rfftfreq(size, 1 / sent.sample_rate_hz))
    return replace(sent, samples=fft.irfft(spectrum, size)[: sent.samples.size])
