"""A detected frame with its time scale, and the choice among a preamble's repeats."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..blocks import Blocks, resolution_s
from ..compiled import compiled_in_place
from ..dsp.baseband import Baseband
from ..dsp.tones import cancel_tones
from ..estimate.noise import STRETCHES_BEFORE, has_gaps, stretch_s
from ..estimate.scale.mean import Cutter, DopplerEstimate, DopplerEstimator, Mark
from ..estimate.scale.offset import LEAST, OffsetEstimator
from ..estimate.sounding.timing import choose_timing
from ..reception import Rejection
from ..settings import Settings
from ..waveform.frame import Frame
from ..waveform.preamble import template
from .detect.pairing import Detection
from .rejection import InterferenceRejector, Surroundings

# A scale at the very end of the range searched is measured beyond it by up to this much.
_SCALE_ERROR = 2e-5
_LISTED_TONES = 3
# In a search for a preamble's shift: steps to 1/T, and its reach in 1/T.
_PADDING, _NEAR_TONE = 16, 3
# A frame's margin holds so many 1/B for the filters, and so many times the most that motion adds.
_RINGING, _SCALES = 64, 1.5
_SHIFTED = 0.25  # of one block's fit, which a frame that is taken a block off loses at the least
# Blocks in their place have at most this share of the misfit that they have out of place.
_IN_PLACE = 0.85
# A single later peak below this share of the power is an echo: repeats are sent equally loud.
_ECHO = 0.7
_EMPTY = 0.1  # a block's power against that of most, below which it fits nothing


@dataclass(frozen=True)
class Candidate:
    """A detection with its own stretch of baseband, that stretch's ``gains``, and its ``motion``.

    ``rejection`` is set if the stretch was whitened, and ``offset_hz`` was removed from it.
    ``dropped`` samples were restored, and each block is to be rotated back by ``rotation`` radians.
    """

    detection: Detection
    baseband: Baseband
    gains: list[float]
    motion: DopplerEstimate
    notes: tuple[str, ...] = ()
    doppler_notes: tuple[str, ...] = ()
    ambiguous: bool = False
    dropped: int = 0
    rotation: float = 0.0
    rejection: Rejection | None = None
    offset_hz: float = 0.0


@compiled_in_place
def _normalise(parts: NDArray[np.float32]) -> float:
    """Scale (real, imaginary) pairs to unit mean power, in double precision so none overflows."""
    energy = 0.0
    for i in range(parts.size):
        energy += np.float64(parts[i]) ** 2
    gain = math.sqrt(parts.size / 2 / energy) if 0 < energy < math.inf else 0.0
    for i in range(parts.size):
        parts[i] = parts[i] * gain if gain else 0.0
    return gain


def normalised(baseband: Baseband) -> list[float]:
    """Scale each row to unit mean power, and return the gains."""
    return [_normalise(samples.view(np.float32)) for samples in baseband.samples]


def _marks(detection: Detection, baseband: Baseband) -> list[Mark]:
    ends = {0: detection.preamble, -1: detection.postamble}
    return [Mark(baseband.time_s(p.index), p.doppler, end) for end, p in ends.items() if p]


def _tones_note(tones_hz: Sequence[float]) -> str:
    listed = ", ".join(f"{tone_hz:.0f}" for tone_hz in tones_hz[:_LISTED_TONES])
    more = len(tones_hz) - _LISTED_TONES
    return f"Steady tones were cancelled, at {listed} Hz{f' and {more} more' if more > 0 else ''}."


class Candidates:
    """Makes candidates of detections. Each holds ``margin_s`` before and after its frame."""

    def __init__(self, frame: Frame, doppler: DopplerEstimator, settings: Settings) -> None:
        self._frame, self._doppler, self._settings = frame, doppler, settings
        self._offsets = OffsetEstimator(frame, doppler, settings.offset_limit_hz(frame))
        self._rejector = InterferenceRejector(frame)
        self._reach_s = float(doppler.sounder.delays_s[-1])
        self.margin_s = (
            2 * (self._reach_s + frame.gap_s + frame.guard_s)
            + _RINGING * resolution_s(frame)
            + _SCALES * settings.max_doppler * frame.duration_s
            + (0 if has_gaps(frame) else STRETCHES_BEFORE * stretch_s(frame))
        )

    def best(self, piece: Baseband, detection: Detection, nearby: Surroundings) -> Candidate:
        """Of a detection and its alternatives, the one that the blocks fit."""
        frame, fit, first = self._frame, self._doppler.fit, self._cut_out(piece, detection, nearby)
        # Within the reach, a peak is a path of the same impulse response.
        reach = self._reach_s * piece.rate_hz
        others = [one for one in detection.alternatives if abs(one.start - detection.start) > reach]
        if not others:
            return first
        candidates = [first, *(self._cut_out(piece, one, nearby) for one in others)]
        candidates = [self.without_offset(one) or one for one in candidates]
        misfits = [self._misfit_within(candidate) for candidate in candidates]
        best = int(np.argmin(misfits))
        best = best if fit.is_better(misfits[best], misfits[0]) else 0
        chosen, least = candidates[best], misfits[best]
        if frame.has_preamble:
            if best == 0 and len(others) == 1 and others[0].power < _ECHO * detection.power:
                return first
            misplaced = min(self._misfit_within(chosen, n * frame.block_s / 3) for n in (-1, 1))
            ambiguous = least > _IN_PLACE * misplaced
            note = (
                f"The preamble arrives at least {len(candidates)} times; the blocks fit "
                f"{'none of them' if ambiguous else 'the one at start_s'}. If it is one of a train "
                "of pulses, give the whole train as the preamble."
            )
            return dataclasses.replace(chosen, notes=(*chosen.notes, note), ambiguous=ambiguous)
        # A frame that is taken a block off loses that block's fit, unless another frame adjoins.
        if not any(
            abs(other.detection.start - chosen.detection.start) > frame.block_s / 2 * piece.rate_hz
            and misfit - least < _SHIFTED * (1 - least) / frame.blocks
            for other, misfit in zip(candidates, misfits, strict=True)
        ):
            return chosen
        note = "The pilots fit as well a block earlier or later, so the frame's start is uncertain."
        return dataclasses.replace(chosen, notes=(*chosen.notes, note), ambiguous=True)

    def stretch(self, piece: Baseband, detection: Detection) -> tuple[Baseband, float]:
        """A copy of a frame's samples with their margins, and when in it the frame was detected."""
        margin = math.ceil(self.margin_s * piece.rate_hz)
        stop = detection.start + math.ceil(self._frame.duration_s * piece.rate_hz) + margin
        return piece.cut(detection.start - margin, stop), margin / piece.rate_hz

    def _cut_out(self, piece: Baseband, detection: Detection, nearby: Surroundings) -> Candidate:
        baseband, start_s = self.stretch(piece, detection)
        margin, cancel = round(start_s * piece.rate_hz), self._settings.cancel_tones
        tones_hz = cancel_tones(baseband, self._frame, start_s) if cancel else ()
        gains = normalised(baseband)
        notes: tuple[str, ...] = (_tones_note(tones_hz),) if tones_hz else ()
        rejection = None
        if self._settings.reject_interference:
            rejection = self._rejector.reject(baseband, gains, margin, nearby)
        if rejection:
            notes += (rejection.note,)
            normalised(baseband)
        candidate = self.measured(detection, baseband, gains, notes)
        return dataclasses.replace(candidate, rejection=rejection)

    def without_offset(self, plain: Candidate, blocks: Blocks | None = None) -> Candidate | None:
        """The candidate measured again with its carrier offset removed, if it has one.

        Its ``blocks``, if they have been cut already, can spare the search.
        """
        doppler, offsets, detection = self._doppler, self._offsets, plain.detection
        # Lost samples are the likelier fault, and a second search would find nothing new.
        if self._settings.max_offset_hz == 0 or plain.dropped or plain.offset_hz:
            return None
        marks = _marks(detection, plain.baseband)
        paired = doppler.is_paired(marks)

        def at(offset_hz: float, scale: float) -> Candidate:
            moved = doppler.moved(marks, offset_hz - detection.offset_hz)
            first, last = (
                peak
                and dataclasses.replace(
                    peak,
                    index=plain.baseband.first + round(moved[end].time_s * plain.baseband.rate_hz),
                    doppler=scale,
                )
                for end, peak in ((0, detection.preamble), (-1, detection.postamble))
            )
            there = dataclasses.replace(detection, preamble=first, postamble=last)
            return self.measured(there, plain.baseband.lowered(offset_hz), plain.gains, plain.notes)

        if self._frame.has_tonal_preamble:
            scale, offset_hz = self._beside_the_tone(plain)
            candidate = at(offset_hz, scale)
            if not self._has_offset(plain, candidate, offset_hz):
                return None
        else:
            implied_hz = doppler.implied_offset_hz(marks)
            offset_hz = detection.offset_hz + implied_hz
            slope = doppler.scale_per_hz(marks)
            if (
                blocks
                and slope is not None
                and not offset_hz
                and offsets.is_ruled_out(blocks, slope)
            ):
                return None
            scale = marks[0].scale - implied_hz / (sum(self._frame.preamble_band_hz) / 2)
            candidate = at(offset_hz, scale) if offset_hz else plain
            if found := offsets.search(self._cutter(candidate), slope):
                offset_hz += found[1]
                candidate = at(offset_hz, found[0])
            if not offset_hz:
                return None
            cut = self._cutter(candidate)
            change_hz = offsets.refined(cut, cut.scale, 0.0) if paired else 0.0
            offset_hz += change_hz
            steady = paired and not plain.motion.changed
            if not offsets.is_real(self._cutter(plain), cut.lowered(change_hz), offset_hz, steady):
                return None
        note = (
            f"A carrier offset of {offset_hz:+.4g} Hz was removed. If no mixer caused it, "
            f"center_hz is probably {self._frame.center_hz + offset_hz:.6g}."
        )
        baseband, notes = plain.baseband.lowered(offset_hz), (*plain.notes, note)
        return dataclasses.replace(
            plain,
            detection=candidate.detection,
            baseband=baseband,
            motion=candidate.motion,
            notes=notes,
            doppler_notes=candidate.doppler_notes,
            offset_hz=offset_hz,
        )

    def in_stream(self, plain: Candidate) -> Candidate | None:
        """The candidate at the scale of its stream. What else moved its carriers is an offset."""
        if (scale := plain.detection.scale) is None:
            return None
        cut, middle_hz = self._cutter(plain), sum(self._frame.occupied_hz) / 2
        offset_hz = (cut.scale - scale) * middle_hz if cut.scale else 0.0
        if not offset_hz:
            offset_hz = self._offsets.refined(cut, scale, 0.0)
        offset_hz *= self._settings.max_offset_hz != 0
        return dataclasses.replace(
            plain,
            baseband=plain.baseband.lowered(offset_hz),
            motion=dataclasses.replace(plain.motion, scale=scale),
            offset_hz=plain.offset_hz + offset_hz,
        )

    def _beside_the_tone(self, plain: Candidate) -> tuple[float, float]:
        """The scale and the offset that fit the blocks, and put a tonal preamble where it lay."""
        frame, detection, baseband = self._frame, plain.detection, plain.baseband
        peak, rate_hz = detection.peaks[0], baseband.rate_hz
        sent = template(frame, rate_hz, baseband.mix_hz, detection.preamble is None)
        heard = baseband.cut(peak.index, peak.index + sent.size).samples[detection.row]
        shifts_hz = fft.fftfreq(_PADDING * sent.size, 1 / rate_hz)
        powers = np.abs(fft.fft(heard * sent.conj(), shifts_hz.size))
        tone_hz = shifts_hz[::_PADDING][np.abs(fft.fft(sent)).argmax()] + baseband.mix_hz
        # Several tones also match their neighbours, so only the shifts near the detection count.
        found_hz = detection.offset_hz + peak.doppler * tone_hz
        powers *= np.abs(shifts_hz - found_hz) < _NEAR_TONE / frame.preamble_s
        shift_hz = float(shifts_hz[powers.argmax()])
        motion = self._doppler.unscaled(baseband.lowered(shift_hz), plain.motion.start_s)
        cut = self._cutter(dataclasses.replace(plain, motion=motion))
        return self._offsets.shared_out(cut, shift_hz, float(tone_hz))

    def _has_offset(self, plain: Candidate, lowered: Candidate, offset_hz: float) -> bool:
        cuts = self._cutter(lowered), self._cutter(plain)
        own, rival = (self._offsets.misfit(cut, cut.scale, 0.0) for cut in cuts)
        return abs(offset_hz) > LEAST * self._frame.spacing_hz and self._doppler.fit.is_better(
            own, rival
        )

    def _cutter(self, candidate: Candidate) -> Cutter:
        motion, row, sounder = candidate.motion, candidate.detection.row, self._doppler.sounder
        profile = motion.profiles[row].mean(axis=0)
        return Cutter(
            candidate.baseband,
            row,
            self._frame,
            self._doppler.period,
            choose_timing(profile, sounder.delays_s, self._frame, math.nan),
            motion.scale,
            motion.start_s,
            0.0,
            sounder.coupling_s,
            sounder.offset_coupling_s,
        )

    def measured(
        self, detection: Detection, baseband: Baseband, gains: list[float], notes: tuple[str, ...]
    ) -> Candidate:
        """A scale beyond ``max_doppler`` is noted, and is kept only if the blocks bear it out."""
        doppler, most = self._doppler, self._settings.max_doppler
        motion = doppler.measure(baseband, detection.row, _marks(detection, baseband))
        candidate = Candidate(detection, baseband, gains, motion, notes)
        scale = candidate.motion.scale
        if abs(scale) <= most + _SCALE_ERROR:
            return candidate
        beyond = f"a Doppler scale of {scale:.3g}, which is beyond max_doppler ({most:g})"
        if len(detection.peaks) == 2 and abs(scale) > doppler.limit:
            lone = dataclasses.replace(detection, postamble=None, early=detection.postamble)
            alone = self.measured(lone, baseband, gains, notes)
            paired, unpaired = (doppler.fit.misfit(self._blocks(one)) for one in (candidate, alone))
            if not (doppler.fit.is_better(paired, unpaired) and paired < _IN_PLACE * unpaired):
                note = f"The nearest postamble was not used: it would mean {beyond}."
                return dataclasses.replace(alone, doppler_notes=(*alone.doppler_notes, note))
        note = f"This frame has {beyond}; raise that setting, or such frames may be missed."
        return dataclasses.replace(candidate, doppler_notes=(note,))

    def _blocks(self, candidate: Candidate, early_s: float = 0.0) -> Blocks:
        return self._cutter(candidate)(candidate.motion.scale, early_s=early_s)

    def _misfit_within(self, candidate: Candidate, early_s: float = 0.0) -> float:
        fit = self._doppler.fit
        cells = fit.cells(self._blocks(candidate, early_s))
        power = np.sum(np.abs(cells) ** 2, axis=1, keepdims=True)
        return float(fit.mean_within(cells * (power > _EMPTY * np.median(power))))
