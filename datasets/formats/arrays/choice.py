"""Which of a file's variables is the signal, and which hold its settings."""

import math
from pathlib import Path

import numpy as np

from tankbench.processing.dsp.source import MAX_CHANNELS
from tankbench.processing.errors import InputError

from ..labels import RECEIVED, are_iq, has_word, seems_sent
from ..timing.axis import is_axis, mostly_rises
from .variables import Variable, families, listing, split_name, stacked

# Shorter arrays are taken for settings, unless there are no others.
_FEWEST_SAMPLES = 1000
# The stretches that show whether a column goes on as it began.
_PROBES, _PROBE_SAMPLES = 8, 2048
_TIME_AXIS = r"t|tt|t_[mun]?s|times?(_[mun]?s|_?stamps?|_?vec(tor)?|_?axis)?"


def _is_readable(variable: Variable) -> bool:
    axes = sum(size > 1 for size in variable.shape)
    return variable.length >= 8 and axes <= 3 and variable.channels <= MAX_CHANNELS


def rising_columns(variable: Variable, names: list[str]) -> list[int]:
    """The columns of times or counts. They rise all along, unlike a hydrophone that settles."""
    head = variable.head()
    if not (found := [c for c, name in enumerate(names) if is_axis(head[:, c], name)]):
        return []
    starts = range(0, variable.length, max(-(-variable.length // _PROBES), _PROBE_SAMPLES))
    probes = [variable.samples(n, min(n + _PROBE_SAMPLES, variable.length)) for n in starts]
    steps = np.diff(np.concatenate(probes).real.astype(float), axis=0)
    return [c for c in found if mostly_rises(np.sum(steps[:, c] > 0), np.sum(steps[:, c] < 0))]


def is_rising_vector(variable: Variable) -> bool:
    """Whether a variable is a vector of times, counts or the like."""
    if variable.size != variable.length or variable.length < 8 or variable.dtype.kind == "c":
        return False
    return bool(rising_columns(variable, ["time" if variable.is_like(_TIME_AXIS) else ""]))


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


def _is_time_vector(variable: Variable) -> bool:
    named = variable.size == variable.length and variable.is_like(_TIME_AXIS)
    return named or is_rising_vector(variable)


def _plausible(variables: list[Variable]) -> list[list[Variable]]:
    """What may be a signal, readable or not, with the elements of a cell together."""
    in_stacks = {name for variable in variables for name in variable.columns}
    pool = [v for v in variables if v.name not in in_stacks and (v.length >= 8 or v.foreign)]
    long = {v.family for v in pool if v.length >= _FEWEST_SAMPLES or v.foreign}
    readable = [v for v in pool if v.family in long and _is_readable(v)]
    if readable:
        only_sent = all(seems_sent(v.family) for v in readable)
        pool = [v for v in pool if v.family in long or (only_sent and has_word(v.family, RECEIVED))]
    signals = [v for v in pool if not _is_time_vector(v)]
    return families(_with_iq(signals or pool))


def _is_long(group: list[Variable]) -> bool:
    return any(variable.length >= _FEWEST_SAMPLES for variable in group)


def _by_name(groups: list[list[Variable]], readable: list[list[Variable]]) -> list[Variable] | None:
    """The one of several that is the reception, if no name points to another."""
    received = [group for group in groups if has_word(group[0].family, RECEIVED)]
    unsent = [group for group in readable if not seems_sent(group[0].family)]
    # Beside the only plain array, cells and cubes are more likely pilots or spectra than pings.
    plain = [group for group in readable if group[0].is_plain]
    if len(plain) == 1 and plain[0] in (received or filter(_is_long, unsent)):
        return plain[0]
    if len(unsent) != 1 or not _is_long(unsent[0]):
        return None
    return unsent[0] if received == unsent or (not received and len(readable) == 1) else None


def _hydrophones(path: Path, variables: list[Variable], wanted: str) -> Variable:
    """The vectors in a list such as "rx1,rx2", as the channels of one signal."""
    vectors = [
        _called(path, variables, name.strip())[0] for name in wanted.split(",") if name.strip()
    ]
    if not vectors or any(v.size != v.length or v.length != vectors[0].length for v in vectors):
        raise InputError(
            f"{path}: --variable lists {listing(vectors)}; hydrophones must be vectors of one "
            "length."
        )
    return stacked(wanted, vectors)


def choose_signal(
    path: Path, variables: list[Variable], wanted: str | None
) -> tuple[list[Variable], list[Variable]]:
    """The signal, as one array or as the elements of a cell, and the plausible ones passed over."""
    if wanted and "," in wanted and not any(v.name == wanted for v in variables):
        return [_hydrophones(path, variables, wanted)], []
    variables = variables if wanted is None else _called(path, variables, wanted)
    groups = _plausible(variables)
    readable = [group for group in groups if all(map(_is_readable, group))]
    if not readable:
        raise InputError(
            f"{path}: holds {listing(variables)}, but a signal is a vector, a matrix of samples by "
            f"at most {MAX_CHANNELS} channels, or pings of such in a third axis, a cell or "
            "structures. Save it so."
        )
    if not (chosen := _by_name(groups, readable) if groups[1:] else groups[0]):
        vectors = [g[0] for g in readable if g[0].size == g[0].length and not seems_sent(g[0].name)]
        alike = [v.name for v in vectors if v.length == vectors[0].length]
        unread = [v for group in groups if group not in readable for v in group]
        raise InputError(
            f"{path}: could hold its signal in {listing(v for g in groups for v in g)}; name one "
            "with --variable."
            + (f" If they are hydrophones, give --variable {','.join(alike)}." if alike[1:] else "")
            + (f" To read {listing(unread)}, save it as a plain array." if unread else "")
        )
    passed_over = [v for group in groups if group is not chosen for v in group]
    if _is_long(chosen):
        passed_over += [v for v in chosen if v.length < _FEWEST_SAMPLES]
        chosen = [v for v in chosen if v.length >= _FEWEST_SAMPLES]
    if len({(v.channels, v.dtype.kind == "c") for v in chosen}) > 1:
        raise InputError(
            f"{path}: the elements of {chosen[0].family} differ in their channels; name one with "
            f"--variable, such as '{chosen[0].name}'."
        )
    return chosen, passed_over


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
