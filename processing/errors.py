"""Errors whose message is meant for the user: it names the file, the field and the remedy."""

import difflib
from collections.abc import Iterable

from tankbench import TankbenchError


class ConfigError(TankbenchError, ValueError):
    """A setting, frame description or campaign is wrong (exit status 2)."""


class InputError(TankbenchError):
    """A recording is unreadable or unusable; other inputs go on (exit status 1)."""


class NewerFormatError(InputError):
    """A file is intact, but was written by a later tankbench in a format that this one lacks."""


def suggest(word: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid word, or all of them if none is near."""
    choices = sorted(valid)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Use one of: {', '.join(choices)}."
