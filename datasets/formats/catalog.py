"""The arrays in an npy, MAT or HDF5 file, for callers that want something other than a signal."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from .arrays.mat import mat_variables
from .arrays.npy import npy_variables
from .arrays.variables import Variable, listing
from .opener import is_hdf5
from .recording import reading

__all__ = ["listing", "variables_in"]


@contextlib.contextmanager
def variables_in(path: Path) -> Iterator[list[Variable]]:
    """The file's numeric arrays, which can be read until the context ends."""
    with contextlib.ExitStack() as stack, reading(path):
        file = stack.enter_context(path.open("rb"))
        if is_hdf5(path):
            import h5py

            from .arrays.hdf5_variables import hdf5_variables

            yield hdf5_variables(path, stack.enter_context(h5py.File(file, "r")))
        else:
            yield (npy_variables if path.suffix.lower() == ".npy" else mat_variables)(path, file)
