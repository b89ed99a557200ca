"""The look at a block or two that clears a healthy frame. Any doubt leads to the full search."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..dsp.arrays import Signal
from ..dsp.thresholds import LIKELY_ERRORS
from ..estimate.scale.pairs import (
    BRACKETS,
    SIGNIFICANCE,
    Pairs,
    blind_pairs,
    bracketed_shift,
    is_psk,
    known_pairs,
    match,
)
from ..waveform.frame import Frame
from ..waveform.scheme import FREQUENCY_DIFFERENTIAL
from .delays import block_steps_s
from .tracking import AS_GOOD
from .view import BlockView

_HARMLESS_SHIFT = 0.04  # spacings, which give interference of -23 dB
_SHIFT_ERRORS = 2  # standard errors that are let pass; a doubt costs only the time of a search
_ENOUGH_PAIRS = 500  # in a block, to measure its shift to a hundredth of a spacing at 10 dB
_HARMLESS_LATENESS = 1 / 400  # of a block, which rotates a pair by less than a degree
_HARMLESS_DRIFT = 1 / 4  # in 1/B, between the first block and the last
_PILOT_LATENESS = 1 / 64  # of a block; the pilots of another carrier would show any lateness
_EDGE_CARRIERS = 4  # whose mean power is a band edge's level
_LEAKED = 1 / 4  # of that level, which the place beside the edge stays below if it is empty


@lru_cache(maxsize=16)
def _plan(frame: Frame) -> tuple[Pairs, NDArray[np.int64]]:
    """The pairs and the blocks to look at. An odd block is among them, as its order may differ."""
    known = known_pairs(frame)
    pairs = known if known.complete or not is_psk(frame) else blind_pairs(frame)
    enough = pairs.counts[0] > _ENOUGH_PAIRS and frame.blocks % 2 == 0
    if enough and pairs is known and _shows_lengths_as_scale(frame):
        odd_middle = (frame.blocks // 2 - 1) | 1
        return pairs, np.array([odd_middle])
    count = 1 if enough else 2
    return pairs, np.union1d(pairs.blocks[:count], pairs.blocks[-count:])


def _shows_lengths_as_scale(frame: Frame) -> bool:
    """Whether any wrong length moves the postamble, and so shows as a scale in every block."""
    return frame.postamble and frame.scheme == FREQUENCY_DIFFERENTIAL


def looks_right(view: BlockView) -> bool:
    """Whether the blocks match, in time and frequency, where the front end cut them."""
    frame, (pairs, blocks) = view.frame, _plan(view.frame)
    if not blocks.size:
        return False
    spectra = view.bracketed(view.described_starts_s()[blocks])
    found = match(spectra, 3, pairs, blocks, BRACKETS)
    coherence, count = float(found.coherence[1]), int(pairs.counts[blocks].sum())
    if count * coherence**2 < 2 * SIGNIFICANCE or not view.is_mild(pairs, coherence):
        return False
    halves = np.abs(found.total).sum(axis=1) / found.energy.sum(axis=1)
    lower, upper = map(bracketed_shift, halves.T.tolist())
    chance = 2 * _SHIFT_ERRORS * pairs.shift_error(coherence, count)
    if abs(lower) + abs(upper) > 2 * _HARMLESS_SHIFT + chance:
        return False
    tolerance_s = max(_HARMLESS_LATENESS * frame.block_s, 1 / view.width_hz)
    tolerance_s += view.phase_error_s(
        -math.log(min(coherence, 1)) / pairs.order**2, count // blocks.size
    )
    if np.abs(view.lateness_s(found.sums[1], pairs)).max() > tolerance_s:
        return False
    # The other kind of guard moves the blocks by a guard, which a comb of pilots may not show.
    aliased_s = math.remainder(frame.guard_s, frame.block_s / pairs.lag)
    if pairs.lag > 1 and abs(aliased_s) < 2 * tolerance_s < frame.guard_s:
        return False
    # A wrong period may make the blocks drift too little to show in their lateness.
    if blocks.size > 1 and not _shows_lengths_as_scale(frame):
        cells = spectra[[0, -1], 1 : 3 * view.carriers : 3]
        (drift_s,) = block_steps_s(view, cells, pairs, blocks[[0, -1]])
        if not abs(drift_s) < _HARMLESS_DRIFT / view.width_hz:
            return False
    if pairs.order > 2:  # PSK of half the order would have matched too
        halved = match(spectra, 3, blind_pairs(frame, pairs.order // 2), blocks, BRACKETS[1:2])
        if halved.coherence[0] > coherence:
            return False
    return pairs.order == 1 or _are_in_place(view, spectra, coherence)


def _are_in_place(view: BlockView, spectra: Signal, coherence: float) -> bool:
    """Whether carriers with unknown symbols are not whole spacings off."""
    known = known_pairs(view.frame)
    if known.counts[0] and known.blocks.size:
        pilots = match(spectra[:1], 3, known, np.zeros(1, int), BRACKETS[1:2])
        late_s = abs(view.lateness_s(pilots.sums[0], known)[0])
        alike = pilots.coherence[0] > AS_GOOD * coherence
        return alike and late_s < _PILOT_LATENESS * view.frame.block_s
    power = np.mean(np.abs(spectra[:, 1::3]) ** 2, axis=0)
    edges = power[:_EDGE_CARRIERS], power[view.carriers - _EDGE_CARRIERS : view.carriers]
    outside = power[[-1, view.carriers]] - LIKELY_ERRORS * view.noise * power.mean()
    return not known.blocks.size and bool((outside < _LEAKED * np.mean(edges, axis=1)).all())
