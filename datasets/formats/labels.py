"""What the name of a column or a variable says of its contents."""

import re
from collections.abc import Container, Sequence
from typing import NamedTuple

RECEIVED = r"rx|rcv|recv|rec|receiv[a-z]*|receptions?|record(ed|ings?)|hydrophones?|pings?"
_SENT = r"tx|sent|xmit|transmit[a-z]*"
# A channel may be a reference hydrophone or a scope's probe; a variable seldom is.
_SENT_VARIABLE = rf"{_SENT}|preamble|replica|template|ref|reference|chirp|probe|bits"
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "milli": 1e-3, "n": 1e-9}
# A µ in a legacy code page is decoded as U+FFFD.
_PREFIXES |= dict.fromkeys(["u", "µ", "μ", "\ufffd", "micro"], 1e-6)
_VOLTS = re.compile(r"(?i)(?:^|[\s_(\[/])(milli|micro|[kmnuµμ\ufffd])?v(?:olts?)?[)\]\s]*$")
_IN_PHASE = re.compile(r"(?i)(?<![a-z])(i|re|real|in.?phase)(?![a-z])")
_QUADRATURE = re.compile(r"(?i)(?<![a-z])(q|im|imag|imaginary|quadrature)(?![a-z])")


def has_word(name: str, words: str) -> bool:
    """Whether a name such as rxSignal or rx_2 holds one of ``words``, an expression."""
    parts = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return any(re.fullmatch(rf"({words})(sig|signal|data)?", part.lower()) for part in parts)


def seems_sent(name: str, words: str = _SENT_VARIABLE) -> bool:
    """Whether a variable is named like something transmitted, and not like a reception."""
    return has_word(name, words) and not has_word(name, RECEIVED)


def volts_in(heading: str) -> float | None:
    """The volts in a unit that a heading such as "Channel B (mV)" ends in; None with no such."""
    found = _VOLTS.search(heading)
    return _PREFIXES[(found[1] or "").lower()[:5]] if found else None


def are_iq(names: Sequence[str]) -> bool:
    """Whether channels' names alternate between I and Q."""
    pairs = zip(names[::2], names[1::2], strict=False)
    alternate = all(_IN_PHASE.search(i) and _QUADRATURE.search(q) for i, q in pairs)
    return bool(names) and len(names) % 2 == 0 and alternate


class ChannelColumns(NamedTuple):
    """The columns that are ``used``, and sentences about those that are not."""

    used: list[int]
    are_iq: bool
    left_out: tuple[str, ...]
    notes: tuple[str, ...]


def sort_channels(
    names: Sequence[str], kinds: dict[int, str], evident: Container[int]
) -> ChannelColumns:
    """Leave out the columns that hold other ``kinds`` of thing, or are named so, but never all.

    Nobody would count the ``evident`` ones as hydrophones, so their going needs no note.
    """
    rest = [column for column in range(len(names)) if column not in kinds]
    named = {c: "the sent waveform" for c in rest if seems_sent(names[c], _SENT)}
    # Tektronix's 2000 series saves a channel's envelope beside it.
    named |= {c: "a peak detector's output" for c in rest if "Peak Detect" in names[c]}
    named = named if len(named) < len(rest) else {}
    used = [column for column in rest if column not in named]
    left_out = tuple(
        f"column {c + 1}{f' ({names[c][:40]})' if names[c] else ''} holds {kind}"
        for c, kind in sorted((kinds | named).items())
    )
    notes = tuple(f"{names[c][:40]} is taken for {named[c]}, and left out." for c in named)
    if skipped := sorted(c for c in kinds if c < max(used, default=0) and c not in evident):
        moved = next(column for column in used if column > skipped[-1])
        notes += (
            f"Column {skipped[-1] + 1} holds {kinds[skipped[-1]]}, and is left out: hydrophone "
            f"{used.index(moved) + 1} is column {moved + 1}.",
        )
    return ChannelColumns(used, are_iq([names[c] for c in used]), left_out, notes)
