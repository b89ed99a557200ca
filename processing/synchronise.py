"""From a detection to a reception: the time scale, then each hydrophone's timing and blocks."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from . import doppler as scales
from .baseband import Baseband
from .blocks import block_period, cut_blocks
from .downconvert import Downconverter
from .frame import Frame
from .level import noise_power, signal_power
from .pairing import Detection
from .reception import Hydrophone, Reception
from .response import Sounder, noise_floor, vertex
from .settings import Settings
from .timing import choose_timing

# A profile's peak over its noise; noise alone gets this far in about one profile in 10,000.
_HEARD = 16.0


class Synchroniser:
    """Measures detected frames of one description. ``tolerance`` is the detector's, in scale."""

    def __init__(
        self, frame: Frame, converter: Downconverter, settings: Settings, tolerance: float
    ) -> None:
        self._frame, self._settings, self._tolerance = frame, settings, tolerance
        self._sounder = Sounder(frame, converter)
        self._period = block_period(frame, converter.stop_band_hz)
        self._distance_s = frame.duration_s - frame.preamble_s
        self.margin_s = (
            2 * self._sounder.delays_s[-1]
            + 2 * frame.gap_s
            + 2 * frame.guard_s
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
            _normalise(samples)
        held_s = -baseband.first / piece.rate_hz, (length - baseband.first) / piece.rate_hz

        marks = [(detection.preamble, 0.0), (detection.postamble, self._distance_s)]
        peaks = [peak for peak, _ in marks if peak]
        sent_s = np.array([time_s for peak, time_s in marks if peak])
        found_s = (np.array([peak.index for peak in peaks]) - baseband.first) / piece.rate_hz
        if len(peaks) == 2:
            measured, start_s = self._between_marks(baseband, detection.row, found_s)
        else:
            measured, start_s = self._from_one_mark(
                baseband, detection.row, found_s[0], sent_s[0], peaks[0].doppler
            )
        removed = measured if self._settings.doppler == "auto" else 0.0
        heard = [
            self._hydrophone(
                baseband,
                row,
                number,
                start_s,
                sent_s,
                measured,
                removed,
                held_s,
                row == detection.row,
            )
            for row, number in enumerate(numbers)
        ]
        return Reception(
            self._frame,
            baseband,
            tuple(one for one in heard if one),
            tuple(number for number, one in zip(numbers, heard, strict=True) if not one),
            removed,
            measured,
        )

    def _between_marks(
        self, baseband: Baseband, row: int, found_s: NDArray[np.float64]
    ) -> tuple[float, float]:
        """The scale and start, from how far the postamble's paths lag the preamble's."""
        start_s = float(found_s[0])
        scale = self._distance_s / float(found_s[1] - start_s) - 1
        for _ in range(3):
            starts_s = start_s + np.array([0, self._distance_s / (1 + scale)])
            rows = range(len(baseband.samples))
            profiles = [self._sounder.profiles(baseband, other, starts_s, scale) for other in rows]
            lags_s = np.array(scales.drift_candidates(profiles)) * self._sounder.step_s
            options = ((1 + scale) / (1 + lags_s / self._distance_s) - 1).tolist()
            best = options[0]
            if len(options) > 1:
                best = min(options, key=lambda one: self._misfit_near(baseband, row, start_s, one))
            scale, change = best, abs(best - scale)
            if change < self._tolerance / 10:
                break
        return scale, start_s

    def _misfit_near(self, baseband: Baseband, row: int, start_s: float, scale: float) -> float:
        step = scales.grid_step(self._frame)
        misfit = self._misfit(baseband, row, start_s, 0.0, scale)
        return min(misfit(scale + n * step) for n in (-1, 0, 1))

    def _misfit(
        self, baseband: Baseband, row: int, found_s: float, sent_s: float, scale: float
    ) -> Callable[[float], float]:
        """The blocks' misfit at any scale, with the timing that one mark shows at ``scale``."""
        profile = self._sounder.profiles(baseband, row, np.array([found_s]), scale)[0]
        timing = choose_timing(profile, self._sounder.delays_s, self._frame, math.nan)

        def misfit(trial: float) -> float:
            start_s = found_s - sent_s / (1 + trial)
            blocks = cut_blocks(baseband, row, self._frame, start_s, trial, timing, self._period)
            return scales.misfit(blocks, self._frame)

        return misfit

    def _from_one_mark(
        self, baseband: Baseband, row: int, found_s: float, sent_s: float, coarse: float
    ) -> tuple[float, float]:
        """The scale and start, roughly from the mark's own sharpness and then from the blocks."""
        trials = coarse + self._tolerance * np.linspace(-3, 3, 19)
        trials = trials[np.abs(trials) <= self._settings.max_doppler + self._tolerance / 2]
        at = np.array([found_s])
        sharpness = np.array(
            [np.sum(self._sounder.profiles(baseband, row, at, a) ** 2) for a in trials.tolist()]
        )
        scale = float(
            np.interp(vertex(sharpness, int(sharpness.argmax())), range(trials.size), trials)
        )
        step = scales.grid_step(self._frame)
        scale = scales.search(
            self._misfit(baseband, row, found_s, sent_s, scale), scale, self._tolerance / 2, step
        )
        scale = scales.refine(self._misfit(baseband, row, found_s, sent_s, scale), scale, step)
        # A short or noisy frame says little about its scale, and a wrong one does harm.
        fits = [self._misfit(baseband, row, found_s, sent_s, a)(a) for a in (0.0, scale)]
        if (fits[0] - fits[1]) * self._frame.sent.size < 12 * fits[1]:
            scale = 0.0
        return scale, found_s - sent_s / (1 + scale)

    def _hydrophone(
        self,
        baseband: Baseband,
        row: int,
        number: int,
        start_s: float,
        sent_s: NDArray[np.float64],
        measured: float,
        removed: float,
        held_s: tuple[float, float],
        sure: bool,
    ) -> Hydrophone | None:
        frame, sounder = self._frame, self._sounder
        starts_s = start_s + sent_s / (1 + measured)
        profiles = sounder.profiles(baseband, row, starts_s, measured)
        main_s = sounder.strongest(profiles[0])
        profile = profiles.mean(axis=0)
        if not sure and not profile.max() > _HEARD / sent_s.size**0.7 * noise_floor(profile):
            return None
        start_s += main_s / (1 + measured)
        delays_s = sounder.delays_s - main_s
        if sent_s.size == 2:
            # A neighbouring frame's mark shows beside one of ours only; a true path, beside both.
            far = np.abs(delays_s) > sounder.spread_s
            profile[far] = profiles[:, far].min(axis=0)
        noise = noise_power(baseband, row, frame, start_s, measured, held_s)
        timing = choose_timing(profile, delays_s, frame, 1 / max(noise, 1e-12))
        blocks = cut_blocks(baseband, row, frame, start_s, removed, timing, self._period)
        snr = max(signal_power(blocks, frame, noise), 0.0) / max(noise, 1e-12)
        return Hydrophone(number, row, start_s, timing, blocks, noise, snr, delays_s, profile)


def _normalise(samples: NDArray[np.complex64]) -> None:
    """Scale to unit mean power, in two steps so that no level overflows single precision."""
    parts = samples.view(np.float32)
    peak = max(parts.max(), -parts.min())
    if 1e-37 < peak < np.inf:
        parts *= np.float32(1 / peak)
        parts *= np.float32(np.sqrt(samples.size / np.dot(parts, parts)))
    else:
        parts[:] = 0
