"""The time scale α of a received frame, where r(t) = s((1+α)t)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .baseband import Baseband
from .blocks import cut_blocks
from .frame import Frame
from .pairing import Detection
from .response import Sounder, vertex
from .scale_search import drift_candidates, grid_step, misfit, refine, search
from .timing import choose_timing

# How much better than no motion a scale must fit, in symbols' worth of misfit, to be believed.
_EVIDENCE = 12


@dataclass(frozen=True)
class Motion:
    """A frame's ``scale``, and each hydrophone's ``profiles`` [marks, delays] at that scale.

    Their delay 0 belongs to a frame that begins ``start_s`` into the baseband.
    """

    scale: float
    start_s: float
    profiles: list[NDArray[np.float64]]


class DopplerMeter:
    """Measures scales up to ``max_doppler`` that the detector knows to within ``tolerance``."""

    def __init__(
        self, frame: Frame, sounder: Sounder, period: int, max_doppler: float, tolerance: float
    ) -> None:
        self._frame, self._sounder, self._period = frame, sounder, period
        self._max_doppler, self._tolerance = max_doppler, tolerance
        self._distance_s = frame.duration_s - frame.preamble_s
        self._coupling_s = sounder.coupling_s(frame, tolerance / 10)

    def measure(self, baseband: Baseband, detection: Detection) -> Motion:
        """From preamble and postamble if both were found, or else from one and the blocks."""
        peaks = [peak for peak in (detection.preamble, detection.postamble) if peak]
        found_s = [(peak.index - baseband.first) / baseband.rate_hz for peak in peaks]
        if len(peaks) == 2:
            return self._between_marks(baseband, detection.row, *found_s)
        sent_s = 0.0 if detection.preamble else self._distance_s
        scale = self._from_one_mark(baseband, detection.row, found_s[0], sent_s, peaks[0].doppler)
        profiles = self._profiles(baseband, found_s, scale)
        return Motion(scale, found_s[0] - sent_s / (1 + scale), profiles)

    def _profiles(
        self, baseband: Baseband, starts_s: list[float], scale: float
    ) -> list[NDArray[np.float64]]:
        rows = range(len(baseband.samples))
        return [self._sounder.profiles(baseband, row, np.array(starts_s), scale) for row in rows]

    def _between_marks(self, baseband: Baseband, row: int, start_s: float, end_s: float) -> Motion:
        """From how far the postamble's paths lag the preamble's."""
        scale = self._distance_s / (end_s - start_s) - 1
        for _ in range(3):
            tried = scale
            profiles = self._profiles(
                baseband, [start_s, start_s + self._distance_s / (1 + tried)], tried
            )
            options = {
                (1 + tried) / (1 + lag * self._sounder.step_s / self._distance_s) - 1: lag
                for lag in drift_candidates(profiles)
            }
            scale = next(iter(options))
            if len(options) > 1:
                scale = min(options, key=lambda one: self._misfit_near(baseband, row, start_s, one))
            if abs(scale - tried) < self._tolerance / 10:
                break
        # So small a change of scale only moves the profiles, which spares measuring them again.
        for pair in profiles:
            pair[1] = np.roll(pair[1], -round(options[scale]))
        return Motion(scale, start_s - self._coupling_s * (scale - tried), profiles)

    def _from_one_mark(
        self, baseband: Baseband, row: int, found_s: float, sent_s: float, coarse: float
    ) -> float:
        """Roughly from the mark's own sharpness, and then from the blocks."""
        trials = coarse + self._tolerance * np.linspace(-3, 3, 19)
        trials = trials[np.abs(trials) <= self._max_doppler + self._tolerance / 2]
        at = np.array([found_s])
        sharpness = np.array(
            [np.sum(self._sounder.profiles(baseband, row, at, a) ** 2) for a in trials.tolist()]
        )
        sharpest = vertex(sharpness, int(sharpness.argmax()))
        scale = float(np.interp(sharpest, range(trials.size), trials))

        def cost_near(scale: float) -> Callable[[float], float]:
            return self._misfit(baseband, row, found_s, sent_s, scale)

        step = grid_step(self._frame)
        scale = search(cost_near(scale), scale, self._tolerance / 2, step)
        scale = refine(cost_near(scale), scale, step)
        # A short or noisy frame says little about its scale, and a wrong one does harm.
        still, moving = (cost_near(a)(a) for a in (0.0, scale))
        return scale if (still - moving) * self._frame.sent.size >= _EVIDENCE * moving else 0.0

    def _misfit_near(self, baseband: Baseband, row: int, start_s: float, scale: float) -> float:
        cost = self._misfit(baseband, row, start_s, 0.0, scale)
        return min(cost(scale + n * grid_step(self._frame)) for n in (-1, 0, 1))

    def _misfit(
        self, baseband: Baseband, row: int, found_s: float, sent_s: float, scale: float
    ) -> Callable[[float], float]:
        """The blocks' misfit at any scale, with the timing that one mark shows at ``scale``."""
        profile = self._sounder.profiles(baseband, row, np.array([found_s]), scale)[0]
        timing = choose_timing(profile, self._sounder.delays_s, self._frame, math.nan)

        def cost(trial: float) -> float:
            start_s = found_s - sent_s / (1 + trial)
            blocks = cut_blocks(baseband, row, self._frame, start_s, trial, timing, self._period)
            return misfit(blocks, self._frame)

        return cost
