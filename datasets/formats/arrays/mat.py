"""MAT files before v7.3.

SciPy can only load a variable whole, and an hour of sound does not fit in a worker. So the tags
of a v5 file (which MATLAB's -v6 and -v7 write too) are followed here, to read any stretch of it.
"""

import functools
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from ..binary import file_size, read_values
from ..options import ReadOptions, SampleType
from ..recording import Recording, damaged
from .inflate import Inflated
from .variables import Variable, flat_variable, memory_variable, open_signal

MAX_V4_BYTES = 200 << 20
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS = 2
_COMPLEX_FLAG = 0x800
_MAX_DEPTH = 8
# How numbers are stored, and the class that MATLAB gives them: a double may be stored as bytes.
_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))


@dataclass(frozen=True)
class _Element:
    """``size`` bytes of data of one ``type``, from ``position`` of ``stream``."""

    stream: Any
    order: str
    type: int
    position: int
    size: int
    end: int

    @classmethod
    def at(cls, stream: Any, order: str, position: int) -> "_Element":
        stream.seek(position)
        tag = stream.read(8)
        if len(tag) < 8:
            raise EOFError("it ends in the midst of a variable")
        type, size = struct.unpack(f"{order}II", tag)
        if type >> 16:  # up to four bytes share the tag
            return cls(stream, order, type & 0xFFFF, position + 4, type >> 16, position + 8)
        padding = 0 if type == _COMPRESSED else -size % 8
        return cls(stream, order, type, position + 8, size, position + 8 + size + padding)

    def following(self) -> "_Element":
        return self.at(self.stream, self.order, self.end)

    def first_child(self) -> "_Element":
        return self.at(self.stream, self.order, self.position)

    def data(self) -> bytes:
        if self.size > 1 << 20:
            raise ValueError(f"a variable's description claims {self.size} bytes")
        self.stream.seek(self.position)
        return bytes(self.stream.read(self.size))

    def integers(self) -> list[int]:
        return list(np.frombuffer(self.data(), f"{self.order}i4").tolist())

    @property
    def kind(self) -> SampleType:
        if self.type not in _STORED:
            raise ValueError(f"an array has the unknown type {self.type}")
        dtype = np.dtype(self.order + _STORED[self.type])
        return SampleType(dtype, dtype.itemsize)

    def values(self, first: int, count: int) -> NDArray[Any]:
        return read_values(self.stream, self.position + first * self.kind.size, count, self.kind)


def _numeric(name: str, shape: tuple[int, ...], flags: int, real: _Element) -> Variable:
    if real.size != math.prod(shape) * real.kind.size:
        raise ValueError(f"{name} claims {math.prod(shape)} values in {real.size} bytes")
    dtype = np.dtype(_CLASSES[flags & 0xFF])
    if flags & _COMPLEX_FLAG:
        dtype = np.result_type(dtype, np.complex64)
    imaginary = functools.cache(real.following)

    def values(first: int, count: int) -> NDArray[Any]:
        if not count:
            return np.empty(0, dtype)
        if isinstance(real.stream, Inflated):
            real.stream.check()
        part = real.values(first, count).astype(dtype, copy=False)
        if dtype.kind == "c":
            part.imag = imaginary().values(first, count)
        return part

    return flat_variable(name, shape[::-1], dtype, values, flipped=True)


def _walk(matrix: _Element, name: str | None = None, depth: int = 0) -> Iterator[Variable]:
    """The numeric arrays of a variable: itself, or the fields of a structure at any depth."""
    if matrix.type != _MATRIX or not matrix.size or depth > _MAX_DEPTH:
        return
    header = matrix.first_child()
    flags = header.integers()[0]
    if flags & 0xFF not in (*_CLASSES, _STRUCT_CLASS):
        return
    dimensions = header.following()
    label = dimensions.following()
    shape, name = tuple(dimensions.integers()), name or label.data().decode(errors="replace")
    # The nameless variable is MATLAB's own store for objects.
    if min(shape) <= 0 or not name:
        return
    if flags & 0xFF in _CLASSES:
        yield _numeric(name, shape, flags, label.following())
    elif math.prod(shape) == 1:
        spacing = label.following()
        element = spacing.following()
        width, names = spacing.integers()[0], element.data()
        for start in range(0, len(names), max(width, 1)):
            field = names[start : start + width].split(b"\0")[0].decode(errors="replace")
            element = element.following()
            yield from _walk(element, f"{name}.{field}", depth + 1)


def _version_4(path: Path, file: BinaryIO) -> list[Variable]:
    from scipy.io import matlab

    size = file_size(file)
    if size > MAX_V4_BYTES:
        raise InputError(
            f"{path}: is damaged, or a MAT v4 file over the limit of {MAX_V4_BYTES >> 20} MB; "
            "save it again with -v7.3."
        )
    try:
        file.seek(0)
        if any(not 0 <= math.prod(map(int, shape)) <= size for _, shape, _ in matlab.whosmat(file)):
            raise ValueError
        arrays = matlab.loadmat(file)
    except (matlab.MatReadError, ValueError, TypeError, LookupError, OSError):
        raise damaged(path, "it is no MAT file of any version") from None
    return [
        memory_variable(name, array)
        for name, array in arrays.items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "iufc" and array.size
    ]


def mat_variables(path: Path, file: BinaryIO) -> list[Variable]:
    """The numeric arrays in the file, unread."""
    header = file.read(_HEADER_BYTES)
    order = {b"\0\x01IM": "<", b"\x01\0MI": ">"}.get(header[-4:])
    if order is None:
        if 0 not in header[:4]:
            raise damaged(path, "it is no MAT file of any version")
        return _version_4(path, file)
    variables: list[Variable] = []
    position, end = _HEADER_BYTES, file_size(file)
    while position + 8 <= end:
        element = _Element.at(file, order, position)
        if element.position + element.size > end:
            raise damaged(path, "it ends in the midst of a variable")
        if element.type not in (_MATRIX, _COMPRESSED):
            raise damaged(path, f"byte {position} begins no variable")
        position = element.end
        if element.type == _COMPRESSED:
            element = _Element.at(Inflated(file, element.position, element.size), order, 0)
        variables.extend(_walk(element))
    return variables


def open_mat(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """The signal in a MAT file."""
    return open_signal(path, "MAT", mat_variables(path, file), options)
