"""The time scale α of a received frame, where r(t) = s((1+α)t)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..dsp.baseband import Baseband
from ..waveform.frame import Frame
from .blocks import Blocks, cut_blocks
from .impulse_response import Sounder, vertex
from .pairing import Detection
from .scale_search import comb_candidates, drift_candidates, grid_step, misfit, refine, search
from .timing import choose_timing

# How much better than no motion a scale must fit, in symbols' worth of misfit, to be believed.
_EVIDENCE = 12
_Cut = Callable[[float], Blocks]


@dataclass(frozen=True)
class DopplerEstimate:
    """A frame's ``scale``, and each hydrophone's ``profiles`` [1 or 2, delays] at that scale.

    Their delay 0 belongs to a frame that begins ``start_s`` into the baseband.
    """

    scale: float
    start_s: float
    profiles: list[NDArray[np.float64]]


class DopplerEstimator:
    """Measures scales up to ``max_doppler`` that the detector knows to within ``tolerance``."""

    def __init__(
        self, frame: Frame, sounder: Sounder, period: int, max_doppler: float, tolerance: float
    ) -> None:
        self._frame, self._sounder, self._period = frame, sounder, period
        self._max_doppler, self._tolerance = max_doppler, tolerance
        self._distance_s = frame.duration_s - frame.preamble_s
        self._most_lag = int(self._distance_s / 4 / sounder.step_s) + 2
        self._coupling_s = sounder.coupling_s(frame, tolerance / 10)

    def measure(self, baseband: Baseband, detection: Detection) -> DopplerEstimate:
        """From preamble and postamble if both were found, or else from one and the blocks."""
        peaks = detection.peaks
        found_s = [(peak.index - baseband.first) / baseband.rate_hz for peak in peaks]
        if len(peaks) == 2:
            return self._from_both_peaks(baseband, detection.row, *found_s)
        sent_s = 0.0 if detection.preamble else self._distance_s
        scale = self._from_one_peak(baseband, detection.row, found_s[0], sent_s, peaks[0].doppler)
        profiles = self._profiles(baseband, found_s, scale)
        return DopplerEstimate(scale, found_s[0] - sent_s / (1 + scale), profiles)

    def _profiles(
        self, baseband: Baseband, starts_s: list[float], scale: float
    ) -> list[NDArray[np.float64]]:
        rows = range(len(baseband.samples))
        return [self._sounder.profiles(baseband, row, np.array(starts_s), scale) for row in rows]

    def _from_both_peaks(
        self, baseband: Baseband, row: int, start_s: float, end_s: float
    ) -> DopplerEstimate:
        """From how far the postamble's paths lag the preamble's."""
        scale = self._distance_s / (end_s - start_s) - 1
        for _ in range(3):
            tried = scale
            profiles = self._profiles(
                baseband, [start_s, start_s + self._distance_s / (1 + tried)], tried
            )
            options = {
                (1 + tried) / (1 + lag * self._sounder.step_s / self._distance_s) - 1: lag
                for lag in drift_candidates(profiles, self._most_lag)
            }
            scale = next(iter(options))
            if len(options) > 1:
                scale = min(options, key=lambda one: self._misfit_near(baseband, row, start_s, one))
            if abs(scale - tried) < self._tolerance / 10:
                break
        # So small a change of scale only moves the profiles, which spares measuring them again.
        lag = round(options[scale])
        for pair in profiles:
            pair[1] = np.concatenate([pair[1, lag:], pair[1, :lag]])
        return DopplerEstimate(scale, start_s - self._coupling_s * (scale - tried), profiles)

    def _from_one_peak(
        self, baseband: Baseband, row: int, found_s: float, sent_s: float, coarse: float
    ) -> float:
        """Roughly from the preamble's own sharpness, and then from the blocks."""
        scale = self._sharpest(baseband, row, found_s, coarse)
        return self._from_blocks(partial(self._cutter, baseband, row, found_s, sent_s), scale)

    def _sharpest(self, baseband: Baseband, row: int, found_s: float, coarse: float) -> float:
        """The scale near ``coarse`` at which a preamble's paths stand out most."""
        trials = coarse + self._tolerance * np.linspace(-3, 3, 13)
        trials = trials[np.abs(trials) <= self._max_doppler + self._tolerance / 2]
        at = np.array([found_s])
        sharpness = np.array(
            [np.sum(self._sounder.profiles(baseband, row, at, a) ** 2) for a in trials.tolist()]
        )
        sharpest = vertex(sharpness, int(sharpness.argmax()))
        return float(np.interp(sharpest, range(trials.size), trials))

    def _from_blocks(self, cutter: Callable[[float], _Cut], scale: float) -> float:
        """The scale near ``scale`` that fits the blocks best; ``cutter`` times them at a scale."""
        frame, limit = self._frame, 1.1 * self._max_doppler + 1e-4
        cut = cutter(scale)
        low, high = (
            max(scale - 2 * self._tolerance, -limit),
            min(scale + 2 * self._tolerance, limit),
        )
        options = [
            scale + more
            for more in comb_candidates(cut(scale), frame, low - scale, max(high, low) - scale)
        ]

        cost = partial(self._misfit, cut)
        step, carrier = grid_step(frame), frame.spacing_hz / frame.center_hz
        # Where timing drifts faster than carriers move, the comb is too coarse by itself.
        reach = carrier / 10 if carrier / 10 > step else 0.0
        scale = min((search(cost, option, reach, step) for option in options), key=cost)
        cost = partial(self._misfit, cutter(scale))
        scale = refine(cost, scale, step)
        # A whole carrier away, only the pilots and the band's ends fit worse.
        least = cost(scale)
        for hop in (-carrier, carrier):
            while abs(scale + hop) <= limit and (there := cost(scale + hop)) < least:
                scale, least = scale + hop, there
        # A short or noisy frame says little about its scale, and a wrong one does harm.
        still = self._misfit(cutter(0.0), 0.0)
        return scale if (still - least) * frame.sent.size >= _EVIDENCE * least else 0.0

    def _misfit(self, cut: _Cut, scale: float) -> float:
        return misfit(cut(scale), self._frame)

    def _misfit_near(self, baseband: Baseband, row: int, start_s: float, scale: float) -> float:
        cut, step = self._cutter(baseband, row, start_s, 0.0, scale), grid_step(self._frame)
        return min(self._misfit(cut, scale + n * step) for n in (-1, 0, 1))

    def _cutter(
        self, baseband: Baseband, row: int, found_s: float, sent_s: float, scale: float
    ) -> _Cut:
        """Cuts the blocks at any scale, with the timing that one peak shows at ``scale``."""
        profile = self._sounder.profiles(baseband, row, np.array([found_s]), scale)[0]
        timing = choose_timing(profile, self._sounder.delays_s, self._frame, math.nan)

        def cut(trial: float) -> Blocks:
            start_s = found_s - self._coupling_s * (trial - scale) - sent_s / (1 + trial)
            return cut_blocks(baseband, row, self._frame, start_s, trial, timing, self._period)

        return cut
