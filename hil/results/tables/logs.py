"""Logs joined to the frames by time, as the columns ``log.NAME``.

A trial's frames.csv serves as the log of frames that were replayed through its channels. It is
joined by the channel's file, since a replay has the time of its own making.
"""

import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tankbench.datasets.formats.timing.names import zone
from tankbench.datasets.parsing.logs import read_log

from ...text import printable
from ..wording import LOG, POINT
from .columns import CHANNEL_FIGURES
from .files import read_table

_GAP = 4.0  # times a column's usual interval: a few readings may be missed, and more are a gap
_OF_A_CHANNEL = (*CHANNEL_FIGURES, "channel_bounds")
_EPOCH = pd.Timestamp(0, tz="UTC")
# Angles are interpolated the short way round: from 359° to 1° is not through 180°.
_ANGLE = re.compile(
    r"(?i)(?<![a-z])(heading|hdg|course|cog|bearing|azimuth|yaw|w?dir(ection)?|lon(g|gitude)?)(?![a-z])"
)


def check_logs(paths: Sequence[Path], time_zone: str) -> None:
    """Refuse a log that cannot be read, before any work is done."""
    for path in paths:
        if _trial(path) is None:
            read_log(path, zone(time_zone), None)


def _trial(path: Path) -> pd.DataFrame | None:
    """If ``path`` is a frames.csv with saved channels: what it says of each, by its file's name."""
    if path.name != "frames.csv" or not path.is_file():
        return None
    table = read_table(path)
    table = table.assign(name=_file_names(table, "channel_file")).dropna(subset="name")
    kept = [name for name in table if name.startswith(LOG) or name in _OF_A_CHANNEL]
    each = table.drop_duplicates("name").set_index("name")[kept]
    return each.rename(columns=lambda name: LOG + name.removeprefix(LOG)) if len(each) else None


def _file_names(table: pd.DataFrame, column: str) -> pd.Series:
    paths = table[column] if column in table else pd.Series(np.nan, table.index)
    return paths.map(lambda path: PureWindowsPath(path).name, na_action="ignore")


def join_logs(
    table: pd.DataFrame, paths: Sequence[Path], time_zone: str
) -> tuple[pd.DataFrame, list[str]]:
    """``table`` with the logs' columns, and a sentence for each log that covers no frame."""
    utc = table["utc"] if "utc" in table else pd.Series(np.nan, table.index)
    utc = pd.to_datetime(utc, utc=True, format="ISO8601", errors="coerce")
    times_s, found = (utc - _EPOCH).dt.total_seconds().to_numpy(), table["frame"].notna().to_numpy()
    columns: dict[str, pd.Series] = {}
    remarks = []

    def add(key: str, values: pd.Series, origin: str) -> None:
        # One day's log goes on where another ends. Two that overlap are of two instruments.
        if (
            key in columns
            and (columns[key].notna() & values.notna() & (columns[key] != values)).any()
        ):
            key = f"{LOG}{printable(origin)}.{key.removeprefix(LOG)}"
        columns[key] = columns[key].combine_first(values) if key in columns else values

    for path in paths:
        if (trial := _trial(path)) is not None:
            replayed = _file_names(table, f"{POINT}channel.file")
            if replayed.isin(trial.index).any():
                for name in trial:
                    add(name, replayed.map(trial[name]), path.absolute().parent.name)
            else:
                remarks.append(f"No frame was replayed through the channels that {path} lists.")
            continue
        log = read_log(path, zone(time_zone), utc.dropna().median() if utc.notna().any() else None)
        logged_s = (log.index - _EPOCH).total_seconds().to_numpy()
        covered = np.zeros(len(table), bool)
        for name in log:
            values = pd.Series(_at(times_s, logged_s, log[name]), table.index)
            add(f"{LOG}{printable(name)}", values, path.stem)
            covered |= values.notna().to_numpy()
        if found.any() and not covered[found].any():
            theirs = (
                f"run from {utc.min():%Y-%m-%d %H:%M} to {utc.max():%Y-%m-%d %H:%M} UTC; check "
                "--time-zone"
                if utc.notna().any()
                else "have no time; see --time-pattern"
            )
            span = f"{log.index[0]:%Y-%m-%d %H:%M} to {log.index[-1]:%Y-%m-%d %H:%M} UTC"
            remarks.append(f"The log {path} covers {span}, and no frame. The frames {theirs}.")
    return table.assign(**columns), remarks


def _at(
    times_s: NDArray[np.float64], logged_s: NDArray[np.float64], readings: pd.Series
) -> NDArray[np.generic]:
    """Numbers are interpolated, and text holds until the next reading. Gaps stay empty."""
    known = readings.notna().to_numpy()
    logged_s, last = np.unique(logged_s[known][::-1], return_index=True)
    values = readings.to_numpy()[known][::-1][last]
    if not logged_s.size:
        return np.full(times_s.size, np.nan)
    steps_s = np.diff(logged_s)
    before = (np.searchsorted(logged_s, times_s, "right") - 1).clip(0)
    bridged = np.append(steps_s <= _GAP * np.median(steps_s), False) if steps_s.size else [False]
    held = (times_s >= logged_s[0]) & (np.take(bridged, before) | (times_s == logged_s[before]))
    if not pd.api.types.is_numeric_dtype(readings):
        return np.where(held, values[before].astype(object), np.nan)
    if not _ANGLE.search(str(readings.name)) or np.abs(values).max() > 360:
        return np.where(held, np.interp(times_s, logged_s, values), np.nan)
    lowest = -180 * (values.min() < 0)
    angles = (np.interp(times_s, logged_s, np.unwrap(values, period=360)) - lowest) % 360 + lowest
    return np.where(held, angles, np.nan)
