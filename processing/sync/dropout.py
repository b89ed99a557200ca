"""Samples that the recorder lost within a frame: finding them, and restoring the timeline.

After a dropout every block comes early. A postamble then seems to show motion, and a wrong scale
ruins all the blocks. The channel does not change, though, so consecutive blocks are coherent
everywhere but at the dropout, and the delay that makes the blocks on its two sides coherent again
is the time lost. Water that leaves no two blocks coherent hides a dropout, and causes no alarm.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..dsp.baseband import Baseband
from ..dsp.downconvert import Downconverter
from ..waveform.frame import Frame
from ..waveform.scheme import FREQUENCY_DIFFERENTIAL
from .block_fit import ALL
from .blocks import Blocks
from .doppler.estimator import Cutter, DopplerEstimator
from .doppler.search import refine
from .timing import resolution_s

# Below this coherence between blocks nothing can be shown; a wrong scale alone gets about as far.
_COHERENT = 0.3
# A pair of blocks is broken if its coherence falls, or changes, by this share from the pair before.
_WEAKER, _CHANGED = 0.15, 0.5
_STRAYS = 0.1  # of the pairs away from a dropout, this share may differ from the rest
_MAX_TRIES = 8
# Places tried for a dropout, in each of so many ever finer rounds.
_PLACES, _ROUNDS = 13, 3


@dataclass(frozen=True)
class Dropout:
    """``count`` samples of the recording that are missing ``at_s`` into the baseband.

    The blocks on its two sides have this ``coherence`` once they are restored.
    """

    at_s: float
    count: int
    coherence: float


def _strays(steps: NDArray[np.complex128], scatter: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The pairs of blocks whose coherence is unlike that of most."""
    middle = np.median(steps.real) + 1j * np.median(steps.imag)
    return np.abs(steps - middle) > 2 * _WEAKER * abs(middle) + 3 * scatter


class DropoutRepair:
    """Finds and repairs the dropouts in frames of one description."""

    def __init__(self, frame: Frame, converter: Downconverter, doppler: DopplerEstimator) -> None:
        self._frame, self._doppler, self._fit = frame, doppler, doppler.fit
        self._rate_hz, self._origin_hz = converter.sample_rate_hz, converter.origin_hz
        self._cell_s = resolution_s(frame)
        self._shown = np.flatnonzero(self._fit.step_counts)
        self._scatter = 1 / np.sqrt(self._fit.step_counts[self._shown])

    def is_suspect(self, blocks: Blocks, snr: float, both_peaks: bool) -> bool:
        """A quick look at blocks that were cut at the measured scale: can noise explain them?"""
        fit = self._fit
        expected = math.exp(-(fit.step_order**2) / 2 / max(snr, 1e-3)) if snr >= 0 else 1.0
        if self._shown.size < 2 or expected < _COHERENT:
            return False
        if both_peaks and self._frame.scheme == FREQUENCY_DIFFERENTIAL:
            # A dropout too short to show here harms no ratio outside its own block.
            rows = self._shown[[0, self._shown.size // 2]]
            pair = Blocks(blocks.samples[rows], blocks.period, blocks.lead)
            if abs(fit.steps(fit.cells(pair), rows)[0]) > (1 - 2 * _WEAKER) * expected:
                return False
        steps = fit.steps(fit.cells(blocks))[self._shown]
        if np.abs(steps).max() < _CHANGED * expected:
            return True
        if not both_peaks:
            return bool(self._broken(steps).any())
        # The scale is nearly right, so only the pairs around a dropout differ from the rest.
        strays = np.flatnonzero(_strays(steps, self._scatter))
        return bool(strays.size and np.ptp(strays) <= 2)

    def _broken(self, steps: NDArray[np.complex128]) -> NDArray[np.bool_]:
        before = np.append(steps[np.abs(steps).argmax()], steps[:-1])
        chance = 3 * self._scatter * np.sqrt(1 - np.minimum(np.abs(before) ** 2, 1))
        weaker = np.abs(steps) < (1 - _WEAKER) * np.abs(before) - chance
        return weaker | (np.abs(steps - before) > _CHANGED * np.abs(before) + chance)

    def repair(
        self, baseband: Baseband, row: int, start_s: float, end_s: float | None, scale: float
    ) -> tuple[Baseband, list[Dropout]]:
        """A copy with zeros for what was lost, if the frame at ``start_s`` has dropouts.

        ``end_s`` is where its postamble begins, if one was found.
        """
        if self._shown.size < 2:
            return baseband, []
        cut, missing_s = self._doppler.cutter(baseband, row, start_s, 0, scale), None
        if end_s is not None:
            if not (found := self._from_either_end(cut, end_s)):
                return baseband, []
            cut, missing_s = found
        dropouts: list[Dropout] = []
        steps, intact, block = self._steps(cut), np.ones(self._shown.size, bool), -1
        for _ in range(_MAX_TRIES):
            broken = self._shown[(self._broken(steps) | (np.abs(steps) < _COHERENT)) & intact]
            if not (later := broken[broken > block]).size:
                break
            block = int(later[0])
            if dropout := self._find(cut, block, steps, missing_s):
                dropouts.append(dropout)
                cut = dataclasses.replace(cut, baseband=self._restore(cut.baseband, dropout))
                lost_s = dropout.count / self._rate_hz
                missing_s = None if missing_s is None else missing_s - lost_s
                struck = 1 + math.ceil(lost_s / self._frame.block_period_s)
                intact &= (self._shown < block) | (self._shown > block + struck)
                steps = self._steps(cut)
            elif np.abs(steps).max() < _COHERENT:
                break
        if not dropouts or abs(missing_s or 0) > 2 * self._cell_s:
            return baseband, []
        steady = self._is_steady(steps, intact, dropouts, end_s is not None)
        return (cut.baseband, dropouts) if steady else (baseband, [])

    def _is_steady(
        self,
        steps: NDArray[np.complex128],
        intact: NDArray[np.bool_],
        dropouts: list[Dropout],
        postamble: bool,
    ) -> bool:
        """Fading, changing motion and a wrong description break the ``intact`` pairs as well."""
        confirmed = postamble and sum(one.count for one in dropouts) > self._cell_s * self._rate_hz
        if not intact.any():
            return confirmed
        steps, scatter = steps[intact], self._scatter[intact]
        # Blocks that match better across a dropout than beside it are drifting steadily instead.
        bridged = (1 - _WEAKER) * max(one.coherence for one in dropouts) - 3 * scatter.max()
        if np.median(np.abs(steps)) < max(_COHERENT, bridged):
            return False
        # Unless a postamble confirms a clear loss of time, nothing else may have changed.
        return confirmed or (steps.size > 1 and _strays(steps, scatter).mean() < _STRAYS)

    def _steps(self, cut: Cutter, scale: float | None = None) -> NDArray[np.complex128]:
        return self._fit.steps(self._fit.cells(cut(cut.scale if scale is None else scale)))[
            self._shown
        ]

    def _from_either_end(self, cut: Cutter, end_s: float) -> tuple[Cutter, float] | None:
        """A cutter at the blocks' own scale, and by how much the postamble is then early, if so."""
        doppler, baseband, row, scale = self._doppler, cut.baseband, cut.row, cut.scale
        sides = [cut, doppler.cutter(baseband, row, end_s, -1, scale)]
        # Blocks that are still coherent at the measured scale put the true one close to it.
        if np.sort(np.abs(self._steps(cut)))[-2] < _COHERENT:
            options = [
                (self._end_misfit(side, trial), trial, side)
                for side in sides
                for trial in doppler.candidates(side, -1, scale + doppler.step, side is not cut)[:2]
            ]
            misfit, trial, side = min(options, key=lambda option: option[0])
            if self._fit.is_better(misfit, self._end_misfit(side, scale)):
                scale = refine(partial(self._end_misfit, side), trial, doppler.step, doppler.step)
        sides = [
            doppler.cutter(baseband, row, s, end, scale)
            for s, end in ((cut.found_s, 0), (end_s, -1))
        ]

        def incoherence(trial: float) -> float:
            early, late = (np.abs(self._steps(side, trial)) for side in sides)
            return -float(np.maximum(early, late).sum())

        if np.median(np.abs([self._steps(side) for side in sides]).max(axis=0)) < _COHERENT / 2:
            return None
        # An error in the scale adds up over the frame, so all the pairs help to refine it.
        scale = refine(incoherence, scale, doppler.step / 3, doppler.step / 8)
        missing_s = doppler.postamble_lead_s(baseband, cut.found_s, end_s, scale)
        return (
            (doppler.cutter(baseband, row, cut.found_s, 0, scale), missing_s)
            if missing_s > 0
            else None
        )

    def _end_misfit(self, cut: Cutter, scale: float) -> float:
        rows = np.arange(self._frame.blocks)[slice(-2, None) if cut.sent_s else slice(2)]
        return self._fit.misfit(cut(scale, rows), True, rows)

    def _find(
        self, cut: Cutter, block: int, steps: NDArray[np.complex128], missing_s: float | None
    ) -> Dropout | None:
        """The dropout, if any, between the start of ``block`` and the end of the next."""
        frame, period_s = self._frame, self._frame.block_period_s
        guesses = [] if missing_s is None or missing_s < 0 else [(missing_s, 2 * self._cell_s)]
        # The last block may be the only one beyond the dropout.
        before = max(min(block, frame.blocks - 3), 0)
        if frame.guard_s:
            reach_s = min(frame.guard_s, self._fit.step_period_s) / 2
            guesses.append((self._from_guards(cut, before + 2, missing_s is None), reach_s))
        turn = max([_COHERENT, *steps], key=abs)
        bridges = [self._bridge(cut, before, turn, *guess) for guess in guesses]
        bridges = [bridge for bridge in bridges if not self._is_whole(bridge[1], cut.scale)]
        # The guards cannot count whole periods, so the postamble's guess comes first.
        least = (1 - _WEAKER) * max(bridges, default=(0.0, 0))[0]
        coherence, count = next((one for one in bridges if one[0] >= least), (0.0, 0))
        # Where one path fades as another rises, the blocks match too, but less well than before.
        proven = coherence >= (_COHERENT if missing_s else (1 - _WEAKER / 2) * abs(turn))
        if not proven:
            # At either end of the frame there is nothing to bridge to.
            count = round((missing_s or 0) * self._rate_hz)
            inside = self._shown[0] < block < frame.blocks - 2 - count / self._rate_hz / period_s
            if inside or self._is_whole(count, cut.scale):
                return None
        # Blocks that a modem cut out jump a little.
        if count <= (0 if frame.has_preamble else frame.guard_s / 4 * self._rate_hz):
            return None
        at_s, better = self._place(cut, block, count)
        proven = proven and self._bridge(cut, before, turn, 0.0, 0.0)[0] < coherence / 2
        return Dropout(at_s, count, coherence) if proven or better else None

    def _is_whole(self, count: int, scale: float) -> bool:
        """Any block matches any other: whole periods are more likely a wrong count of blocks."""
        periods = count / self._rate_hz * (1 + scale) / self._frame.block_period_s
        return abs(periods - max(round(periods), 1)) * self._frame.block_period_s < self._cell_s / 2

    def _from_guards(self, cut: Cutter, first: int, to_the_end: bool) -> float:
        """Roughly how early the blocks from ``first`` on are, by their prefixes or their zeros."""
        frame, period = self._frame, cut.period
        rate_hz, count = period / frame.block_s, min(frame.blocks - first, 4)
        guard, lags = max(round(frame.guard_s * rate_hz), 1), round(frame.block_period_s * rate_hz)
        guards_s = frame.block_starts_s[first : first + count] + (
            -frame.guard_s if frame.guard == "cp" else frame.block_s
        )
        early_s = frame.block_period_s - frame.guard_s / 2
        starts_s = cut.start_s(cut.scale) + (guards_s + cut.timing.reference_s - early_s) / (
            1 + cut.scale
        )
        samples = cut.baseband.resample(
            cut.row, starts_s, cut.scale, rate_hz, lags + guard + period, frame.low_hz
        )
        own, later = samples[:, :-period], samples[:, period:]
        # A prefix equals the end of its block, and zero padding equals nothing.
        distance = np.abs(own - later * (frame.guard == "cp")) ** 2
        sums = np.cumsum(distance.sum(axis=0), dtype=float)
        lost_s = early_s - float(np.argmin(sums[guard:] - sums[:-guard])) / rate_hz
        if to_the_end:
            # Each whole period that was lost leaves a block at the end empty.
            powers = np.median(np.abs(cut(cut.scale, ALL, lost_s).samples), axis=1) ** 2
            lost_s += np.argmax(powers[::-1] > np.median(powers) / 2) * frame.block_period_s
        return lost_s / (1 + cut.scale)

    def _late(self, cut: Cutter, rows: NDArray[np.int64], lost_s: float) -> Blocks:
        """Blocks cut ``lost_s`` early. A complex recording's mixer did not advance meanwhile."""
        blocks = cut(cut.scale, rows, lost_s)
        blocks.samples[:] *= np.exp(2j * np.pi * self._origin_hz * lost_s)
        return blocks

    def _bridge(
        self, cut: Cutter, block: int, turn: complex, lost_s: float, reach_s: float
    ) -> tuple[float, int]:
        """The coherence of ``block`` with one past the dropout, and the count that gives it.

        The count is within ``reach_s`` of ``lost_s``; ``turn`` is the phase of an intact pair.
        """
        frame, fit, order = self._frame, self._fit, self._fit.step_order
        apart = 2 + int(max(lost_s, 0) / frame.block_period_s + 0.9)
        apart = min(apart, frame.blocks - 1 - block)
        if apart < 2:
            return 0.0, 0
        rows = np.array([block, block + apart])
        sides = cut(cut.scale, rows[:1]), self._late(cut, rows[1:], lost_s)
        terms = fit.step_terms(np.concatenate([fit.cells(side) for side in sides]), rows)
        size = fft.next_fast_len(8 * terms.size)
        delays_s = fft.fftfreq(size, order * frame.spacing_hz)
        peak = np.argmax(np.abs(fft.fft(terms, size)) * (np.abs(delays_s) <= reach_s))
        # The slope across the band gives the count to a sample or two, and the phase settles it.
        side = math.ceil(self._cell_s * self._rate_hz / 2 / order)
        counts = round((lost_s + delays_s[peak]) * self._rate_hz) + np.arange(-side, side + 1)
        mixed_hz = frame.carrier_hz[fit.carriers] * (1 + cut.scale) - self._origin_hz
        sums = (
            np.exp(-2j * np.pi * order * np.outer(counts / self._rate_hz - lost_s, mixed_hz))
            @ terms
        )
        best = np.argmax(np.abs(sums) + (sums * np.exp(-1j * apart * np.angle(turn))).real / 4)
        return float(abs(sums[best])), int(counts[best])

    def _place(self, cut: Cutter, block: int, count: int) -> tuple[float, bool]:
        """Where zeros for ``count`` samples fit best, and whether that beats having none there."""
        frame, lost_s = self._frame, count / self._rate_hz
        last = min(block + 3 + int(lost_s / frame.block_period_s), frame.blocks - 1)
        rows = np.arange(max(block - 1, 0), last + 1)
        early, late = cut(cut.scale, rows), self._late(cut, rows, lost_s)
        within_s = (np.arange(early.samples.shape[1]) - early.lead) * frame.block_s / early.period
        sent_s = frame.block_starts_s[rows, None] + cut.timing.reference_s + within_s
        times_s = cut.start_s(cut.scale) + sent_s / (1 + cut.scale)

        def misfit(at_s: float) -> float:
            samples = np.where(
                times_s < at_s, early.samples, late.samples * (times_s >= at_s + lost_s)
            )
            return self._fit.misfit(dataclasses.replace(early, samples=samples), True, rows)

        here = block - rows[0]
        low, high = times_s[here, 0] - frame.guard_s, times_s[here + 1, -1] + frame.guard_s
        for _ in range(_ROUNDS):
            places, step = np.linspace(low, high, _PLACES, retstep=True)
            least, at_s = min((misfit(place), place) for place in places.tolist())
            low, high = at_s - step, at_s + step
        share = rows.size / frame.blocks
        better = all(self._fit.is_better(least, misfit(s), share) for s in (-math.inf, math.inf))
        return at_s, better

    def _restore(self, baseband: Baseband, dropout: Dropout) -> Baseband:
        """A copy in which what follows the dropout is delayed by the time that was lost."""
        rate_hz, mix_hz, lost_s = baseband.rate_hz, baseband.mix_hz, dropout.count / self._rate_hz
        samples = baseband.samples.copy()
        first, resumed = (
            max(math.ceil(s * rate_hz), 0) for s in (dropout.at_s, dropout.at_s + lost_s)
        )
        samples[:, first:resumed] = 0
        phasor = np.exp(2j * np.pi * (self._origin_hz * lost_s - mix_hz * resumed / rate_hz))
        from_s, count = np.array([resumed / rate_hz - lost_s]), samples.shape[1] - resumed
        for row in range(len(samples)):
            samples[row, resumed:] = phasor * baseband.resample(
                row, from_s, 0, rate_hz, count, mix_hz
            )
        return dataclasses.replace(baseband, samples=samples)
