"""The received level against a positioner's axes: a line, a beam pattern or a map."""

import math
import re

import numpy as np
import pandas as pd

from ...results import wording
from ...results.tables import rows
from ...text import shortened
from ..charts.chart import LEVEL_PALETTE, Axis, Chart, Floats, Picture, Series, numbered_style
from ..charts.labels import axis_label
from ..charts.x_axis import sweep_axes
from .trends import Trend

# A swept value is a position if its name ends in a unit of length or angle, or is an axis.
_POSITION = re.compile(r"point\.values\.(.*_(m|cm|mm|deg)|[xyz])")
_MOST_CHARTS = 8
_MOST_HYDROPHONES = 8
_PIXELS = 240
_LEAST_SPAN_DB, _MOST_SPAN_DB = 6.0, 60.0
_HALF_POWER_DB = 10 * math.log10(0.5)


def _powers(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Each hydrophone's received power, calibrated if it can be, and the reference for its dB."""
    for name, unit in [("level_db_upa", "1 µPa"), ("level_v", "1 V")]:
        found = {f"Hydrophone {n}": own for n, own in rows.by_hydrophone(table, name).items()}
        if found:
            levels = pd.DataFrame(found, table.index).iloc[:, :_MOST_HYDROPHONES]
            return (levels**2 if name == "level_v" else 10 ** (levels / 10)), unit
    return pd.DataFrame(), ""


def beam_width(angles: Floats, levels_db: Floats) -> float:
    """The main lobe's width between its half-power points; NaN if the scan lacks either."""
    peak = int(np.nanargmax(levels_db))
    below_db = np.nan_to_num(levels_db - levels_db[peak], nan=-_MOST_SPAN_DB)
    edges = []
    for step in (-1, 1):
        side_db, side = below_db[peak::step], angles[peak::step]
        if not (end := int(np.argmax(side_db < _HALF_POWER_DB))):
            return math.nan
        edges.append(np.interp(_HALF_POWER_DB, side_db[[end, end - 1]], side[[end, end - 1]]))
    return float(edges[1] - edges[0])


def _line(levels_db: pd.DataFrame, unit: str, at: str) -> Chart:
    column, x = str(levels_db.index.name), levels_db.index.to_numpy(float)
    beam, widths = column.endswith("_deg"), []
    if beam:
        levels_db, unit = levels_db - levels_db.max(), "the peak"
        widths = [
            f"{name}: {width:.1f}° between the half-power points."
            for name, own in levels_db.items()
            if (width := beam_width(x, own.to_numpy())) > 0
        ]
    title = f"{'Beam pattern' if beam else 'Level'} by {wording.setting_name(column)}"
    return Chart(
        f"scan-{at}",
        title + f", at {at}" * bool(at),
        Axis(axis_label(column)),
        Axis(f"Level (dB re {unit})", least_span=_LEAST_SPAN_DB),
        [
            Series(str(name), numbered_style(n), x, own.to_numpy())
            for n, (name, own) in enumerate(levels_db.items())
        ],
        rules=[(_HALF_POWER_DB, "half power")] * beam,
        note=" ".join(widths),
    )


def _cells(places: Floats) -> tuple[tuple[float, float], np.ndarray]:
    """An axis' limits, and the nearest of its rising ``places`` to each pixel."""
    limits = 1.5 * places[0] - places[1] / 2, 1.5 * places[-1] - places[-2] / 2
    centres = limits[0] + (np.arange(_PIXELS) + 0.5) / _PIXELS * (limits[1] - limits[0])
    return limits, np.searchsorted((places[:-1] + places[1:]) / 2, centres)


def _map(levels_db: pd.Series, unit: str, at: str) -> list[Chart]:
    grid = levels_db.unstack(0)
    if min(grid.shape) < 2:
        return []
    x_limits, columns = _cells(grid.columns.to_numpy(float))
    y_limits, lines = _cells(grid.index.to_numpy(float))
    high = math.ceil(levels_db.max())
    low = float(np.clip(math.floor(levels_db.min()), high - _MOST_SPAN_DB, high - _LEAST_SPAN_DB))
    cells = np.nan_to_num(grid.to_numpy(), nan=low)[np.ix_(lines, columns)]
    return [
        Chart(
            f"map-{levels_db.name}-{at}",
            f"Map of the level, {str(levels_db.name).lower()}" + f", at {at}" * bool(at),
            Axis(axis_label(str(grid.columns.name)), limits=x_limits),
            Axis(axis_label(str(grid.index.name)), limits=y_limits),
            picture=Picture(cells, LEVEL_PALETTE, low, high, f"Level re {unit}"),
            note="Cells with no level are drawn as the lowest." * bool(grid.isna().any(axis=None)),
        )
    ]


def scans(table: pd.DataFrame) -> list[Trend]:
    """One or two swept positions; every other setting is held fixed in each chart."""
    positions: list[str] = []
    others = [rows.RUN] * (rows.RUN in table)
    for together in sweep_axes(table):
        numeric = [name for name in together if pd.api.types.is_numeric_dtype(table[name])]
        if (position := next(filter(_POSITION.fullmatch, numeric), None)) and len(positions) < 2:
            positions.append(position)
        elif together != [rows.ROUND]:
            others.append(together[0])
    powers, unit = _powers(table)
    if not positions or powers.empty:
        return []
    positions.sort(key=list(table).index)
    group, first = rows.groups(table, others)
    charts = []
    for n, row in enumerate(rows.records(table.iloc[first[:_MOST_CHARTS]][[*others, *positions]])):
        at = shortened(wording.point(row, others), 100) if others else ""
        mean = powers[group == n].groupby([table[name][group == n] for name in positions]).mean()
        levels_db = pd.DataFrame(10 * np.log10(mean.where(mean > 0))).dropna(axis=1, how="all")
        if len(positions) == 2:
            charts += [one for _, own in levels_db.items() for one in _map(own, unit, at)]
        elif not levels_db.empty:
            charts.append(_line(levels_db, unit, at))
    note = "Each level is the mean power within the frame's band, echoes included."
    note += f" Only the first {_MOST_CHARTS} settings are drawn." * (len(first) > _MOST_CHARTS)
    shown, folded = charts[:_MOST_CHARTS], charts[_MOST_CHARTS:]
    return [Trend("The scan", note, shown, "Further maps", folded)] if charts else []
