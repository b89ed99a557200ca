"""The channel's impulse response, measured on a preamble."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..compiled import compiled
from ..dsp.baseband import Baseband
from ..dsp.downconvert import Downconverter, taper
from ..waveform.frame import Frame
from ..waveform.preamble import template
from .detect import ARRIVAL_SPREAD

_TONE = 100  # a bin's power over the mean
_UPSAMPLING = 2  # power has twice the bandwidth of the signal


@compiled
def clip_outliers(samples: NDArray[np.complex64], start: int, stop: int) -> None:
    """Hold all samples to 5 times the typical magnitude of those from ``start`` to ``stop``."""
    magnitudes = np.sqrt(samples.real**2 + samples.imag**2)
    limit = np.inf
    for _ in range(8):
        total = 0.0
        for i in range(start, stop):
            total += min(magnitudes[i], limit)
        limit, before = 5 * total / (stop - start), limit
        if limit > 0.9 * before:
            break
    for i in range(samples.size):
        if magnitudes[i] > limit:
            samples[i] *= limit / magnitudes[i]


@compiled
def _match(spectra: NDArray[np.complex64], matched: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """The filtered spectra, less any tone, and padded so that their transforms are upsampled."""
    size, half = matched.size, (matched.size + 1) // 2
    padded = np.zeros((len(spectra), _UPSAMPLING * size), np.complex64)
    for row in range(len(spectra)):
        spectrum = spectra[row]
        total = highest = 0.0
        for k in range(size):
            spectrum[k] *= matched[k]
            power = spectrum[k].real ** 2 + spectrum[k].imag ** 2
            total, highest = total + power, max(highest, power)
        if highest > _TONE * total / size:
            clip_outliers(spectrum, 0, size)
        for k in range(size):
            padded[row, k if k < half else k + (_UPSAMPLING - 1) * size] = spectrum[k]
    return padded


@compiled
def _drop_clutter(
    profile: NDArray[np.float64],
    window: NDArray[np.complex64],
    start: int,
    length: int,
    gap: int,
    gain: float,
    floor: float,
) -> None:
    """Hold to the noise ``floor`` what the blocks beyond the gaps can explain: it is no path."""
    energy = np.zeros(window.size + 1)
    for i in range(window.size):
        beyond = i < start - gap or i >= start + length + gap
        energy[i + 1] = energy[i] + beyond * (window[i].real ** 2 + window[i].imag ** 2)
    for i in range(profile.size):
        first = i // _UPSAMPLING
        clutter = gain * (energy[first + length] - energy[first])
        if floor < clutter and profile[i] < 14 * clutter:
            profile[i] *= floor / clutter


class Sounder:
    """Measures power against delay, at the ``delays_s`` around an expected preamble."""

    def __init__(self, frame: Frame, converter: Downconverter) -> None:
        self._rate_hz, self._mix_hz = converter.rate_hz, converter.mix_hz
        low, high = converter.preamble_band_hz
        spread_s = ARRIVAL_SPREAD * frame.preamble_s
        reach_s = max(spread_s, 1.5 * frame.guard_s, 32 / (high - low))
        self._reach = int(np.ceil(reach_s * self._rate_hz))
        self.step_s = 1 / (_UPSAMPLING * self._rate_hz)
        self.delays_s = (
            np.arange(2 * _UPSAMPLING * self._reach + 1) * self.step_s - self._reach / self._rate_hz
        )
        # Further off than this, a peak may be the preamble or postamble of a neighbouring frame.
        self.far = np.abs(self.delays_s) > spread_s
        preamble = template(frame, self._rate_hz, self._mix_hz)
        self._length = preamble.size
        self._gap = round(frame.gap_s * self._rate_hz)
        self._size = fft.next_fast_len(self._length + 2 * self._reach + 1, real=True)
        # Soft band edges bring a path's sidelobes down, so that they do not pass for paths.
        edge = (high - low) / 4
        frequencies_hz = self._mix_hz + fft.fftfreq(self._size, 1 / self._rate_hz)
        gains = taper(frequencies_hz, low, low + edge, high - edge, high)
        self._filter = (gains * fft.fft(preamble, self._size).conj()).astype(np.complex64)

        # Signal that fills the band correlates with this power, for each unit of its energy.
        mean_gain = np.sum(np.abs(self._filter) ** 2) / (self._size * (high - low) / self._rate_hz)
        self._clutter_gain = float(mean_gain / self._length / _UPSAMPLING**2)

    def profiles(
        self, baseband: Baseband, row: int, starts_s: NDArray[np.float64], doppler: float
    ) -> NDArray[np.float64]:
        """[starts, delays] correlation power around each start, with a time scale removed."""
        early_s = starts_s - self._reach / self._rate_hz / (1 + doppler)
        windows = baseband.resample(row, early_s, doppler, self._rate_hz, self._size, self._mix_hz)
        return self._correlate(windows)

    def coupling_s(self, frame: Frame, scale: float) -> float:
        """How far a path seems to move for each unit of a small ``scale`` that is left in."""
        window = np.zeros((1, self._size), np.complex64)
        scaled = template(frame, self._rate_hz, self._mix_hz, scale)
        window[0, self._reach : self._reach + scaled.size] = scaled
        return self.strongest(self._correlate(window)[0]) / scale

    def _correlate(self, windows: NDArray[np.complex64]) -> NDArray[np.float64]:
        for window in windows:
            clip_outliers(window, self._reach, self._reach + self._length)
        padded = _match(fft.fft(windows), self._filter)
        response = fft.ifft(padded, overwrite_x=True)[:, : self.delays_s.size]
        profiles = np.square(np.abs(response), dtype=np.float64)
        for window, profile in zip(windows, profiles, strict=True):
            _drop_clutter(
                profile,
                window,
                self._reach,
                self._length,
                self._gap,
                self._clutter_gain,
                noise_floor(profile),
            )
        return profiles

    def strongest(self, profile: NDArray[np.float64]) -> float:
        """The delay of a profile's strongest path."""
        return float(self.delays_s[0] + vertex(profile, int(profile.argmax())) * self.step_s)


def vertex(values: NDArray[np.float64], index: int) -> float:
    """The fractional index of the peak near ``index``, by a parabola through the logarithms."""
    near = values[max(index - 1, 0) : index + 2].tolist()
    if len(near) < 3 or min(near) <= 0:
        return float(index)
    left, middle, right = map(math.log, near)
    bend = left - 2 * middle + right
    return index + (min(max((left - right) / (2 * bend), -1), 1) if bend < 0 else 0.0)


def noise_floor(profile: NDArray[np.float64]) -> float:
    """The mean power of a profile's noise: from the median before the arrivals."""
    early = profile[: profile.size // 2 : 3].copy()
    early.partition(early.size // 2)
    return float(early[early.size // 2]) / math.log(2)
