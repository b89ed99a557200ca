"""The map from the transmitter's time to the receiver's, and resampling along it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...dsp.resample import interpolate
from ...sync.reception import Hydrophone, Reception
from .numerics import Signal, fold, phasors


@dataclass(frozen=True)
class Clock:
    """A time scale that varies: the front end's, plus ``scales`` joined by straight lines.

    ``knots_s`` count from the start of the preamble as sent. The default adds nothing.
    """

    reception: Reception
    knots_s: NDArray[np.float64] | None = None
    scales: NDArray[np.float64] | None = None

    @property
    def period(self) -> int:
        """Samples to a block."""
        return self.reception.hydrophones[0].blocks.period

    @property
    def rate_hz(self) -> float:
        """The rate at which blocks are sampled."""
        return self.period / self.reception.frame.block_s

    def plus(self, scale: float) -> "Clock":
        """This clock with a constant scale added."""
        if self.knots_s is None or self.scales is None:
            frame = self.reception.frame
            knots_s = np.array([frame.preamble_s / 2, frame.duration_s])
            return Clock(self.reception, knots_s, np.full(2, scale))
        return Clock(self.reception, self.knots_s, self.scales + scale)

    def stiffer(self) -> list["Clock"]:
        """No motion, a steady acceleration, and this clock itself: those that differ."""
        clocks = [Clock(self.reception)]
        if self.knots_s is not None and self.scales is not None:
            knots_s, scales = self.knots_s[1:-1], self.scales[1:-1]
            line = np.polyval(np.polyfit(knots_s, scales, 1), self.knots_s)
            if np.ptp(line) > 3e-5:
                clocks.append(Clock(self.reception, self.knots_s, line.astype(np.float64)))
            if np.abs(scales - line[1:-1]).max() > 5e-5:
                clocks.append(self)
        return clocks

    def advance_s(self, sent_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """How much sooner than the front end has it each instant arrives."""
        if self.knots_s is None or self.scales is None:
            return np.zeros_like(sent_s)
        knots_s, scales = self.knots_s, self.scales
        totals_s = np.cumsum(np.diff(knots_s, prepend=knots_s[0]) * (scales + np.roll(scales, 1)))
        knot = np.maximum(np.searchsorted(knots_s, sent_s) - 1, 0)
        here = np.interp(sent_s, knots_s, scales)
        integral_s = (totals_s[knot] + (sent_s - knots_s[knot]) * (scales[knot] + here)) / 2
        # A sweep takes a scale for a delay, so the front end's start is off by this much.
        frame = self.reception.frame
        coupling_s = (frame.preamble == "lfm") * frame.preamble_s * frame.center_hz
        return integral_s - scales[0] * coupling_s / frame.bandwidth_hz

    def read(
        self, one: Hydrophone, sent_s: NDArray[np.float64], count: int, rate_hz: float
    ) -> Signal:
        """[starts, count] stretches on the transmitter's clock, each mixed down by f0.

        Time 0 of each is ``sent_s`` along the earliest path that the guard admits.
        """
        baseband, low_hz = self.reception.baseband, self.reception.frame.low_hz
        doppler = self.reception.measured_doppler
        sent_s = sent_s + one.timing.first_s
        if self.scales is None:
            starts_s = one.start_s + sent_s / (1 + doppler)
            return baseband.resample(one.row, starts_s, doppler, rate_hz, count, low_hz)
        offsets_s = np.arange(count) / rate_hz
        sent_s = sent_s[:, None] + offsets_s
        heard_s = one.start_s + (sent_s - self.advance_s(sent_s)) / (1 + doppler)
        values = interpolate(baseband.samples[one.row], heard_s * baseband.rate_hz, 16)
        return values * phasors(heard_s * baseband.mix_hz - offsets_s * low_hz)

    def windows(self, one: Hydrophone, blocks: slice = slice(None), shift_s: float = 0.0) -> Signal:
        """[blocks, width] blocks without their prefixes, or with their zero guards' echoes."""
        frame = self.reception.frame
        starts_s = frame.block_starts_s[blocks] + shift_s
        samples = self.read(one, starts_s, one.blocks.samples.shape[1], self.rate_hz)
        if frame.guard == "zp":
            # With little or no gap, the first window would reach back into the preamble.
            overlap_s = frame.preamble_s - starts_s[0] - one.timing.first_s
            samples[0, : max(0, round(overlap_s * self.rate_hz))] = 0
        return samples

    def reblocked(self) -> Reception:
        """The reception with its blocks cut on this clock."""
        hydrophones = []
        for one in self.reception.hydrophones:
            shift_s = one.timing.reference_s - one.blocks.lead / self.rate_hz - one.timing.first_s
            samples = self.windows(one, shift_s=shift_s)
            hydrophones.append(replace(one, blocks=replace(one.blocks, samples=samples)))
        return replace(self.reception, hydrophones=tuple(hydrophones))

    def carriers(self, blocks: slice = slice(None)) -> Signal:
        """[hydrophones, blocks, K] the plain FFT."""
        folded = [fold(self.windows(h, blocks), self.period) for h in self.reception.hydrophones]
        spectra = fft.fft(np.stack(folded), norm="ortho", overwrite_x=True)
        return spectra[..., : self.reception.frame.carriers].copy()
