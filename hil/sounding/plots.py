"""The plots of one point of a sounding."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tankbench.processing.dsp.arrays import power

from ..report.charts.chart import Axis, Chart, Series, numbered_style
from .analysis import LINEAR_DB, Sounded

_MOST_POINTS, _MOST_HYDROPHONES = 500, 8
_FLOOR_DB = -70.0


def _response(one: Sounded) -> tuple[Any, Any]:
    assert one.decay and one.response is not None and one.delays_s is not None
    first, stop = one.decay.first, one.decay.cut + (one.decay.cut - one.decay.first) // 4
    powers = power(one.response[first:stop])
    starts = np.linspace(0, powers.size, min(powers.size, _MOST_POINTS), endpoint=False).astype(int)
    levels_db = 10 * np.log10(np.maximum.reduceat(powers, starts) / powers.max() + 1e-12)
    return 1e3 * one.delays_s[first + starts], np.maximum(levels_db, _FLOOR_DB)


def _decay(one: Sounded) -> tuple[Any, Any]:
    assert one.decay
    curve_db = one.decay.curve_db[: one.decay.cut - one.decay.first]
    places = np.arange(0, curve_db.size, -(-curve_db.size // _MOST_POINTS))
    return 1e3 * places * one.decay.step_s, np.maximum(curve_db[places], _FLOOR_DB)


def _columns(rows: list[dict[str, float]], x: str, y: str, unit: float = 1.0) -> tuple[Any, Any]:
    return np.array([row[x] for row in rows]) / unit, np.array([row[y] for row in rows])


def charts(hydrophones: Sequence[Sounded]) -> list[Chart]:
    """Each has a curve for each hydrophone that heard the probe."""
    heard = [(n, one) for n, one in enumerate(hydrophones) if one.decay][:_MOST_HYDROPHONES]

    def chart(
        title: str, x: Axis, y: Axis, curve: Callable[[Sounded], tuple[Any, Any]], **more: Any
    ) -> list[Chart]:
        curves = [(n, *curve(one)) for n, one in heard]
        series = [
            Series(f"Hydrophone {n + 1}", numbered_style(n), xs, ys, marked=xs.size < 30)
            for n, xs, ys in curves
            if np.isfinite(ys).any()
        ]
        return [Chart(title, title, x, y, series, **more)] if series else []

    khz = Axis("Frequency (kHz)")
    return [
        *chart(
            "Impulse response",
            Axis("Delay from the firing (ms)"),
            Axis("Relative power (dB)"),
            _response,
        ),
        *chart(
            "Decay (Schroeder's integral)",
            Axis("Time (ms)"),
            Axis("Energy still to come (dB)"),
            _decay,
        ),
        *chart(
            "Reverberation time by band",
            khz,
            Axis("Reverberation time (s)", least_span=1e-3),
            lambda one: (
                np.array([np.sqrt(b["low_hz"] * b["high_hz"]) / 1e3 for b in one.bands]),
                np.array([b["rt60_s"] for b in one.bands]),
            ),
        ),
        *chart(
            "Frequency response",
            khz,
            Axis("Gain from the generator (dB)", least_span=10),
            lambda one: _columns(one.spectrum, "frequency_hz", "gain_db", 1e3),
        ),
        *chart(
            "Noise spectrum",
            khz,
            Axis("Noise (dB re 1 V²/Hz)", least_span=10),
            lambda one: _columns(one.spectrum, "frequency_hz", "noise_db_hz", 1e3),
        ),
        *chart(
            "Linearity",
            Axis("Amplitude (Vpp)", log=True),
            Axis("Change of gain (dB)", least_span=2),
            lambda one: _columns(one.levels, "amplitude_vpp", "gain_change_db"),
            rules=[(-LINEAR_DB, "limit")],
        ),
    ]
