"""A table of readings against time, such as a GPS track or a CTD's log, as people save them."""

import datetime as dt
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from tankbench.processing.errors import ConfigError

from .cells import Dialect, is_comment, number
from .text import read_text

MAX_BYTES = 200 << 20
_TIME = re.compile(r"(?i)utc|gmt|time|date|epoch|zeit|tid")
_DATE, _CLOCK = r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}", r"\d{1,2}:\d\d"
_DATED = re.compile(rf"{_DATE}[ T]{_CLOCK}")
# Columns of one part each, in either of the usual spellings. MM is the month, and mm the minute.
_PARTS = {
    "year": "YY(YY)?|(?i:year)",
    "month": "MM|(?i:month)",
    "day": "DD|(?i:day)",
    "hour": "hh|(?i:hour)",
    "minute": "mm|(?i:min(ute)?)",
    "second": "ss|(?i:sec(ond)?)",
}
# Numbers that are times, by their size: the unit, and the instant that is 0.
_COUNTS = (
    (1e8, 1e10, "s", "1970-01-01"),
    (1e11, 1e13, "ms", "1970-01-01"),
    (25_000, 80_000, "D", "1899-12-30"),  # a spreadsheet's days
)
_MISSING = (-999, -999.9, -999.99, -9999, -99999, -9.99e-29)  # what loggers write for no reading
_UNIT = r"(?<=\d)(\s*(?:%|°[CF]?)|\s+(?![NSEW]$)[A-Za-zµ/]+)$"  # a hemisphere is no unit
_SAMPLE_ROWS = 200


def read_log(path: Path, zone: dt.tzinfo, near: pd.Timestamp | None) -> pd.DataFrame:
    """The readings, indexed by their times in UTC. Times that state no zone are in ``zone``.

    A date such as 03/04/2030 is read in the order that brings it nearer to the time ``near``.
    """
    table = _cells(path)
    for names, times in _time_columns(table, near):
        if times.notna().mean() > 1 / 2:
            if times.dt.tz is None:
                stated = re.search(r"(?i)utc|gmt", " ".join(names))
                times = times.dt.tz_localize(
                    dt.UTC if stated else zone, ambiguous="NaT", nonexistent="NaT"
                )
            readings = (
                table.drop(columns=names).apply(_typed).set_index(times.dt.tz_convert(dt.UTC))
            )
            return readings[readings.index.notna()].sort_index(kind="stable")
    raise ConfigError(
        f"log {path}: none of its columns ({', '.join(table.columns)[:200]}) holds a date and a "
        "time. Head one 'time' or 'utc', with values such as 2030-01-31T22:00:00Z."
    )


def _is_readings(row: list[str]) -> bool:
    """Whether a row has several cells, and is mostly numbers or begins with a date and a time."""
    filled = [cell.strip() for cell in row if cell.strip()]
    numbers = sum(bool(re.match(r"[-+]?[.,]?\d", cell)) for cell in filled)
    return len(filled) > 1 and (2 * numbers >= len(filled) or bool(_DATED.match(row[0])))


def _names_time(row: list[str]) -> bool:
    return any(_TIME.search(cell) or re.fullmatch(_PARTS["year"], cell.strip()) for cell in row)


def _cells(path: Path) -> pd.DataFrame:
    """The cells as text, under their headings. Titles, units and remarks are left out."""
    lines = list(filter(str.strip, read_text(path, strict=False, limit=MAX_BYTES).split("\n")))
    body = {n: line for n, line in enumerate(lines) if not is_comment(line)}
    dialect = Dialect.of(list(body.values())[-_SAMPLE_ROWS:])
    rows = {n: dialect.split(line) for n, line in body.items()}
    first = next((n for n, row in rows.items() if _is_readings(row)), 0)
    above = [dialect.split(line.lstrip("#% ")) for line in lines[:first]]
    width = len(rows.get(first, ()))
    # A date and a time with a space between them are one cell, unless each has a heading.
    spare = dialect.separator is None
    wide = [row for row in above[-3:] if width - spare <= len(row) <= width + 1 and len(row) > 1]
    if not wide:
        raise ConfigError(
            f"log {path}: has no line of headings above rows of readings; save it as CSV, with a "
            "name for each column."
        )
    # Units may stand below the names, and a logger's serial number above them.
    names = next(filter(_names_time, wide), wide[0])
    data = [row for n, row in rows.items() if n >= first]
    if spare and len(names) < width:
        between = rf"({_DATE})\s+(?={_CLOCK})"
        data = [dialect.split(re.sub(between, r"\1T", " ".join(row))) for row in data]
    table = pd.DataFrame([row[: len(names)] for row in data], dtype=object)
    table = table.reindex(columns=range(len(names)))
    table.columns = [name.strip(' "') for name in names]
    table = table.loc[:, (table.columns != "") & ~table.columns.duplicated()]
    return table.fillna("").map(lambda cell: cell.strip(' "'))


def _time_columns(
    table: pd.DataFrame, near: pd.Timestamp | None
) -> Iterator[tuple[list[str], pd.Series]]:
    """Each way in which some columns could give the time, from the surest."""

    def matching(pattern: str) -> list[str]:
        return [
            name
            for name in table
            if table[name].head(_SAMPLE_ROWS).str.match(pattern).mean() > 1 / 2
        ]

    in_utc = sorted(matching(rf".*{_CLOCK}"), key=lambda name: not re.search("(?i)utc|gmt", name))
    for name in in_utc:
        if name not in matching(_CLOCK):
            yield [name], _dated(table[name], near)
        for date in matching(rf"{_DATE}$")[:1]:
            yield [date, name], _dated(table[date] + " " + table[name], near)
    parts = {
        part: name
        for part, pattern in _PARTS.items()
        for name in table
        if re.fullmatch(pattern, name)
    }
    if {"year", "month", "day", "hour"} <= parts.keys():
        numbers = pd.DataFrame({part: _typed(table[name]) for part, name in parts.items()})
        yield list(parts.values()), pd.to_datetime(numbers, errors="coerce")
    for name in (name for name in table if _TIME.search(name)):
        values = pd.to_numeric(_typed(table[name]), errors="coerce")
        for low, high, unit, origin in _COUNTS:
            if low < values.median() < high:
                times = pd.Timestamp(origin) + pd.to_timedelta(
                    values.where(values.between(low, high)), unit
                )
                yield [name], times.dt.round("ms").dt.tz_localize(None if unit == "D" else dt.UTC)


def _dated(texts: pd.Series, near: pd.Timestamp | None) -> pd.Series:
    texts = texts.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    zoned = texts.str.contains(rf"{_CLOCK}.*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$").any()

    def parsed(form: str, day_first: bool = False) -> pd.Series:
        with warnings.catch_warnings(action="ignore"):
            return pd.to_datetime(
                texts, format=form, dayfirst=day_first, errors="coerce", utc=zoned
            )

    if (times := parsed("ISO8601")).notna().mean() > 1 / 2:
        return times
    if texts.str.match(r"\d{4}").mean() > 1 / 2:
        return parsed("mixed")
    # Parsers silently turn to the other order where one is impossible, so the numbers decide first.
    first, second = (
        texts.str.extract(rf"^{before}(\d+)")[0].astype(float).max() for before in ("", r"\d+\D")
    )
    if first > 12 or second > 12 or near is None or texts.str.match(r"\d+\.").any():
        return parsed("mixed", not second > 12)
    options = [parsed("mixed", day_first) for day_first in (True, False)]
    return min(
        options, key=lambda one: (one.dt.tz_localize(None) - near.tz_localize(None)).abs().min()
    )


def _bare(cells: pd.Series) -> pd.Series:
    """The cells without the unit that they all share, and with no marks between thousands."""
    if cells.str.extract(_UNIT)[0].nunique() == 1 and not cells.str.contains(r"\d$").any():
        cells = cells.str.replace(_UNIT, "", regex=True)
    cells = cells.str.replace(r"(?<=\d)[ '\xa0](?=\d{3}(?:\D|$))", "", regex=True)
    # 1,010 alone could be a fraction, so some cell must show which mark is the decimal one.
    for group, point in (r",", r"\."), (r"\.", r","):
        if cells.str.fullmatch(rf"[-+]?\d+(?:{group}\d{{3}})+{point}\d+").any():
            return cells.str.replace(group, "", regex=True)
    return cells


def _typed(texts: pd.Series) -> pd.Series:
    """Numbers, if most cells that are filled hold one; else text. A missing reading is NaN."""
    values = pd.to_numeric(texts, errors="coerce").astype(float)
    cells = texts if values.notna().all() else _bare(texts)
    if cells is not texts:
        values = pd.to_numeric(cells, errors="coerce").astype(float)
    odd = values.isna() & (cells != "")
    spelt = cells[odd].map({cell: number(cell) for cell in cells[odd].unique()})
    words = spelt.map(lambda value: not isinstance(value, float)).astype(bool)
    values[spelt.index[~words]] = spelt[~words].astype(float)
    if words.sum() > values.count():
        return texts.where(texts != "")
    return values.where(np.isfinite(values) & ~values.isin(_MISSING))
