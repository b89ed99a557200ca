"""Find where a known waveform occurs in one hydrophone's baseband.

Strong tones are clipped and the signal is hard-limited before it is correlated. Noise of any level,
and impulses of any size, then give a correlation power that is near Exp(1), so one threshold serves
every recording; the price is about 1 dB in Gaussian noise (Cahn, 1961). Power is also summed over
windows of delay, for water in which no single path is strong. A peak's strength is -ln of the
chance that noise gives such a sum, which for a single path is its power.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, special

from ...dsp.baseband import Baseband
from ...dsp.downconvert import Downconverter, taper
from ...errors import ConfigError
from ...estimate.physics import SCALE_MARGIN
from ...estimate.sounding.reference import ARRIVAL_SPREAD, KnownSegment, reference
from ...settings import Settings
from ...waveform.frame import Frame
from . import kernels
from .kernels import NARROWEST

# Two peaks a frame apart confirm each other, so each may be this much weaker than one alone.
_PAIR_SHARE = 0.65
# The widest window of delay, in segments. The blocks that follow a preamble lie beyond it.
_WIDEST = 0.3
# A window must hold this many times the power of noise, whose own level wanders a little.
_MIN_CONTRAST = 2.0
# Another alignment of the segments that comes this close in strength may be the true one.
_REPEAT_SHARE, _MAX_REPEATS = 0.75, 4
# A window's spectrum is judged in subbands. Reverberation and transducers narrow it by so much.
_SUBBANDS, _COLOUR = 32, 1.4
# Pulses are clipped at this many times the local RMS, which is so many times the mean magnitude.
_CREST, _RMS = 3.0, 1.13
_SILENCE = 1e-4  # of the RMS: below it lies only the rounding of digital silence
_LINE = 3.0  # times the mean power, which a noise-like spectrum exceeds in one bin in twenty
_ONSET = 4.0  # in power; noise that is 10 dB below a tone seldom comes so near it
_EARLY = 0.25  # of a segment, by which motion can move a peak to before the recording
# Transforms of this size, or of so many short templates, spend little on their overlap.
_MIN_TRANSFORM, _LENGTHS_A_TRANSFORM = 4096, 6
_MAX_TEMPLATE_VALUES = 1 << 24
_CHUNK_SAMPLES = 1 << 17  # so few stay in the processor's cache from one scale to the next


@dataclass(frozen=True)
class Peak:
    """A known waveform that starts at baseband sample ``index`` of the recording.

    ``repeats`` are other places where it may start, if it repeats itself.
    """

    index: int
    strength: float
    doppler: float
    above_threshold: bool
    repeats: tuple[Peak, ...] = ()


def _strength(
    total: NDArray[np.float64] | float, terms: NDArray[np.float64] | float
) -> NDArray[np.float64]:
    """-ln of the chance that ``terms`` variables of Exp(1) add up to ``total``, in the far tail."""
    total = np.maximum(total, terms - 1 + 1e-9)
    return total - special.xlogy(terms - 1, total) + special.gammaln(terms)


def _without_lines(template: NDArray[np.complex128], share: float) -> NDArray[np.complex128]:
    """A template of unit energy that fills this ``share`` of its band, less its spectral lines.

    The rest of a waveform such as FSK has the same lines, so they would match anywhere in it.
    """
    spectrum = fft.fft(template, 2 * template.size)
    spectrum /= np.maximum(np.abs(spectrum) ** 2 * share / _LINE, 1)
    flat = fft.ifft(spectrum)[: template.size]
    return np.asarray(flat / max(np.linalg.norm(flat), 1e-30))


class Detector:
    """Correlates with a frame's preamble, postamble or pilots, at the time scales that it needs."""

    def __init__(
        self, frame: Frame, converter: Downconverter, settings: Settings, postamble: bool = False
    ) -> None:
        self.reference = known = reference(frame, converter, settings, postamble)
        rate_hz, stretch = converter.rate_hz, 1 + SCALE_MARGIN * settings.max_doppler
        segment_s = known.segments[0].length_s
        self._length = length = int(segment_s * rate_hz * stretch) + 2
        lengths = _LENGTHS_A_TRANSFORM if 2 * length < _MIN_TRANSFORM else 2
        self.size: int = max(_MIN_TRANSFORM, 1 << (lengths * length).bit_length())
        self.hop = self.size - length
        count = 2 * known.side + 1
        if count * len(known.segments) * self.size > _MAX_TEMPLATE_VALUES:
            raise ConfigError(
                f"the {'preamble is' if frame.has_preamble else 'pilots are'} too sensitive to "
                f"motion to be sought up to max_doppler {settings.max_doppler:g}; lower it, as "
                f"with --set max_doppler={settings.max_doppler / 10:g}."
            )
        self._scales = np.arange(-known.side, known.side + 1) * 2 * settings.max_doppler / count
        low, high = converter.preamble_band_hz
        edge, share = (high - low) / 16, (high - low) / rate_hz
        frequencies_hz = converter.mix_hz + fft.fftfreq(self.size, 1 / rate_hz)
        self._gains = taper(frequencies_hz, low - edge, low, high, high + edge)

        def template(one: KnownSegment, scale: float) -> NDArray[np.complex128]:
            samples = one.template(converter, scale)
            return _without_lines(samples, share) if frame.waveform else samples

        # Noise of unit power in the band then gives a mean correlation power of 1.
        self._filters = [
            [
                (math.sqrt(share) * fft.fft(template(one, scale), self.size).conj()).astype(
                    np.complex64
                )
                for one in known.segments
            ]
            for scale in self._scales.tolist()
        ]
        self._offsets = [np.array(one.offsets_s) * rate_hz for one in known.segments]
        self._terms = sum(offsets.size for offsets in self._offsets)
        span = max(offsets.max() for offsets in self._offsets) * stretch
        # Motion moves a chirp's peak, so the first may lie before the recording; so may a frame's
        # start, if later segments make up for what is missing.
        self._earliest = -(span + _EARLY * length)
        self._lead = math.ceil(-self._earliest / self.hop)
        self._period = known.period_s * rate_hz
        self._radius = int(max(ARRIVAL_SPREAD * known.length_s * rate_hz, span + length / 2))

        # No correlation can exceed the time-bandwidth product, so short preambles need less.
        cells = (high - low) * segment_s * self._terms
        shares = np.array([1, _PAIR_SHARE])
        self.threshold, self._floor = -cells * np.expm1(-settings.threshold * shares / cells)
        self._window_threshold = settings.threshold
        widest = max(min(_WIDEST * length, self._period / 2), NARROWEST)
        self._widths = NARROWEST << np.arange(int(math.log2(widest / NARROWEST)) + 1)
        self._share = share
        self._cells = self._terms * self._widths * share
        least = special.gammainccinv(self._cells, math.exp(-min(settings.threshold, 700)))
        self._window_floors = np.maximum(least, _MIN_CONTRAST * self._cells) / share
        self._tonal = frame.has_tonal_preamble
        if self._tonal:  # a tone resolves no paths whose powers could be added
            self._window_floors[:] = np.inf
        self._trail = math.ceil((span + self._widths[-1]) / self.hop)

    def peaks(self, baseband: Baseband, row: int) -> tuple[list[Peak], NDArray[np.float64]]:
        """One hydrophone's peaks, and the strongest single path in each ``hop`` samples."""
        one = Baseband(baseband.samples[row : row + 1], baseband.rate_hz, 0.0, baseband.first)
        first = baseband.first // self.hop - self._lead
        last = -(-(baseband.first + baseband.samples.shape[1]) // self.hop)
        chunk = max(_CHUNK_SAMPLES // self.size, 8 * self._trail) - self._trail
        chunks = [self._search(one, n, min(n + chunk, last)) for n in range(first, last, chunk)]
        found, highest = (np.concatenate(arrays) for arrays in zip(*chunks, strict=True))
        found = found[found[:, 0] >= self._earliest]
        found = found[np.argsort(found[:, 0], kind="stable")]
        return self._choose(one, found), _strength(highest[self._lead :], self._terms)

    def _limited(self, samples: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """[rows, size] spectra of ``samples`` when filtered, with tones clipped, and limited."""
        if self._tonal:
            return fft.fft(kernels.hard_limit(fft.ifft(fft.fft(samples) * self._gains)))
        if self.reference.pulsed:
            filtered = self._filtered(samples)
            magnitudes = np.abs(filtered)
            level = scipy.ndimage.uniform_filter1d(magnitudes, self._length, mode="wrap")
            return fft.fft(filtered / np.maximum(_RMS * level + _SILENCE, magnitudes / _CREST))
        # Most rows need neither filter nor clipping, which spares two transforms.
        spectra = fft.fft(kernels.hard_limit(samples.copy()), overwrite_x=True)
        parts, width = spectra.view(np.float32), float(self._gains.sum())
        if rows := [
            n for n, row in enumerate(parts) if kernels.is_coloured(row, self._gains, width)
        ]:
            spectra[rows] = fft.fft(kernels.hard_limit(self._filtered(samples[rows])))
        return spectra

    def _filtered(self, samples: NDArray[np.complex64]) -> NDArray[np.complex64]:
        spectra = fft.fft(samples)
        kernels.clip_tones(spectra, self._gains)
        return fft.ifft(spectra, overwrite_x=True)

    def _search(
        self, one: Baseband, first: int, last: int
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Candidates [index, window or -1, sum, scale] in some hops, and each hop's highest sum."""
        start, count = first * self.hop, (last - first) * self.hop
        samples = one.cut(start, (last + self._trail) * self.hop + self._length).samples[0]
        spectra = self._limited(sliding_window_view(samples, self.size)[:: self.hop])
        product = np.empty_like(spectra)
        total = np.empty(count + self._widths[-1], np.float32)
        found, highest = [], np.zeros(last - first)
        floor = self._floor if self._terms == 1 else np.inf
        for scale, filters in zip(self._scales.tolist(), self._filters, strict=True):
            total[:] = 0
            for matched, offsets in zip(filters, self._offsets, strict=True):
                np.multiply(spectra, matched, out=product)
                shifts = np.rint(offsets / (1 + scale)).astype(np.int64)
                parts = fft.ifft(product, overwrite_x=True).view(np.float32)
                kernels.add_powers(parts, self.hop, shifts, total, not self._tonal)
            highest = np.maximum(highest, total[:count].reshape(-1, self.hop).max(axis=1))
            rows = kernels.candidates(total, count, floor, self._window_floors)
            rows[:, 0] += start
            found.append(np.column_stack([rows, np.full(len(rows), scale)]))
        return np.concatenate(found), highest

    def _choose(self, one: Baseband, found: NDArray[np.float64]) -> list[Peak]:
        """The strongest candidates. A single path is timed best, so one that suffices is kept."""
        paths, sums = found[found[:, 1] < 0], found[found[:, 1] >= 0]
        paths = paths[kernels.dominant(paths[:, 0], paths[:, 2], self._radius)]
        if self._tonal:
            paths = paths[[self._sets_in(one, path) for path in paths]]
        peaks = [Peak(int(i), p, a, p > self.threshold) for i, _, p, a in paths.tolist()]
        sums = sums[~self._near(sums[:, 0], paths[paths[:, 2] > self.threshold, 0])]
        windows = sums[:, 1].astype(int)
        contrasts, cells = sums[:, 2] / self._widths[windows] / self._terms, self._cells[windows]
        strengths = _strength(contrasts * cells, cells)
        spread = []
        for i in np.flatnonzero(kernels.dominant(sums[:, 0], strengths, self._radius)):
            near = np.flatnonzero(np.abs(sums[:, 0] - sums[i, 0]) <= self._radius)
            terms = np.maximum(cells[near] / self._narrowness(one, sums[i]), self._terms)
            strength = float(_strength(contrasts[near] * terms, terms).max())
            if strength > self._window_threshold:
                repeats = self._repeats(sums[near], strengths[near])
                spread.append(Peak(int(sums[i, 0]), strength, float(sums[i, 3]), True, repeats))
        hidden = self._near(paths[:, 0], np.array([peak.index for peak in spread]))
        kept = [peak for peak, gone in zip(peaks, hidden, strict=True) if not gone]
        return sorted(kept + spread, key=lambda peak: peak.index)

    def _sets_in(self, one: Baseband, path: NDArray[np.float64]) -> bool:
        """Whether a tone is far weaker just before a peak, which a steady one is not."""
        index, matched = int(path[0]), self._filters[self._scales.searchsorted(path[3])][0]
        starts = index, index - self._length
        heard = [fft.fft(one.cut(at, at + self._length).samples[0], self.size) for at in starts]
        own, before = np.abs(np.array(heard) @ matched) ** 2
        return bool(own > _ONSET * before)

    def _near(self, indices: NDArray[np.float64], others: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which ``indices`` have one of the sorted ``others`` within the radius."""
        before = others.searchsorted(indices - self._radius)
        return before < others.searchsorted(indices + self._radius, "right")

    def _narrowness(self, one: Baseband, candidate: NDArray[np.float64]) -> float:
        """By what factor a narrow spectrum cuts the number of independent terms in a window.

        A burst of narrowband signal has the mean correlation power of noise, but far wider swings.
        """
        index, window, _, scale = candidate.tolist()
        middle, reach = len(self._offsets) // 2, max(self._widths[int(window)], _SUBBANDS)
        block, place = divmod(round(index + self._offsets[middle][0] / (1 + scale)), self.hop)
        start, low = block * self.hop, min(max(place - reach, 0), self.hop - 2 * reach)
        spectrum = self._limited(one.cut(start, start + self.size).samples)[0]
        matched = self._filters[self._scales.searchsorted(scale)][middle]
        correlation = fft.ifft(spectrum * matched)[low : low + 2 * reach]
        power = np.square(np.abs(fft.fft(correlation)), dtype=np.float64)
        bands = power.reshape(_SUBBANDS, -1).sum(axis=1)
        # Even a flat spectrum scatters by this much, with so few bins in each subband.
        chance = _COLOUR * (1 + _SUBBANDS / power.size)
        return max(
            1.0, self._share * _SUBBANDS * (bands @ bands) / (bands.sum() ** 2 + 1e-30) / chance
        )

    def _repeats(
        self, sums: NDArray[np.float64], strengths: NDArray[np.float64]
    ) -> tuple[Peak, ...]:
        """The nearly equal peaks that lie a period or more from the strongest."""
        if math.isinf(self._period):
            return ()
        tops = kernels.dominant(sums[:, 0], strengths, int(ARRIVAL_SPREAD * self._period))
        tops &= strengths >= _REPEAT_SHARE * strengths.max()
        best = np.flatnonzero(tops)[np.argsort(-strengths[tops], kind="stable")]
        return tuple(
            Peak(int(sums[i, 0]), float(strengths[i]), float(sums[i, 3]), True)
            for i in best[1 : 1 + _MAX_REPEATS]
        )
