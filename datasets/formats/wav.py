"""WAV, RF64 and W64, with the headers that recorders really leave.

The chunks are walked here because libsndfile believes a stale data size, and so would drop in
silence the samples that were written after it. Compressed codecs still go to libsndfile.
"""

import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .binary import BinaryRecording, check_promise, file_size, set_full_scale
from .options import ReadOptions, SampleType
from .recording import Recording, damaged

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNKNOWN_SIZES = (0, 0x7FFFFFFF, 0xFFFFFFFF)
_CHUNK_NAME = re.compile(rb"[A-Za-z0-9_][A-Za-z0-9_ .]{3}")
_MAX_CHUNKS = 1000
_SEARCH_BYTES = 1 << 20
_MAX_RATE_HZ = 1e9
# Fewer stray bytes than this after the samples are padding, not recording.
_PADDING_BYTES = 4096


@dataclass(frozen=True)
class _Container:
    """How a member of the RIFF family spells its chunks."""

    name: str
    order: str = "<"
    first: int = 12
    header: int = 8
    align: int = 2

    def chunk(self, file: BinaryIO, position: int) -> tuple[bytes, int] | None:
        """The name and body size of the chunk at ``position``, if one seems to begin there."""
        file.seek(position)
        header = file.read(self.header)
        if len(header) < self.header or not _CHUNK_NAME.match(header):
            return None
        if self.name == "W64":
            return header[:4], max(0, struct.unpack("<Q", header[16:])[0] - self.header)
        return header[:4], struct.unpack(f"{self.order}I", header[4:])[0]

    def after(self, file: BinaryIO, position: int, size: int) -> int:
        """Where the next chunk begins; some writers leave out the padding."""
        end = position + size
        padded = end + -size % self.align
        return end if padded > end and self.chunk(file, end) else padded


CONTAINERS = {
    b"RIFF": _Container("WAV"),
    b"RIFX": _Container("WAV", order=">"),
    b"RF64": _Container("RF64"),
    b"BW64": _Container("RF64"),
    b"riff": _Container("W64", first=40, header=24, align=8),
}


def _find_chunks(file: BinaryIO, container: _Container) -> dict[bytes, tuple[int, int]]:
    """Each chunk's body position and size. The RIFF size is often wrong, and is never used."""
    chunks: dict[bytes, tuple[int, int]] = {}
    position, end = container.first, file_size(file)
    for _ in range(_MAX_CHUNKS):
        if position >= end or not (chunk := container.chunk(file, position)):
            break
        chunks.setdefault(chunk[0], (position + container.header, chunk[1]))
        if b"fmt " in chunks and b"data" in chunks:
            return chunks
        position += container.header
        if position + chunk[1] < end:
            position = container.after(file, position, chunk[1])
        else:
            break
    # A vendor's chunk with a wrong size has led the walk astray.
    file.seek(0)
    head = file.read(_SEARCH_BYTES)
    for name in (b"fmt ", b"data"):
        found = [m.start() for m in re.finditer(rb"(?<!meta|Meta)" + name, head)]
        # Where the word also occurs in a vendor's text, the size after it tells which is meant.
        sized = [(at + container.header, c[1]) for at in found if (c := container.chunk(file, at))]
        fitting = [span for span in sized if sum(span) <= end or span[1] in _UNKNOWN_SIZES]
        if name not in chunks and (fitting or len(sized) == 1):
            chunks[name] = (fitting or sized)[0]
    return chunks


def _is_trailer(file: BinaryIO, container: _Container, position: int) -> bool:
    """Whether chunks or a tag follow from ``position``, rather than more samples."""
    file.seek(position)
    start = file.read(4)
    chunk = container.chunk(file, position)
    if start in (b"LIST", b"ID3\x02", b"ID3\x03", b"ID3\x04"):
        return True
    if not chunk:
        return False
    position, end = position + container.header, file_size(file)
    if position + chunk[1] > end:
        return False
    position = container.after(file, position, chunk[1])
    return end - position < _PADDING_BYTES or bool(container.chunk(file, position))


def _is_blank(file: BinaryIO, start: int, stop: int) -> bool:
    for position in (start, (start + stop) // 2, max(start, stop - _PADDING_BYTES)):
        file.seek(position)
        if file.read(_PADDING_BYTES).strip(b"\0\xff"):
            return False
    return True


def _data_size(file: BinaryIO, container: _Container, position: int, stated: int) -> int:
    """The bytes of samples that are really there."""
    end = file_size(file)
    if position + stated < end:
        if container.name == "WAV":
            # Past 4 GB, the size has wrapped round.
            stated += (end - position - stated) >> 32 << 32
        rest = container.after(file, position, stated)
        padding = stated and (end - rest < _PADDING_BYTES or _is_blank(file, rest, end))
        if padding or _is_trailer(file, container, rest):
            return stated
    return end - position


def open_wav(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """A WAV, RF64 or W64 file."""
    file.seek(0)
    container = CONTAINERS[file.read(4)]
    chunks = _find_chunks(file, container)
    for name in (b"fmt ", b"data"):
        if name not in chunks:
            raise damaged(path, f"its header has no '{name.decode().strip()}' chunk")
    file.seek(chunks[b"fmt "][0])
    fmt = file.read(26).ljust(26, b"\0")
    fields = struct.unpack(f"{container.order}HHIIHH2xH4xH", fmt)
    codec, channels, rate, byte_rate, align, bits, valid_bits, sub_codec = fields
    codec, valid_bits = (sub_codec, valid_bits) if codec == _EXTENSIBLE else (codec, bits)
    if codec not in (_PCM, _FLOAT):
        from .audio import open_audio

        return open_audio(path, file, options)

    width = 4 if bits == 24 and align == 4 * channels else (bits + 7) // 8
    stride = width * channels
    # The header gives the size of a sample three times over; two of them must agree.
    agreed = align in (0, stride) or byte_rate == rate * stride
    known = width in ((4, 8) if codec == _FLOAT else (1, 2, 3, 4))
    if not (known and agreed and channels and 0 < rate <= _MAX_RATE_HZ):
        raise damaged(path, f"its header claims {channels} channels of {bits} bits at {rate} Hz")
    letter = "f" if codec == _FLOAT else "u" if width == 1 else "i"
    kind = SampleType(np.dtype(f"{container.order}{letter}{4 if width == 3 else width}"), width)

    position, stated = chunks[b"data"]
    if b"ds64" in chunks and stated == 0xFFFFFFFF:
        file.seek(chunks[b"ds64"][0] + 8)
        (stated,) = struct.unpack("<Q", file.read(8))
    size = _data_size(file, container, position, stated)
    # A writer that does not know the size yet puts zero, or the largest number that fits.
    unknown = stated in _UNKNOWN_SIZES or stated + 1024 >> 63
    check_promise(path, 0 if unknown else stated, size)
    recording = BinaryRecording(path, container.name, file, (position, size), kind, rate, channels)
    if letter == "i" and 0 < valid_bits < 8 * width:
        set_full_scale(recording, 8 * width, unused=8 * width - valid_bits)
    if (size - stated) % 2**32 or stated > size:
        recording.mark_truncated(None if unknown or stated < size else stated / stride / rate)
    if byte_rate not in (0, rate * stride % 2**32):
        recording.notes += (
            f"The header's sample rate, {rate} Hz, is used, but its byte rate implies "
            f"{byte_rate / stride:g} Hz.",
        )
    return recording
