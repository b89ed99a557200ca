"""What the name of a column or a variable says of its contents."""

import re
from collections.abc import Sequence

RECEIVED = r"rx|rcv|recv|rec|receiv[a-z]*|receptions?|record(ed|ings?)|hydrophones?|pings?"
_SENT = r"tx|sent|xmit|transmit[a-z]*"
# A channel may be a reference hydrophone or a scope's probe; a variable seldom is.
_SENT_VARIABLE = rf"{_SENT}|preamble|replica|template|ref|reference|chirp|probe|bits"
_IN_PHASE = re.compile(r"(?i)(?<![a-z])(i|re|real|in.?phase)(?![a-z])")
_QUADRATURE = re.compile(r"(?i)(?<![a-z])(q|im|imag|imaginary|quadrature)(?![a-z])")


def has_word(name: str, words: str) -> bool:
    """Whether a name such as rxSignal or rx_2 holds one of ``words``, an expression."""
    parts = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return any(re.fullmatch(rf"({words})(sig|signal|data)?", part.lower()) for part in parts)


def seems_sent(name: str, words: str = _SENT_VARIABLE) -> bool:
    """Whether a variable is named like something transmitted, and not like a reception."""
    return has_word(name, words) and not has_word(name, RECEIVED)


def not_hydrophones(names: dict[int, str]) -> dict[int, str]:
    """What some channels hold instead of sound, by their names; never all of them."""
    kinds = {c: "the sent waveform" for c, name in names.items() if seems_sent(name, _SENT)}
    # Tektronix's 2000 series saves a channel's envelope beside it.
    kinds |= {c: "a peak detector's output" for c, name in names.items() if "Peak Detect" in name}
    return kinds if len(kinds) < len(names) else {}


def are_iq(names: Sequence[str]) -> bool:
    """Whether channels' names alternate between I and Q."""
    pairs = zip(names[::2], names[1::2], strict=False)
    alternate = all(_IN_PHASE.search(i) and _QUADRATURE.search(q) for i, q in pairs)
    return bool(names) and len(names) % 2 == 0 and alternate
