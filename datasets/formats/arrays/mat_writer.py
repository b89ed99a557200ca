"""Writing MAT files of version 7.3, which are HDF5 files behind a header of MATLAB's."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...atomic import replacing

_HEADER_BYTES = 512
# 116 bytes of text, 8 for an offset that is not used, the version, and the byte order.
_HEADER = b"MATLAB 7.3 MAT-file, written by tankbench. HDF5 schema 1.00 .".ljust(116)
_HEADER += bytes(8) + b"\x00\x02IM"


def write_mat(path: Path, variables: Mapping[str, Any]) -> None:
    """Write texts, numbers, arrays and dicts of them. MATLAB sees each array's axes in reverse."""
    with replacing(path) as temporary:
        with h5py.File(temporary, "w", userblock_size=_HEADER_BYTES, locking=False) as file:
            _write(file, variables)
        with temporary.open("r+b") as raw:
            raw.write(_HEADER)


def _write(group: Any, variables: Mapping[str, Any]) -> None:
    for name, value in variables.items():
        if isinstance(value, Mapping):
            _write(group.create_group(name), value)
            kind = "struct"
        elif isinstance(value, str):
            codes = np.frombuffer((value or " ").encode("utf-16-le", "replace"), "<u2")
            group[name], kind = codes[:, None], "char"
            group[name].attrs["MATLAB_int_decode"] = np.int32(2)
        else:
            array = np.asarray(value)
            single = array.dtype in (np.float32, np.complex64)
            part, kind = ("<f4", "single") if single else ("<f8", "double")
            array = array.reshape(-1, 1) if array.ndim < 2 else array
            if np.iscomplexobj(array):
                group[name] = np.ascontiguousarray(array).view([("real", part), ("imag", part)])
            else:
                group[name] = array.astype(part)
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
