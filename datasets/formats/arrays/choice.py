"""Which of a file's variables is the signal, and which hold its settings."""

import math
import re
from pathlib import Path

from tankbench.processing.dsp.source import MAX_CHANNELS
from tankbench.processing.errors import InputError

from ..iq import are_iq
from ..timing.axis import is_axis
from .variables import Variable, families, listing, split_name, stacked

# Shorter arrays are taken for settings, unless there are no others or they are named as received.
_FEWEST_SAMPLES = 1000
# Enough of a column to tell times from the slowest sound.
HEAD_SAMPLES = 1 << 14
_TIME_AXIS = r"t|tt|t_[mun]?s|times?(_[mun]?s|_?stamps?|_?vec(tor)?|_?axis)?"
_RECEIVED = r"rx|rcv|recv|rec|receiv[a-z]*|receptions?|record(ed|ings?)|hydrophones?|pings?"
_SENT = r"tx|sent|xmit|transmit[a-z]*|preamble|replica|template|ref|reference|chirp|probe"


def _is_named(variable: Variable, words: str) -> bool:
    parts = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", variable.family)
    return any(re.fullmatch(rf"({words})(sig|signal|data)?", part.lower()) for part in parts)


def _is_readable(variable: Variable) -> bool:
    axes = sum(size > 1 for size in variable.shape)
    return variable.length >= 8 and axes <= 3 and variable.channels <= MAX_CHANNELS


def is_time_axis(variable: Variable) -> bool:
    """Whether a variable is a vector of times or counts."""
    if variable.size != variable.length or variable.length < 8 or variable.dtype.kind == "c":
        return False
    if variable.is_like(_TIME_AXIS):
        return True
    return is_axis(variable.samples(0, min(variable.length, HEAD_SAMPLES))[:, 0])


def _called(path: Path, variables: list[Variable], wanted: str) -> list[Variable]:
    """What ``--variable`` names: an array, a whole cell or structure, or a field of any."""
    steps = split_name(wanted)
    for fits in (
        lambda v: v.steps == steps,
        lambda v: steps in (v.steps[: len(steps)], split_name(v.family)[: len(steps)]),
        lambda v: split_name(v.family)[-1] == wanted,
    ):
        if named := list(filter(fits, variables)):
            return named
    raise InputError(
        f"{path}: has no array called '{wanted}'; it holds {listing(variables)}. Give one of "
        "them with --variable."
    )


def _with_iq(candidates: list[Variable]) -> list[Variable]:
    """Two vectors named I and Q are one signal."""
    vectors = [v for v in candidates if v.size == v.length == candidates[0].length]
    if len(vectors) == len(candidates) == 2:
        for pair in (vectors, vectors[::-1]):
            if are_iq([v.steps[-1] for v in pair]):
                return [stacked(f"{pair[0].name} and {pair[1].name}", pair)]
    return candidates


def choose_signal(
    path: Path, variables: list[Variable], wanted: str | None
) -> tuple[list[Variable], list[Variable]]:
    """The signal, as one array or as the elements of a cell, and the plausible ones passed over."""
    pool = variables if wanted is None else _called(path, variables, wanted)
    stacked_up = {name for variable in pool for name in variable.columns}
    pool = [v for v in pool if v.name not in stacked_up and (v.length >= 8 or v.foreign)]
    long = {v.family for v in pool if v.length >= _FEWEST_SAMPLES}
    if any(_is_readable(v) for v in pool if v.family in long):
        # A short element of a cell is kept, so that it is not dropped unremarked.
        pool = [v for v in pool if v.family in long or v.foreign or _is_named(v, _RECEIVED)]
    pool = [v for v in pool if not is_time_axis(v)] or pool
    groups = families(_with_iq(pool))
    readable = [group for group in groups if all(map(_is_readable, group))]
    if not readable:
        raise InputError(
            f"{path}: holds {listing(pool or variables)}, but a signal is a vector, a matrix of "
            f"samples by at most {MAX_CHANNELS} channels, or pings of such in a third axis, a "
            "cell or structures. Save it so."
        )
    # Names settle a choice only where they all point one way.
    rivals = [g for g in groups if _is_named(g[0], _RECEIVED) or not _is_named(g[0], _SENT)]
    received = [g for g in rivals if _is_named(g[0], _RECEIVED)]
    if any(g[0].family in long for g in received):
        received = [g for g in received if g[0].family in long or g[0].foreign]
        rivals = [g for g in rivals if g in received or g[0].family in long]
    contenders = [g for g in rivals if g in readable or g in received]
    sure = len(contenders) == 1 and (contenders == received or len(readable) == 1)
    chosen = groups[0] if len(groups) == 1 else contenders[0] if sure else None
    if chosen is None or chosen not in readable:
        unread = [v for group in groups if group not in readable for v in group]
        raise InputError(
            f"{path}: could hold its signal in {listing(v for g in groups for v in g)}; name one "
            "with --variable."
            + (f" To read {listing(unread)}, save it as a plain array." if unread else "")
        )
    if len({(v.channels, v.dtype.kind == "c") for v in chosen}) > 1:
        raise InputError(
            f"{path}: the elements of {chosen[0].family} differ in their channels; name one with "
            f"--variable, such as '{chosen[0].name}'."
        )
    return chosen, [v for group in groups if group is not chosen for v in group]


def scalars(variables: list[Variable]) -> dict[str, float]:
    """The positive real numbers among ``variables``, by name."""
    found = {v.name: float(v.whole().item()) for v in variables if v.dtype.kind != "c"}
    return {name: value for name, value in found.items() if 0 < value < math.inf}


def spelled(values: dict[str, float]) -> str:
    """Names and values, for a message."""
    return ", ".join(f"{name} = {value:g}" for name, value in list(values.items())[:20])


def nearest(variables: list[Variable], signal: list[Variable]) -> list[Variable]:
    """Those of ``variables`` that lie beside the signal, or else in the lowest group above it."""

    def steps(variable: Variable) -> list[str]:
        return split_name(variable.family if signal[1:] else variable.name)

    own = split_name(signal[0].columns[0]) if signal[0].columns else steps(signal[0])

    def nearness(variable: Variable) -> tuple[bool, int]:
        place = steps(variable)[:-1] if variable.name[0] != "@" else []
        return (True, len(place)) if own[: len(place)] == place else (False, 0)

    best = max(map(nearness, variables), default=None)
    return [variable for variable in variables if nearness(variable) == best]


def setting(
    path: Path, variables: list[Variable], signal: list[Variable], pattern: str, flag: str
) -> tuple[str, float] | None:
    """The name and value of the one number near the signal that is named like ``pattern``."""
    values = scalars(nearest([v for v in variables if v.size == 1 and v.is_like(pattern)], signal))
    if len(set(values.values())) > 1:
        raise InputError(f"{path}: holds {spelled(values)}; give the right one with {flag}.")
    return next(iter(values.items()), None)
