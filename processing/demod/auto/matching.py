"""Match the paths of the preamble with those of the postamble.

Where paths overlap, a joint fit from scratch settles a whole cycle off and patches the error with
false paths. But a cluster is usually resolved in one mark at least, which gives its gains. With
those held, only the right moves rebuild the other mark.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from .numerics import Signal, phasors, power
from .paths import ChannelSamples, PathFit, grow

_MAX_SCALE = 3.6e-4  # how far a path's scale may be from the clock's
_STEPS = 12  # moves tried to a cycle of the carrier
_MAX_MOVES = 300  # on either side
_FADED = 0.12  # the share of a mark's power that no moves explain, if paths have faded


def match_paths(sounding: ChannelSamples) -> PathFit | None:
    """The paths of a sounding with two looks; None if they changed in strength between the two."""
    frequencies_hz = sounding.frequencies_hz
    looks = [
        grow(
            replace(sounding, values=values[None], weights=weights[None], times_s=np.zeros((1, 1))),
            np.zeros((2, 0)),
            1.5e-3,
        )
        for values, weights in zip(sounding.values, sounding.weights, strict=True)
    ]
    parts = [
        one.gains[:, None].astype(np.complex64) * one.waves(np.zeros(1), frequencies_hz) * weights
        for one, weights in zip(looks, sounding.weights, strict=True)
    ]
    rests = [values - part.sum(axis=0) for values, part in zip(sounding.values, parts, strict=True)]
    seen_s = [sounding.seen_s(look) for look in (0, 1)]
    apart_s = seen_s[1] - seen_s[0]
    step_s = 1 / (_STEPS * frequencies_hz.mean())
    side = min(int(_MAX_SCALE * apart_s / step_s) + 1, _MAX_MOVES)
    shifts = phasors(np.outer(step_s * np.arange(-2 * side, 2 * side + 1), frequencies_hz))

    delays_s = np.sort(np.concatenate([one.delays_s for one in looks]))
    gaps = np.diff(delays_s) > side * step_s + 0.5 / np.ptp(frequencies_hz)
    clusters = [np.searchsorted(delays_s[:-1][gaps], one.delays_s) for one in looks]
    start, unexplained = [], 0.0
    for cluster in range(gaps.sum() + 1):
        options = []
        for source, other in ((0, 1), (1, 0)):
            members = np.flatnonzero(clusters[source] == cluster)
            members = members[np.argsort(-np.abs(looks[source].gains[members]))]
            target = rests[other] + parts[other][clusters[other] == cluster].sum(axis=0)
            moves, left = _moves(parts[source][members], target, shifts)
            scales = moves * step_s / (seen_s[other] - seen_s[source])
            lead_s = seen_s[source] - sounding.times_s.mean()
            found = np.stack([looks[source].delays_s[members] + scales * lead_s, scales])
            options.append((left - float(power(rests[other]).sum()), found))
        left, found = min(options, key=lambda option: option[0])
        start.append(found)
        unexplained += left
    if not unexplained < _FADED * power(sounding.values[0]).sum():
        return None
    return grow(sounding, np.hstack(start), 3e-4)


def _moves(paths: Signal, target: Signal, shifts: Signal) -> tuple[NDArray[np.intp], float]:
    """The steps by which ``paths`` [P, F] must advance to sum to ``target``, and the power left.

    ``shifts`` [4·side + 1, F] advances a path by each number of steps. PathFit are placed two at a
    time, since overlapping ones cannot be placed one by one.
    """
    side = len(shifts) // 4
    near = shifts[side : 3 * side + 1]
    moves, placed = np.zeros(len(paths), np.intp), np.zeros_like(paths)
    pairs = list(combinations(range(min(len(paths), 4)), 2))
    singles = [(p,) for p in range(len(paths))]
    # Of moves that fit about as well, the shorter is likelier.
    doubt = 0.15 * power(paths).sum(axis=1)[:, None] * np.linspace(-1, 1, len(near), dtype="f") ** 2
    for group in (pairs + singles) * (1 + (len(paths) > 2)):
        placed[list(group)] = 0
        rest = (target - placed.sum(axis=0)).conj()
        gains = [(near @ (paths[p] * rest)).real - doubt[p] for p in group]
        if len(group) == 2:
            overlap = (shifts @ (paths[group[0]] * paths[group[1]].conj())).real
            overlaps = np.lib.stride_tricks.sliding_window_view(overlap, len(near))[:, ::-1]
            best = [*divmod(int((gains[0][:, None] + gains[1] - overlaps).argmax()), len(near))]
        else:
            best = [int(gains[0].argmax())]
        for p, index in zip(group, best, strict=True):
            moves[p], placed[p] = index - side, paths[p] * near[index]
    return moves, float(power(target - placed.sum(axis=0)).sum())
