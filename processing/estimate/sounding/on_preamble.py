"""The channel's impulse response, measured on a preamble or a postamble."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...compiled import compiled_in_place
from ...dsp.arrays import centred, phasors, squared
from ...dsp.baseband import Baseband
from ...dsp.downconvert import Downconverter, taper
from ...dsp.peaks import vertex
from ...dsp.thresholds import RARE, clip_outliers, exceeded, noise_floor
from ...waveform.frame import Frame
from .reference import ARRIVAL_SPREAD, NEGLIGIBLE_SHARE, Reference

_OVER_CLUTTER = exceeded(RARE / 8)  # a path over the blocks' correlation, which scatters more
_TONE = 100  # a bin's power over the mean: more than a channel's peaks, which reach about 10
# Arrivals of one preamble, at all hydrophones, lie this close: 225 m of path in water.
_MAX_SPREAD_S = 0.15
# The profile reaches at least so many guards and so many 1/B, to hold echoes and noise beside them.
_GUARDS, _MIN_REACH = 1.5, 32
UPSAMPLING = 2  # power has twice the bandwidth of the signal


@compiled_in_place
def _interleave_powers(responses: NDArray[np.complex64], profiles: NDArray[np.float64]) -> None:
    """Fill ``profiles`` [rows, delays] from ``responses`` [rows, UPSAMPLING, samples]."""
    for row in range(len(profiles)):
        for i in range(profiles.shape[1]):
            profiles[row, i] = squared(responses[row, i % UPSAMPLING, i // UPSAMPLING])


@compiled_in_place
def _remove_clutter(
    profile: NDArray[np.float64],
    floor: float,
    window: NDArray[np.complex64],
    gaps: tuple[int, int],
    length: int,
    gain: float,
) -> None:
    """Hold a profile to its ``floor``, where the blocks beyond the gaps explain its power.

    ``gaps`` are where in the ``window`` the first begins and the second ends. The waveform has
    ``length`` samples, and each unit of energy beneath it correlates with the power ``gain``.
    """
    energy = 0.0
    for last in range(length + profile.size // UPSAMPLING):
        first = last - length + 1
        if not gaps[0] <= last < gaps[1]:
            energy += squared(window[last])
        if first < 0:
            continue
        clutter = gain * energy
        for i in range(UPSAMPLING * first, UPSAMPLING * (first + 1) if floor < clutter else 0):
            if i < profile.size and profile[i] < _OVER_CLUTTER * clutter:
                profile[i] *= floor / clutter
        if not gaps[0] <= first < gaps[1]:
            energy -= squared(window[first])


def arrival_spread_s(frame: Frame) -> float:
    """How far an arrival can be from a peak of the preamble and still belong to it."""
    return min(ARRIVAL_SPREAD * frame.opening_s, _MAX_SPREAD_S)


class Sounder:
    """Measures power against delay, at the ``delays_s`` around an expected preamble or postamble.

    The delays stay within half of ``period_s``, where a preamble that repeats would show itself.
    ``coupling_s`` is how far a path seems to move for each unit of scale that is left in, and
    ``offset_coupling_s`` for each hertz of carrier offset.
    """

    def __init__(
        self, frame: Frame, converter: Downconverter, known: Reference, period_s: float
    ) -> None:
        self._converter, self._segments = converter, known.sounding
        self._linear = bool(frame.waveform)  # it may have pulses and tones of its own
        rate_hz, (low, high) = converter.rate_hz, converter.preamble_band_hz
        spread_s = arrival_spread_s(frame)
        reach_s = min(
            max(spread_s, _GUARDS * frame.guard_s, _MIN_REACH / (high - low)), period_s / 2
        )
        self._reach = int(np.ceil(reach_s * rate_hz))
        self.step_s = 1 / (UPSAMPLING * rate_hz)
        self.delays_s = (
            np.arange(2 * UPSAMPLING * self._reach + 1) * self.step_s - self._reach / rate_hz
        )
        # Further off than this, a peak may be the preamble or postamble of a neighbouring frame.
        self.far = np.flatnonzero(np.abs(self.delays_s) > spread_s)
        templates = [segment.template(converter) for segment in self._segments]
        self._length = templates[0].size
        self._gap_s, self._rest_s = (
            min(frame.gap_s, frame.closing_gap_s),
            known.length_s - self._segments[0].length_s,
        )
        self._size = fft.next_fast_len(self._length + 2 * self._reach + 1, real=True)
        # Soft band edges bring a path's sidelobes down, so that they do not pass for paths.
        edge = (high - low) / 4
        frequencies_hz = converter.mix_hz + fft.fftfreq(self._size, 1 / rate_hz)
        gains = taper(frequencies_hz, low, low + edge, high - edge, high)
        self._filters = (gains * fft.fft(templates, self._size).conj()).astype(np.complex64)
        self._half_steps = phasors(
            np.outer(range(UPSAMPLING), fft.fftfreq(self._size)) / UPSAMPLING
        )

        # Signal that fills the band correlates with this power, for each unit of its energy.
        mean_gain = np.sum(np.abs(self._filters[0]) ** 2) / (self._size * (high - low) / rate_hz)
        self._clutter_gain = float(mean_gain / self._length)
        scale = NEGLIGIBLE_SHARE * known.fine_tolerance
        moved_s = self._peak_s(self._segments[0].template(converter, scale))
        self.coupling_s = moved_s / scale - self._rest_s / 2
        shifted = templates[0] * phasors(NEGLIGIBLE_SHARE * centred(self._length))
        self.offset_coupling_s = self._peak_s(shifted) * self._length / rate_hz / NEGLIGIBLE_SHARE

    def profiles(
        self, baseband: Baseband, row: int, starts_s: NDArray[np.float64], doppler: float
    ) -> NDArray[np.float64]:
        """[starts, delays] correlation power around each start, with a time scale removed."""
        rate_hz, mix_hz = self._converter.rate_hz, self._converter.mix_hz
        profiles = []
        for segment, matched in zip(self._segments, self._filters, strict=True):
            for offset_s in segment.offsets_s:
                early_s = starts_s + (offset_s - self._reach / rate_hz) / (1 + doppler)
                windows = baseband.resample(row, early_s, doppler, rate_hz, self._size, mix_hz)
                profiles.append(self._correlate(windows, matched, offset_s))
        return profiles[0] if len(profiles) == 1 else np.mean(profiles, axis=0)

    def _peak_s(self, waveform: NDArray[np.complex128]) -> float:
        window = np.zeros((1, self._size), np.complex64)
        window[0, self._reach : self._reach + waveform.size] = waveform
        return strongest(self._correlate(window, self._filters[0], 0.0)[0], self.delays_s)

    def _correlate(
        self, windows: NDArray[np.complex64], matched: NDArray[np.complex64], offset_s: float
    ) -> NDArray[np.float64]:
        """[rows, delays] the power of each window's correlation with a ``matched`` filter."""
        for window in () if self._linear else windows:
            clip_outliers(window, self._reach, self._reach + self._length)
        spectra = fft.fft(windows)
        spectra *= matched
        for spectrum in () if self._linear else spectra:
            sizes = np.abs(spectrum)
            if sizes[sizes.argmax()] ** 2 * sizes.size > _TONE * (sizes @ sizes):
                clip_outliers(spectrum, 0, spectrum.size)
        responses = fft.ifft(spectra[:, None] * self._half_steps, overwrite_x=True)
        profiles = np.empty((len(windows), self.delays_s.size))
        _interleave_powers(responses, profiles)
        before, after = (
            round((self._gap_s + own_s) * self._converter.rate_hz)
            for own_s in (offset_s, self._rest_s - offset_s)
        )
        gaps = self._reach - before, self._reach + self._length + after
        for profile, window in () if self._linear else zip(profiles, windows, strict=True):
            floor = noise_floor(profile)
            _remove_clutter(profile, floor, window, gaps, self._length, self._clutter_gain)
        return profiles


def strongest(profile: NDArray[np.float64], delays_s: NDArray[np.float64]) -> float:
    """The delay of a profile's strongest path."""
    return float(delays_s[0] + vertex(profile, int(profile.argmax())) * (delays_s[1] - delays_s[0]))
