"""Samples that lie uncompressed in a file: the body of WAV, SigMF, npy and headerless files."""

import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from .options import ReadOptions, SampleType
from .recording import Recording, damaged

_ABSURD_BYTES = 1 << 38


def file_size(file: BinaryIO) -> int:
    """The bytes in an open file."""
    return os.fstat(file.fileno()).st_size


def check_promise(path: Path, promised: int, present: int) -> None:
    """Refuse a header whose size is beyond what any truncation could explain."""
    if promised > present + _ABSURD_BYTES:
        raise damaged(path, f"its header claims {promised:.3g} bytes, but it holds {present}")


def read_values(file: Any, position: int, count: int, kind: SampleType) -> NDArray[Any]:
    """[count] samples from byte ``position``. A memory map would count as resident memory."""
    # One spare byte on each side lets 3-byte samples be read as overlapping 4-byte words.
    packed = kind.width == 3
    buffer = np.empty(count * kind.size + 2 * packed, np.uint8)
    body = buffer[1:-1] if packed else buffer
    file.seek(position)
    if file.readinto(body) != body.size:
        raise EOFError("it ends before its samples do")
    if packed:
        first = int(kind.dtype.str[0] == ">")
        values = np.ndarray(body.size // 3, kind.dtype, buffer, first, (3,)) >> 8
    else:
        values = buffer.view(kind.dtype)
    if kind.paired:
        wide = kind.width == 8
        return values.astype("f8" if wide else "f4", copy=False).view("c16" if wide else "c8")
    return values


def set_full_scale(recording: Recording, bits: int, signed: bool = True, unused: int = 0) -> None:
    """Scale ``bits``-bit codes, whose ``unused`` lowest bits are always zero, to ±1."""
    half = 1 << (bits - 1)
    low = -half if signed else 0
    recording.scale, recording.offset = 1 / half, 0.0 if signed else -1.0
    recording.code_range = low, low + 2 * half - (1 << unused)


class BinaryRecording(Recording):
    """``size`` bytes of interleaved channels from byte ``position`` of ``file``."""

    def __init__(
        self,
        path: Path,
        format: str,
        file: BinaryIO,
        span: tuple[int, int],
        kind: SampleType,
        sample_rate_hz: float,
        channels: int,
    ) -> None:
        self._position, size = span
        length = size // (kind.size * max(channels, 1))
        super().__init__(path, format, sample_rate_hz, length, channels)
        self._file, self._kind = file, kind
        if kind.dtype.kind in "iu":
            set_full_scale(self, 8 * kind.width, kind.dtype.kind == "i")

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        position = self._position + start * self.channels * self._kind.size
        values = read_values(self._file, position, (stop - start) * self.channels, self._kind)
        return values.reshape(-1, self.channels)


def given_rate(path: Path, options: ReadOptions) -> float:
    """The user's sample rate, for a file that holds none."""
    if options.sample_rate_hz is None:
        raise InputError(f"{path}: holds no sample rate; give it in Hz with --sample-rate.")
    return options.sample_rate_hz


def given_center(path: Path, options: ReadOptions) -> float:
    """The user's centre frequency, for complex samples that come with none."""
    if options.center_hz is None:
        raise InputError(
            f"{path}: holds complex baseband but not the frequency that it was mixed down from; "
            "give that in Hz with --center-frequency."
        )
    return options.center_hz


def open_raw(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """Headerless binary, as ``options`` describe it."""
    if options.dtype is None:
        raise InputError(
            f"{path}: is in no format that describes itself. If it is headerless binary, give "
            "--dtype (such as int16), --sample-rate and, for several channels, --raw-channels."
        )
    kind = SampleType.parse(options.dtype)
    size = file_size(file) - options.header_bytes
    span, rate = (options.header_bytes, size), given_rate(path, options)
    recording = BinaryRecording(path, "raw", file, span, kind, rate, options.channels)
    if kind.paired:
        recording.center_hz = given_center(path, options)
    if spare := size % (kind.size * options.channels):
        recording.cut_short = True
        recording.notes += (
            f"The last {spare} bytes are not a whole sample: the file was cut short, or --dtype, "
            "--raw-channels or --header-bytes is wrong.",
        )
    return recording
