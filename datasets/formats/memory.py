"""An array in memory as a recording, so that it is written as any other is."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from tankbench.processing.dsp.source import ArraySource
from tankbench.processing.errors import ConfigError

from .recording import Recording


class MemoryRecording(Recording):
    """``codes`` [n] or [n, channels], in their own type."""

    def __init__(
        self, path: Path, codes: NDArray[Any], rate_hz: float, center_hz: float | None = None
    ) -> None:
        if codes.dtype.kind not in "iufc" or not codes.size:
            raise ConfigError(f"samples holds {codes.size} of {codes.dtype}; give some numbers.")
        source = ArraySource(codes, rate_hz, center_hz)
        super().__init__(path, "array", source.sample_rate_hz, source.length, source.channels)
        self._array, self.center_hz = codes.reshape(self.length, self.channels), center_hz

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        return self._array[start:stop].copy()
