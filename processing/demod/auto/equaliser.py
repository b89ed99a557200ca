"""Undo interference between carriers or blocks, by expectation propagation.

A linear estimate and the constellation take turns, and each passes on only what the other did not
tell it. That keeps wrong decisions from confirming themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .evidence import Alphabet, Evidence
from .numerics import Level, Signal, smooth, solve


@dataclass(frozen=True)
class System:
    """For y = G·d + noise of inverse power W: ``matched`` is GᴴW·y and ``gram`` applies GᴴW·G.

    ``snrs`` [samples, blocks or 1, K] samples the SNR over the time and band that a carrier takes
    up. ``batch`` is 1 if the blocks are separate systems, and 0 if they interfere.
    """

    matched: Signal
    gram: Callable[[Signal], Signal]
    snrs: Level
    batch: int


def equalise(system: System, alphabet: Alphabet, evidence: Evidence | None, steps: int) -> Evidence:
    """One turn: new evidence on each carrier, from the old evidence on all the others."""
    if evidence is None:
        guess = np.zeros_like(system.matched)
        variance = np.ones(guess.shape, np.float32)
        target = system.matched
    else:
        mean, variance = alphabet.expect(evidence)
        variance = smooth(variance, 8)
        echo = np.minimum(variance * evidence.precision, 0.6)
        guess = (mean - echo * evidence.values) / (1 - echo)
        variance = np.clip(variance / (1 - echo), 1e-4, 1)
        target = system.matched - system.gram(guess)
    spread = np.sqrt(variance).astype(np.complex64)
    scaling = (1 / (1 + variance * system.snrs.mean(axis=0))).astype(np.complex64)
    solution = solve(
        lambda x: x + spread * system.gram(spread * x),
        spread * target,
        lambda x: x * scaling,
        steps,
        system.batch,
    )
    unresolved = 1 / (1 + variance * system.snrs)
    gain = (system.snrs * unresolved).mean(axis=0) + np.float32(1e-9)
    precision = (gain / unresolved.mean(axis=0)).astype(np.float32, copy=False)
    return Evidence(guess + solution / (spread * gain), precision)
