"""Lasting misbehaviour that some real firmware shows, and that a driver must live with."""

from collections.abc import Iterable
from enum import StrEnum

from .. import checks
from ..errors import RefusedError


class Quirk(StrEnum):
    """Each one applies to every instrument of the bench that can show it."""

    STALE_REPLY = "stale_reply"
    STALE_BLOCK = "stale_block"
    IGNORES_CLEAR = "ignores_clear"
    DROPS_COMMANDS = "drops_commands"
    EMPTY_BLOCK = "empty_block"
    NO_LINE_FEED = "no_line_feed"
    LATE_READ_BACK = "late_read_back"
    BURST_FIRST = "burst_first"


def checked_quirks(names: Iterable[str]) -> frozenset[Quirk]:
    """The quirks of these names."""
    checks.kind("quirks", names, Iterable, "a list of names")
    listed = [names] if isinstance(names, str) else list(names)
    for name in listed:
        if name not in list(Quirk):
            raise RefusedError(f"there is no quirk {name!r}; use {', '.join(Quirk)}.")
    return frozenset(map(Quirk, listed))


def stale_output(quirks: frozenset[Quirk]) -> bytes:
    """What an earlier client left unread, and a new connection gets first."""
    block = b"#9000051200" + bytes(range(256)) * 200 + b"\n" * (Quirk.NO_LINE_FEED not in quirks)
    return b"1\n" * (Quirk.STALE_REPLY in quirks) + block * (Quirk.STALE_BLOCK in quirks)
