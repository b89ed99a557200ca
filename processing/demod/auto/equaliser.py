"""The equaliser that every model shares: expectation propagation.

A linear estimate and the constellation take turns, and each passes on only what the other did not
tell it. That keeps wrong decisions from confirming themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .cells import Cells, Evidence
from .numerics import TINY, Level, Signal, smooth, solve

_NEIGHBOURS = 8  # on either side, that share a variance: one cell's own is too erratic
_MAX_FEEDBACK = 0.6  # of a value in its own mean that is taken out; more makes the turns diverge
_CERTAIN = 1e-4  # the least variance, which keeps the system invertible
# Steps of the solver: the first turn solves for whole cells, and later ones only for corrections.
_FIRST_STEPS, _LATER_STEPS = 10, 4


@dataclass(frozen=True)
class System:
    """For y = G·d + noise of inverse power W: ``matched`` is GᴴW·y and ``gram`` applies GᴴW·G.

    ``snrs`` [samples, blocks or 1, K] samples the SNR over the time and band that a cell takes
    up. ``batch`` is 1 if the blocks are separate systems, and 0 if they interfere.
    """

    matched: Signal
    gram: Callable[[Signal], Signal]
    snrs: Level
    batch: int


def equalise(
    system: System, cells: Cells, evidence: Evidence | None, pilots: bool = True
) -> tuple[Signal, Level]:
    """One turn: each cell's value and precision, from the old ``evidence`` on all the others.

    With no evidence, the ``pilots`` can be left out while the blocks' phases are not known.
    """
    unknown = cells.unknown
    if evidence is None:
        pilots &= not cells.relative
        guess = cells.known * pilots
        variance = (unknown if pilots else unknown | cells.pilots).astype(np.float32)
    else:
        variance = smooth(evidence.variance, _NEIGHBOURS) * unknown
        variance /= smooth(unknown, _NEIGHBOURS) + np.float32(TINY)
        feedback = np.minimum(variance * evidence.precision, _MAX_FEEDBACK)
        guess = (evidence.mean - feedback * evidence.values) / (1 - feedback)
        variance /= 1 - feedback
    variance = np.clip(variance, _CERTAIN, 1)
    spread = np.sqrt(variance).astype(np.complex64)
    scaling = (1 / (1 + variance * system.snrs.mean(axis=0))).astype(np.complex64)
    solution = solve(
        lambda x: x + spread * system.gram(spread * x),
        spread * (system.matched - system.gram(guess)),
        lambda x: x * scaling,
        _FIRST_STEPS if evidence is None else _LATER_STEPS,
        system.batch,
    )
    # Interference comes from a cell's neighbours, some of which may be pilots.
    unresolved = 1 / (1 + smooth(variance, 1) * system.snrs)
    precision = (system.snrs * unresolved).mean(axis=0) / unresolved.mean(axis=0) + np.float32(1e-9)
    return guess + solution * ((1 / precision + variance) / spread.real), precision
