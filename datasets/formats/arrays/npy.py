"""NumPy's .npy files."""

import dataclasses
import math
import tokenize
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from ..binary import check_promise, file_size, read_values
from ..options import ReadOptions, SampleType
from ..recording import Recording, damaged
from .signal import open_signal
from .variables import Variable, flat_variable


def _variable(path: Path, file: BinaryIO, salvage: bool) -> tuple[Variable, int]:
    """The array, and how many of its rows are missing."""
    first_version = np.lib.format.read_magic(file) == (1, 0)
    npy = np.lib.format
    try:
        header = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(file)
    except tokenize.TokenError:
        raise damaged(path, "its header cannot be parsed") from None
    shape, flipped, dtype = header
    if dtype.kind not in "biufc":
        raise InputError(f"{path}: holds {dtype}; save a plain array of numbers.")
    if min(shape, default=1) <= 0:
        raise InputError(f"{path}: holds no samples.")
    shape = (shape[::-1] if flipped else shape) or (1,)
    position = file.tell()
    promised, present = math.prod(shape) * dtype.itemsize, file_size(file) - position
    check_promise(path, promised, present)
    rows = min(shape[0], present // (promised // shape[0]))
    missing = shape[0] - rows
    # Only where time runs down the rows does the start of the file hold every channel.
    if missing and not (salvage and rows > max(shape[1:], default=0)):
        raise damaged(path, f"it holds {present} of its {promised} bytes")
    kind = SampleType(dtype, dtype.itemsize)

    def values(first: int, count: int) -> NDArray[Any]:
        return read_values(file, position + first * dtype.itemsize, count, kind)

    return flat_variable("array", (rows, *shape[1:]), dtype, values, flipped), missing


def npy_variables(path: Path, file: BinaryIO) -> list[Variable]:
    """The file's one array."""
    return [_variable(path, file, salvage=False)[0]]


def open_npy(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """An array of samples, in either orientation."""
    variable, missing = _variable(path, file, salvage=True)
    unnamed = dataclasses.replace(options, variable=None)
    recording = open_signal(path, file, "npy", [variable], unnamed)
    if missing:
        recording.mark_truncated((recording.length + missing) / recording.sample_rate_hz)
    return recording
