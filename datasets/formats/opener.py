"""Tell a file's format from its first bytes, and hand it to the reader for that format."""

import contextlib
import dataclasses
import importlib
import json
import os
import re
import stat
from pathlib import Path
from typing import BinaryIO

from tankbench.processing.errors import InputError

from ..parsing.text import encoding_of, read_text
from .binary import RADIO_TYPES
from .cache import remembered
from .foreign import foreign_format
from .iq import PairedRecording, holds_passband
from .labels import has_word
from .options import ReadOptions, checked_options
from .recording import Recording, reading
from .start_time import set_start

AUDIO_SUFFIXES = {".wav", ".wave", ".bwf", ".rf64", ".w64", ".flac", ".aif", ".aiff", ".aifc"}
ARRAY_SUFFIXES = {".h5", ".hdf5", ".hdf", ".mat", ".npy", ".tdms"}
SIGMF_SUFFIXES = {".sigmf", ".sigmf-meta", ".sigmf-data"}
RAW_SUFFIXES = {".raw", ".pcm", ".bin", ".dat", ".iq", *RADIO_TYPES}
TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".asc", ".lvm"}

_HDF5 = b"\x89HDF\r\n\x1a\n"
# Readers are imported when a file needs them, to keep start-up quick.
_SIGNATURES = {
    (b"RIFF", b"RIFX", b"RF64", b"BW64", b"riff"): "audio.wav.open_wav",
    (b"FORM",): "audio.wav.open_aiff",
    (b"fLaC", b"caff", b".snd", b"OggS"): "audio.compressed.open_audio",
    (b"\x93NUMPY",): "arrays.npy.open_npy",
    (b"MATLAB",): "arrays.mat.open_mat",
    (b"TDSm",): "arrays.tdms.open_tdms",
}
_OCTAVE = re.compile(rb"(#[^\n]*\n\s*)*?# name: [^\n]*\n# type: |Octave-1-[LB]")
# Given --center-frequency, two real channels of any other format may be I and Q.
_SAYS_IF_COMPLEX = ("capture", "SigMF")


def is_hdf5(head: bytes) -> bool:
    """Whether a file that begins with ``head`` is HDF5, perhaps behind MATLAB's header."""
    return any(head.startswith(_HDF5, position) for position in (0, 512, 1024, 2048))


def is_octave(head: bytes) -> bool:
    """Whether a file that begins with ``head`` is in one of GNU Octave's own formats."""
    return bool(_OCTAVE.match(head))


def is_text(head: bytes) -> bool:
    """Whether a file that begins with ``head`` is lines of text rather than binary samples."""
    text = head.decode(encoding_of(head), "replace")
    plain = len(re.findall(r"[ -~\t\r\n]", text))
    # Quiet 16-bit samples can pass for UTF-16, but not for lines that are mostly digits and words.
    words = len(re.findall(r"[\w.,; \t+-]", text, re.ASCII))
    lines = "\n" in text or "\r" in text
    controls = re.search(r"[\x00-\x08\x0e-\x19]", text)
    return lines and not controls and plain > 0.9 * len(text) and words > 0.3 * len(text)


def sibling(path: Path, suffix: str) -> Path:
    """The file beside ``path`` that has ``suffix``, in either case."""
    upper = path.with_suffix(suffix.upper())
    return upper if path.suffix.isupper() and upper.exists() else path.with_suffix(suffix)


def files_of(path: Path) -> list[Path]:
    """The two files of a SigMF pair, or ``path`` alone."""
    if path.suffix.lower() in (".sigmf-meta", ".sigmf-data"):
        return [sibling(path, ".sigmf-data"), sibling(path, ".sigmf-meta")]
    return [path]


def files_behind(path: Path) -> list[Path]:
    """The files that a recording is read from. SigMF metadata may name any file as its samples."""
    if path.suffix.lower() == ".sigmf-meta":
        # Whatever is wrong with the metadata is reported when it is opened.
        with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
            name = json.loads(read_text(path, strict=False))["global"]["core:dataset"]
            return [path.with_name(Path(name).name), path]
    return files_of(path)


def _reader_for(path: Path, file: BinaryIO, options: ReadOptions) -> str:
    suffix = path.suffix.lower()
    head = file.read(4096)
    if suffix == ".npz" and head.startswith(b"PK"):
        return "arrays.npy.open_npz"
    # Samples with no header can begin with any bytes, and whoever skips a header knows the format.
    headerless = options.header_bytes or suffix == ".sigmf-data" or suffix in RADIO_TYPES
    # Octave's own compressed files get the MAT reader's advice.
    if not headerless and suffix != ".mat" and (foreign := foreign_format(head)):
        raise InputError(f"{path}: is {foreign}.")
    if suffix in SIGMF_SUFFIXES:
        return "sigmf_file.open_sigmf"
    if not head:
        raise InputError(f"{path}: is empty (0 bytes).")
    if is_hdf5(head):
        return "arrays.hdf5.open_hdf5"
    for signatures, reader in _SIGNATURES.items():
        if head.startswith(signatures):
            return reader
    if is_octave(head):
        return "arrays.octave.open_octave"
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: is only a Git LFS pointer; fetch the file with 'git lfs pull'.")
    if suffix == ".mat":  # `save -ascii` writes text under any name
        return "text.columns.open_columns" if is_text(head) else "arrays.mat.open_mat"
    if suffix == ".flac" and head.startswith(b"ID3"):
        return "audio.compressed.open_audio"
    if suffix in AUDIO_SUFFIXES | ARRAY_SUFFIXES:
        raise InputError(
            f"{path}: does not begin as a {suffix} file does; check what wrote it. If "
            "only its header is lost, copy it to a .raw file and give --dtype, --sample-rate and "
            "--header-bytes."
        )
    text = suffix in TEXT_SUFFIXES or is_text(head)
    return "text.columns.open_columns" if text else "binary.open_raw"


def open_recording(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Recording:
    """Open a capture or a recording in any supported format, for reading only.

    Parameters
    ----------
    path : path-like
        The file. Its first bytes decide its format.
    options : ReadOptions, optional
        What the file does not say of itself.

    Returns
    -------
    Recording
        Open until it is closed, as by a ``with`` block. Samples are read only on demand.

    Raises
    ------
    InputError
        If the file cannot be used: here, or when a damaged part is read.

    Examples
    --------
    >>> import numpy as np, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/rx.npy", np.zeros((96_000, 2)))
    ...     with open_recording(f"{folder}/rx.npy", ReadOptions(sample_rate_hz=48_000)) as rx:
    ...         rx.duration_s, rx.read(0, 1000).shape
    (2.0, (1000, 2))
    """
    path, options = Path(path), checked_options(options)
    with reading(path), contextlib.ExitStack() as resources:
        if not stat.S_ISREG(path.stat().st_mode):
            if path.is_dir():
                os.scandir(path).close()  # a folder that cannot be listed says why
            raise InputError(f"{path}: is not a file; name one recording.")
        file = resources.enter_context(path.open("rb"))
        module, function = _reader_for(path, file, options).rsplit(".", 1)
        reader = getattr(importlib.import_module(f".{module}", __package__), function)
        file.seek(0)
        recording: Recording = reader(path, file, options)
        # The reader's own resources read through the file, so they close before it.
        resources.enter_context(recording.resources)
        recording = _with_options(_paired(recording, file, options), options)
        recording.resources = resources.pop_all()
    return recording


def _paired(recording: Recording, file: BinaryIO, options: ReadOptions) -> Recording:
    """``recording``, with real channels that are I and Q as complex ones."""
    center_hz = options.center_hz
    if recording.named_iq and recording.center_hz is not None:
        recording.notes += ("Its channels are named as I and Q, so each pair is read as one.",)
        return PairedRecording(recording, recording.center_hz)
    two_real = recording.channels == 2 and recording.center_hz is None
    if center_hz is None or not two_real or recording.format in _SAYS_IF_COMPLEX:
        return recording
    named = has_word(recording.path.stem, "iq|baseband")
    if not named and remembered(
        file, ("iq", options), lambda: holds_passband(recording, center_hz)
    ):
        recording.notes += (
            "Its two channels hold a passband signal, so they are read as hydrophones. If they "
            "are I and Q, put 'iq' in its name.",
        )
        return recording
    recording.notes += (
        "Given --center-frequency, its two channels are read as I and Q. If they are "
        "hydrophones, leave that option out.",
    )
    return PairedRecording(recording, center_hz)


def _with_options(recording: Recording, options: ReadOptions) -> Recording:
    given_hz, own_hz = options.sample_rate_hz, recording.sample_rate_hz
    if given_hz is not None and abs(given_hz - own_hz) >= 1:  # a header may hold whole hertz
        recording.notes += (
            f"The file's own sample rate, {own_hz:.10g} Hz, is used rather than the "
            f"{given_hz:.10g} Hz of --sample-rate.",
        )
    if recording.center_hz is not None and recording.format != "capture":
        recording.record("center_hz", "swap_iq")
        recording.swap_iq = options.swap_iq
    set_start(recording, options)
    effective = tuple(name for name in recording.provenance.options if name in options.given)
    recording.provenance = dataclasses.replace(recording.provenance, options=effective)
    return recording
