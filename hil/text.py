"""Counts, amounts and users' text as messages show them."""

import re
from collections.abc import Iterable

# Control characters, the lone surrogates of an undecodable file name, and direction overrides.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff\u2028-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """Text on one line, escaped so that it cannot forge a line, move the cursor or break XML."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def shortened(text: str, length: int) -> str:
    """Text of at most ``length`` characters. Names differ at their ends, so the middle goes."""
    head = (length - 3) // 2
    return text if len(text) <= length else f"{text[:head]}...{text[head + 3 - length :]}"


def counted(count: float, noun: str) -> str:
    """'1 frame', '1,200 frames'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[object], most: int = 4) -> str:
    """'a', 'a and b', 'a, b and 7 more'."""
    words = [str(name) for name in names]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def span(seconds: float) -> str:
    """A length of time, rounded: '7 min'."""
    if seconds < 99.5:
        return f"{seconds:.1f} s" if seconds < 9.95 else f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    if minutes < 100:
        return f"{minutes} min"
    return (
        f"{minutes // 60} h {minutes % 60} min" if minutes < 2880 else f"{minutes / 1440:.1f} days"
    )


def size(count: float) -> str:
    """A number of bytes, rounded: '2.7 MB'."""
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def voltage(value: float) -> str:
    """Volts to three digits: '12.5 mV'."""
    scale, unit = (1, "V") if value >= 1 else (1e3, "mV") if value >= 1e-3 else (1e6, "µV")
    return f"{float(f'{value * scale:.3g}'):g} {unit}"
