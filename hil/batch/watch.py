"""Notice clipped, missing and unreadable samples while the receiver reads a recording."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tankbench.datasets.formats import Recording
from tankbench.processing.errors import InputError

_CELL = 64  # flaws are counted in cells of this many samples
_SALVAGE = 1 << 14  # after a read error, reading goes on in steps of this many samples


class _Tally:
    """How many flawed samples lie in each cell."""

    def __init__(self) -> None:
        self._cells: list[NDArray[np.int64]] = []
        self._counts: list[NDArray[np.int64]] = []

    def add(self, flawed: ArrayLike, start: int) -> None:
        cells, counts = np.unique((start + np.flatnonzero(flawed)) // _CELL, return_counts=True)
        self._cells.append(cells)
        self._counts.append(counts)

    def share(self, start: int, stop: int) -> float:
        total = 0
        for cells, counts in zip(self._cells, self._counts, strict=True):
            low, high = np.searchsorted(cells, [start // _CELL, stop // _CELL + 1])
            total += int(counts[low:high].sum())
        return min(total / max(stop - start, 1), 1.0)


class Watched:
    """A recording as a ``Source`` that is read forwards. Unreadable stretches read as zeros."""

    def __init__(self, recording: Recording, hydrophones: Sequence[int]) -> None:
        self._recording = recording
        self._levels = recording.clip_levels
        self.has_limits = self._levels is not None
        self.sample_rate_hz, self.center_hz = recording.sample_rate_hz, recording.center_hz
        self.length, self.channels = recording.length, recording.channels
        self._columns = [number - 1 for number in hydrophones]
        self._seen = 0
        self.clipped, self.not_finite = _Tally(), _Tally()
        self.damage: list[tuple[int, int, str]] = []

    def read(self, start: int, stop: int) -> NDArray[Any]:
        try:
            samples = self._recording.read(start, stop)
        except InputError:
            samples = self._salvage(start, stop)
        fresh = max(start, self._seen)
        if fresh < stop:
            self._inspect(samples[fresh - start :], fresh)
            self._seen = stop
        return samples

    def _salvage(self, start: int, stop: int) -> NDArray[Any]:
        kind = np.float32 if self.center_hz is None else np.complex64
        samples = np.zeros((stop - start, self.channels), kind)
        for step in range(start // _SALVAGE * _SALVAGE, stop, _SALVAGE):
            low, high = max(step, start), min(step + _SALVAGE, stop)
            try:
                samples[low - start : high - start] = self._recording.read(low, high)
            except InputError as error:
                self.damage.append((low, high, str(error)))
        return samples

    def _inspect(self, samples: NDArray[Any], start: int) -> None:
        for values in (samples.real, samples.imag) if np.iscomplexobj(samples) else (samples,):
            low, high = values.min(), values.max()
            finite = np.isfinite(low) and np.isfinite(high)
            if not finite:
                self.not_finite.add(~np.isfinite(values[:, self._columns]).all(axis=1), start)
            if self._levels is None:
                continue
            floor, ceiling = self._levels
            if not finite or low <= floor.max() or high >= ceiling.min():
                at_limit = (values <= floor) | (values >= ceiling)
                self.clipped.add(at_limit[:, self._columns].any(axis=1), start)
