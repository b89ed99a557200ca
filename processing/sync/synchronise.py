"""From a detection to a reception: the time scale, then each hydrophone's timing and blocks."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled
from ..dsp.baseband import Baseband
from ..dsp.downconvert import Downconverter
from ..dsp.tones import cancel_tones
from ..settings import Settings
from ..waveform.frame import Frame
from ..waveform.scheme import FREQUENCY_DIFFERENTIAL
from . import snr
from .blocks import Blocks, cut_blocks
from .detect.pairing import Detection
from .detect.reference import Reference
from .doppler.estimator import DopplerEstimate, DopplerEstimator
from .dropout import DropoutRepair
from .impulse_response import noise_floor, strongest
from .oscillator import explain_turn, turn_back
from .reception import Found, Hydrophone, Reception
from .timing import choose_timing, resolution_s

# The peak over the noise that one profile, or the mean of two, must show. Noise alone gets this
# far in about one profile in a thousand.
_MIN_PEAK_TO_NOISE = (16.0, 10.0)
# A scale at the very end of the range searched is measured beyond it by up to this much.
_SCALE_ERROR = 2e-5
_LISTED_TONES = 3


@compiled
def _normalise(parts: NDArray[np.float32]) -> float:
    """Scale (real, imaginary) pairs to unit mean power, in double precision so none overflows."""
    energy = 0.0
    for i in range(parts.size):
        energy += np.float64(parts[i]) ** 2
    gain = np.sqrt(parts.size / 2 / energy) if 0 < energy < np.inf else 0.0
    for i in range(parts.size):
        parts[i] = parts[i] * gain if gain else 0.0
    return gain


@dataclass(frozen=True)
class _Attempt:
    """A detection with its own stretch of baseband, its ``gains`` by hydrophone, and its scale."""

    detection: Detection
    baseband: Baseband
    gains: list[float]
    motion: DopplerEstimate
    notes: tuple[str, ...] = ()
    dropped: int = 0
    ambiguous: bool = False
    range_note: str = ""
    turn: float = 0.0


class Synchroniser:
    """Measures the detected frames of description ``number``, which were found by ``known``."""

    def __init__(
        self,
        frame: Frame,
        number: int,
        converter: Downconverter,
        known: Sequence[Reference],
        settings: Settings,
    ) -> None:
        self._frame, self._number, self._settings = frame, number, settings
        self._doppler = DopplerEstimator(frame, converter, known, settings.max_doppler)
        self._fit, self._sounder = self._doppler.fit, self._doppler.sounder
        self._dropouts = DropoutRepair(frame, converter, self._doppler)
        self._sample_rate_hz = converter.sample_rate_hz
        self.margin_s = (
            2 * (float(self._sounder.delays_s[-1]) + frame.gap_s + frame.guard_s)
            + 64 * resolution_s(frame)
            + 1.5 * settings.max_doppler * frame.duration_s
            + (0 if snr.has_gaps(frame) else 3 * snr.stretch_s(frame))
        )

    def measure(
        self, piece: Baseband, detection: Detection, numbers: Sequence[int], length: int
    ) -> Found:
        """One frame of a recording of ``length`` baseband samples, on the channels ``numbers``."""
        frame, end_s = self._frame, length / piece.rate_hz
        start_s = detection.start / piece.rate_hz
        uncertainty_s = 1.1 * self._settings.max_doppler * frame.duration_s + frame.preamble_s / 2
        if not detection.alternatives and not self._is_held(start_s, 0.0, end_s, uncertainty_s):
            return Found("truncated", start_s, None, self._number)
        attempt = self._choose(piece, detection)
        reception = self._receive(attempt, numbers, length)
        for correct in (self._without_dropouts, self._without_turn):
            if corrected := correct(attempt, reception):
                attempt, reception = corrected, self._receive(corrected, numbers, length)
        detection = attempt.detection
        start_s, scale = reception.start_s, reception.measured_doppler
        end_s += attempt.dropped / self._sample_rate_hz
        if not self._is_held(start_s, scale, end_s, 0.002 * frame.block_s + resolution_s(frame)):
            return Found("truncated", start_s, None, self._number)
        status = "ambiguous" if attempt.ambiguous else "ok"
        if detection.preamble is None:
            status = "truncated" if start_s < 0 else "no_preamble"
        elif frame.postamble and detection.postamble is None:
            cut_off = start_s + frame.duration_s / (1 + scale) > end_s
            status = "truncated" if cut_off else "no_postamble"
        return Found(status, start_s, reception, self._number)

    def _is_held(self, start_s: float, scale: float, end_s: float, slack_s: float) -> bool:
        """Whether a recording that lasts until ``end_s`` holds all of a frame's blocks."""
        frame = self._frame
        begin_s = frame.payload_span_s[0] / (1 + scale)
        finish_s = (frame.block_starts_s[-1] + frame.block_s) / (1 + scale)
        if not frame.has_preamble:
            # Blocks that were cut out for us begin and end within a guard of their main arrival.
            slack_s += frame.guard_s
        return bool(-slack_s <= start_s + begin_s and start_s + finish_s <= end_s + slack_s)

    def _attempt(self, piece: Baseband, detection: Detection) -> _Attempt:
        margin = math.ceil(self.margin_s * piece.rate_hz)
        stop = detection.start + math.ceil(self._frame.duration_s * piece.rate_hz) + margin
        baseband = piece.cut(detection.start - margin, stop)
        notes: tuple[str, ...] = ()
        if self._settings.cancel_tones and (
            tones_hz := cancel_tones(baseband, self._frame, margin / piece.rate_hz)
        ):
            notes = (_tones_note(tones_hz),)
        gains = [_normalise(samples.view(np.float32)) for samples in baseband.samples]
        motion = self._doppler.measure(baseband, detection)
        return self._within_range(_Attempt(detection, baseband, gains, motion, notes))

    def _within_range(self, attempt: _Attempt) -> _Attempt:
        """Keep a scale beyond ``max_doppler`` only if the blocks bear it out, and say so."""
        scale, most = attempt.motion.scale, self._settings.max_doppler
        if abs(scale) <= most + _SCALE_ERROR:
            return attempt
        note = (
            f"The Doppler scale, {scale:.3g}, is beyond max_doppler ({most:g}); if such motion is "
            "real, raise max_doppler, or frames may be missed."
        )
        if len(attempt.detection.peaks) == 2 and abs(scale) > self._doppler.limit:
            detection = dataclasses.replace(
                attempt.detection, postamble=None, early=attempt.detection.postamble
            )
            motion = self._doppler.measure(attempt.baseband, detection)
            alone = dataclasses.replace(attempt, detection=detection, motion=motion)
            if not self._fit.is_better(self._misfit(attempt), self._misfit(alone)):
                attempt, note = (
                    alone,
                    (
                        f"The nearest postamble would mean a Doppler scale of {scale:.3g}, beyond "
                        f"max_doppler ({most:g}), so it was not used."
                    ),
                )
        return dataclasses.replace(attempt, range_note=note)

    def _misfit(self, attempt: _Attempt, early_s: float = 0.0) -> float:
        motion, row, frame = attempt.motion, attempt.detection.row, self._frame
        profile = motion.profiles[row].mean(axis=0)
        timing = choose_timing(profile, self._sounder.delays_s, frame, math.nan)
        start_s, period = motion.start_s - early_s, self._doppler.period
        blocks = cut_blocks(attempt.baseband, row, frame, start_s, motion.scale, timing, period)
        return self._fit.misfit(blocks)

    def _choose(self, piece: Baseband, detection: Detection) -> _Attempt:
        """Of a detection and its alternatives, the one that the blocks fit."""
        frame, first = self._frame, self._attempt(piece, detection)
        # Within this distance, a peak is a path of the same impulse response.
        reach = float(self._sounder.delays_s[-1]) * piece.rate_hz
        others = [one for one in detection.alternatives if abs(one.start - detection.start) > reach]
        if not others:
            return first
        attempts = [first, *(self._attempt(piece, one) for one in others)]
        misfits = [self._misfit(attempt) for attempt in attempts]
        best = int(np.argmin(misfits))
        best = best if self._fit.is_better(misfits[best], misfits[0]) else 0
        chosen = attempts[best]
        # Pilots also repeat within a block; there, the correlation is the better judge.
        apart = 0 if frame.has_preamble else frame.block_s / 2 * piece.rate_hz
        tied = any(
            abs(other.detection.start - chosen.detection.start) > apart
            and not self._fit.is_better(misfits[best], misfit)
            for other, misfit in zip(attempts, misfits, strict=True)
        )
        if tied and frame.has_preamble:
            # A strong echo brings its own blocks, which then fit better than they do out of place.
            misplaced = self._misfit(chosen, frame.block_period_s / 2)
            tied = not self._fit.is_better(misfits[best], misplaced)
        if not tied:
            return chosen
        known = "preamble" if frame.has_preamble else "pattern of pilots"
        note = (
            f"The {known} arrives {len(attempts)} times, and the blocks fit none of them best. If "
            "the preamble is a train of pulses, give the whole train; else check gap_s and blocks."
        )
        return dataclasses.replace(chosen, notes=(*chosen.notes, note), ambiguous=True)

    def _cut(self, reception: Reception, row: int, change: float = 0.0) -> Blocks:
        """One hydrophone's blocks at the measured scale, or at a ``change`` from it."""
        one = next(one for one in reception.hydrophones if one.row == row)
        scale = reception.measured_doppler + change
        if scale == reception.doppler:
            return one.blocks
        start_s, period = one.start_s - self._sounder.coupling_s * change, one.blocks.period
        return cut_blocks(reception.baseband, row, self._frame, start_s, scale, one.timing, period)

    def _without_dropouts(self, attempt: _Attempt, reception: Reception) -> _Attempt | None:
        """The attempt with the samples restored that the recorder lost, if it lost any."""
        detection, baseband, row = attempt.detection, attempt.baseband, reception.best.row
        first, last = detection.preamble, detection.postamble or detection.early
        if first is None:
            return None
        blocks, both = self._cut(reception, row), bool(detection.postamble)
        if not (detection.early or self._dropouts.is_suspect(blocks, reception.best.snr, both)):
            return None
        start_s, end_s = (
            peak and (peak.index - baseband.first) / baseband.rate_hz for peak in (first, last)
        )
        baseband, dropouts = self._dropouts.repair(
            baseband, row, start_s or 0.0, end_s, attempt.motion.scale
        )
        if not dropouts:
            return None
        count = sum(dropout.count for dropout in dropouts)
        shift = round(count / self._sample_rate_hz * baseband.rate_hz)
        last = last and dataclasses.replace(last, index=last.index + shift)
        detection = dataclasses.replace(detection, postamble=last, early=None)
        places = ", ".join(
            f"{dropout.count} near {dropout.at_s - attempt.motion.start_s:.3f} s"
            for dropout in dropouts
        )
        note = (
            f"The recorder lost samples within this frame ({places} from its start); zeros "
            "stand in for them, and the blocks that they fall in may be wrong."
        )
        motion = self._doppler.measure(baseband, detection)
        return self._within_range(
            _Attempt(detection, baseband, attempt.gains, motion, (*attempt.notes, note), count)
        )

    def _without_turn(self, attempt: _Attempt, reception: Reception) -> _Attempt | None:
        """The attempt with any common turn from block to block accounted for."""
        frame, fit, row, motion = self._frame, self._fit, reception.best.row, attempt.motion
        if frame.scheme == FREQUENCY_DIFFERENTIAL or frame.blocks < 2:
            return None
        detection = attempt.detection
        change, turn = explain_turn(
            frame,
            fit,
            fit.steps(fit.cells(self._cut(reception, row))),
            lambda change: fit.misfit(self._cut(reception, row, change), frame.has_preamble),
            len(detection.peaks) == 2 or motion.scale == 0,
        )
        if change:
            start_s = motion.start_s - self._sounder.coupling_s * change
            motion = dataclasses.replace(motion, scale=motion.scale + change, start_s=start_s)
        return dataclasses.replace(attempt, motion=motion, turn=turn) if change or turn else None

    def _receive(self, attempt: _Attempt, numbers: Sequence[int], length: int) -> Reception:
        baseband, motion = attempt.baseband, attempt.motion
        held_s = -baseband.first / baseband.rate_hz, (length - baseband.first) / baseband.rate_hz
        removed = motion.scale if self._settings.doppler == "auto" else 0.0
        heard, dead = [], []
        for row, number in enumerate(numbers):
            if row == attempt.detection.row or _shows_a_path(motion.profiles[row]):
                heard.append(self._hydrophone(attempt, row, number, removed, held_s))
            else:
                dead.append(number)
        both = len(attempt.detection.peaks) == 2
        return Reception(
            self._frame,
            baseband,
            tuple(heard),
            tuple(dead),
            removed,
            motion.scale,
            attempt.notes + (attempt.range_note,) * bool(attempt.range_note),
            attempt.dropped,
            self._doppler.distance_s / (1 + motion.scale) if both else math.nan,
        )

    def _hydrophone(
        self, attempt: _Attempt, row: int, number: int, removed: float, held_s: tuple[float, float]
    ) -> Hydrophone:
        frame, sounder, baseband, motion = (
            self._frame,
            self._sounder,
            attempt.baseband,
            attempt.motion,
        )
        profiles = motion.profiles[row]
        first, last = profiles[0], profiles[-1]
        if frame.postamble and sounder.far.any():
            # A neighbouring frame's preamble shows in one profile only; a true path shows in both.
            both = np.minimum(first, last if len(profiles) == 2 else noise_floor(first))
            first, last = np.where(sounder.far, both, first), np.where(sounder.far, both, last)
        main_s = strongest(first, sounder.delays_s)
        start_s = motion.start_s + main_s / (1 + motion.scale)
        delays_s, profile = sounder.delays_s - main_s, (first + last) / 2
        noise = snr.noise_power(baseband, row, frame, start_s, motion.scale, held_s)
        timing = choose_timing(profile, delays_s, frame, 1 / max(noise, 1e-12))
        if attempt.turn:
            turn_back(baseband, row, frame, start_s, motion.scale, timing, attempt.turn)
        blocks = cut_blocks(baseband, row, frame, start_s, removed, timing, self._doppler.period)
        if not snr.has_gaps(frame):
            noise = self._bounded(noise, blocks)
        ratio = max(snr.signal_power(blocks, frame, noise), 0.0) / max(noise, 1e-12)
        gain = attempt.gains[row]
        return Hydrophone(
            number, row, start_s, timing, blocks, noise, ratio, delays_s, profile, gain
        )

    def _bounded(self, noise: float, blocks: Blocks) -> float:
        """The cells' own noise, if other frames or the recording's ends leave no silence."""
        carriers = self._frame.occupied.stop - self._frame.occupied.start
        bound = self._fit.noise_power(blocks) * carriers * blocks.period / blocks.samples.shape[1]
        return bound if math.isnan(noise) or 2 * bound < noise else noise


def _tones_note(tones_hz: Sequence[float]) -> str:
    listed = ", ".join(f"{tone_hz:.0f}" for tone_hz in tones_hz[:_LISTED_TONES])
    more = len(tones_hz) - _LISTED_TONES
    return f"Steady tones were cancelled, at {listed} Hz{f' and {more} more' if more > 0 else ''}."


def _shows_a_path(profiles: NDArray[np.float64]) -> bool:
    profile = profiles.mean(axis=0)
    return bool(profile.max() > _MIN_PEAK_TO_NOISE[len(profiles) - 1] * noise_floor(profile))
