"""The whole frame as sent, as a linear function of the carriers' values."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...dsp.downconvert import taper
from .clock import Clock
from .marks import mark_at
from .numerics import TINY, Signal, fold, phasors, power


class Waveform:
    """Spectra of the frame mixed down by f0, with room for echoes up to ``spare_s`` apart.

    They are orthonormal FFTs of ``size`` samples, of which the first is the preamble's start.
    Blocks and marks have the same power. ``on`` marks the samples that belong to blocks.
    """

    def __init__(self, clock: Clock, marks_s: NDArray[np.float64], spare_s: float) -> None:
        self._clock, frame = clock, clock.reception.frame
        period = fft.next_fast_len(frame.carriers * 9 // 8 + 24, real=True)
        self.rate_hz = rate_hz = period / frame.block_s
        count = math.ceil((frame.duration_s + spare_s) * rate_hz) + 8
        self.size = size = int(fft.next_fast_len(count, real=True))
        self._period, self._carriers = period, frame.carriers
        self.band = frame.carriers / period

        # What lies beside the band would alias, so it is sampled faster and then filtered off.
        self._factor = math.ceil(clock.reception.baseband.rate_hz / rate_hz)
        side = round(size * (1 - self.band) / 2)
        self._bins = (np.arange(size) + side) % size - side
        top = size - side
        self.passed = taper(self._bins, -side, -side / 4, top - 0.75 * side, top)
        fine_hz = self._factor * rate_hz
        marks = np.zeros(self._factor * size, np.complex64)
        for start_s in marks_s:
            first = math.ceil(start_s * fine_hz)
            index = np.arange(first, math.ceil((start_s + frame.preamble_s) * fine_hz))
            mark = mark_at(frame, index / fine_hz - start_s, fine_hz)
            level = math.sqrt(self.band * mark.size / (power(mark).sum() + TINY))
            marks[index] = mark * level * np.exp(-2j * np.pi * frame.low_hz * start_s)
        self.marks = self._narrowed(marks)

        origins = frame.block_starts_s * rate_hz
        prefix = frame.guard_s * rate_hz if frame.guard == "cp" else 0.0
        firsts, lasts = (np.ceil(origins + n - 1e-6).astype(int) for n in (-prefix, period))
        self._columns = np.arange((lasts - firsts).max())
        self._inside = self._columns < (lasts - firsts)[:, None]
        self._places = (firsts[:, None] + self._columns)[self._inside]
        self._sources = (np.arange(frame.blocks)[:, None] * period + self._columns % period)[
            self._inside
        ]
        self._turns = phasors(np.outer(firsts - origins, np.arange(frame.carriers) / period))
        self.on = np.zeros(size, bool)
        self.on[self._places] = True

    def _narrowed(self, samples: Signal) -> Signal:
        spectrum = fft.fft(samples, overwrite_x=True).take(self._bins, axis=-1)
        return spectrum / np.float32(self._factor * math.sqrt(self.size))

    def heard(self, early: int) -> tuple[Signal, NDArray[np.bool_]]:
        """[hydrophones, size] spectra times ``passed``, and the samples that were recorded.

        The last ``early`` samples are those from before the preamble.
        """
        clock, factor = self._clock, self._factor
        start_s = np.array([-early / self.rate_hz])
        spectra, held = [], []
        for one in clock.reception.hydrophones:
            samples = clock.read(one, start_s, factor * self.size, factor * self.rate_hz)[0]
            samples = np.roll(samples, -factor * early)
            held.append(power(samples[::factor]) > 1e-9)
            spectra.append(self._narrowed(samples) * self.passed)
        return np.array(spectra), np.array(held)

    def send(self, d: Signal) -> Signal:
        """The spectrum of the blocks that carry ``d`` [N, K]."""
        blocks = fft.ifft(d * self._turns, self._period, norm="ortho")
        samples = np.zeros(self.size, np.complex64)
        samples[self._places] = blocks.ravel()[self._sources]
        return fft.fft(samples, norm="ortho", overwrite_x=True)

    def match(self, spectrum: Signal) -> Signal:
        """The adjoint of ``send``."""
        windows = np.zeros(self._inside.shape, np.complex64)
        windows[self._inside] = fft.ifft(spectrum, norm="ortho")[self._places]
        spectra = fft.fft(fold(windows, self._period), norm="ortho", overwrite_x=True)
        return spectra[:, : self._carriers] * self._turns.conj()
