"""Replay of channels in the format of FFI's Watermark benchmark."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tankbench.processing import checks
from tankbench.processing.errors import ConfigError

from ..files import load
from ..filters import Filtered
from ..impairments.motion import SOUND_SPEED_M_S
from ..medium import MAX_HYDROPHONES
from ..stage import Sent
from .measured import MAX_BYTES, MeasuredChannel, Replay, mat_file, refuse_oversize, scalar

_SCALARS = {"fs_t": (1e-3, 1e6), "fs_tau": (1.0, 1e8), "fc": (1.0, 1e8), "V0": (-75.0, 75.0)}


def _read_one(path: Path) -> tuple[NDArray[np.complex64], list[float]]:
    hint = "h [time, delay], fs_t, fs_tau, fc and V0"
    with mat_file(path, "Watermark", ["h", *_SCALARS], hint) as file:
        refuse_oversize(file["h"].shape[::-1], path)
        taps = np.asarray(file["h"].stored().T, np.complex64)  # MAT stores the axes in reverse
        if taps.ndim != 2:
            raise ValueError(f"h has the shape {taps.shape}")
        return taps, [scalar(file[name], path, *span) for name, span in _SCALARS.items()]


def _read(*paths: Path) -> MeasuredChannel:
    first, settings = _read_one(paths[0])
    refuse_oversize((len(paths), *first.shape), paths[0])
    hydrophones = [first]
    for path in paths[1:]:
        taps, others = _read_one(path)
        if taps.shape != first.shape or not np.allclose(others, settings, 1e-9, 1e-6):
            raise ConfigError(
                f"{path} differs from {paths[0]} in the size of h, or in fs_t, fs_tau, fc or V0; "
                "give the files of one array's hydrophones, recorded together."
            )
        hydrophones.append(taps)
    fs_t, fs_tau, fc, opening_m_s = settings
    doppler = 0.0 - opening_m_s / SOUND_SPEED_M_S
    return MeasuredChannel(paths[0], np.stack(hydrophones, axis=1), fs_t, fs_tau, fc, doppler)


@dataclass(frozen=True, kw_only=True)
class Watermark(Replay):
    """One ``file``, or ``files`` with one for each hydrophone.

    Baseband tap l is the passband path of delay τ = l / fs_tau and gain h·exp(j2π·fc·τ).
    """

    file: str | None = None
    files: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if (self.file is None) == (not self.files):
            raise ConfigError("give file, or files with one for each hydrophone, but not both.")
        checks.integer("the length of files", len(self.files), 0, MAX_HYDROPHONES)
        super().__post_init__()

    @cached_property
    def sounding(self) -> MeasuredChannel:
        return load(_read, [*self.files] if self.file is None else [self.file], MAX_BYTES)

    def play(self, sent: Sent, start_s: float) -> Iterator[Filtered]:
        sounding = self.sounding
        end_s = start_s + sent.samples.size / sent.sample_rate_hz + sounding.span_s
        stop = min(int(end_s * sounding.time_rate_hz) + 2, sounding.taps.shape[0])
        rows = np.arange(int(start_s * sounding.time_rate_hz), stop)
        for n in range(self.outputs):
            snapshots = (sounding.taps[row, n] for row in rows)
            yield sounding.filter(sent, rows / sounding.time_rate_hz - start_s, snapshots)
