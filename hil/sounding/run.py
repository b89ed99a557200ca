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
    with capturing(campaign, folder, quiet, accept_changes, sounding=True) as (
        begun,
        _,
        result,
        log,
    ):
        tables: dict[str, list[dict[str, Any]]] = {
            "figures": [],
            "bands": [],
            "spectrum": [],
            "levels": [],
        }
        plotted: list[tuple[str, list[Chart]]] = []
        points = begun.campaign.points
        for number, (labels, hydrophones) in enumerate(_by_point(points, result.captures), 1):
            for n, one in enumerate(hydrophones, 1):
                place = {"point": number, "hydrophone": n} | {
                    POINT + k: v for k, v in labels.items()
                }
                for name, rows in tables.items():
                    own = getattr(one, name)
                    rows += [place | row for row in (own if isinstance(own, list) else [own])]
            _write_responses(folder.path / "responses" / f"point{number:05d}.npz", hydrophones)
            if hydrophones and len(plotted) < _MOST_PLOTTED:
                plotted.append(
                    (
                        printable(f"Point {number}: {describe(labels)}".rstrip(": ")),
                        charts(hydrophones),
                    )
                )
        table = _table(tables.pop("figures"), _COLUMNS)
        write_table(table, folder.path / "sounding.csv")
        for name, rows in tables.items():
            write_table(_table(rows, _COLUMNS[:2]), folder.path / f"sounding-{name}.csv")
        probe = points[0].probe
        assert probe and points[0].replaced
        words = advice(table, points[0].replaced, (probe.low_hz, probe.high_hz))
        noted = table[table["note"].fillna("") != ""]
        notes = {
            row.Index: f"Point {row.point}, hydrophone {row.hydrophone}: {row.note}"
            for row in noted.itertuples()
        }
        silent = [note for index, note in notes.items() if pd.isna(table["guard_s"][index])]
        words += [note for note in notes.values() if note not in silent][:_MOST_PLOTTED]
        problems = (*result.problems, *silent)
        write_html(
            folder.path / "sounding.html",
            "sounding.html",
            advice=words,
            problems=problems,
            points=plotted,
        )
        for line in (*words, *problems):
            log.write(line)
    return SoundingResult(table, tuple(words), problems)


def _by_point(
    points: tuple[Point, ...], captures: tuple[Path, ...]
) -> Iterator[tuple[dict[str, Any], list[Sounded]]]:
    """The labels of each of the campaign's own points, and its hydrophones if it has captures."""
    paths = {path.name: path for path in captures}
    for levels in itertools.batched(
        points, len({point.swept[LEVEL] for point in points}), strict=True
    ):
        names = [(point, Shot(point, 1).name) for point in levels]
        shots, probe = (
            [read_shot(point, paths[name]) for point, name in names if name in paths],
            levels[0].probe,
        )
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
