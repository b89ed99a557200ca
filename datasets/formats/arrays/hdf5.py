"""HDF5 files: our own captures, MAT v7.3, and other people's layouts."""

import contextlib
import functools
import math
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from ..capture_reader import CaptureRecording, is_capture
from ..labels import volts_in
from ..options import ReadOptions
from ..recording import Recording
from ..timing.gaps import MAX_GAPS
from .mat import MAX_DEPTH, PLAIN_OBJECTS, TOO_INTRICATE
from .signal import VOLTS, open_signal
from .variables import Box, Variable, foreign_variable, memory_variable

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
            value = np.asarray(node.attrs[key]).item()
            if key.lower() in ("unit", "units", "yunits"):
                unit = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
                key, value = VOLTS, volts_in(unit)
            value = float(value)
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


def _array(path: Path, name: str, dataset: h5py.Dataset, fields: tuple[str, ...]) -> Variable:
    """All of a dataset, one of its ``fields``, or two as real and imaginary parts."""
    dtype = dataset.dtype[fields[0]] if fields else dataset.dtype
    dtype = np.result_type(dtype, np.complex64) if fields[1:] else dtype
    check_once = functools.cache(lambda: _check_readable(path, name, dataset))

    def read(box: Box) -> NDArray[Any]:
        check_once()
        part = np.atleast_1d(dataset[box if dataset.shape else ()])
        if not fields:
            return part
        values = part[fields[0]].astype(dtype)
        if fields[1:]:
            values.imag = part[fields[1]]
        return values

    flipped = "MATLAB_class" in dataset.attrs
    return Variable(name, dataset.shape or (1,), dtype, read, flipped, in_table=len(fields) == 1)


def _dataset(path: Path, name: str, dataset: h5py.Dataset, depth: int) -> Iterator[Variable]:
    kind = dataset.attrs.get("MATLAB_class")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else kind
    fields = dataset.dtype.names or ()
    if not dataset.size or kind == "char" or "MATLAB_empty" in dataset.attrs:
        return
    if "MATLAB_object_decode" in dataset.attrs:
        yield from () if kind in PLAIN_OBJECTS else [foreign_variable(name, f"a {kind}")]
    elif dataset.dtype.kind in "biufc" or fields in _COMPLEX_FIELDS:
        yield _array(path, name, dataset, fields)
    elif fields:
        for field in (field for field in fields if dataset.dtype[field].kind in "iufc"):
            yield _array(path, f"{name}.{field}", dataset, (field,))
    elif h5py.check_ref_dtype(dataset.dtype) is h5py.Reference:
        yield from _elements(path, name, dataset, kind == "cell", depth)
    elif h5py.check_vlen_dtype(dataset.dtype) not in (None, str, bytes):
        yield foreign_variable(name, "rows of unequal length")


def _elements(
    path: Path, name: str, references: h5py.Dataset, is_cell: bool, depth: int
) -> Iterator[Variable]:
    """MAT v7.3 keeps a cell, and each field of an array of structures, as references."""
    if references.size > MAX_GAPS or depth > MAX_DEPTH:
        yield foreign_variable(name, TOO_INTRICATE)
        return
    owner, _, field = name.rpartition("/")
    for number, reference in enumerate(np.ravel(references[()]), 1):
        element = f"{name}{{{number}}}" if is_cell or not owner else f"{owner}({number}).{field}"
        node = references.file[reference] if reference else None
        # Other programs refer to datasets that have names of their own.
        if node is not None and "MATLAB_class" in node.attrs:
            yield from hdf5_variables(path, node, element, depth + 1)


def hdf5_variables(path: Path, node: Any, name: str = "", depth: int = 0) -> list[Variable]:
    """A file's or a ``node``'s datasets by their paths, and attributes as ``path@name``."""
    variables: list[Variable] = []

    def visit(inner: str | bytes, member: Any) -> None:
        inner = inner.decode(errors="replace") if isinstance(inner, bytes) else inner
        if not inner.startswith("#"):  # MATLAB's own groups
            whole = "/".join(filter(None, [name, inner]))
            variables.extend(_attributes(whole, member))
            if isinstance(member, h5py.Dataset):
                variables.extend(_dataset(path, whole, member, depth))

    visit("", node)
    if isinstance(node, h5py.Group):
        node.visititems(visit)
    return variables


def open_hdf5(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """Any HDF5 file."""
    # Through our own read-only handle, HDF5 takes no lock: that works on read-only and network
    # media, and while another program has the file open.
    root = h5py.File(file, "r")
    try:
        if is_capture(root):
            recording: Recording = CaptureRecording(path, root)
        else:
            format = "MAT v7.3" if path.suffix.lower() == ".mat" else "HDF5"
            recording = open_signal(path, file, format, hdf5_variables(path, root), options)
    except BaseException:
        root.close()
        raise
    # HDF5 must let go of a Python file before the interpreter ends, even if nobody closes it.
    recording.resources.callback(weakref.finalize(recording, root.close))
    return recording
