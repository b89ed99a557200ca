"""FLAC, and whatever else libsndfile decodes."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import soundfile
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from ..binary import set_full_scale
from ..options import ReadOptions
from ..recording import Recording, damaged
from .recorders import CHUNKS, read_times

_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
# A FLAC header counts samples in 36 bits; libsndfile gives more where it holds no count.
_MAX_FLAC_SAMPLES = 1 << 36
_APPLICATION_BLOCK, _COMMENT_BLOCK = 2, 4


def native_name(path: Path) -> str | bytes:
    """``path`` for soundfile, which cannot itself encode a name that is not valid UTF-8."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)


class _Decoder(soundfile.SoundFile):
    def __init__(self, path: Path) -> None:
        super().__init__(native_name(path))

    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which fails at the end of a cut FLAC.
        return False


def _decodes(path: Path, index: int) -> bool:
    # A decoder that has failed once stays failed, so each trial takes a new one.
    try:
        with _Decoder(path) as decoder:
            decoder.seek(index)
            return len(decoder.read(1)) == 1
    except soundfile.LibsndfileError:
        return False


def _flac_length(path: Path, stated: int) -> int:
    """How many samples can be decoded, found by bisection if the last cannot."""
    good, bad = 0, min(stated, _MAX_FLAC_SAMPLES)
    if _decodes(path, bad - 1):
        return bad
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if _decodes(path, middle - 1) else (good, middle)
    return good


def _flac_chunks(file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """The WAV chunks that `flac --keep-foreign-metadata` stores, and the comments as a LIST."""
    file.seek(0)
    last = file.read(4) != b"fLaC"
    while not last and len(header := file.read(4)) == 4 and any(header):
        last, kind = header[0] > 0x7F, header[0] & 0x7F
        body = file.read(int.from_bytes(header[1:]))
        if kind == _COMMENT_BLOCK:
            yield b"LIST", body
        elif kind == _APPLICATION_BLOCK and body[:4] == b"riff" and body[4:8] in CHUNKS:
            yield body[4:8], body[12:]


class _AudioRecording(Recording):
    def __init__(self, path: Path, header: _Decoder, length: int) -> None:
        super().__init__(path, header.format, header.samplerate, length, header.channels)
        self._decoder: _Decoder | None = None
        self._position = 0
        self._bits = _BITS.get(header.subtype, 0)
        self._seeks = soundfile.SoundFile.seekable(header)
        if self._bits:
            set_full_scale(self, self._bits)
        self.resources.callback(self._release)

    def _release(self) -> None:
        if self._decoder is not None:
            self._decoder.close()
        self._decoder, self._position = None, 0

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        word = 16 if self._bits <= 16 else 32
        kind = f"int{word}" if self._bits else "float32"
        if start < self._position and not self._seeks:
            self._release()
        if self._decoder is None:
            self._decoder = _Decoder(self.path)
        try:
            if stop > start != self._position:
                self._move_to(self._decoder, start)
            codes = self._decoder.read(stop - start, kind, always_2d=True)
        except soundfile.LibsndfileError:
            codes = None
        if codes is None or len(codes) < stop - start:
            self._release()
            first_s, last_s = start / self.sample_rate_hz, stop / self.sample_rate_hz
            raise damaged(self.path, f"it cannot be decoded between {first_s:g} and {last_s:g} s")
        self._position += len(codes)
        if 0 < self._bits < word:
            codes >>= word - self._bits
        return codes

    def _move_to(self, decoder: _Decoder, start: int) -> None:
        if self._seeks:
            decoder.seek(start)
        else:
            for first, last in self.spans(self._position, start):
                decoder.read(last - first, "int16")
        self._position = start


def open_audio(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """A file that libsndfile decodes."""
    try:
        header = _Decoder(path)
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"{path}: cannot be decoded ({error.error_string.rstrip('. ')}). If other programs "
            "play it, convert it to PCM WAV; if not, restore it from another copy."
        ) from None
    with header:
        stated = header.frames
        length = _flac_length(path, stated) if header.format == "FLAC" else stated
        recording = _AudioRecording(path, header, length)
    if stated != length:
        promised = length < stated < _MAX_FLAC_SAMPLES
        recording.mark_truncated(stated / recording.sample_rate_hz if promised else None)
    read_times(recording, _flac_chunks(file), _BITS.get(header.subtype, 0))
    return recording
