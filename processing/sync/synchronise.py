"""From a detection to a reception: the time scale, then each hydrophone's timing and blocks."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..blocks import Blocks, cut_blocks, resolution_s, rotate_back
from ..dsp.baseband import Baseband
from ..dsp.downconvert import Downconverter
from ..dsp.thresholds import noise_floor
from ..estimate.bursts import burst_powers
from ..estimate.noise import (
    NoiseMeter,
    has_gaps,
    noise_beneath_pilots,
    noise_beside_band,
    signal_power,
)
from ..estimate.physics import SCALE_MARGIN
from ..estimate.scale.mean import DopplerEstimator
from ..estimate.sounding.on_preamble import strongest
from ..estimate.sounding.reference import Reference
from ..estimate.sounding.timing import choose_timing
from ..reception import Found, Hydrophone, Reception
from ..settings import Settings
from ..waveform.frame import Frame
from ..waveform.scheme import FREQUENCY_DIFFERENTIAL
from .candidate import Candidate, Candidates
from .detect.pairing import Detection
from .dropout.repair import DropoutRepair
from .oscillator import explain_rotation
from .rejection import Surroundings

# The peak over the noise that one profile, or the mean of two, must show. Noise alone gets this
# far in about one profile in a thousand.
_MIN_PEAK_TO_NOISE = (16.0, 10.0)
# Silence that holds this share of the mean power may be no silence, but another signal.
_LOUD = 0.3
_HARMLESS_LOSS = 0.002  # of a block, which a recording may lack: it interferes at -27 dB
_CUT_OFF = 0.1  # of a preamble, which a recording may lack and still hold the whole frame


class Synchroniser:
    """Measures the detected frames of description ``number``, which were found by ``known``."""

    bound_margin = 2.0  # by which a bound must lie below the noise in the silence, to replace it

    def __init__(
        self,
        frame: Frame,
        number: int,
        converter: Downconverter,
        known: Sequence[Reference],
        settings: Settings,
    ) -> None:
        self._frame, self._number, self._settings = frame, number, settings
        self._sample_rate_hz = converter.sample_rate_hz
        self._doppler = DopplerEstimator(frame, converter, known, settings.max_doppler)
        self._candidates = Candidates(frame, self._doppler, settings)
        self._dropouts = DropoutRepair(frame, converter, self._doppler)
        self._noise = NoiseMeter(frame, converter.rate_hz)
        self.margin_s = self._candidates.margin_s
        self._harmless_s = _HARMLESS_LOSS * frame.block_s + resolution_s(frame)

    def measure(
        self, piece: Baseband, detection: Detection, nearby: Surroundings, numbers: Sequence[int]
    ) -> Found:
        """One frame, on the channels ``numbers``."""
        frame, end_s = self._frame, nearby.length / piece.rate_hz
        start_s = detection.start / piece.rate_hz
        uncertainty_s = (
            SCALE_MARGIN * self._settings.max_doppler * frame.duration_s + frame.preamble_s / 2
        )
        if not detection.alternatives and not self._is_held(start_s, 0.0, end_s, uncertainty_s):
            return Found("truncated", start_s, None, self._number)
        candidate = self._candidates.best(piece, detection, nearby)
        reception = self._receive(candidate, numbers, end_s)
        for correct in (self._without_dropouts, self._without_offset, self._without_rotation):
            if corrected := correct(candidate, reception):
                candidate, reception = corrected, self._receive(corrected, numbers, end_s)
        if steadied := self._candidates.in_stream(candidate):
            candidate, reception = steadied, self._receive(steadied, numbers, end_s)
        start_s, scale = reception.start_s, reception.measured_doppler
        end_s += candidate.dropped / self._sample_rate_hz
        if not self._is_held(start_s, scale, end_s, self._harmless_s):
            return Found("truncated", start_s, None, self._number)
        status = "ambiguous" if candidate.ambiguous else "ok"
        if frame.has_preamble and start_s < -_CUT_OFF * frame.preamble_s:
            status = "truncated"
        elif candidate.detection.preamble is None:
            status = "truncated" if start_s < 0 else "no_preamble"
        elif frame.postamble and candidate.detection.postamble is None:
            cut_off = start_s + frame.duration_s / (1 + scale) > end_s
            status = "truncated" if cut_off else "no_postamble"
        return Found(status, start_s, reception, self._number)

    def _is_held(self, start_s: float, scale: float, end_s: float, slack_s: float) -> bool:
        """Whether a recording that lasts until ``end_s`` holds all of a frame's blocks."""
        frame = self._frame
        begin_s, finish_s = frame.payload_span_s
        finish_s -= frame.silence_s + frame.guard_s * (frame.guard == "zp")
        if not frame.has_preamble:
            # Blocks that were cut out for us begin and end within a guard of their main arrival.
            slack_s += frame.guard_s
        begin_s, finish_s = start_s + begin_s / (1 + scale), start_s + finish_s / (1 + scale)
        return begin_s >= -slack_s and finish_s <= end_s + slack_s

    def _receive(self, candidate: Candidate, numbers: Sequence[int], end_s: float) -> Reception:
        motion, detection = candidate.motion, candidate.detection
        removed = motion.scale if self._settings.doppler == "auto" else 0.0
        heard, dead = [], []
        for row, number in enumerate(numbers):
            if row == detection.row or _shows_a_path(motion.profiles[row]):
                heard.append(self._hydrophone(candidate, row, number, removed, end_s))
            else:
                dead.append(number)
        return Reception(
            self._frame,
            candidate.baseband,
            tuple(heard),
            tuple(dead),
            removed,
            motion.scale,
            candidate.notes + candidate.doppler_notes,
            candidate.dropped,
            candidate.rotation,
            candidate.rejection,
            candidate.offset_hz,
        )

    def _hydrophone(
        self, candidate: Candidate, row: int, number: int, removed: float, end_s: float
    ) -> Hydrophone:
        frame, sounder = self._frame, self._doppler.sounder
        baseband, scale = candidate.baseband, candidate.motion.scale
        profiles = candidate.motion.profiles[row]
        first, last = profiles[0], profiles[-1]
        if frame.postamble and sounder.far.size:
            # A neighbouring frame's preamble shows in one profile only; a true path shows in both.
            far, (first, last) = sounder.far, np.array([first, last])
            other = last[far] if len(profiles) == 2 else noise_floor(first)
            first[far] = last[far] = np.minimum(first[far], other)
        main_s = strongest(first, sounder.delays_s)
        start_s = candidate.motion.start_s + main_s / (1 + scale)
        delays_s, profile = sounder.delays_s - main_s, (first + last) / 2
        noise = self._noise.silence(baseband, row, start_s, scale, end_s)
        timing = choose_timing(profile, delays_s, frame, 1 / max(noise, 1e-12))
        if candidate.rotation:
            rotate_back(baseband, row, frame, start_s, scale, timing, candidate.rotation)
        blocks = cut_blocks(baseband, row, frame, start_s, removed, timing, self._doppler.period)
        gain = candidate.gains[row]
        one = Hydrophone(number, row, start_s, timing, blocks, noise, 0.0, delays_s, profile, gain)
        if not (has_gaps(frame) and noise < _LOUD):
            bound = self._noise_bound(baseband, one, scale)
            noise = bound if math.isnan(noise) or self.bound_margin * bound < noise else noise
        bursts = None if frame.waveform else burst_powers(blocks, frame)  # it may have its own
        burst = 0.0 if bursts is None else float(bursts.mean())
        ratio = max(signal_power(blocks, frame, noise) - burst, 0.0) / max(noise, 1e-12)
        return dataclasses.replace(one, noise_power=noise, snr=ratio, burst_power=burst)

    def _noise_bound(self, baseband: Baseband, one: Hydrophone, scale: float) -> float:
        """The most noise that the frame itself allows, for want of sure silence."""
        bound = noise_beneath_pilots(one.blocks, self._frame)
        adjoined = one.noise_power >= _LOUD and not has_gaps(self._frame)
        return (
            noise_beside_band(one.blocks, self._frame) if math.isnan(bound) and adjoined else bound
        )

    def _blocks(self, reception: Reception, change: float = 0.0) -> Blocks:
        """The best hydrophone's blocks at the measured scale, or at a ``change`` from it."""
        one, scale = reception.best, reception.measured_doppler + change
        if scale == reception.doppler:
            return one.blocks
        start_s, period = one.start_s - self._doppler.sounder.coupling_s * change, one.blocks.period
        return cut_blocks(
            reception.baseband, one.row, self._frame, start_s, scale, one.timing, period
        )

    def _without_dropouts(self, candidate: Candidate, reception: Reception) -> Candidate | None:
        """The candidate with the samples restored that the recorder lost, if it lost any."""
        detection, baseband, best = candidate.detection, candidate.baseband, reception.best
        first, last = detection.preamble, detection.postamble or detection.early
        # Paths that change within the frame leave no blocks coherent enough to show a dropout.
        if (
            first is None
            or candidate.motion.changed
            or self._frame.has_tonal_preamble
            or not (
                detection.early
                or self._dropouts.is_suspect(self._blocks(reception), best.snr, bool(last))
            )
        ):
            return None
        start_s = baseband.time_s(first.index)
        end_s = baseband.time_s(last.index) if last else None
        scale = candidate.motion.scale
        baseband, dropouts = self._dropouts.repair(baseband, best.row, start_s, end_s, scale)
        if not dropouts:
            return None
        count = sum(dropout.count for dropout in dropouts)
        shift = round(count / self._sample_rate_hz * baseband.rate_hz)
        last = dataclasses.replace(last, index=last.index + shift) if last else None
        detection = dataclasses.replace(detection, postamble=last, early=None)
        places = ", ".join(f"{one.count} near {one.at_s - start_s:.3f} s" for one in dropouts)
        note = (
            f"The recorder dropped samples within this frame ({places} from its start). Zeros "
            "stand in for them, so the blocks that they fall in may be wrong."
        )
        notes = (*candidate.notes, note)
        repaired = self._candidates.measured(detection, baseband, candidate.gains, notes)
        return dataclasses.replace(
            candidate,
            detection=repaired.detection,
            baseband=baseband,
            motion=repaired.motion,
            notes=notes,
            doppler_notes=repaired.doppler_notes,
            dropped=count,
        )

    def _without_offset(self, candidate: Candidate, reception: Reception) -> Candidate | None:
        return self._candidates.without_offset(candidate, self._blocks(reception))

    def _without_rotation(self, candidate: Candidate, reception: Reception) -> Candidate | None:
        """The candidate with any common rotation from block to block accounted for."""
        frame, fit, motion = self._frame, self._doppler.fit, candidate.motion
        if frame.scheme == FREQUENCY_DIFFERENTIAL or frame.blocks < 2:
            return None
        change, rotation = explain_rotation(
            frame,
            fit,
            fit.steps(fit.cells(self._blocks(reception))),
            lambda change: fit.misfit(self._blocks(reception, change), frame.has_preamble),
            len(candidate.detection.peaks) == 2 and not frame.has_tonal_preamble,
        )
        change *= motion.scale != 0  # a frame too short to show a scale is left unscaled
        if not (change or rotation):
            return None
        start_s = motion.start_s - self._doppler.sounder.coupling_s * change
        motion = dataclasses.replace(motion, scale=motion.scale + change, start_s=start_s)
        notes = candidate.notes
        if rotation:
            notes += (
                "The transmitter's oscillator runs on from block to block; its turn of "
                f"{math.degrees(rotation):.0f}° a block was taken out.",
            )
        return dataclasses.replace(candidate, motion=motion, rotation=rotation, notes=notes)


def _shows_a_path(profiles: NDArray[np.float64]) -> bool:
    profile = profiles.mean(axis=0)
    return bool(profile.max() > _MIN_PEAK_TO_NOISE[len(profiles) - 1] * noise_floor(profile))
