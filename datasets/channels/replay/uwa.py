"""Replay of uwa-channels files, by that library's equations: one file, or a folder of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.interpolate import CubicSpline

from tankbench.processing import checks
from tankbench.processing.dsp.arrays import phasors
from tankbench.processing.errors import ConfigError
from tankbench.processing.interpolation import interpolate
from tankbench.processing.waveform.frame import Frame

from ..files import load
from ..filters import Filtered
from ..medium import MAX_HYDROPHONES, Medium, Response
from ..stage import Sent
from .measured import MAX_BYTES, MeasuredChannel, Replay
from .uwa_file import read_channel

MAX_FILES = 10_000
# The library joins snapshots by a cubic spline. So many straight lines follow it to -35 dB at five
# snapshots a cycle.
_LINES = 3
_SPLINE_REACH = 6  # snapshots, beyond which a spline's ends move it by under -60 dB


@dataclass(frozen=True, kw_only=True)
class UwaChannels(Replay):
    """``elements`` picks the file's hydrophones, counting from 1."""

    file: str
    elements: Literal["all"] | tuple[int, ...] = (1,)

    def __post_init__(self) -> None:
        checks.integer("the length of elements", len(self.elements), 1, MAX_HYDROPHONES)
        super().__post_init__()

    @property
    def sounding(self) -> MeasuredChannel:
        # It is not kept here, since a sweep over a folder would then hold every file.
        chosen = None if self.elements == "all" else self.elements
        return load(read_channel, [self.file], MAX_BYTES, chosen)

    def play(self, sent: Sent, start_s: float) -> Iterator[Filtered]:
        sounding = self.sounding
        end_s = start_s + sent.samples.size / sent.sample_rate_hz + sounding.span_s
        first, last = math.floor(start_s * sounding.time_rate_hz), end_s * sounding.time_rate_hz
        places = np.arange(first * _LINES, math.ceil(last * _LINES) + 1) / _LINES
        count = len(sounding.taps)
        rows = np.arange(max(first - _SPLINE_REACH, 0), min(int(last) + _SPLINE_REACH, count))
        for n in range(self.outputs):
            spline = CubicSpline(rows, sounding.taps[rows, n])
            snapshots = (spline(place) for place in places.clip(0, count - 1))
            heard = sounding.filter(sent, places / sounding.time_rate_hz - start_s, snapshots)
            if sounding.phases is not None:
                heard = _tracked(heard, sent, sounding, sounding.phases[:, n], start_s)
            yield heard


def _tracked(
    heard: Filtered,
    sent: Sent,
    sounding: MeasuredChannel,
    phases: NDArray[np.float64],
    start_s: float,
) -> Filtered:
    """``heard`` with the tracked phase put back, and for ``phi_hat`` its drift too."""
    (samples, origin), rate = heard, sent.sample_rate_hz
    first_s = start_s + (sent.origin - origin) / rate

    def phase_at(indices: NDArray[np.float64]) -> NDArray[np.float64]:
        places = (first_s + indices / rate) * sounding.delay_rate_hz
        return np.interp(places, np.arange(phases.size), phases)

    size = fft.next_fast_len(samples.size, real=True)
    analytic = fft.ifft(2 * fft.rfft(samples, size), size)[: samples.size]
    indices = np.arange(samples.size, dtype=float)
    if not sounding.drifts:
        return (analytic * phasors(phase_at(indices) / (2 * np.pi))).real, origin
    zero = phase_at(np.array([origin - sent.origin]))
    per_radian = rate / (2 * np.pi * sounding.center_hz)  # the samples of drift in one radian
    late = math.ceil(max((zero - phase_at(indices)).max() * per_radian, 0))
    indices = np.arange(samples.size + late, dtype=float)
    drifted = indices + (phase_at(indices) - zero) * per_radian
    # Reading in passband has rotated the carrier by the phase at each instant, where the library
    # takes the phase at the drifted one.
    extra = phasors((phase_at(drifted) - phase_at(indices)) / (2 * np.pi))
    return (interpolate(analytic, drifted, sent.taps) * extra).real, origin


def channel_files(folder: Path) -> list[Path]:
    """The channels in a folder and below it, in the order of their names."""
    paths = sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() == ".mat"
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
    if not 0 < len(paths) <= MAX_FILES:
        raise ConfigError(
            f"the folder {folder} holds {len(paths)} MAT files, and a channel needs from 1 to "
            f"{MAX_FILES}; 'tankbench process --save-channel' writes them."
        )
    return paths


@dataclass(frozen=True)
class UwaFolder(Medium):
    """Each shot meets one of the ``paths`` at random, which is replayed as the ``first`` is."""

    first: UwaChannels
    paths: tuple[Path, ...]
    _covered: set[tuple[float, ...]] = field(default_factory=set, compare=False, repr=False)

    def _each(self) -> Iterator[UwaChannels]:
        return (replace(self.first, file=str(path)) for path in self.paths)

    @property
    def outputs(self) -> int:
        return self.first.outputs

    @cached_property
    def spread_s(self) -> float:
        return max(one.spread_s for one in self._each())

    def check(self, frame: Frame) -> None:
        if (needs := (*frame.occupied_hz, frame.duration_s)) in self._covered:
            return
        for one in self._each():
            one.check(frame)
            if one.outputs != self.outputs:
                raise ConfigError(
                    f"{one.file} has {one.outputs} hydrophones, and {self.first.file} has "
                    f"{self.outputs}; list those that all have in elements."
                )
        self._covered.add(needs)

    def has_noise(self) -> bool:
        return self._all_have_noise

    @cached_property
    def _all_have_noise(self) -> bool:
        return all(one.has_noise() for one in self._each())

    def respond(self, sent: Sent, rng: np.random.Generator) -> Response:
        path = self.paths[rng.integers(len(self.paths))]
        return replace(self.first, file=str(path)).respond(sent, rng)
