"""The map from the transmitter's time to the receiver's, and resampling along it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..blocks import Blocks, Timing, cut_along, rotate_back, spectra
from ..dsp.arrays import Signal, phasors
from ..interpolation import interpolate
from ..reception import Hydrophone, Reception
from ..settings import Settings

_TAPS = 16  # as the front end's, which suit its oversampling
_CARRIERS_PER_JUMP = 128  # so many carriers can find a jump of 1/B in timing without false alarms
_MAX_JUMP = 4.0  # in 1/B: what a modem that cuts out its own blocks, or a repaired gap, leaves
_MAX_DELAY = 1 / 8  # of a block, beyond which a block has left its window


@dataclass(frozen=True)
class Clock:
    """A time scale that varies: the front end's, plus ``scales`` joined by straight lines.

    ``knots_s`` count from the start of the frame as sent. The default adds nothing.
    """

    reception: Reception
    sound_m_s: float = Settings.sound_speed_m_s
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

    @property
    def carrier_hz(self) -> NDArray[np.float64]:
        """[K] the carriers from the lowest that is occupied to the highest."""
        frame = self.reception.frame
        return frame.carrier_hz[frame.occupied]

    @property
    def centre_hz(self) -> float:
        """The middle of those carriers."""
        return float(self.carrier_hz[[0, -1]].mean())

    def delay_reach(self, moved_m: float) -> float:
        """How far, in 1/B, a block is searched for when its path may have ``moved_m``."""
        carriers = self.carrier_hz.size
        drift = moved_m / self.sound_m_s * carriers * self.reception.frame.spacing_hz
        return min(drift + min(carriers / _CARRIERS_PER_JUMP, _MAX_JUMP), _MAX_DELAY * carriers)

    def as_heard(self) -> Clock:
        """This clock on the samples as they were before the front end rotated the blocks back."""
        reception = self.reception
        if not reception.turn:
            return self
        baseband = replace(reception.baseband, samples=reception.baseband.samples.copy())
        for one in reception.hydrophones:
            when = one.start_s, reception.measured_doppler, one.timing
            rotate_back(baseband, one.row, reception.frame, *when, -reception.turn)
        return replace(self, reception=replace(reception, baseband=baseband, turn=0.0))

    def advance_s(self, sent_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """How much sooner than the front end has it each instant arrives."""
        if self.knots_s is None or self.scales is None:
            return np.zeros_like(sent_s)
        knots_s, scales = self.knots_s, self.scales
        totals_s = np.cumsum(np.diff(knots_s, prepend=knots_s[0]) * (scales + np.roll(scales, 1)))
        knot = np.maximum(np.searchsorted(knots_s, sent_s) - 1, 0)
        here = np.interp(sent_s, knots_s, scales)
        return (totals_s[knot] + (sent_s - knots_s[knot]) * (scales[knot] + here)) / 2

    def read(
        self,
        one: Hydrophone,
        sent_s: NDArray[np.float64],
        count: int,
        rate_hz: float,
        mix_hz: float,
    ) -> Signal:
        """[starts, count] stretches on the transmitter's clock, each mixed down from its start.

        That start is ``sent_s`` into the frame, along the main path.
        """
        baseband, doppler = self.reception.baseband, self.reception.measured_doppler
        if self.scales is None:
            starts_s = one.start_s + sent_s / (1 + doppler)
            return baseband.resample(one.row, starts_s, doppler, rate_hz, count, mix_hz)
        offsets_s = np.arange(count) / rate_hz
        sent_s = sent_s[:, None] + offsets_s
        heard_s = one.start_s + (sent_s - self.advance_s(sent_s)) / (1 + doppler)
        values = interpolate(baseband.samples[one.row], heard_s * baseband.rate_hz, _TAPS)
        return values * phasors(heard_s * baseband.mix_hz - offsets_s * mix_hz)

    def blocks(self, one: Hydrophone, timing: Timing) -> Blocks:
        """One hydrophone's blocks, as the front end would have cut them on this clock."""
        return cut_along(partial(self.read, one), self.reception.frame, timing, self.period)

    def windows(self, one: Hydrophone, whole_guard: bool = False) -> Blocks:
        """The blocks, with delays counted from the earliest path that the guard admits.

        A zero guard's echoes end where the front end saw no more, unless the ``whole_guard`` is
        wanted.
        """
        more_s, timing = whole_guard * self.spare_s(one), one.timing
        first_s = timing.first_s - more_s
        return self.blocks(one, Timing(first_s, timing.last_s + more_s, first_s))

    def spare_s(self, one: Hydrophone) -> float:
        """How much of a zero guard the front end left out on either side of the echoes."""
        frame, timing = self.reception.frame, one.timing
        return (frame.guard == "zp") * (frame.guard_s - timing.last_s + timing.first_s) / 2

    def spectra(self, whole_guard: bool = False) -> Signal:
        """[hydrophones, N, period] the plain FFT, whose first K bins are the occupied carriers."""
        cells = [spectra(self.windows(one, whole_guard)) for one in self.reception.hydrophones]
        return np.roll(cells, -self.reception.frame.occupied.start, axis=2)

    def recut(self) -> Reception:
        """The reception with its blocks cut on this clock."""
        reception = self.reception
        heard = (replace(one, blocks=self.blocks(one, one.timing)) for one in reception.hydrophones)
        return replace(reception, hydrophones=tuple(heard), doppler=reception.measured_doppler)
