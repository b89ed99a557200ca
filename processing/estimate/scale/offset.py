"""The carrier offset f that a mixer adds, where r(t) = s((1+α)t)·exp(j2πft).

A time scale moves each carrier in proportion to its frequency, and makes the blocks drift. An
offset moves all carriers alike, and leaves the timing alone. So it is believed only where the
blocks fit it clearly better than they fit any time scale.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...blocks import Blocks, spectra
from ...dsp.arrays import TINY, power
from ...dsp.thresholds import LIKELY_ERRORS
from ...waveform.frame import Frame
from ...waveform.grid import PILOT
from ...waveform.scheme import FREQUENCY_DIFFERENTIAL
from .block_fit import ALL
from .comb import DRIFT, comb_blocks, comb_misfits, refine
from .mean import Cutter, DopplerEstimator
from .pairs import BRACKETS, bracketed, bracketed_shift, known_pairs, match

# In carrier spacings: the search's step, which leaves -11 dB of interference at worst; the least
# offset that is removed, which causes -23 dB; and the step at which the refinement ends.
_STEP, LEAST, _FINEST = 1 / 3, 0.04, 0.03
_CANDIDATES = 3  # of the search's best, that all the blocks then judge
_SIGNIFICANT = 3  # times the gain that is beyond chance for one trial, since many were made
# The share of the misfit that an offset must remove: for each spacing of it, and at most. Fading
# and paths of different Doppler mimic less. Against the best scale, half as much is asked.
_SHARE_PER_SPACING, _MAX_SHARE = 1.0, 0.12
_TELLING_CELLS = 1024  # so many show on which side the least offset lies, from 5 dB up
# So many pairs of pilots measure a shift to a hundredth of a spacing at 10 dB. Only pilots that lie
# within a fifth of a spacing of their own carriers can be this coherent.
_TELLING_PAIRS, _LOCKED = 192, 0.85
_EDGE = 0.1  # of a carrier's mean power, which even a faded edge of the band has
# Under acceleration, blocks that lie whole carriers apart all fit an offset of over so many
# spacings. Their carriers still interfere, so they keep more than this share of their misfit.
_SMALL, _WHOLE_FRAME = 0.5, 1 / 2
_TONE_STEPS = 4  # of the search, on each side of where a tone puts the carriers
_PARTS = 4  # of a frame; fewer may all lie whole carriers apart
_ELSEWHERE = np.array([-_STEP, _STEP, 1 / 2])  # spacings, which reach every other part of a carrier
_QAM_SCATTER = 0.5  # is added to the misfit of QAM, which scatters by so much even with no noise


class OffsetEstimator:
    """Measures offsets up to ``max_offset_hz`` in frames of one description."""

    def __init__(self, frame: Frame, doppler: DopplerEstimator, max_offset_hz: float) -> None:
        self._frame, self._doppler, self._fit = frame, doppler, doppler.fit
        self._most_hz, self._centre_hz = max_offset_hz, sum(frame.occupied_hz) / 2
        self._reach_hz = max_offset_hz + _STEP * frame.spacing_hz
        # Blocks that a modem cut out one by one hide their drift.
        self._between = frame.has_preamble and frame.scheme != FREQUENCY_DIFFERENTIAL
        self._floor = _QAM_SCATTER * (not frame.alphabet.constant_modulus)
        count = comb_blocks(frame, 0.0)
        first = min(int((frame.cells.roles == PILOT).sum(axis=1).argmax()), frame.blocks - count)
        self.rows = slice(first, first + count)
        self._first_rows = slice(math.ceil(_TELLING_CELLS / len(frame.carrier_hz[frame.occupied])))
        self._pilot_rows = _distinct_pilots(frame, math.ceil(self._reach_hz / frame.spacing_hz))

    def misfit(self, cut: Cutter, scale: float, offset_hz: float, rows: slice = ALL) -> float:
        """Of the blocks ``rows``, with ``offset_hz`` removed and at the time ``scale``."""
        blocks = cut.lowered(offset_hz)(scale, rows)
        misfit = self._fit.misfit(blocks, self._between, rows)
        # Unknown symbols fit as well a whole carrier off, but their power then leaves the band.
        return 1 - (1 - misfit) * self._share_inside(blocks) + self._floor

    def _share_inside(self, blocks: Blocks) -> float:
        powers = power(spectra(blocks)).sum(axis=0, dtype=float)
        return float(powers[self._frame.occupied].sum() / (powers.sum() + TINY))

    def search(self, cut: Cutter, scale_per_hz: float | None) -> tuple[float, float] | None:
        """The scale and the offset that fit best; None if no offset improves on ``cut``.

        With ``scale_per_hz`` the scale follows from the offset, and otherwise both are searched.
        """
        trials, slope = self._from_comb(cut, scale_per_hz), scale_per_hz or 0.0
        # An offset too small for the comb shows in all the blocks together.
        small_hz = [sign * 2 * LEAST * self._frame.spacing_hz for sign in (-1, 1)]
        small = [(cut.scale + slope * hz, hz) for hz in small_hz]
        if scale_per_hz is None:  # the comb's steps of scale are too coarse for the blocks' drift
            trials = [self._along_the_centre(cut, *one) for one in trials[:1]] + trials[1:]
            trials += small + [(cut.scale - 2 * hz / self._centre_hz, 2 * hz) for hz in small_hz]
        else:
            plain = self.misfit(cut, cut.scale, 0.0, self._first_rows)
            trials += [one for one in small if self.misfit(cut, *one, self._first_rows) < plain]
        if not trials:
            return None
        misfit, scale, offset_hz = min((self.misfit(cut, *one), *one) for one in trials)
        # With few pilots, the comb fits as well whole carriers off. The band's edges tell.
        for hop_hz in (-self._frame.spacing_hz, self._frame.spacing_hz):
            while abs(offset_hz + hop_hz) < self._reach_hz:
                hopped = scale + slope * hop_hz, offset_hz + hop_hz
                if not (there := self.misfit(cut, *hopped)) < misfit:
                    break
                misfit, (scale, offset_hz) = there, hopped
        if not self._fit.is_better(misfit, self.misfit(cut, cut.scale, 0.0)):
            return None
        if scale_per_hz is not None:
            offset_hz = self.refined(cut, cut.scale, offset_hz, scale_per_hz=slope)
            return cut.scale + slope * offset_hz, offset_hz
        for _ in range(2):
            offset_hz = self.refined(cut, scale, offset_hz)
            scale, offset_hz = self._along_the_centre(cut, scale, offset_hz)
        return scale, offset_hz

    def is_ruled_out(self, blocks: Blocks, scale_per_hz: float) -> bool:
        """Whether the pilots lie so surely in place that no search is needed, as in most frames."""
        pairs, rows, period = known_pairs(self._frame), self._pilot_rows, blocks.period
        if not rows.size:
            return False
        spectra = bracketed(blocks.samples[rows, : 2 * period], period)
        found = match(spectra, 3, pairs, rows, self._frame.occupied.start + BRACKETS)
        coherence, count = float(found.coherence[1]), int(pairs.counts[rows].sum())
        most = abs(bracketed_shift(found.coherence.tolist()))
        most += LIKELY_ERRORS * pairs.shift_error(coherence, count)
        # The scale that goes with an offset may take back some of its shift.
        seen = min(abs(1 + scale_per_hz * hz) for hz in self._frame.occupied_hz)
        return coherence > _LOCKED and most < LEAST * min(seen, 1)

    def shared_out(self, cut: Cutter, shift_hz: float, tone_hz: float) -> tuple[float, float]:
        """The scale and the offset that fit best, of those that move a tone by ``shift_hz``."""
        # Echoes pull a tone by up to half of its own width.
        step_hz = _STEP * self._frame.spacing_hz
        errors_hz = _around_zero(min(0.5 / self._frame.preamble_s, _TONE_STEPS * step_hz), step_hz)
        scales, errors_hz = np.meshgrid(_around_zero(self._doppler.limit, self._stretch), errors_hz)
        offsets_hz = shift_hz + errors_hz - scales * tone_hz
        near = np.abs(offsets_hz) <= max(self._reach_hz, np.abs(offsets_hz).min())
        trials = zip(scales[near].tolist(), offsets_hz[near].tolist(), strict=True)
        scale, offset_hz = min(trials, key=lambda one: self.misfit(cut, *one))
        scale, offset_hz = self._along_the_centre(cut, scale, self.refined(cut, scale, offset_hz))
        # A short frame says little about its scale, and a wrong one does harm.
        shift_hz = offset_hz + scale * self._centre_hz
        scaled = self._fit.is_better(
            self.misfit(cut, scale, offset_hz), self.misfit(cut, 0, shift_hz)
        )
        return (scale, offset_hz) if scaled else (0.0, shift_hz)

    def refined(
        self, cut: Cutter, scale: float, near_hz: float, rows: slice = ALL, scale_per_hz: float = 0
    ) -> float:
        """The offset that fits best, at this ``scale`` and ``scale_per_hz`` more for each Hz."""
        steps_hz = (share * self._frame.spacing_hz for share in (_STEP / 2, _FINEST))
        return refine(
            lambda hz: self.misfit(cut, scale + scale_per_hz * hz, hz, rows), near_hz, *steps_hz
        )

    def is_real(self, plain: Cutter, lowered: Cutter, offset_hz: float, timed: bool) -> bool:
        """Whether the blocks ``lowered`` by an offset beat the ``plain`` ones at any scale.

        A small offset fits the blocks hardly better than a scale does. If the frame was ``timed``
        by a preamble and a postamble that met the same paths, those rule the scale out, unless the
        speed changed. The offset must then be the same at both ends of the frame.
        """
        doppler, spacings = self._doppler, abs(offset_hz) / self._frame.spacing_hz
        if spacings <= LEAST or abs(offset_hz) >= self._reach_hz:
            return False
        misfit, chance = self.misfit(lowered, lowered.scale, 0.0), self._fit.chance()
        if self._leaves_the_band(lowered, offset_hz):
            return False

        def cost(scale: float) -> float:
            return self.misfit(plain, scale, 0.0)

        def beats(rival: float, part: float) -> bool:
            gain, share = rival - misfit, part * min(_SHARE_PER_SPACING * spacings, _MAX_SHARE)
            sure = self._fit.is_better(misfit, rival, 1 / _SIGNIFICANT)
            if self._floor:  # the fit of QAM scatters as much with no noise as with it
                sure &= gain > part * LIKELY_ERRORS * chance
            return sure and gain > share * (rival - self._floor)

        if not beats(before := cost(plain.scale), 1) or not self._is_steady(lowered):
            return False
        starts = plain.scale, plain.scale + offset_hz / self._centre_hz
        rival = min(cost(refine(cost, start, doppler.step, doppler.step)) for start in starts)
        if beats(rival, 1 / 2):
            return True
        if not timed or self._fit.is_better(rival, misfit):
            return False
        if spacings > _SMALL:
            return misfit - self._floor < _WHOLE_FRAME * (before - self._floor)
        third = -(-self._frame.blocks // 3)
        first, last = (self.refined(lowered, lowered.scale, 0.0, n) for n in np.s_[:third, -third:])
        return abs(first - last) < LEAST * self._frame.spacing_hz

    def _is_steady(self, lowered: Cutter) -> bool:
        """Whether the offset holds through the frame.

        Under acceleration, the shift of a training block alone can outweigh all the later blocks.
        So those must bear the offset out, and no part of the frame may clearly have another.
        """
        blocks, scale, leads = self._frame.blocks, lowered.scale, []
        size, others_hz = -(-blocks // _PARTS), _ELSEWHERE * self._frame.spacing_hz
        for rows in (slice(first, first + size) for first in range(0, blocks, size)):
            other = min(self.misfit(lowered, scale, hz, rows) for hz in others_hz.tolist())
            leads.append((other - self.misfit(lowered, scale, 0.0, rows)) / self._fit.chance(rows))
        return bool(min(leads) > -LIKELY_ERRORS and np.median(leads[1:] or leads) > 1)

    def _leaves_the_band(self, lowered: Cutter, offset_hz: float) -> bool:
        """Whether more power lies in the band without the offset's whole carriers.

        Pilots that are listed in the wrong places match at an offset too, and so do some blocks
        under acceleration. The band's edges do not.
        """
        frame = self._frame
        if not (whole := round(offset_hz / frame.spacing_hz)):
            return False
        raised = lowered.lowered(-whole * frame.spacing_hz)
        own, nearer = (self._share_inside(cut(cut.scale)) for cut in (lowered, raised))
        carriers = frame.occupied.stop - frame.occupied.start
        outside = (1 - own) * carriers / max(lowered.period - carriers, 1)
        error = outside * math.sqrt(2 * abs(whole) / frame.blocks)
        return (nearer - own) * carriers > _EDGE + LIKELY_ERRORS * error

    def _along_the_centre(self, cut: Cutter, scale: float, offset_hz: float) -> tuple[float, float]:
        """Trade scale for offset, keeping the middle carrier in place, for the best fit."""

        def offset_at(trial: float) -> float:
            return offset_hz - (trial - scale) * self._centre_hz

        step = max(self._doppler.step, self._stretch / 4)
        best = refine(lambda one: self.misfit(cut, one, offset_at(one)), scale, step, step / 3)
        best = min(max(best, -self._doppler.limit), self._doppler.limit)
        return best, offset_at(best)

    @property
    def _stretch(self) -> float:
        """The change of scale that moves the band's edges by a step against its centre."""
        return 2 * _STEP * self._frame.spacing_hz / self._frame.occupied_bandwidth_hz

    def _from_comb(self, cut: Cutter, scale_per_hz: float | None) -> list[tuple[float, float]]:
        """The scales and offsets, other than ``cut``'s own, at which a few blocks fit best."""
        frame, most_hz, limit = self._frame, self._most_hz, self._doppler.limit
        step_hz = _STEP * frame.spacing_hz
        if scale_per_hz is None:
            changes = _around_zero(min(most_hz / self._centre_hz, 2 * limit), self._stretch)
            changes = changes[(np.abs(cut.scale + changes) <= limit) | (changes == 0)]
            shifts_hz = _around_zero(most_hz, step_hz)
            changes, shifts_hz = (grid.ravel() for grid in np.meshgrid(changes, shifts_hz))
            offsets_hz = shifts_hz - changes * self._centre_hz
        else:
            shift_per_hz = max(abs(1 + scale_per_hz * self._centre_hz), 1)
            offsets_hz = _around_zero(most_hz, step_hz / shift_per_hz)
            changes = offsets_hz * scale_per_hz
        # An offset moves a chirp's peak, so the blocks are cut anew before they leave their window.
        width_hz = min(DRIFT * frame.block_s / (abs(cut.offset_coupling_s) + 1e-30), 2 * most_hz)
        width_hz = min(width_hz, frame.occupied_bandwidth_hz / 4)
        anchors_hz, misfits = np.rint(offsets_hz / width_hz) * width_hz, np.ones(changes.size)
        possible = np.abs(offsets_hz) <= self._reach_hz
        for anchor_hz in np.unique(anchors_hz[possible]).tolist():
            own = possible & (anchors_hz == anchor_hz)
            blocks, shifts = (
                cut.lowered(anchor_hz)(cut.scale, self.rows),
                offsets_hz[own] - anchor_hz,
            )
            misfits[own] = comb_misfits(
                blocks, self.rows, frame, self._fit, changes[own], shifts / frame.spacing_hz
            )
        plain = misfits[(changes == 0) & (offsets_hz == 0)].min()
        best = [n for n in np.argsort(misfits)[:_CANDIDATES] if misfits[n] < plain]
        return [(cut.scale + float(changes[n]), float(offsets_hz[n])) for n in best]


def _distinct_pilots(frame: Frame, reach: int) -> NDArray[np.int64]:
    """The first blocks that hold enough pairs of pilots; none if they match a few carriers off."""
    pairs = known_pairs(frame)
    rows = pairs.blocks[: pairs.counts[pairs.blocks].cumsum().searchsorted(_TELLING_PAIRS) + 1]
    ratios = np.sign(pairs.ratios[rows])
    spectra = power(np.fft.fft(ratios, 2 * ratios.shape[1] + 2))
    own, *shifted = np.abs(np.fft.ifft(spectra)).sum(axis=0)[: reach + 1]
    return rows if own > _TELLING_PAIRS / 2 and max(shifted, default=0) < own / 2 else rows[:0]


def _around_zero(reach: float, step: float) -> NDArray[np.float64]:
    side = math.ceil(reach / step - 1 / 2)
    return np.arange(-side, side + 1.0) * step
