"""A sounding from end to end: fire the probes, analyse them, and write tables, page and advice."""

import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tankbench.datasets.atomic import replacing

from ..campaign.config.campaign import Point, Shot
from ..campaign.config.loader import CampaignSource
from ..campaign.config.sounding import LEVEL
from ..campaign.config.sweeps import describe
from ..campaign.execution.folder import Folder
from ..campaign.execution.runner import capturing
from ..report.charts.chart import Chart
from ..report.page import write_html
from ..results.tables.files import write_table
from ..results.wording import POINT
from ..text import printable
from .advice import advice
from .analysis import Sounded, read_shot, sounded
from .plots import charts

_COLUMNS = [
    *("point", "hydrophone", "rt60_s", "rms_delay_spread_s", "snr_db", "decay_range_db", "guard_s"),
    *("gain_db", "noise_db", "usable_low_hz", "usable_high_hz", "amplitude_vpp", "linear_vpp"),
    *("nonlinear_vpp", "note"),
]
_MOST_PLOTTED = 12  # points; the tables have all
_DIGITS = 6


@dataclass(frozen=True)
class SoundingResult:
    """What `sound` returns.

    Attributes
    ----------
    table : DataFrame
        The rows of sounding.csv.
    advice : tuple of str
        The band, guard, pause and amplitude to use.
    problems : tuple of str
        The shots that failed, and the hydrophones that heard nothing.
    """

    table: pd.DataFrame
    advice: tuple[str, ...]
    problems: tuple[str, ...]


def sound(
    campaign: CampaignSource,
    out: str | os.PathLike[str],
    *,
    accept_changes: bool = False,
    quiet: bool = True,
) -> SoundingResult:
    """Characterise a tank with probes in place of the frame, as ``tankbench sound`` does.

    Parameters
    ----------
    campaign : path or dict
        A campaign file, or a dict of its tables. See docs/sounding.md.
    out : path
        The folder for the captures and results. A sounding that was begun there is resumed.
    accept_changes : bool
        Resume although settings that do not alter a capture have changed.
    quiet : bool
        Whether to keep progress off the terminal.

    Returns
    -------
    SoundingResult
    """
    folder = Folder(Path(out))
    with capturing(campaign, folder, quiet, accept_changes, sounding=True) as (sent, _, fired, log):
        table, plotted = _analyse(sent.points, fired.captures, folder.path)
        notes, silent = list[str](), list[str]()
        for row in table[table["note"].fillna("") != ""].itertuples():
            note = f"Point {row.point}, hydrophone {row.hydrophone}: {row.note}"
            (silent if pd.isna(row.guard_s) else notes).append(note)
        probe, frame = sent.points[0].probe, sent.points[0].replaced
        assert probe and frame
        words = (*advice(table, frame, (probe.low_hz, probe.high_hz)), *notes[:_MOST_PLOTTED])
        problems = (*fired.problems, *silent)
        page = folder.path / "sounding.html"
        write_html(page, "sounding.html", advice=words, problems=problems, points=plotted)
        for line in (*words, *problems):
            log.write(line)
    return SoundingResult(table, words, problems)


def _analyse(
    points: tuple[Point, ...], captures: tuple[Path, ...], out: Path
) -> tuple[pd.DataFrame, list[tuple[str, list[Chart]]]]:
    """Write the tables and the responses; return sounding.csv, and the first points' charts."""
    figures, plotted = [], list[tuple[str, list[Chart]]]()
    details: dict[str, list[dict[str, Any]]] = {"bands": [], "spectrum": [], "levels": []}
    for number, (labels, hydrophones) in enumerate(_by_point(points, captures), 1):
        swept = {POINT + key: value for key, value in labels.items()}
        for n, one in enumerate(hydrophones, 1):
            place = {"point": number, "hydrophone": n} | swept
            figures.append(place | one.figures)
            for name, rows in details.items():
                rows += [place | row for row in getattr(one, name)]
        _write_responses(out / "responses" / f"point{number:05d}.npz", hydrophones)
        if hydrophones and len(plotted) < _MOST_PLOTTED:
            title = printable(f"Point {number}: {describe(labels)}".rstrip(": "))
            plotted.append((title, charts(hydrophones)))
    table = _table(figures, _COLUMNS)
    write_table(table, out / "sounding.csv")
    for name, rows in details.items():
        write_table(_table(rows, _COLUMNS[:2]), out / f"sounding-{name}.csv")
    return table, plotted


def _by_point(
    points: tuple[Point, ...], captures: tuple[Path, ...]
) -> Iterator[tuple[dict[str, Any], list[Sounded]]]:
    """The labels of each of the campaign's own points, and its hydrophones if it has captures."""
    paths = {path.name: path for path in captures}
    level_count = len({point.swept[LEVEL] for point in points})
    for levels in itertools.batched(points, level_count, strict=True):
        names = [(point, Shot(point, 1).name) for point in levels]
        shots = [read_shot(point, paths[name]) for point, name in names if name in paths]
        probe = levels[0].probe
        assert probe is not None
        count = len(shots[0].noise) if shots else 0
        labels = {key: value for key, value in levels[0].labels.items() if key != LEVEL}
        yield labels, [sounded(shots, n, (probe.low_hz, probe.high_hz)) for n in range(count)]


def _table(rows: list[dict[str, Any]], first: list[str]) -> pd.DataFrame:
    def brief(name: str, value: Any) -> Any:
        measured = isinstance(value, float) and not name.startswith(POINT)
        return float(f"{value:.{_DIGITS}g}") if measured else value

    names = dict.fromkeys([*first, *(name for row in rows for name in row)])
    return pd.DataFrame(
        [{k: brief(k, v) for k, v in row.items()} for row in rows], columns=list(names)
    )


def _write_responses(path: Path, hydrophones: list[Sounded]) -> None:
    arrays: dict[str, Any] = {}
    for n, one in enumerate(hydrophones, 1):
        if one.response is not None:
            arrays |= {f"response{n}": one.response, f"delays_s{n}": one.delays_s}
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)
