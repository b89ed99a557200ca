"""Named arrays, as MAT, HDF5 and npy files hold them, and which of them is the signal."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.dsp.source import MAX_CHANNELS
from tankbench.processing.errors import InputError

from ..binary import given_center, given_rate
from ..options import ReadOptions
from ..recording import Recording

# Names in lower case, from the surest to the least sure.
_RATES = (
    r"(f_?s|f_?samp(le|ling)?|sr|s_?rate|samp(le|ling)?_?(rate|freq|frequency))(_?hz)?",
    r"fs_(?!.*[km]hz)\w+|fs\d|\w+_(fs|samp(le|ling)_?rate)(_?hz)?|rate",
)
_INTERVALS = r"t_?interval|samp(le|ling)_?(interval|period)(_s)?|x_?inc(rement)?"
_CENTERS = (r"(f_?c|cent(er|re)(_?freq|_?frequency)?|carrier_?freq(uency)?)(_?hz)?",)
_TIME_AXIS = r"t|tt|t_s|times?(_s|_?stamps?|_?vec(tor)?|_?axis)?"
_FEWEST_SAMPLES = 1000


@dataclass(frozen=True)
class Variable:
    """A numeric array whose ``shape`` is as it is stored, the last axis running fastest.

    ``cut(axis, start, stop)`` reads that range along one axis, and all of the others. ``flipped``
    says that its owner, MATLAB, sees the axes in reverse.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    cut: Callable[[int, int, int], NDArray[Any]]
    flipped: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def length(self) -> int:
        return max(self.shape)

    @property
    def steps(self) -> list[str]:
        """The name, split at groups and structures."""
        return re.split("[/.@]", self.name.strip("/"))

    def is_called(self, name: str) -> bool:
        return self.steps == re.split("[/.@]", name.strip("/"))

    def is_like(self, pattern: str) -> bool:
        leaf = re.sub(r"[\s()\[\]-]+", "_", self.steps[-1].lower()).strip("_")
        return bool(re.fullmatch(pattern, leaf))

    def whole(self) -> NDArray[Any]:
        """All of it, as its owner sees it."""
        array = self.cut(0, 0, self.shape[0])
        return array.T if self.flipped else array

    def samples(self, start: int, stop: int) -> NDArray[Any]:
        """[stop - start, channels], time running along the longest axis."""
        axis = self.shape.index(self.length)
        part = np.moveaxis(self.cut(axis, start, stop), axis, 0)
        return part.reshape(stop - start, self.size // self.length)


def flat_variable(
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    values: Callable[[int, int], NDArray[Any]],
    flipped: bool = False,
) -> Variable:
    """A variable whose elements lie in a row, of which ``values(first, count)`` reads some."""
    shape = shape or (1,)

    def cut(axis: int, start: int, stop: int) -> NDArray[Any]:
        outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        firsts = [(run * shape[axis] + start) * inner for run in range(outer)]
        runs = [values(first, (stop - start) * inner) for first in firsts]
        joined = np.concatenate(runs) if outer > 1 else runs[0]
        return joined.reshape(*shape[:axis], stop - start, *shape[axis + 1 :])

    return Variable(name, shape, dtype, cut, flipped)


def memory_variable(name: str, array: NDArray[Any]) -> Variable:
    """A variable that has been read already."""
    flat = array.ravel()
    return flat_variable(name, array.shape, array.dtype, lambda i, n: flat[i : i + n].copy())


def listing(variables: list[Variable]) -> str:
    """Names and shapes, for a message."""
    entries = [
        f"{v.name} ({' x '.join(map(str, v.shape[::-1] if v.flipped else v.shape))})"
        for v in sorted(variables, key=lambda v: -v.size)
    ]
    more = f" and {len(entries) - 20} more" if entries[20:] else ""
    return ", ".join(entries[:20]) + more if entries else "no arrays of numbers"


def _could_be_signal(variable: Variable) -> bool:
    flat = sum(size > 1 for size in variable.shape) <= 2
    return flat and variable.length >= 8 and 0 < variable.size <= MAX_CHANNELS * variable.length


def _is_time_axis(variable: Variable) -> bool:
    if variable.size != variable.length or variable.dtype.kind == "c":
        return False
    if variable.is_like(_TIME_AXIS):
        return True
    head = variable.samples(0, min(variable.length, _FEWEST_SAMPLES)).ravel()
    return bool((head[1:] > head[:-1]).all())


def _signal(path: Path, variables: list[Variable], wanted: str | None) -> Variable:
    if wanted is not None:
        named = [v for v in variables if v.is_called(wanted)]
        named = named or [v for v in variables if v.steps[-1] == wanted]
        if len(named) != 1:
            raise InputError(
                f"{path}: has no one array called '{wanted}'; it holds {listing(variables)}. "
                "Give one of them with --variable."
            )
        variables = named
    candidates = [v for v in variables if _could_be_signal(v)]
    candidates = [v for v in candidates if v.length >= _FEWEST_SAMPLES] or candidates
    if not candidates:
        raise InputError(
            f"{path}: holds {listing(variables)}, but a signal is a vector, or a matrix of "
            f"samples by at most {MAX_CHANNELS} channels."
        )
    if 1 < len(candidates) <= 4:
        candidates = [v for v in candidates if not _is_time_axis(v)] or candidates
    if len(candidates) > 1:
        raise InputError(
            f"{path}: could hold its signal in {listing(candidates)}; name one with --variable."
        )
    return candidates[0]


def _scalars(variables: list[Variable]) -> dict[str, float]:
    found = {v.name: float(v.whole().item()) for v in variables if v.dtype.kind != "c"}
    return {name: value for name, value in found.items() if 0 < value < math.inf}


def _setting(
    path: Path, variables: list[Variable], signal: Variable, patterns: tuple[str, ...], flag: str
) -> tuple[str, float] | None:
    """The name and value of the one number that is named like ``patterns``."""

    def nearness(variable: Variable) -> tuple[bool, int]:
        # Beside the signal or in a group above it, and the lower the better.
        place = variable.steps[:-1] if variable.name[0] != "@" else []
        return (True, len(place)) if signal.steps[: len(place)] == place else (False, 0)

    for pattern in patterns:
        named = [v for v in variables if v.size == 1 and v.is_like(pattern)]
        nearest = max(map(nearness, named), default=None)
        values = _scalars([v for v in named if nearness(v) == nearest])
        if len(set(values.values())) > 1:
            raise InputError(f"{path}: holds {_spelled(values)}; give the right one with {flag}.")
        if values:
            return next(iter(values.items()))
    return None


def _spelled(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in values.items())


def _rate(
    path: Path, variables: list[Variable], signal: Variable, options: ReadOptions
) -> tuple[float, tuple[str, ...]]:
    """The sample rate, and a note on where it came from if that is not obvious."""
    given = options.sample_rate_hz
    try:
        found = _setting(path, variables, signal, _RATES, "--sample-rate")
    except InputError:
        if given is None:
            raise
        found = None
    if given is not None:
        if found and found[1] != given:
            return given, (f"--sample-rate is used rather than {found[0]} = {found[1]:g}.",)
        return given, ()
    if found:
        sure = any(v.name == found[0] and v.is_like(_RATES[0]) for v in variables)
        return found[1], () if sure else (f"The sample rate is taken from {found[0]}.",)
    if found := _setting(path, variables, signal, (_INTERVALS,), "--sample-rate"):
        return 1 / found[1], (f"The sample rate is taken from {found[0]}, in seconds.",)
    if others := _scalars([v for v in variables if v.size == 1][:20]):
        raise InputError(
            f"{path}: has no sample rate named like fs among {_spelled(others)}; give it in Hz "
            "with --sample-rate."
        )
    return given_rate(path, options), ()


class _VariableRecording(Recording):
    def __init__(self, path: Path, format: str, signal: Variable, rate: float) -> None:
        super().__init__(path, format, rate, signal.length, signal.size // signal.length)
        self._signal = signal
        if signal.dtype.kind in "iu" and signal.dtype.itemsize <= 4:
            self.code_range = np.iinfo(signal.dtype).min, np.iinfo(signal.dtype).max
        if signal.name:
            self.metadata["variable"] = signal.name

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        return self._signal.samples(start, stop)


def open_signal(
    path: Path, format: str, variables: list[Variable], options: ReadOptions
) -> Recording:
    """The one plausible signal among ``variables``, at the rate that lies beside it."""
    signal = _signal(path, variables, None if format == "npy" else options.variable)
    rate, notes = _rate(path, variables, signal, options)
    recording = _VariableRecording(path, format, signal, rate)
    recording.notes = notes
    signal.cut(signal.shape.index(signal.length), 0, 0)  # an array that cannot be read says so now
    if signal.dtype.kind == "c":
        named = options.center_hz is None and _setting(
            path, variables, signal, _CENTERS, "--center-frequency"
        )
        recording.center_hz = named[1] if named else given_center(path, options)
    return recording
