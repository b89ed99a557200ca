"""FLAC, AIFF and whatever else libsndfile decodes."""

from pathlib import Path
from typing import Any, BinaryIO

import soundfile
from numpy.typing import NDArray

from .binary import set_full_scale
from .options import ReadOptions
from .recording import Recording

_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}


class _AudioRecording(Recording):
    def __init__(self, path: Path, sound: soundfile.SoundFile) -> None:
        super().__init__(path, sound.format, sound.samplerate, sound.frames, sound.channels)
        self._sound = sound
        self._bits = _BITS.get(sound.subtype)
        if self._bits:
            set_full_scale(self, self._bits)

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        self._sound.seek(start)
        if not self._bits:
            return self._sound.read(stop - start, "float32", always_2d=True)
        word = 16 if self._bits <= 16 else 32
        return self._sound.read(stop - start, f"int{word}", always_2d=True) >> word - self._bits


def open_audio(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """A file that libsndfile decodes."""
    sound = soundfile.SoundFile(path)
    recording = _AudioRecording(path, sound)
    recording.resources.enter_context(sound)
    return recording
