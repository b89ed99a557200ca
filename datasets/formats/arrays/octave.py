"""GNU Octave's own text format, which its `save` writes by default. It is loaded whole."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from ...parsing.text import MAX_TEXT_BYTES, read_text
from ..binary import file_size
from ..options import ReadOptions
from ..recording import Recording
from .signal import open_signal
from .variables import Variable, foreign_variable, memory_variable

_RECORD = re.compile(r"^# name: (.*)\n# type: (?:global )?(.*)\n", re.MULTILINE)
_NUMERIC = re.compile(
    r"(?:float )?(?P<complex>complex )?(?:(?P<integer>u?int\d+) )?(?:matrix|scalar)"
)
_NO_SIGNAL = re.compile("string|bool|null|function|diagonal|permutation")
_SHAPE = re.compile(r"(?:# rows: (\d+)\n# columns: (\d+)|# ndims: \d+\n([ \d]+))\n")
# Name, type and body of each variable, field and cell, in the order of the file.
Records = Iterator[tuple[str, str, str]]


def _numbers(text: str, paired: bool) -> NDArray[Any]:
    plain = re.sub("(?m)^#.*", "", text).replace("NA", "nan").translate(str.maketrans("(,)", "   "))
    values = np.fromstring(plain, sep=" ") if plain.strip() else np.empty(0)
    return values.view(complex) if paired else values


def _variables(name: str, kind: str, body: str, records: Records) -> Iterator[Variable]:
    """The arrays of one record. A cell or a structure takes its members from ``records``."""
    size = _SHAPE.match(body)
    shape = tuple(map(int, " ".join(size.groups("")).split())) if size else (1, 1)
    if kind == "cell":
        for number in range(1, math.prod(shape) + 1):
            yield from _variables(f"{name}{{{number}}}", *next(records)[1:], records)
    elif kind in ("struct", "scalar struct", "class"):
        for _ in range(int(re.findall(r"# length: (\d+)", body)[0])):
            field, *rest = next(records)
            if kind == "scalar struct":
                yield from _variables(f"{name}.{field}", rest[0], rest[1], records)
                continue
            # Each field of an array of structures is a cell of its values.
            for number in range(1, math.prod(shape) + 1):
                yield from _variables(f"{name}({number}).{field}", *next(records)[1:], records)
    elif kind.endswith("range"):
        base, limit, step = _numbers(body, False)[:3]
        count = math.floor((limit - base) / step + 1e-6) + 1 if step else 0
        if 0 < count <= MAX_TEXT_BYTES:
            yield memory_variable(name, base + step * np.arange(count))
    elif numeric := _NUMERIC.fullmatch(kind):
        values = _numbers(body[size.end() if size else 0 :], bool(numeric["complex"]))
        if values.size != math.prod(shape):
            raise ValueError(f"{name} has {values.size} of its {math.prod(shape)} values")
        # With rows and columns it is written row by row, and with ndims column by column.
        array = values.reshape(shape, order="C" if size and size[1] else "F")
        if array.size:
            yield memory_variable(name, array.T.astype(numeric["integer"] or array.dtype), True)
    elif not _NO_SIGNAL.search(kind):
        yield foreign_variable(name, kind)


def octave_variables(path: Path, file: BinaryIO) -> list[Variable]:
    """The numeric arrays in the file."""
    if file.read(1) != b"#" or file_size(file) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path}: is in Octave's binary format, or in its text format and over "
            f"{MAX_TEXT_BYTES >> 20} MB; load it in Octave and write it with save -v7."
        )
    parts = _RECORD.split(read_text(path, strict=False))
    records = zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
    return [variable for record in records for variable in _variables(*record, records)]


def open_octave(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """The signal in an Octave file."""
    return open_signal(path, file, "Octave", octave_variables(path, file), options)
