"""Find where the preamble's waveform occurs in one hydrophone's baseband.

Strong tones are clipped and the signal is hard-limited before it is correlated. Noise of
any level, and impulses of any size, then give a correlation power that is near Exp(1), so one
threshold serves every recording; the price is about 1 dB in Gaussian noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from ..compiled import compiled
from ..dsp.baseband import Baseband
from ..dsp.downconvert import Downconverter, taper
from ..errors import ConfigError
from ..settings import Settings
from ..waveform.frame import Frame
from ..waveform.preamble import template

# Two peaks a frame apart confirm each other, so each may be this much weaker than one alone.
_PAIR_SHARE = 0.65
# Peaks closer than this many preamble lengths are arrivals of the same preamble.
ARRIVAL_SPREAD = 0.75
_MAX_TEMPLATE_VALUES = 1 << 24
_BATCH_SAMPLES = 1 << 17


@dataclass(frozen=True)
class Peak:
    """A preamble or postamble that starts at baseband sample ``index`` of the recording."""

    index: int
    strength: float
    doppler: float
    above_threshold: bool

    @property
    def sure(self) -> bool:
        return self.above_threshold


@compiled
def _clip_tones(spectra: NDArray[np.complex64], gains: NDArray[np.float32]) -> None:
    """Filter each row, scale it to unit mean power and hold its bins to 10 times that mean."""
    width = float(gains.sum())
    power = np.empty(gains.size, np.float64)
    for row in spectra:
        total = peak = 0.0
        for k in range(row.size):
            power[k] = (np.float64(row[k].real) ** 2 + np.float64(row[k].imag) ** 2) * gains[k]
            total += power[k]
        if not 0 < total < np.inf:
            row[:] = 0
            continue
        for _ in range(4):
            peak, before, total = 10 * total / width, total, 0.0
            for k in range(row.size):
                total += power[k] if power[k] < peak else peak
            if total > 0.8 * before:
                break
        scale = row.size / np.sqrt(total)
        for k in range(row.size):
            gain = gains[k] * scale
            if power[k] > peak:
                gain *= np.sqrt(peak / power[k])
            row[k] = complex(row[k].real * gain, row[k].imag * gain)


@compiled
def _limit(parts: NDArray[np.float32]) -> None:
    """Hard-limit (real, imaginary) pairs, but not the rounding error of silence."""
    for i in range(parts.size // 2):
        real, imag = parts[2 * i], parts[2 * i + 1]
        gain = np.float32(1) / np.sqrt(real * real + imag * imag + np.float32(1e-8))
        parts[2 * i], parts[2 * i + 1] = real * gain, imag * gain


@compiled
def _keep_best(
    correlations: NDArray[np.complex64],
    number: int,
    floor: float,
    best: NDArray[np.float32],
    which: NDArray[np.int16],
    highest: NDArray[np.float64],
) -> None:
    """Note powers above ``floor`` that beat other templates', and the highest of each row."""
    power = np.empty(correlations.shape[1], np.float32)
    for row in range(best.shape[0]):
        total = np.float32(0)
        for i in range(power.size):
            value = correlations[row, i]
            power[i] = value.real * value.real + value.imag * value.imag
            total += power[i]
        # Noise that is strongest where the preamble is strongest raises the mean above 1.
        level = max(1.0, float(total) / power.size)
        # Powers are never negative, so their bit patterns sort as they do, and faster.
        top = power[: best.shape[1]].view(np.int32).argmax()
        highest[row] = max(highest[row], power[top] / level)
        if power[top] > floor * level:
            for i in range(best.shape[1]):
                if power[i] > level * max(floor, float(best[row, i])):
                    best[row, i], which[row, i] = power[i] / level, number


@compiled
def _dominant(
    indices: NDArray[np.int64], strengths: NDArray[np.float32], radius: int
) -> NDArray[np.bool_]:
    """Which points have no stronger one within ``radius``; of equals, the earliest wins."""
    keep = np.ones(indices.size, np.bool_)
    for i in range(indices.size):
        j = i + 1
        while keep[i] and j < indices.size and indices[j] - indices[i] <= radius:
            keep[i] = strengths[j] <= strengths[i]
            j += 1
        j = i - 1
        while keep[i] and j >= 0 and indices[i] - indices[j] <= radius:
            keep[i] = strengths[j] < strengths[i]
            j -= 1
    return keep


class Detector:
    """Correlates with the preamble at as many time scales as its waveform needs."""

    def __init__(self, frame: Frame, converter: Downconverter, settings: Settings) -> None:
        rate_hz, mix_hz = converter.rate_hz, converter.mix_hz
        self._length: int = int(frame.preamble_s * rate_hz * (1 + 1.1 * settings.max_doppler)) + 2
        self.size: int = max(
            4096, 1 << ((6 if self._length < 2048 else 2) * self._length).bit_length()
        )
        self.hop = self.size - self._length
        self._radius = int(ARRIVAL_SPREAD * frame.preamble_s * rate_hz)
        low, high = converter.preamble_band_hz
        edge = (high - low) / 16
        frequencies_hz = mix_hz + fft.fftfreq(self.size, 1 / rate_hz)
        self._gains = taper(frequencies_hz, low - edge, low, high, high + edge)

        def spectrum(doppler: float) -> NDArray[np.complex128]:
            return fft.fft(template(frame, rate_hz, mix_hz, doppler), self.size)

        def match(doppler: float) -> float:
            product = fft.fftshift(still * spectrum(doppler))
            return float(2 * np.abs(fft.ifft(product, 2 * self.size)).max())

        # The widest mismatch of scale that costs under 4 dB sets the templates' spacing.
        still, side = spectrum(0.0).conj(), 0
        self.tolerance: float = max(settings.max_doppler, 1e-4)
        while min(match(self.tolerance), match(self.tolerance / 2)) < 0.63:
            side += 1 + side // 6
            self.tolerance = max(settings.max_doppler, 1e-4) / (2 * side + 1)
            if (2 * side + 1) * self.size > _MAX_TEMPLATE_VALUES:
                raise ConfigError(
                    f"a preamble of {frame.preamble_s:g} s is too sensitive to motion to be sought "
                    f"up to max_doppler {settings.max_doppler:g}; lower it, as with --set "
                    f"max_doppler={settings.max_doppler / 10:g}."
                )
        self._scales = np.arange(-side, side + 1) * 2 * settings.max_doppler / (2 * side + 1)
        # Noise of unit power in the preamble's band then gives a mean correlation power of 1.
        gain = np.sqrt((high - low) / rate_hz)
        self._filters = [(gain * spectrum(a).conj()).astype(np.complex64) for a in self._scales]
        # No correlation can exceed the time-bandwidth product, so short preambles need less.
        cells = (high - low) * frame.preamble_s
        shares = np.array([1, _PAIR_SHARE])
        self.threshold, self._floor = -cells * np.expm1(-settings.threshold * shares / cells)

    def peaks(self, baseband: Baseband, row: int) -> tuple[list[Peak], NDArray[np.float64]]:
        """One hydrophone's peaks, and its highest correlation power in each ``hop`` samples."""
        first = baseband.first // self.hop
        last = -(-(baseband.first + baseband.samples.shape[1]) // self.hop)
        one = Baseband(baseband.samples[row : row + 1], baseband.rate_hz, 0.0, baseband.first)
        best = np.zeros((last - first, self.hop), np.float32)
        which = np.zeros(best.shape, np.int16)
        batch = max(1, _BATCH_SAMPLES // self.size)
        highest = np.zeros(len(best))
        for block in range(first, last, batch):
            stop = min(block + batch, last)
            samples = one.cut(block * self.hop, stop * self.hop + self._length).samples[0]
            spectra = fft.fft(sliding_window_view(samples, self.size)[:: self.hop])
            _clip_tones(spectra, self._gains)
            limited = fft.ifft(spectra, overwrite_x=True)
            _limit(limited.view(np.float32).reshape(-1))
            spectra = fft.fft(limited, overwrite_x=True)
            rows = slice(block - first, stop - first)
            product = np.empty_like(spectra)
            for number, matched in enumerate(self._filters):
                correlations = fft.ifft(
                    np.multiply(spectra, matched, out=product), overwrite_x=True
                )
                _keep_best(
                    correlations, number, self._floor, best[rows], which[rows], highest[rows]
                )
        indices = np.flatnonzero(best > 0)
        indices = indices[_dominant(indices, best.ravel()[indices], self._radius)]
        found = zip(indices.tolist(), best.flat[indices].tolist(), which.flat[indices], strict=True)
        return [
            Peak(first * self.hop + i, power, float(self._scales[n]), power > self.threshold)
            for i, power, n in found
        ], highest
