"""Try the cheap models of the channel first, stop when the frame is clean, and keep the best."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...settings import PAPER_METHODS, Settings
from ...sync.reception import Reception
from ..psfft import demodulate_paper
from .blockwise import Blockwise
from .choice import choose, disorder
from .clock import Clock
from .evidence import Alphabet, Evidence
from .impulses import blanked
from .marks import block_responses, sound, steady_marks
from .matching import match_paths
from .numerics import Signal
from .paths import PathFit
from .steady import Steady
from .tracking import MIN_CARRIERS, track

_BATCH = 1 << 17  # carriers in the blocks that are held at once, over all hydrophones
_MAX_STEADY = 1 << 20  # baseband samples of a frame that is equalised whole, likewise
_CLEAN = 0.05  # expected wrong decisions in a frame that needs no more work
# Work is counted, not timed, so that results repeat. A unit is one term of one pass over blocks.
_WORK = 24.0
_STEADY_WORK = 3.0


def demodulate_auto(reception: Reception) -> NDArray[np.complex128]:
    """[N, K-1] soft symbols from the samples, the layout and the pilots alone.

    It removes all the motion that it finds, even where the front end was told to leave it in.
    """
    # A model that breaks down on odd samples gives values that are not finite, and is passed over.
    with np.errstate(all="ignore"):
        search = _Search(reception)
        try:
            fitted = search.fitted()
        except np.linalg.LinAlgError:
            fitted, search.clean = [], False
        plain = [search.plain]
        adaptive: list[NDArray[np.complex128]] = []
        # What was blanked as impulses may have been the peaks of a test pattern.
        if not search.clean or search.blanked:
            single, *adaptive = (demodulate_paper(reception, m, Settings()) for m in PAPER_METHODS)
            plain.append(single)
        return np.asarray(choose(plain, fitted, adaptive, reception.frame), np.complex128)


class _Search:
    """One frame's models, each fitted when it is first needed."""

    def __init__(self, reception: Reception) -> None:
        self._frame = frame = reception.frame
        self._clock = track(blanked(reception))
        self.blanked = self._clock.reception is not reception
        known = frame.pilot_symbols
        self._alphabet = Alphabet(frame.psk_order, known)
        self.plain = demodulate_paper(self._clock.reblocked(), "single", Settings())
        self.clean = False
        self._work = _WORK

    def fitted(self) -> list[Signal]:
        """Soft symbols from the models of the channel; the list is empty if none applies."""
        found = []
        if self._frame.carriers >= MIN_CARRIERS:
            found.append(self._by_blocks())
            self.clean = self._is_clean(found[0])
        if not self.clean and self._whole is not None:
            found.append(self._whole)
            self.clean = self._is_clean(self._whole)
        softs = [self._alphabet.soft(evidence, found[-1]) for evidence in found]
        if len(softs) < 2:
            return softs
        blocks, whole = (disorder(soft, self._frame.psk_order).sum() for soft in softs)
        # In a short frame such counts are mostly chance, and the whole frame's model is the safer.
        chance = min(whole / 2, 15)
        if whole < 0.85 * blocks + chance:
            return softs[1:]
        # Two models that do about as well err in different places, so their mean beats both.
        return [0.4 * softs[0] + 0.6 * softs[1]] if whole < 1.5 * blocks + chance else softs[:1]

    def _disorder(self, evidence: Evidence) -> NDArray[np.float64]:
        return disorder(evidence.values, self._frame.psk_order)

    def _is_clean(self, evidence: Evidence) -> bool:
        """Whether errors are unlikely, both by the model and by how the values really lie."""
        if not self._alphabet.doubt(evidence).sum() < _CLEAN:
            return False
        return bool(self._disorder(evidence).sum() < 3e-4 * evidence.values.size + 0.1)

    def _iterate(
        self,
        step: Callable[[Evidence], Evidence],
        evidence: Evidence,
        passes: int,
        cost: Callable[[], float],
    ) -> Evidence:
        """The best of up to ``passes`` more, stopping when they no longer pay or work runs out."""
        best, least, setbacks = evidence, self._disorder(evidence).sum(), 0
        for _ in range(passes):
            if self._is_clean(best) or self._work <= 0:
                break
            evidence = step(evidence)
            self._work -= cost()
            now = self._disorder(evidence).sum()
            settled = 0.92 * least < now < 1.05 * least
            if now < least:
                best, least = evidence, now
            else:
                setbacks += 1
            if settled or setbacks == 2 or not np.isfinite(evidence.values).all():
                break
        return best

    def _by_blocks(self) -> Evidence:
        """Evidence from a channel for each block."""
        frame = self._frame
        size = len(self._clock.reception.hydrophones) * frame.blocks * frame.carriers
        edges = np.linspace(0, frame.blocks, min(-(-size // _BATCH), frame.blocks) + 1)
        parts = [self._batch(slice(*pair)) for pair in pairwise(edges.astype(int).tolist())]
        return Evidence(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.precision for part in parts]),
        )

    def _batch(self, blocks: slice) -> Evidence:
        alphabet = Alphabet(self._frame.psk_order, self._alphabet.known[blocks])
        self._work = _WORK
        state = Blockwise(self._clock, blocks, alphabet)
        evidence = state.first_pass()
        if self._is_clean(evidence) and state.excess_noise < 1.5:
            return evidence
        evidence = state.next_pass(evidence)
        if self._is_clean(evidence):
            return evidence
        so_far = self._disorder(evidence)
        if self._whole is not None:
            # Only a channel that changes within a block leaves these passes much to gain.
            room = 0.4 if state.terms > 1 else 1.0
            if self._disorder(self._whole)[blocks].sum() < room * so_far.sum():
                return evidence

        if state.terms > 1 and state.excess_noise > 1.2 and self._paths is not None:
            clock, paths = self._paths
            other = Blockwise(clock, blocks, alphabet)
            starts_s, terms = self._frame.block_starts_s[blocks], min(6, other.max_terms)
            responses = np.stack([block_responses(p, self._frame, starts_s, terms) for p in paths])
            forecast = other.forecast_pass(responses, min(one.misfit for one in paths))
            self._work -= 3
            # A forecast has no slips, so it may go further even from a somewhat worse start.
            if self._disorder(forecast).sum() < 1.2 * so_far.sum():
                return self._iterate(other.next_pass, forecast, 5, lambda: other.terms + 0.5)
        if self._work > 0:
            evidence = state.sequence_pass(evidence)
            self._work -= state.terms + 1
        return self._iterate(state.next_pass, evidence, 6, lambda: state.terms + 0.5)

    @cached_property
    def _paths(self) -> tuple[Clock, list[PathFit]] | None:
        """Each hydrophone's paths, on the clock where the fewest explain the marks best.

        PathFit of different scales mislead the tracker, so its clock may not be the one.
        """
        if not self._frame.postamble:
            return None
        reception, fits = self._clock.reception, []
        for clock in self._clock.stiffer():
            paths = match_paths(sound(clock, reception.best))
            self._work -= 1.5 + (paths.gains.size / 3 if paths else 4)
            if paths is not None:
                fits.append((clock, paths))
            if self._work < _WORK / 2:
                break
        if not fits:
            return None
        clock, best = min(fits, key=lambda fit: fit[1].misfit * 1.03 ** fit[1].gains.size)
        return clock, [
            best
            if one is reception.best
            else match_paths(sound(clock, one)) or replace(best, gains=0 * best.gains)
            for one in reception.hydrophones
        ]

    @cached_property
    def _whole(self) -> Evidence | None:
        """Evidence from one impulse response for the whole frame, if the channel holds still."""
        reception = self._clock.reception
        if len(reception.hydrophones) * reception.baseband.samples.shape[1] > _MAX_STEADY:
            return None
        found = steady_marks(self._clock)
        if found is None:
            return None
        state = Steady(*found, self._alphabet)
        evidence = state.first_pass()
        self._work -= 2 * _STEADY_WORK
        plain = disorder(self.plain, self._frame.psk_order).sum()
        if not self._disorder(evidence).sum() < 1.2 * plain + 10:
            return None
        return self._iterate(state.next_pass, evidence, 3, lambda: _STEADY_WORK)
