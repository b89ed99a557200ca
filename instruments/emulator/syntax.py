"""SCPI syntax: where messages end, how headers match, and what a parameter means."""

import math
import re
from collections.abc import Iterator
from functools import cache

ERRORS = {
    -102: "Syntax error",
    -104: "Data type error",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -161: "Invalid block data",
    -211: "Trigger ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -241: "Hardware missing",
    -350: "Queue overflow",
    -410: "Query INTERRUPTED",
    -420: "Query UNTERMINATED",
    785: "Specified arb waveform does not exist",
    786: "Specified arb waveform already exists",
}
_SKIPPED = rb"\"[^\"\n]*\"|'[^'\n]*'|#(?P<digits>[1-9])"
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:VPP|V|HZ|S|DB)?", re.I)


class ScpiError(Exception):
    """A command is rejected with one of ``ERRORS``."""

    def __init__(self, code: int) -> None:
        super().__init__(ERRORS[code])
        self.code = code


def find_outside(data: bytes | bytearray, mark: bytes, start: int = 0) -> int:
    """The first ``mark`` that is in no quoted string or block; -1 if none has arrived."""
    pattern = re.compile(_SKIPPED + b"|" + re.escape(mark))
    while match := pattern.search(data, start):
        if match[0] == mark:
            return match.start()
        start = match.end()
        if match["digits"]:
            length = data[start : start + int(match["digits"])]
            if length.isdigit():
                start += int(match["digits"]) + int(length)
    return -1


def split_outside(data: bytes, mark: bytes) -> Iterator[bytes]:
    """The parts of ``data`` between the marks that ``find_outside`` finds."""
    start = 0
    while (end := find_outside(data, mark, start)) >= 0:
        yield data[start:end]
        start = end + 1
    yield data[start:]


def short_form(word: str) -> str:
    """The capitals of a mnemonic: "SINusoid" gives "SIN"."""
    return re.sub("[a-z]", "", word)


@cache
def header_pattern(header: str) -> re.Pattern[str]:
    """Match a header as manuals write it: "[SOURce#:]VOLTage", with # for a channel number."""
    marks = {"[": "(?:", "]": ")?", "#": r"(\d{0,3})", "*": r"\*"}

    def translate(match: re.Match[str]) -> str:
        return marks.get(match[0]) or f"(?:{match[0]}|{short_form(match[0])})"

    return re.compile(re.sub(r"[][#*]|[A-Za-z_]+", translate, header), re.IGNORECASE)


def parse_choice(text: str, words: tuple[str, ...]) -> str:
    """The short form of the word that ``text`` spells in either form."""
    for word in words:
        if text.upper() in (word.upper(), short_form(word)):
            return short_form(word)
    raise ScpiError(-224 if text else -109)


def parse_switch(text: str) -> bool:
    """ON, OFF, 1 or 0."""
    return parse_choice(text, ("ON", "OFF", "1", "0")) in ("ON", "1")


def parse_number(text: str, low: float = -1e30, high: float = 1e30) -> float:
    """A decimal number, MINimum or MAXimum; the caller deals with its range."""
    if text.upper() in ("MIN", "MINIMUM", "MAX", "MAXIMUM"):
        return low if text.upper().startswith("MIN") else high
    match = _NUMBER.fullmatch(text)
    if match is None or not math.isfinite(float(match[1])):
        raise ScpiError(-104 if text else -109)
    return float(match[1])


def parse_block(data: bytes) -> bytes:
    """The contents of a definite-length block."""
    match = re.match(rb"#([1-9])", data)
    start = 2 + int(match[1]) if match else 0
    if not match or not data[2:start].isdigit():
        raise ScpiError(-161)
    end = start + int(data[2:start])
    if len(data) < end or data[end:].strip():
        raise ScpiError(-161)
    return data[start:end]
