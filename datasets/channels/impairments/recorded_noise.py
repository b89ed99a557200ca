"""Noise taken from a recording."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from tankbench.processing.errors import ConfigError, InputError
from tankbench.processing.interpolation import interpolate
from tankbench.processing.waveform.frame import Frame

from ...formats import Recording, open_recording
from ..stage import refuse_uncovered

# A recorder's anti-alias filter takes the last tenth below half its rate.
_USABLE = 0.45


def _open(path: Path) -> Recording:
    try:
        return open_recording(path)
    except InputError as error:
        raise ConfigError(f"noise_file: {error}") from error


def check_recording(path: Path, frame: Frame) -> None:
    """Refuse a recording that cannot be read or does not cover the frame's band."""
    with _open(path) as recording:
        center_hz, half_hz = recording.center_hz or 0.0, _USABLE * recording.sample_rate_hz
        refuse_uncovered(frame, center_hz - half_hz, center_hz + half_hz, f"noise_file {path}")
        _room(recording, 1, math.floor(frame.duration_s * recording.sample_rate_hz))


def _room(recording: Recording, stretches: int, count: int) -> NDArray[np.int64]:
    """[segments] how many stretches of ``count`` samples fit between each two of its gaps."""
    lengths = np.array([segment.stop - segment.start for segment in recording.segments])
    room = lengths // max(count, 1)
    if room.sum() < stretches:
        rate_hz, several = recording.sample_rate_hz, f"{stretches} times " * (stretches > 1)
        raise ConfigError(
            f"noise_file {recording.path} lasts {lengths.max() / rate_hz:.4g} s"
            + " at most between its gaps" * (lengths.size > 1)
            + f", and {several}{count / rate_hz:.4g} s are needed; use a longer recording."
        )
    return room


def _starts(
    recording: Recording, stretches: int, count: int, rng: np.random.Generator
) -> list[int]:
    """Where random stretches of ``count`` samples begin. None overlaps another, or spans a gap."""
    room = _room(recording, stretches, count)
    # With no gaps nothing is drawn here, so that a seed keeps its noise.
    taken = rng.multivariate_hypergeometric(room, stretches) if room.size > 1 else [stretches]
    starts: list[int] = []
    for (first, stop, *_), own in zip(recording.segments, taken, strict=True):
        if own:
            slack = np.sort(rng.integers(stop - first - own * count + 1, size=own))
            starts += (first + slack + count * np.arange(own)).tolist()
    return starts


def _resampled(
    stretch: NDArray[Any], recording: Recording, length: int, rate: float
) -> NDArray[np.float32]:
    """[length] ``stretch`` in passband at ``rate``, without what would alias."""
    center_hz = recording.center_hz
    size = fft.next_fast_len(stretch.size)
    spectrum = fft.fft(stretch - stretch.mean(), size)
    passband_hz = np.abs(fft.fftfreq(size, 1 / recording.sample_rate_hz) + (center_hz or 0.0))
    spectrum[passband_hz > rate / 2] = 0
    # At twice the recorder's rate, a short interpolator passes the whole of its band.
    half = (size + 1) // 2
    doubled = fft.ifft(np.insert(spectrum, half, np.zeros(size, spectrum.dtype)))
    times_s = np.arange(length) / rate
    positions = times_s * 2 * recording.sample_rate_hz
    if center_hz is None:
        return interpolate(doubled.real, positions, 16)
    mixed = interpolate(doubled, positions, 16) * np.exp(2j * np.pi * center_hz * times_s)
    return mixed.real.astype(np.float32)


def recorded_noise(
    path: Path, shape: tuple[int, int], rate: float, frame: Frame, rng: np.random.Generator
) -> tuple[NDArray[np.float32], dict[str, Any]]:
    """[hydrophones, length] a random stretch with unit mean power in the band, and its origin.

    Hydrophones take the recording's channels in order, at one instant, which keeps their
    coherence. When the channels run out, the next hydrophones take another stretch. The
    origin's times count the stored samples, without any gaps.
    """
    hydrophones, length = shape
    samples = np.empty(shape, np.float32)
    starts_s = []
    with _open(path) as recording:
        rounds = math.ceil(hydrophones / recording.channels)
        count = math.ceil(length / rate * recording.sample_rate_hz)
        starts = _starts(recording, rounds, count, rng)
        for n in range(hydrophones):
            stretch_number, channel = divmod(n, recording.channels)
            start = starts[stretch_number]
            if channel == 0:
                stretch = np.nan_to_num(recording.read(start, start + count), posinf=0, neginf=0)
            samples[n] = _resampled(stretch[:, channel], recording, length, rate)
            starts_s.append(start / recording.sample_rate_hz)
    size = fft.next_fast_len(length, real=True)
    frequencies_hz = fft.rfftfreq(size, 1 / rate)
    band = (frequencies_hz >= frame.occupied_hz[0]) & (frequencies_hz < frame.occupied_hz[1])
    spectrum = fft.rfft(samples, size)[:, band].astype(np.complex128)
    powers = 2 * np.sum(np.abs(spectrum) ** 2, axis=1) / (size * length)
    if (powers <= 1e-12 * np.mean(np.square(samples, dtype=np.float64), axis=1)).any():
        raise ConfigError(
            f"noise_file {path} is silent in the frame's band near {starts_s[powers.argmin()]:.3f}"
            " s; use a recording that holds noise there, on every channel."
        )
    truth = {"noise_file": path.name, "noise_start_s": starts_s}
    return samples / np.sqrt(powers).astype(np.float32)[:, None], truth
