"""From a detection to a reception: the time scale, then each hydrophone's timing and blocks."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled
from ..dsp.baseband import Baseband
from ..dsp.downconvert import Downconverter
from ..settings import Settings
from ..waveform.frame import Frame
from .blocks import block_period, cut_blocks
from .doppler import DopplerEstimate, DopplerEstimator
from .impulse_response import Sounder, noise_floor
from .pairing import Detection
from .reception import Hydrophone, Reception
from .snr import noise_power, signal_power
from .timing import choose_timing

# The peak over the noise that one profile, or the mean of two, must show. Noise alone gets
# this far in about one profile in a thousand.
_MIN_PEAK_TO_NOISE = (16.0, 10.0)


@compiled
def _normalise(parts: NDArray[np.float32]) -> None:
    """Scale (real, imaginary) pairs to unit mean power, in double precision so none overflows."""
    energy = 0.0
    for i in range(parts.size):
        energy += np.float64(parts[i]) ** 2
    gain = np.sqrt(parts.size / 2 / energy) if 0 < energy < np.inf else 0.0
    for i in range(parts.size):
        parts[i] = parts[i] * gain if gain else 0.0


class Synchroniser:
    """Measures detected frames of one description. ``tolerance`` is the detector's, in scale."""

    def __init__(
        self, frame: Frame, converter: Downconverter, settings: Settings, tolerance: float
    ) -> None:
        self._frame, self._resampling = frame, settings.doppler == "auto"
        self._sounder = Sounder(frame, converter)
        self._period = block_period(frame, converter.stop_band_hz)
        self._doppler = DopplerEstimator(
            frame, self._sounder, self._period, settings.max_doppler, tolerance
        )
        self.margin_s = (
            2 * (float(self._sounder.delays_s[-1]) + frame.gap_s + frame.guard_s)
            + 64 / frame.bandwidth_hz
            + 1.5 * settings.max_doppler * frame.duration_s
        )

    def receive(
        self, piece: Baseband, detection: Detection, numbers: Sequence[int], length: int
    ) -> Reception:
        """Measure one frame of a recording of ``length`` baseband samples."""
        margin = math.ceil(self.margin_s * piece.rate_hz)
        stop = detection.start + math.ceil(self._frame.duration_s * piece.rate_hz) + margin
        baseband = piece.cut(detection.start - margin, stop)
        for samples in baseband.samples:
            _normalise(samples.view(np.float32))
        held_s = -baseband.first / piece.rate_hz, (length - baseband.first) / piece.rate_hz
        motion = self._doppler.measure(baseband, detection)
        removed = motion.scale if self._resampling else 0.0
        heard, dead = [], []
        for row, number in enumerate(numbers):
            if row == detection.row or _shows_a_path(motion.profiles[row]):
                heard.append(self._hydrophone(baseband, row, number, motion, removed, held_s))
            else:
                dead.append(number)
        return Reception(self._frame, baseband, tuple(heard), tuple(dead), removed, motion.scale)

    def _hydrophone(
        self,
        baseband: Baseband,
        row: int,
        number: int,
        motion: DopplerEstimate,
        removed: float,
        held_s: tuple[float, float],
    ) -> Hydrophone:
        frame, sounder, profiles = self._frame, self._sounder, motion.profiles[row]
        first, last = profiles[0], profiles[-1]
        if frame.postamble:
            # A neighbouring frame's preamble shows in one profile only; a true path shows in both.
            both = np.minimum(first, last if len(profiles) == 2 else noise_floor(first))
            first, last = np.where(sounder.far, both, first), np.where(sounder.far, both, last)
        main_s = sounder.strongest(first)
        start_s = motion.start_s + main_s / (1 + motion.scale)
        delays_s, profile = sounder.delays_s - main_s, (first + last) / 2
        noise = noise_power(baseband, row, frame, start_s, motion.scale, held_s)
        timing = choose_timing(profile, delays_s, frame, 1 / max(noise, 1e-12))
        blocks = cut_blocks(baseband, row, frame, start_s, removed, timing, self._period)
        snr = max(signal_power(blocks, frame, noise), 0.0) / max(noise, 1e-12)
        return Hydrophone(number, row, start_s, timing, blocks, noise, snr, delays_s, profile)


def _shows_a_path(profiles: NDArray[np.float64]) -> bool:
    profile = profiles.mean(axis=0)
    return bool(profile.max() > _MIN_PEAK_TO_NOISE[len(profiles) - 1] * noise_floor(profile))
