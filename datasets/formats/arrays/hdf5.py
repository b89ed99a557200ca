"""HDF5 files: our own captures, MAT v7.3, and other people's layouts."""

import weakref
from pathlib import Path
from typing import BinaryIO

import h5py

from ..capture_reader import CaptureRecording, is_capture
from ..options import ReadOptions
from ..recording import Recording


def open_hdf5(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """Any HDF5 file."""
    # Through our own read-only handle, HDF5 takes no lock: that works on read-only and network
    # media, and while another program has the file open.
    root = h5py.File(file, "r")
    try:
        if is_capture(root):
            recording: Recording = CaptureRecording(path, root)
        else:
            from .hdf5_variables import hdf5_variables
            from .signal import open_signal

            format = "MAT v7.3" if path.suffix.lower() == ".mat" else "HDF5"
            recording = open_signal(path, file, format, hdf5_variables(path, root), options)
    except BaseException:
        root.close()
        raise
    # HDF5 must let go of a Python file before the interpreter ends, even if nobody closes it.
    recording.resources.callback(weakref.finalize(recording, root.close))
    return recording
