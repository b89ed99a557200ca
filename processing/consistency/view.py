"""One hydrophone's blocks, cut at any timing and time scale.

The front end cuts the blocks where the description puts them. The check must also be able to cut
them where it does not, and to read between the carriers and beside the band.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..dsp.arrays import Signal, phasors
from ..dsp.thresholds import LIKELY_ERRORS
from ..estimate.scale.pairs import PADDING, Pairs, bracketed
from ..reception import MIN_SNR, Hydrophone, Reception
from ..waveform.frame import Frame

# The share of the baseband's rate that its filter passes, edges included.
_PASSED = 0.76
_WEAKEST_PATH = 0.02  # of the strongest one's power; sidelobes and noise lie below
# Interference below this share of the signal (-13 dB) is what a healthy frame may have.
MILD = 0.05
# Noise and the delay spread are measured on the preamble, and the blocks may meet this much more.
# Unknown symbols multiply any distortion, and would pass with any coherence at the wider margin.
_KNOWN_MARGIN, _BLIND_MARGIN = 2.0, 1.2
_PATH_WANDER = 1 / 4  # of the delay spread, by which the mean delay moves within a frame
_BESIDE = 4  # carriers that are kept beside the band, to show whether it is in place


class BlockView:
    """Reads ``reception`` as ``frame`` describes it. Carriers count from the lowest occupied one.

    Times are those of the baseband, and a block starts when its time 0 arrives on the main path.
    """

    def __init__(
        self, reception: Reception, frame: Frame, hydrophone: Hydrophone | None = None
    ) -> None:
        self.frame, self.baseband = frame, reception.baseband
        self.hydrophone = hydrophone or reception.best
        self.reception, self.scale = reception, reception.measured_doppler
        self.carriers = frame.occupied.stop - frame.occupied.start
        self.low_hz, self.width_hz = frame.occupied_hz[0], self.carriers * frame.spacing_hz
        # The middle of the occupied band in carrier spacings, by which a scale moves it.
        self.middle = self.low_hz / frame.spacing_hz + (self.carriers - 1) / 2
        cells = math.ceil(_PASSED * self.baseband.rate_hz * frame.block_s)
        self.period = fft.next_fast_len(max(cells, self.carriers + _BESIDE), real=True)
        self.rate_hz = self.period / frame.block_s
        self._timing = timing = self.hydrophone.timing
        tail_s = timing.last_s - timing.first_s if frame.guard == "zp" else 0.0
        self._width = self.period + min(round(tail_s * self.rate_hz), self.period)
        snr = self.hydrophone.snr
        self.noise = 0.0 if math.isnan(snr) else 1 / max(snr, MIN_SNR)

    @cached_property
    def selectivity(self) -> float:
        """The distortion of a pair of neighbours that comes from the channel's delay spread."""
        delays_s, power = self._paths
        likeness = abs(power @ np.exp(2j * np.pi / self.frame.block_s * delays_s))
        return -math.log(max(float(likeness / power.sum()), MIN_SNR)) if power.size else 0.0

    def mild_distortion(self, pairs: Pairs) -> float:
        """The distortion of ``pairs`` that noise and the delay spread explain, with a margin."""
        margin = _KNOWN_MARGIN if pairs.order == 1 else _BLIND_MARGIN
        return min(margin * (self.noise + self.selectivity * pairs.lag**2), 1.0)

    def is_mild(self, pairs: Pairs, coherence: float) -> bool:
        """Whether little but noise and the delay spread is needed to explain ``coherence``."""
        left = pairs.interference(coherence, self.mild_distortion(pairs))
        return left < MILD / math.sqrt(pairs.order)

    def phase_error_s(self, distortion: float, pairs: int) -> float:
        """How far the timing that the phase of so many ``pairs`` shows may be from the truth.

        It scatters with the noise, and with the paths' weights within a share of the delay spread.
        """
        radians = LIKELY_ERRORS * math.sqrt(distortion / pairs)
        radians += _PATH_WANDER * math.sqrt(2 * self.selectivity)
        return radians * self.frame.block_s / math.tau

    @property
    def echo_s(self) -> float:
        """How far the furthest path lies from the main one."""
        return float(np.abs(self._paths[0]).max(initial=0))

    @cached_property
    def _paths(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        one = self.hydrophone
        paths = np.flatnonzero(one.profile > _WEAKEST_PATH * one.profile.max())
        return one.delays_s[paths], one.profile[paths]

    def described_starts_s(self) -> NDArray[np.float64]:
        """[N] where the front end takes the blocks to start."""
        return self.hydrophone.start_s + self.frame.block_starts_s / (1 + self.scale)

    def samples(
        self, starts_s: NDArray[np.float64], scale: float, count: int, shifts: Any = None
    ) -> Signal:
        """[starts, count] at ``rate_hz``, with ``scale`` and ``shifts`` (in spacings) removed."""
        row = self.hydrophone.row
        samples = self.baseband.resample(row, starts_s, scale, self.rate_hz, count, self.low_hz)
        if shifts is not None:
            samples *= phasors(-np.multiply.outer(shifts, np.arange(count) / self.period))
        return samples

    def spectra(self, starts_s: NDArray[np.float64], scale: float, shifts: Any = None) -> Signal:
        """[starts, PADDING·period] of the blocks at ``starts_s``, guard and all."""
        windows_s = starts_s + self._timing.first_s / (1 + scale)
        return fft.fft(self.samples(windows_s, scale, self._width, shifts), PADDING * self.period)

    def bracketed(self, starts_s: NDArray[np.float64]) -> Signal:
        """As `spectra`, but faster, with three bins to a carrier: 1/PADDING below, on and above."""
        windows_s = starts_s + self._timing.first_s / (1 + self.scale)
        return bracketed(self.samples(windows_s, self.scale, self._width), self.period)

    def cells(self, spectra: Signal) -> Signal:
        """[blocks, period] ``spectra`` at the carriers, with delays counted from the starts."""
        lead = self._timing.first_s / self.frame.block_s
        carriers = np.arange(self.period)
        carriers[(self.period + self.carriers) // 2 :] -= self.period
        return spectra[:, ::PADDING] * phasors(-lead * carriers)

    def lateness_s(self, sums: NDArray[np.complex128], pairs: Pairs) -> NDArray[np.float64]:
        """How much later blocks came than they were cut, from the phase of their pairs' sums."""
        ambiguity_s = self.frame.block_s / (pairs.lag * pairs.order)
        expected = (self._timing.reference_s - self._timing.first_s) / ambiguity_s
        return -np.angle(sums * np.exp(2j * np.pi * expected)) * (ambiguity_s / (2 * np.pi))
