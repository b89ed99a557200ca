"""Start times as file names and headers spell them."""

import contextlib
import datetime as dt
import functools
import itertools
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from tankbench.processing.errors import ConfigError

_CODES = {
    "Y": r"(?:19|2\d)\d\d",
    "y": r"\d\d",
    "m": r"\d\d",
    "b": "[A-Za-z]{3}",
    "d": r"\d\d",
    "j": r"\d{3}",
    "H": r"\d\d",
    "M": r"\d\d",
    "S": r"\d\d",
    "f": r"\d{1,6}",
    "z": r"Z|[+-]\d\d:?\d\d",
    "s": r"\d{9,10}",
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# Three or six digits after the seconds are their fraction. Other counts of digits may number a
# channel or a file, unless a point comes before them and a zone after.
_FRACTION = (
    r"(?:(?P<mark>[._]?|(?<=-\d\d)-)(?P<f>\d{6}|\d{3}|(?<=\.)\d{1,9}(?=Z|[+-]\d{4})|(?<=\.)\d{9})"
    r"(?![A-TV-Ya-z]))?"  # _192k is a rate
)
_OFFSET = r"[+-](?:0\d|1[0-4])(?::?(?:00|30|45))?"
_ZONE = rf"(?:(?P<z>Z|{_OFFSET}|[_ -]?(?:UTC|GMT)(?:{_OFFSET}|[+-]\d)?)(?!\d|[A-Za-z]|\.\d+[+-]))?"


@dataclass(frozen=True)
class Stamp:
    """A start time as ``source`` gives it, good to ``resolution_s``; naive if it has no zone."""

    moment: dt.datetime
    source: str
    resolution_s: float
    # True where an audio editor may have put the time of saving, or nothing, in its place.
    editable: bool = False
    # For a time in a file's name, the name with * in its place, which names the recorder.
    rest_of_name: str = ""


def iso_stamp(text: str, source: str) -> Stamp:
    """An ISO 8601 time, or ``ValueError``."""
    # Some recorders write an offset's hours with one digit.
    text = re.sub(r"(?<=\d) ?([+-])(\d(:\d\d)?)$", r"\g<1>0\2", text.strip())
    if len(text) <= len("2030-01-31"):
        raise ValueError("no time of day")
    fraction = re.search(r"[.,](\d+)", text)
    resolution_s = 10.0 ** -len(fraction[1]) if fraction else 1.0
    return Stamp(dt.datetime.fromisoformat(text), source, resolution_s)


@functools.cache
def zone(name: str) -> dt.tzinfo:
    """A time zone from its IANA name or its offset."""
    offset = re.fullmatch(r"(?:UTC|Z)|(?:UTC)?([+-])([01]?\d)(?::?([0-5]\d))?", name.upper())
    if offset:
        span = dt.timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
        return dt.timezone(-span if offset[1] == "-" else span)
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo(name)
    except KeyError, ValueError, OSError:
        raise ConfigError(
            f"time_zone is {name!r}; give a name such as Europe/Oslo, or an offset like UTC+02:00."
        ) from None


def _expression(pattern: str) -> str:
    return "".join(
        f"(?P<{piece[1]}>{_CODES[piece[1]]})" if i % 2 else re.escape(piece)
        for i, piece in enumerate(re.split("(%.)", pattern))
    )


@functools.cache
def compile_pattern(pattern: str) -> re.Pattern[str]:
    """A user's strptime ``pattern`` as an expression that finds it anywhere in a name."""
    codes = re.findall("%(.?)", pattern)
    given = set(codes)
    day = "j" in given or ("d" in given and given & {"m", "b"})
    whole = "s" in given or (day and given & {"Y", "y"} and given >= {"H", "M"})
    if not whole or len(given) < len(codes) or not given <= set(_CODES):
        raise ConfigError(
            f"time_pattern is {pattern!r}; give the year, day, hour and minute once each, as in "
            f"'%Y%m%d_%H%M%S'. The codes are {' '.join('%' + code for code in _CODES)}."
        )
    before = r"(?<!\d)" if pattern.startswith("%") else ""
    after = r"(?!\d)" if pattern[-2] == "%" else ""
    return re.compile(before + _expression(pattern) + after)


@functools.cache
def _recorder_patterns() -> list[re.Pattern[str]]:
    date = "(?P<a>[-_.]?)".join(map(_expression, ("%Y", "%m"))) + "(?P=a)" + _expression("%d")
    clock = "[-_.:h]".join(map(_expression, ("%H", "%M"))) + "[-_.:m]" + _expression("%S") + "s?"
    patterns = [
        rf"(?<!\d){date}[-_.T$ ]{{1,2}}{clock}",  # RTSys, ISO 8601
        rf"(?<!\d){date}[-_.T$ ]{{1,2}}{_expression('%H%M%S')}",  # icListen, AMAR, Song Meter
        r"(?<=\d\.)" + _expression("%y%m%d%H%M%S"),  # SoundTrap, after its serial number
        r"(?<!\d)" + _expression("%y%m%d") + "[-_T]" + _expression("%H%M%S"),  # AURAL, HARP
        r"(?<!\d)(?=19[89]|20)" + _expression("%Y%m%d%H%M%S"),
    ]
    return [re.compile(rf"{pattern}{_FRACTION}(?!\d){_ZONE}") for pattern in patterns]


def _moment(parts: dict[str, str]) -> dt.datetime:
    number = {code: int(text) for code, text in parts.items() if text.isdigit()}
    fraction = dt.timedelta(microseconds=int(parts.get("f", "")[:6].ljust(6, "0")))
    if "s" in number:
        return dt.datetime.fromtimestamp(number["s"], dt.UTC) + fraction
    year = number.get("Y") or number["y"] + (2000 if number["y"] < 69 else 1900)
    month = _MONTHS.index(parts["b"].lower()) + 1 if "b" in parts else number.get("m", 1)
    moment = dt.datetime(year, month, number.get("d", 1))
    if "j" in number:
        moment = moment.replace(month=1, day=1) + dt.timedelta(days=number["j"] - 1)
        if moment.year != year:
            raise ValueError("no such day of the year")
    clock = number["H"], number["M"], number.get("S", 0)
    if clock == (24, 0, 0):
        moment += dt.timedelta(days=1)
    else:
        moment = dt.datetime.combine(moment, dt.time(*clock))
    tzinfo = zone(parts["z"].replace("GMT", "UTC")) if "z" in parts else None
    return (moment + fraction).replace(tzinfo=tzinfo)


def _parts(match: re.Match[str]) -> dict[str, str]:
    parts = {code: text for code, text in match.groupdict().items() if text}
    if "z" in parts:
        parts["z"] = re.sub("^[_ -](?=[UG])", "", parts["z"])
    return parts


def _matches(name: str, pattern: str | None) -> list[re.Match[str]]:
    """The times in ``name``, by the first pattern that fits. A serial number may overlap one."""
    found: list[re.Match[str]] = []
    for expression in [compile_pattern(pattern)] if pattern else _recorder_patterns():
        position = 0
        while match := expression.search(name, position):
            position = match.start() + 1
            with contextlib.suppress(ValueError):
                _moment(_parts(match))
                found.append(match)
        if found:
            break
    return found


def _doubtful(match: re.Match[str]) -> tuple[int, str]:
    """Where a suffix begins that may be a fraction or an offset, or a mere number; and its text."""
    parts = _parts(match)
    if parts.get("mark") == "_" or ("mark" in parts and "z" not in parts):
        return match.start("mark"), parts["mark"] + parts["f"]
    if re.fullmatch(r"-\d\d", parts.get("z", "")):
        return match.start("z"), parts["z"]
    return match.end(), ""


def _only_number(suffixes: list[str]) -> bool:
    """Whether these suffixes of one recorder's names, in order, number its files or channels."""
    series = [int(suffix[1:]) for suffix in suffixes]
    # Files are numbered up one by one, and channels again at every time.
    ones = sum(second - first == 1 for first, second in itertools.pairwise(series))
    counts = 3 * ones >= len(series) or set(series) == {1}
    if re.fullmatch(r"_\d{6}", suffixes[0]):  # or they are the time at the end, or a serial number
        clocks = all(re.fullmatch(r"_([01]\d|2[0-3])([0-5]\d){2}", suffix) for suffix in suffixes)
        return counts or clocks or len(set(series)) == 1
    # Milliseconds may creep up by one from file to file, but from any start.
    return counts and (len(suffixes[0]) == len("-01") or min(series) <= 1)


def _series(match: re.Match[str]) -> str:
    """What the names of one recorder share: all before the time, and the form of the suffix."""
    return match.string[: match.start()] + re.sub(r"\d", "0", _doubtful(match)[1])


@functools.lru_cache(maxsize=16)
def _numbered(folder: Path, modified_ns: int) -> dict[str, bool]:
    """For each series of names in a folder, whether its suffixes only number them."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name in sorted(path.name for path in folder.iterdir()):
        for match in _matches(name, None)[:1]:
            if suffix := _doubtful(match)[1]:
                found[_series(match)][match[0]] = suffix  # once, though it may have a log beside it
    return {series: _only_number([*suffixes.values()]) for series, suffixes in found.items()}


def _is_number(path: Path, match: re.Match[str]) -> bool:
    try:
        folder = path.absolute().parent
        return _numbered(folder, folder.stat().st_mtime_ns)[_series(match)]
    except OSError, KeyError:
        return _only_number([_doubtful(match)[1]])


def time_from_name(
    path: Path, pattern: str | None, time_zone: str
) -> tuple[Stamp | None, str | None]:
    """The start time that a file's name holds, if it can be used, and any note on it."""
    name = path.name
    if not (found := _matches(name, pattern)):
        return None, f"The name does not hold a time like {pattern}." if pattern else None
    match, end, note = found[0], found[0].end(), None
    start, suffix = _doubtful(match)
    hours = len(suffix) == len("-01")
    if hours and time_zone != "UTC":  # a zone that the user gives settles it
        end = start
    elif suffix and _is_number(path, match):
        end = start
        if suffix == "-01":
            note = "The -01 in the name is taken for a number; if it is UTC-1, give --time-zone."
    elif hours:
        note = (
            f"The {suffix} after the time in the name is taken for an offset from UTC; if it "
            "numbers the file, give --time-zone."
        )
    if len(found) > 1 and found[1].start() < end:
        return None, "The name can be read as two different start times; give --time-pattern."
    parts = {code: text for code, text in _parts(match).items() if match.start(code) < end}
    whole_s = 1.0 if parts.keys() & {"S", "s"} else 60.0
    resolution_s = whole_s / 10 ** len(parts.get("f", ""))
    rest = f"{name[: match.start()]}*{name[end:]}"
    return Stamp(_moment(parts), "the file name", resolution_s, rest_of_name=rest), note
