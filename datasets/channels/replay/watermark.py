"""Replay of channels in the format of FFI's Watermark benchmark."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing import checks
from tankbench.processing.errors import ConfigError

from ...formats.opener import is_hdf5
from ...locking import open_hdf5
from ..files import load
from ..filters import changing_filter
from ..impairments.motion import SOUND_SPEED_M_S
from ..medium import MAX_HYDROPHONES, Sent
from .measured import MAX_BYTES, MeasuredChannel, Replay, reading, refuse_oversize, scalar

_SCALARS = {"fs_t": (1e-3, 1e6), "fs_tau": (1.0, 1e8), "fc": (1.0, 1e8), "V0": (-75.0, 75.0)}
_NAMES = ["h", *_SCALARS]


def _variables(path: Path) -> dict[str, Any]:
    import scipy.io

    if not is_hdf5(path):
        for name, shape, _ in scipy.io.whosmat(path):
            if name in _NAMES:
                refuse_oversize(shape, path)
        return scipy.io.loadmat(path, variable_names=_NAMES)
    variables = {}
    with open_hdf5(path) as file:
        for name in set(_NAMES) & set(file):
            refuse_oversize(file[name].shape, path)
            # MAT v7.3 stores the axes in reverse, and complex values as pairs.
            value = np.asarray(file[name]).T
            variables[name] = value["real"] + 1j * value["imag"] if value.dtype.names else value
    return variables


def _read_one(path: Path) -> tuple[NDArray[np.complex64], list[float]]:
    with reading(path, "Watermark", "h [time, delay], fs_t, fs_tau, fc and V0"):
        variables = _variables(path)
        missing = [name for name in _NAMES if name not in variables]
        if missing:
            raise ValueError(f"it lacks {', '.join(missing)}")
        taps = np.asarray(variables["h"], np.complex64)
        if taps.ndim != 2:
            raise ValueError(f"h has the shape {taps.shape}")
    return taps, [scalar(variables[name], name, path, *span) for name, span in _SCALARS.items()]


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

    def play(self, sent: Sent, start_s: float) -> Iterator[tuple[NDArray[np.float32], float]]:
        sounding = self.sounding
        half_hz = sounding.delay_rate_hz / 2
        band_hz = sounding.center_hz - half_hz, sounding.center_hz + half_hz
        delays_s = np.arange(sounding.taps.shape[2]) / sounding.delay_rate_hz
        carrier = np.exp(2j * np.pi * sounding.center_hz * delays_s)
        end_s = start_s + sent.samples.size / sent.sample_rate_hz + sounding.span_s
        rows = np.arange(
            int(start_s * sounding.time_rate_hz), int(end_s * sounding.time_rate_hz) + 2
        )
        rows = rows[rows < sounding.taps.shape[0]]
        times_s = rows / sounding.time_rate_hz - start_s - sent.origin / sent.sample_rate_hz
        for n in range(self.outputs):
            paths = ((delays_s, sounding.taps[row, n] * carrier) for row in rows)
            yield changing_filter(sent, band_hz, (0.0, sounding.span_s), times_s, paths)
