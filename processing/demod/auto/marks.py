"""The channel of every block, from the paths that the preamble and postamble share."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...sync.reception import Hydrophone
from ...waveform.frame import Frame
from ...waveform.preamble import preamble_at
from .clock import Clock
from .numerics import TINY, Signal, phasors, power, smooth_around
from .paths import ChannelSamples, PathFit
from .varying import legendre

_SPARE = 16  # samples of delay on either side of the guard
_ALIKE = 0.6  # the least squared correlation of two marks that met the same channel


def mark_starts_s(frame: Frame) -> NDArray[np.float64]:
    """When the preamble and any postamble begin."""
    return np.array([0.0, frame.duration_s - frame.preamble_s][: 1 + frame.postamble])


def mark_at(frame: Frame, times_s: NDArray[np.float64], rate_hz: float) -> Signal:
    """The preamble mixed down by f0, less what would alias onto the band at this rate."""
    values = preamble_at(frame, times_s, frame.low_hz + rate_hz)
    return (values * phasors(-frame.low_hz * times_s)).astype(np.complex64)


def sound(clock: Clock, one: Hydrophone) -> ChannelSamples:
    """The marks as one hydrophone heard them."""
    frame, rate_hz = clock.reception.frame, clock.rate_hz
    early_s = 12 / frame.bandwidth_hz
    span_s = max(min(frame.guard_s, frame.gap_s - one.timing.first_s), 0) + 2 * early_s
    size = fft.next_fast_len(round((frame.preamble_s + span_s) * rate_hz) + 2 * _SPARE)
    starts_s = mark_starts_s(frame)
    times_s = np.arange(size) / rate_hz
    sent = mark_at(frame, times_s, rate_hz)
    spectrum, timed = fft.fft(np.stack([sent, sent * times_s]))
    heard = fft.fft(clock.read(one, starts_s - early_s, size, rate_hz))
    # Correlate, and keep only the delays of interest: far fewer frequencies then tell it all.
    lags = min(fft.next_fast_len(round(span_s * rate_hz) + 2 * _SPARE), size)
    count = max(round(lags * frame.bandwidth_hz / rate_hz), 2)
    values = fft.fft(fft.ifft(heard * spectrum.conj())[:, np.r_[: lags - _SPARE, -_SPARE:0]])
    own = fft.ifft(np.stack([spectrum, timed]) * spectrum.conj())
    energy, moment = fft.fft(own[:, np.r_[: lags - lags // 2, -(lags // 2) : 0]])[:, :count].real
    energy = np.maximum(energy, 1e-2 * energy.max() + TINY)
    frequencies_hz = frame.low_hz + np.arange(count) * rate_hz / lags
    values = values[:, :count] / np.sqrt(energy)
    weights = np.sqrt(energy / energy.mean()) * phasors(-frequencies_hz * early_s)
    return ChannelSamples(
        (values / np.sqrt(power(values).mean() + TINY)).astype(np.complex64),
        np.broadcast_to(weights.astype(np.complex64), values.shape),
        # When each frequency is sent: the group delay.
        starts_s[:, None] + np.clip(moment / energy, 0, frame.preamble_s),
        frequencies_hz,
        -early_s,
    )


def steady_marks(clock: Clock) -> tuple[Clock, NDArray[np.float64]] | None:
    """A clock on which both marks show the same channel, and the starts of those that are there.

    None if the channel changed between them.
    """
    frame = clock.reception.frame
    starts_s = mark_starts_s(frame)
    if starts_s.size == 1:
        return clock, starts_s
    one = clock.reception.best
    sounding = sound(clock, one)
    frequencies_hz = sounding.frequencies_hz
    # Most of the noise goes with the delays at which neither mark shows a path.
    taps = fft.ifft(sounding.values * sounding.weights.conj())
    powers = smooth_around(power(taps).max(axis=0), 1)
    taps *= powers > min(4 * np.median(powers), powers.max() / 2)
    energies = power(taps).sum(axis=1)
    if energies.min() < 0.1 * energies.max():
        return clock, starts_s[[energies.argmax()]]
    first, last = fft.fft(taps, norm="ortho")
    size = fft.next_fast_len(16 * frequencies_hz.size)
    lags = np.arange(-min(96, size // 2), min(96, size // 2))
    lags_s = lags / (size * (frequencies_hz[1] - frequencies_hz[0]))
    matches = fft.ifft(last * first.conj(), size, norm="forward")[lags]
    best = np.abs(matches).argmax()
    if abs(matches[best]) ** 2 <= _ALIKE * energies.prod():
        return None
    # The envelope gives the lag to within a cycle, and the phase gives the rest.
    turn = np.angle(matches[best] * np.exp(2j * np.pi * frequencies_hz[0] * lags_s[best]))
    lag_s = lags_s[best] - turn / (2 * np.pi * frame.center_hz)
    return clock.plus(-lag_s / starts_s[1]), starts_s


def block_responses(
    paths: PathFit, frame: Frame, starts_s: NDArray[np.float64], terms: int
) -> Signal:
    """[blocks, terms, K] the paths as an expansion in time, for the blocks at ``starts_s``."""
    nodes, weights = np.polynomial.legendre.leggauss(terms + 1)
    projection = (legendre((nodes + 1) / 2, terms) * weights / 2).astype(np.complex64)
    frequencies_hz = frame.low_hz + np.arange(frame.carriers) * frame.spacing_hz
    middles = paths.waves((starts_s + frame.block_s / 2)[:, None], frequencies_hz)
    # With a prefix the window is fixed, so a later path shows an earlier part of the block.
    offsets_s = nodes * frame.block_s / 2 - (frame.guard == "cp") * paths.delays_s[:, None]
    shapes = projection @ phasors((paths.scales[:, None] * offsets_s)[..., None] * frequencies_hz)
    shapes *= paths.gains.astype(np.complex64)[:, None, None]
    out = np.zeros((starts_s.size, terms, frame.carriers), np.complex64)
    for middle, shape in zip(middles, shapes, strict=True):
        out += middle[:, None] * shape
    return out
