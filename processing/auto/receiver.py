"""Try the cheap models of the channel first, stop when the frame is clean, and keep the best."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..paper_methods import demodulate_paper
from ..reception import Reception
from ..settings import PAPER_METHODS, Settings
from .blockwise import Blockwise
from .choice import choose, disorder
from .clock import Clock
from .evidence import Alphabet, Evidence
from .impulses import blanked
from .marks import block_responses, sound, steady_marks
from .numerics import Signal
from .paths import Paths, fit_paths
from .steady import Steady
from .tracking import track
from .varying import MAX_TERMS

_BATCH = 1 << 17  # carriers in the blocks that are held at once, over all hydrophones
_MAX_STEADY = 1 << 21  # baseband samples of a frame that is equalised whole, likewise
_MIN_CARRIERS = 12  # from which a block can show its own channel
# A channel for each block follows its own decisions further than one for the whole frame does.
_HANDICAP = 1.1
_CLEAN = 0.05  # expected wrong decisions in a frame that needs no more work


def demodulate_auto(reception: Reception) -> NDArray[np.complex128]:
    """[N, K-1] soft symbols from the samples, the layout and the pilots alone."""
    frame = reception.frame
    known = np.where(frame.pilot_mask, frame.sent, np.int8(-1))
    alphabet = Alphabet(frame.psk_order, known)
    clock = track(blanked(reception))
    candidates = [(demodulate_paper(clock.reblocked(), "single", Settings()), 1.0)]
    evidence, moving = None, False
    if frame.carriers >= _MIN_CARRIERS:
        evidence, moving = _by_blocks(clock, known)
        candidates.append((alphabet.soft(evidence), _HANDICAP))
    if evidence is None or not _clean(alphabet, evidence):
        whole = None if moving else _as_a_whole(clock, alphabet, evidence)
        if whole is not None:
            candidates.append((alphabet.soft(whole), 1.0))
        candidates += [(demodulate_paper(reception, m, Settings()), 1.0) for m in PAPER_METHODS]
    return np.asarray(choose(candidates, frame), np.complex128)


def _clean(alphabet: Alphabet, evidence: Evidence) -> bool:
    """Whether errors are unlikely, both by the model and by how the values really lie."""
    if alphabet.doubt(evidence).sum() > _CLEAN:
        return False
    return bool(_disorder(alphabet, evidence).sum() < 2 + 1e-4 * evidence.values.size)


def _disorder(alphabet: Alphabet, evidence: Evidence) -> NDArray[np.float64]:
    return disorder(evidence.values, alphabet.order)


def _iterate(
    step: Callable[[Evidence], Evidence], evidence: Evidence, alphabet: Alphabet, passes: int
) -> Evidence:
    """The best of up to ``passes`` more, stopping when they no longer pay."""
    best, least, idle = evidence, _disorder(alphabet, evidence).sum(), 0
    for _ in range(passes):
        if _clean(alphabet, best):
            break
        evidence = step(evidence)
        now = _disorder(alphabet, evidence).sum()
        idle = 0 if now < 0.95 * least else idle + 1
        if now < least:
            best, least = evidence, now
        if idle == 2 or (idle and now < 1.05 * least):
            break
    return best


def _by_blocks(clock: Clock, known: NDArray[np.int8]) -> tuple[Evidence, bool]:
    """Evidence from a channel for each block, and whether that channel clearly moves."""
    reception = clock.reception
    frame = reception.frame
    size = len(reception.hydrophones) * frame.carriers
    count = min(-(-frame.blocks * size // _BATCH), frame.blocks)
    edges = np.linspace(0, frame.blocks, count + 1).astype(int).tolist()

    @cache
    def paths() -> list[Paths]:
        return [fit_paths(sound(clock, one)) for one in reception.hydrophones]

    parts = [
        _batch(Blockwise(clock, slice(a, b), Alphabet(frame.psk_order, known[a:b])), paths)
        for a, b in zip(edges, edges[1:], strict=False)
    ]
    values = np.concatenate([evidence.values for evidence, _ in parts])
    precision = np.concatenate([evidence.precision for evidence, _ in parts])
    return Evidence(values, precision), all(moving for _, moving in parts)


def _batch(state: Blockwise, paths: Callable[[], list[Paths]]) -> tuple[Evidence, bool]:
    alphabet, frame = state.alphabet, state.clock.reception.frame
    evidence = state.from_sequence(state.first_sequence(), None)
    if _clean(alphabet, evidence) and state.excess_noise() < 1.5:
        return evidence, False
    first_noise = state.noise.mean()
    evidence = state.from_evidence(evidence)
    if _clean(alphabet, evidence):
        return evidence, False
    seeded = False
    if state.responses.shape[2] > 1 and frame.postamble and state.excess_noise() > 1.2:
        starts_s = frame.block_starts_s[state.blocks]
        responses = np.stack([block_responses(each, frame, starts_s, 6) for each in paths()])
        forecast, responses = state.from_responses(responses, paths()[0].misfit)
        better = _disorder(alphabet, forecast) < _disorder(alphabet, evidence)
        state.adopt(better, responses)
        evidence, seeded = forecast.where(better, evidence), bool(better.any())
    if not seeded:
        evidence = state.from_sequence(state.next_sequence(), evidence)
    evidence = _iterate(
        state.from_evidence, evidence, alphabet, min(6, 24 // state.responses.shape[2])
    )
    return evidence, bool(state.responses.shape[2] > 1 and state.noise.mean() < first_noise / 4)


def _as_a_whole(clock: Clock, alphabet: Alphabet, rival: Evidence | None) -> Evidence | None:
    """Evidence from one impulse response for the whole frame, unless that is clearly worse."""
    reception = clock.reception
    if len(reception.hydrophones) * reception.baseband.samples.shape[1] > _MAX_STEADY:
        return None
    found = steady_marks(clock)
    if found is None:
        return None
    state = Steady(*found, alphabet)
    evidence = state.first_pass()
    if rival and _disorder(alphabet, evidence).sum() > 2.5 * _disorder(alphabet, rival).sum() + 10:
        return None
    return _iterate(state.next_pass, evidence, alphabet, 5)
