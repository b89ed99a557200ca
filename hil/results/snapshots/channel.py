"""A measured channel reduced to what its plots need."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tankbench.processing.dsp.arrays import power
from tankbench.processing.measure.result import ChannelMeasurement

from ..tables.columns import CHANNEL_FIGURES

_MOST_DELAYS, _MOST_ROWS = 300, 96
_ANGLES_DEG = np.linspace(-90, 90, 91)
_SHOWN_HZ = 5.0  # times the Doppler spread, or the resolution, on each side
_SHOWN = 1e-4  # of the strongest path: delays beyond the last such are left out


def _peaks(levels: NDArray[Any]) -> NDArray[np.float16]:
    """[rows, delays] the highest in each cell of a picture, in dB below the highest of all."""
    for axis, most in enumerate((_MOST_ROWS, _MOST_DELAYS)):
        size = levels.shape[axis]
        starts = np.linspace(0, size, min(size, most), endpoint=False).astype(int)
        levels = np.maximum.reduceat(levels, starts, axis)
    return (10 * np.log10(levels / (levels.max() or 1) + 1e-9)).astype(np.float16)


def channel_pictures(
    channel: ChannelMeasurement, hydrophone: int, positions_m: ArrayLike | None, sound_m_s: float
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Facts and arrays for one ``hydrophone``, and with ``positions_m`` for the array."""
    column = channel.hydrophones.index(hydrophone)
    profile, times_s, hz = channel.profile[column], channel.times_s, channel.dopplers_hz
    filled = np.flatnonzero(profile >= _SHOWN * profile.max())
    room = (filled[-1] - filled[0]) // 10 + 16
    delays = slice(max(filled[0] - room, 0), filled[-1] + room)
    during = (times_s >= channel.span_s[0]) & (times_s <= channel.span_s[1])
    near = np.abs(hz) <= _SHOWN_HZ * max(channel.doppler_spread_hz, 1 / np.ptp(channel.span_s))
    scattering = channel.scattering[near, column]
    arrays = {
        "response_db": _peaks(power(channel.softened()[during, column, delays])),
        "scattering_db": _peaks(scattering[:, delays]),
        "delay_profile_db": _peaks(profile[None, delays])[0],
        "doppler_db": _peaks(scattering.sum(axis=1)[None])[0],
    }
    if positions_m is not None:
        arrays["angles_db"] = _peaks(
            channel.by_angle(positions_m, _ANGLES_DEG, sound_m_s)[:, delays]
        )
    facts = {name: float(getattr(channel, name)) for name in (*CHANNEL_FIGURES, "fit_db")} | {
        "hydrophone": int(hydrophone),
        "delays_s": channel.delays_s[delays][[0, -1]].tolist(),
        "times_s": times_s[during][[0, -1]].tolist(),
        "dopplers_hz": hz[near][[0, -1]].tolist(),
        "bounds": channel.bounds,
        "note": " ".join(channel.notes),
    }
    return facts, arrays
