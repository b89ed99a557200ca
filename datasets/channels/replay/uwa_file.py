"""The channel files of the uwa-channels library. docs/measured-channels.md gives the format."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from tankbench import __version__
from tankbench.processing import checks
from tankbench.processing.dsp.arrays import phasors
from tankbench.processing.errors import ConfigError
from tankbench.processing.measure.result import ChannelMeasurement, HeardNoise

from ...formats.arrays.mat_writer import write_mat
from ...formats.arrays.variables import Variable
from ..medium import MAX_HYDROPHONES
from .measured import MeasuredChannel, mat_file, refuse_oversize, scalar

VERSION = 1  # of the structure "tankbench", which holds what the library's format has no place for
NOISES = {"measured": "noise", "residual": "residual"}
_RATES = ("fs_time", "fs_delay", "fc")
# The library resamples by f_resamp as a ratio of whole numbers, with 20 taps for each.
_MAX_DENOMINATOR = 100_000
# phi_hat is larger than the response, so a small drift goes into the response as a phase. That is
# right to -40 dB while it rotates the band's edges by under _STILL_EDGE_RAD, and the carrier by
# under _STILL_RAD, which the snapshots can follow.
_STILL_EDGE_RAD, _STILL_RAD = 0.03, 1.0


def write_channel(
    path: str | os.PathLike[str], channel: ChannelMeasurement, description: str = ""
) -> None:
    """Write a measured channel as a file of the uwa-channels library, for it or us to replay.

    Parameters
    ----------
    path : path
        A name that ends in ".mat". The file appears whole or not at all.
    channel : ChannelMeasurement
    description : str
        Kept as ``meta.description``.
    """
    checks.instance("channel", channel, ChannelMeasurement, ", such as measure_channel returns")
    center_hz, times_s = channel.center_hz, channel.times_s - channel.times_s[0]
    delay_rate_hz = float(f"{(channel.delays_s.size - 1) / np.ptp(channel.delays_s):.9g}")
    stretch = float(Fraction(1 / (1 + channel.doppler)).limit_denominator(_MAX_DENOMINATOR))
    # The library delays the response's output by a drift, and then stretches it by f_resamp.
    unstretched_s = (times_s - channel.advance_s) / (1 + channel.doppler) / stretch
    drift_s = CubicSpline(unstretched_s, times_s - unstretched_s)
    cycles, track = np.full(times_s.size, center_hz * channel.delays_s[0]), {}
    per_hz = 2 * np.pi * np.abs(drift_s(times_s)).max()
    if per_hz * center_hz < _STILL_RAD and per_hz * np.ptp(channel.band_hz) / 2 < _STILL_EDGE_RAD:
        cycles += center_hz * drift_s(times_s)
    else:
        # It takes the drift's phase at the delayed instant, and the response makes up for that.
        cycles += center_hz * (drift_s(unstretched_s) - drift_s(times_s))
        count = math.ceil(times_s.size * times_s[1] * delay_rate_hz)
        phase = 2 * np.pi * center_hz * drift_s(np.arange(count) / delay_rate_hz)
        track["phi_hat"] = np.repeat(phase[:, None], len(channel.hydrophones), axis=1)
    variables = {
        "h_hat": channel.response * phasors(cycles)[:, None, None],
        "params": {"fs_delay": delay_rate_hz, "fs_time": 1 / times_s[1], "fc": center_hz},
        "version": 1.0,
        **track,
        **({"f_resamp": stretch} if stretch != 1 else {}),
        "meta": {"description": str(description), "software": f"tankbench {__version__}"},
        "tankbench": {
            "format_version": VERSION,
            "band_hz": channel.band_hz,
            "frame_s": channel.frame_s,
            "hydrophones": channel.hydrophones,
            "first_delay_s": channel.delays_s[0],
            "sent_density": channel.sent_density,
            "rms_delay_spread_s": channel.rms_delay_spread_s,
            "doppler_spread_hz": channel.doppler_spread_hz,
            "fit_db": channel.fit_db,
            "notes": " ".join(channel.notes),
            **{name: _noise_fields(getattr(channel, name)) for name in NOISES.values()},
        },
    }
    write_mat(Path(path), variables)


def _noise_fields(noise: HeardNoise) -> dict[str, Any]:
    fields = {"frequencies_hz": noise.frequencies_hz, "covariance": noise.covariance.swapaxes(1, 2)}
    kept = {"samples": noise.samples.T, "fs": noise.sample_rate_hz, "fc": noise.center_hz}
    return fields | (kept if noise.samples.size else {})


def read_channel(path: Path, elements: tuple[int, ...] | None) -> MeasuredChannel:
    """The hydrophones ``elements``, counted from 1, or with None all of them."""
    needed = ["h_hat", "version", *(f"params.{key}" for key in _RATES)]
    hint = "h_hat [delay, receiver, time], params and version"
    with mat_file(path, "uwa-channels", needed, hint) as file:
        instants, count, delays = file["h_hat"].shape
        chosen = elements or range(1, count + 1)
        checks.integer(f"the number of elements of {path}", len(chosen), 1, MAX_HYDROPHONES)
        columns = [checks.integer(f"an element of {path}", each, 1, count) - 1 for each in chosen]
        refuse_oversize((instants, len(columns), delays), path)
        taps = np.empty((instants, len(columns), delays), np.complex64)
        for n, column in enumerate(columns):
            box = slice(0, instants), slice(column, column + 1), slice(0, delays)
            taps[:, n] = file["h_hat"].read(box)[:, 0]
        scalar(file["version"], path, 1, 1e3)
        rates = [scalar(file[f"params.{key}"], path, 1e-3, 1e8) for key in _RATES]
        stretch = scalar(file["f_resamp"], path, 0.95, 1.05) if "f_resamp" in file else 1.0
        sounding = MeasuredChannel(path, taps, rates[0], rates[1], rates[2], 1 / stretch - 1)
        # As in the library, phi_hat counts if there are both.
        if name := next((name for name in ("phi_hat", "theta_hat") if name in file), None):
            refuse_oversize(file[name].shape, path)
            track = np.asarray(file[name].stored(), float)[:, columns]
            if track.shape[0] < int(sounding.duration_s * rates[1]) or not np.isfinite(track).all():
                raise ValueError(f"{name} is shorter than h_hat, or not finite")
            sounding = replace(sounding, phases=track, drifts=name == "phi_hat")
        if "tankbench.format_version" in file:
            sounding = replace(sounding, **_our_fields(file, path, columns))
    return sounding


def _our_fields(file: Mapping[str, Variable], path: Path, columns: list[int]) -> dict[str, Any]:
    if scalar(file["tankbench.format_version"], path, 1, 1e3) > VERSION:
        raise ConfigError(f"file {path} is from a newer tankbench; upgrade to replay it.")

    def stored(name: str) -> NDArray[Any]:
        if not np.isfinite(values := np.asarray(file[f"tankbench.{name}"].stored())).all():
            raise ValueError(f"tankbench.{name} is not finite")
        return values

    noises, density = {}, scalar(file["tankbench.sent_density"], path, 1e-30, 1e30)
    for kind, name in NOISES.items():
        hz, whole = stored(f"{name}.frequencies_hz").ravel(), stored(f"{name}.covariance")
        size = math.isqrt(whole.size // hz.size)  # MATLAB drops a last axis of length 1
        covariance = whole.reshape(hz.size, size, size).swapaxes(1, 2)[:, columns][:, :, columns]
        noises[kind] = HeardNoise(hz, covariance / density)
    low_hz, high_hz = stored("band_hz").ravel().tolist()
    frame_s = scalar(file["tankbench.frame_s"], path, 0, 1e6)
    return {"stated_band_hz": (low_hz, high_hz), "frame_s": frame_s, "noises": noises}
