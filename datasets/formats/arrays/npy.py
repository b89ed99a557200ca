"""NumPy's .npy and .npz files."""

import contextlib
import dataclasses
import math
import os
import struct
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from ..binary import check_promise, file_size, read_values
from ..options import ReadOptions, SampleType
from ..recording import Recording, damaged
from .signal import open_signal
from .variables import Variable, flat_variable, memory_variable

MAX_INFLATED_BYTES = 256 << 20  # a compressed array cannot be read in part


def _variable(
    path: Path, file: BinaryIO, salvage: bool, name: str = "array"
) -> tuple[Variable, int]:
    """The array at the file's position, and how many of its rows are missing."""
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

    return flat_variable(name, (rows, *shape[1:]), dtype, values, flipped), missing


def npy_variables(path: Path, file: BinaryIO) -> list[Variable]:
    """The file's one array."""
    return [_variable(path, file, salvage=False)[0]]


def _member(
    path: Path, file: BinaryIO, archive: zipfile.ZipFile, entry: zipfile.ZipInfo
) -> list[Variable]:
    """One array of an npz file, if it holds numbers."""
    name = entry.filename.removesuffix(".npy")
    if entry.compress_type == zipfile.ZIP_STORED:
        # Its bytes follow a header of 30 bytes, whose last four give the lengths of two more parts.
        file.seek(entry.header_offset + 26)
        file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
        with contextlib.suppress(InputError):
            return [_variable(path, file, False, name)[0]]
        return []
    with archive.open(entry) as member, contextlib.suppress(ValueError):
        array = np.lib.format.read_array(member, allow_pickle=False)
        return [memory_variable(name, array)] * (array.dtype.kind in "biufc" and array.size > 0)
    return []


def open_npz(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """The signal among the arrays of ``numpy.savez``."""
    try:
        with zipfile.ZipFile(file) as archive:
            entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
            if sum(one.file_size for one in entries if one.compress_type) > MAX_INFLATED_BYTES:
                raise InputError(
                    f"{path}: unpacks to over {MAX_INFLATED_BYTES >> 20} MB, the limit; save it "
                    "with numpy.savez, which does not compress."
                )
            variables = [one for entry in entries for one in _member(path, file, archive, entry)]
    except (zipfile.BadZipFile, zlib.error) as error:
        raise damaged(path, str(error)) from None
    return open_signal(path, file, "npz", variables, options)


def open_npy(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """An array of samples, in either orientation."""
    variable, missing = _variable(path, file, salvage=True)
    unnamed = dataclasses.replace(options, variable=None)
    recording = open_signal(path, file, "npy", [variable], unnamed)
    if missing:
        recording.mark_truncated((recording.length + missing) / recording.sample_rate_hz)
    return recording
