"""The numeric arrays and attributes of other people's HDF5 files, and of MAT v7.3."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from .variables import Variable, memory_variable

MAX_CHUNK_BYTES = 128 << 20
# Deflate's best; a dataset that claims more than this was never written.
_MAX_COMPRESSION = 1100
_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"), ("I", "Q")}


def _attributes(name: str, node: Any) -> Iterator[Variable]:
    for key in node.attrs:
        if not isinstance(key, str) or key.startswith(("MATLAB_", "_")):
            continue
        # Other people's attributes come in types that neither h5py nor float() knows.
        with contextlib.suppress(OSError, TypeError, ValueError):
            value = float(np.asarray(node.attrs[key]).item())
            yield memory_variable(f"{name}@{key}", np.array(value))


def _check_readable(path: Path, name: str, dataset: h5py.Dataset) -> None:
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{path}: {name} keeps its samples in other files; give those instead.")
    if dataset.nbytes > _MAX_COMPRESSION * dataset.id.get_storage_size() + (1 << 20):
        raise InputError(f"{path}: {name} claims {dataset.nbytes} bytes that were never written.")
    if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > MAX_CHUNK_BYTES:
        raise InputError(
            f"{path}: {name} is stored in chunks over the limit of {MAX_CHUNK_BYTES >> 20} MB; "
            "give it smaller ones with h5repack."
        )
    layout = dataset.id.get_create_plist()
    for code, *_ in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path}: {name} is compressed with HDF5 filter {code}; point HDF5_PLUGIN_PATH at "
                "its plugin, or save it with gzip."
            )


def _dataset(path: Path, name: str, dataset: h5py.Dataset) -> Variable | None:
    matlab_class = dataset.attrs.get("MATLAB_class")
    fields = dataset.dtype.names
    numeric = fields in _COMPLEX_FIELDS if fields else dataset.dtype.kind in "biufc"
    if not numeric or not dataset.size or matlab_class in (b"char", "char"):
        return None
    if {"MATLAB_empty", "MATLAB_object_decode"} & set(dataset.attrs):
        return None
    dtype = np.result_type(dataset.dtype[0], np.complex64) if fields else dataset.dtype
    check_once = functools.cache(lambda: _check_readable(path, name, dataset))

    def cut(axis: int, start: int, stop: int) -> NDArray[Any]:
        check_once()
        index = (*[slice(None)] * axis, slice(start, stop)) if dataset.shape else ()
        part = np.atleast_1d(dataset[index])
        if not fields:
            return part
        pairs = part[fields[0]].astype(dtype)
        pairs.imag = part[fields[1]]
        return pairs

    return Variable(name, dataset.shape or (1,), dtype, cut, flipped=matlab_class is not None)


def hdf5_variables(path: Path, root: h5py.File) -> list[Variable]:
    """Datasets by their paths, and attributes as ``path@name``."""
    variables = list(_attributes("", root))

    def visit(name: str | bytes, node: Any) -> None:
        name = name.decode(errors="replace") if isinstance(name, bytes) else name
        if name.startswith("#"):  # MATLAB's own groups
            return
        variables.extend(_attributes(name, node))
        if isinstance(node, h5py.Dataset) and (variable := _dataset(path, name, node)):
            variables.append(variable)

    root.visititems(visit)
    return variables
