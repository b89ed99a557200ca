"""The measured channel: one frame's pictures, and the spreads over a campaign or an archive."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...results.tables import rows
from ...text import counted
from ..charts.chart import LEVEL_PALETTE, Axis, Chart, Picture, Series, Style
from ..charts.x_axis import by_setting, by_time, sweep_axes
from .monitoring import mean_series
from .trends import Trend

_FLOOR_DB = -40.0
# column: name, unit, and the factor to that unit
_FIGURES = {
    "rms_delay_spread_s": ("RMS delay spread", "ms", 1e3),
    "doppler_spread_hz": ("Doppler spread", "Hz", 1.0),
    "coherence_time_s": ("coherence time", "s", 1.0),
    "coherence_bandwidth_hz": ("coherence bandwidth", "Hz", 1.0),
}
_SIDES = {"lower": "at least ", "upper": "at most "}


def _brief(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def channel_facts(facts: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The figures in words."""
    figures = [
        (
            name,
            _SIDES.get(facts["bounds"].get(key), "") + f"{_brief(facts[key] * factor)} {unit}",
        )
        for key, (name, unit, factor) in _FIGURES.items()
    ]
    return [*figures, ("unexplained by the channel", f"{facts['fit_db']:.1f} dB")]


def channel_charts(
    facts: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], stem: str
) -> list[Chart]:
    """The plots that papers print, from `channel_pictures`."""
    low_ms, high_ms = (1e3 * delay_s for delay_s in facts["delays_s"])
    delay = Axis("Delay (ms)", limits=(low_ms, high_ms))
    doppler = Axis("Doppler shift (Hz)", limits=tuple(facts["dopplers_hz"]))
    level = Axis("Relative power (dB)", limits=(_FLOOR_DB, 3))
    own, figures = f", hydrophone {facts['hydrophone']}", channel_facts(facts)

    def picture(name: str, title: str, y: Axis, key: str, note: str = "") -> Chart:
        drawn = Picture(arrays[key].astype(float), LEVEL_PALETTE, _FLOOR_DB, 0, "Relative power")
        return Chart(f"{stem}-{name}", title, delay, y, picture=drawn, note=note)

    def line(name: str, title: str, x: Axis, key: str, figure: tuple[str, str]) -> Chart:
        assert x.limits
        y = np.maximum(arrays[key].astype(float), _FLOOR_DB)
        curve = Series("", Style(), np.linspace(x.limits[0], x.limits[1], y.size), y, marked=False)
        return Chart(
            f"{stem}-{name}", title + own, x, level, [curve], note="The {} is {}.".format(*figure)
        )

    time = Axis("Time in the frame (s)", limits=tuple(facts["times_s"]))
    charts = [
        picture(
            "channel-response",
            f"Response against time{own}",
            time,
            "response_db",
            "The common motion has been removed.",
        ),
        picture(
            "scattering-function",
            f"Scattering function{own}",
            doppler,
            "scattering_db",
            facts["note"],
        ),
        line("power-delay-profile", "Power-delay profile", delay, "delay_profile_db", figures[0]),
        line("doppler-spectrum", "Doppler spectrum", doppler, "doppler_db", figures[1]),
    ]
    if "angles_db" in arrays:
        angle = Axis("Angle from broadside (°)", limits=(-90, 90))
        charts.append(picture("delay-angle", "Power by delay and angle", angle, "angles_db"))
    return charts


def channel_trends(table: pd.DataFrame) -> list[Trend]:
    """The spreads against the finest sweep, or else against time."""
    measured = ~np.isnan(rows.numbers(table, "channel_fit_db"))
    if not measured.any():
        return []
    axes = sweep_axes(table)
    along, charts = by_setting(table, axes[0]) if axes else by_time(table), []
    runs = rows.texts(table, rows.RUN)
    bounds = pd.Series(rows.texts(table, "channel_bounds"), dtype=str)
    for column, (name, unit, factor) in list(_FIGURES.items())[:2]:
        values, name = pd.Series(rows.numbers(table, column) * factor), name[0].upper() + name[1:]
        series = [
            mean_series(run, n, values.where(runs == run), along)
            for n, run in enumerate(dict.fromkeys(runs[measured]))
        ]
        bounded = rows.count_frames(table[bounds.str.contains(column).to_numpy()])
        note = (
            f"For {counted(bounded, 'frame')} it is only a bound; see channel_note in frames.csv."
        )
        title = f"{name} by {along.name}"
        axis = Axis(f"{name} ({unit})", least_span=0.1 * values.max())
        charts.append(
            Chart(title, title, along.axis, axis, series, low=True, note=note * bool(bounded))
        )
    note = "Each point is the mean over its frames."
    return [Trend("The measured channel", note, charts)] if len(along.x) > 1 else []
