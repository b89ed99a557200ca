"""The whole frame as sent, as a linear function of its cells."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...dsp.downconvert import taper
from ...waveform.frame import Frame
from ...waveform.preamble import preamble_at
from .clock import Clock
from .numerics import TINY, Signal, fold, phasors, power

# Room beside the band for the carriers' sidelobes and a filter's edges: a share, and some bins.
_SPARE_SHARE, _SPARE_BINS = 1 / 8, 24


class Waveform:
    """Spectra of the frame mixed down by its lowest carrier, with room for ``spare_s`` of echoes.

    They are orthonormal FFTs of ``size`` samples, of which the first is the frame's start.
    ``band`` is the share of the bins that the carriers fill, and ``on`` is true during the blocks.
    ``ambles`` are the preamble's and the postamble's spectra, at the power of the blocks.
    """

    def __init__(self, frame: Frame, spare_s: float, recorded_hz: float) -> None:
        self._carriers = carriers = frame.occupied.stop - frame.occupied.start
        self._period = period = fft.next_fast_len(
            int(carriers * (1 + _SPARE_SHARE)) + _SPARE_BINS, real=True
        )
        self.rate_hz = rate_hz = period / frame.block_s
        count = math.ceil((frame.duration_s + spare_s) * rate_hz) + _SPARE_BINS
        self.size = size = int(fft.next_fast_len(count, real=True))
        self.band = carriers / period

        # What lies beside the band would alias, so it is sampled faster and then filtered off.
        self._factor = math.ceil(recorded_hz / rate_hz)
        side = round(size * (1 - self.band) / 2)
        self.bins = (np.arange(size) + side) % size - side
        top = size - side
        self.passed = taper(self.bins, -side, -side / 4, top - 0.75 * side, top)
        self.ambles = [
            self._amble(frame, bool(n)) for n in range(frame.has_preamble + frame.postamble)
        ]

        origins = frame.block_starts_s * rate_hz
        prefix = frame.guard_s * rate_hz if frame.guard == "cp" else 0.0
        firsts, lasts = (np.ceil(origins + n - 1e-6).astype(int) for n in (-prefix, period))
        columns = np.arange((lasts - firsts).max())
        self._inside = columns < (lasts - firsts)[:, None]
        self._places = (firsts[:, None] + columns)[self._inside]
        self._sources = (np.arange(frame.blocks)[:, None] * period + columns % period)[self._inside]
        # Each block's carriers start at its own time 0, while the mixer runs through the frame.
        mixed = frame.carrier_hz[frame.occupied.start] * frame.block_starts_s[:, None]
        self._turns = phasors(np.outer(firsts - origins, np.arange(carriers) / period) - mixed)
        self.on = np.zeros(size, bool)
        self.on[self._places] = True

    def _amble(self, frame: Frame, postamble: bool) -> Signal:
        fine_hz, low_hz = self._factor * self.rate_hz, frame.carrier_hz[frame.occupied.start]
        length_s = frame.postamble_duration_s if postamble else frame.preamble_s
        start_s = frame.duration_s - length_s if postamble else 0.0
        index = np.arange(math.ceil(start_s * fine_hz), math.ceil((start_s + length_s) * fine_hz))
        sent = preamble_at(frame, index / fine_hz - start_s, low_hz + fine_hz, postamble=postamble)
        samples = np.zeros(self._factor * self.size, np.complex64)
        level = math.sqrt(self.band / (power(sent).mean() + TINY))
        samples[index] = sent * level * phasors(-low_hz * index / fine_hz)
        return self._narrowed(samples)

    def _narrowed(self, samples: Signal) -> Signal:
        spectrum = fft.fft(samples, overwrite_x=True).take(self.bins, axis=-1)
        return spectrum / np.float32(self._factor * math.sqrt(self.size))

    def heard(self, clock: Clock, early: int) -> tuple[Signal, NDArray[np.bool_]]:
        """[hydrophones, size] spectra times ``passed``, and the samples that were recorded.

        The last ``early`` samples are those from before the frame.
        """
        factor, start_s = self._factor, np.array([-early / self.rate_hz])
        spectra, held = [], []
        for one in clock.reception.hydrophones:
            samples = clock.read(one, start_s, factor * self.size, factor * self.rate_hz)[0]
            samples = np.roll(samples, -factor * early)
            held.append(power(samples[::factor]) > 1e-9)
            spectra.append(self._narrowed(samples) * self.passed)
        return np.array(spectra), np.array(held)

    def send(self, cells: Signal) -> Signal:
        """The spectrum of the blocks that carry ``cells`` [N, K]."""
        blocks = fft.ifft(cells * self._turns, self._period, norm="ortho")
        samples = np.zeros(self.size, np.complex64)
        samples[self._places] = blocks.ravel()[self._sources]
        return fft.fft(samples, norm="ortho", overwrite_x=True)

    def match(self, spectrum: Signal) -> Signal:
        """The adjoint of `send`."""
        windows = np.zeros(self._inside.shape, np.complex64)
        windows[self._inside] = fft.ifft(spectrum, norm="ortho")[self._places]
        spectra = fft.fft(fold(windows, self._period), norm="ortho", overwrite_x=True)
        return spectra[:, : self._carriers] * self._turns.conj()


# An archive holds a few kinds of frame, many times over.
cached_waveform = lru_cache(maxsize=4)(Waveform)
