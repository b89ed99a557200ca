"""Start times from file names."""

import datetime as dt
import functools
import re
from dataclasses import dataclass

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
# Digits after a point are a fraction only before a Z: otherwise they may be a channel's number.
_UTC_MARK = r"(?:(?:\.(?P<f>\d{1,6}))?(?P<z>Z)(?![A-Za-z]))?"


@dataclass(frozen=True)
class NameTime:
    """``utc``, good to ``resolution_s``; ``rest`` is the name without it, naming the recorder."""

    utc: dt.datetime
    resolution_s: float
    rest: str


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
    except (KeyError, ValueError, OSError):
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
    patterns = [
        (r"(?<!\d)", "%Y-%m-%d_%H-%M-%S"),  # RTSys
        (r"(?<!\d)", "%Y%m%d_%H%M%S"),  # icListen, EARS
        (r"(?<!\d)", "%Y%m%dT%H%M%S"),  # AMAR
        (r"(?<=\d\.)", "%y%m%d%H%M%S"),  # SoundTrap, after its serial number
        (r"(?<!\d)", "%y%m%d_%H%M%S"),  # AURAL
    ]
    return [re.compile(rf"{lead}{_expression(body)}(?!\d){_UTC_MARK}") for lead, body in patterns]


def _moment(parts: dict[str, str], time_zone: str) -> dt.datetime:
    number = {code: int(text) for code, text in parts.items() if text.isdigit()}
    fraction = dt.timedelta(microseconds=int(parts.get("f", "").ljust(6, "0")))
    if "s" in number:
        return dt.datetime.fromtimestamp(number["s"], dt.UTC) + fraction
    year = number.get("Y") or number["y"] + (2000 if number["y"] < 69 else 1900)
    month = _MONTHS.index(parts["b"].lower()) + 1 if "b" in parts else number.get("m", 1)
    clock = number["H"], number["M"], number.get("S", 0)
    moment = dt.datetime(year, month, number.get("d", 1), *clock) + fraction
    if "j" in number:
        moment = moment.replace(month=1, day=1) + dt.timedelta(days=number["j"] - 1)
        if moment.year != year:
            raise ValueError("no such day of the year")
    return moment.replace(tzinfo=zone(parts.get("z", time_zone)))


def time_from_name(name: str, pattern: str | None, time_zone: str) -> NameTime | str | None:
    """The start time that ``name`` holds; or a sentence on why it is not used; or None."""
    for expression in [compile_pattern(pattern)] if pattern else _recorder_patterns():
        found = []
        position = 0
        # Matches may overlap: a six-digit serial number can pass for the start of one.
        while match := expression.search(name, position):
            position = match.start() + 1
            parts = {code: text for code, text in match.groupdict().items() if text}
            try:
                found.append((_moment(parts, time_zone), match, parts))
            except ValueError:
                continue
        if not found:
            continue
        moment, match, parts = found[0]
        if len(found) > 1 and found[1][1].start() < match.end():
            return "The name can be read as two different start times; give --time-pattern."
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            return (
                f"The time in the name falls in a clock change of {time_zone}, so it is not used; "
                "give --time-zone as a fixed offset."
            )
        whole_s = 1.0 if parts.keys() & {"S", "s"} else 60.0
        rest = f"{name[: match.start()]}*{name[match.end() :]}"
        return NameTime(moment.astimezone(dt.UTC), whole_s / 10 ** len(parts.get("f", "")), rest)
    return f"The name does not hold a time like {pattern}." if pattern else None
