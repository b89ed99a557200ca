"""Checks of single settings, with messages that name the field and its range."""

import numbers
from collections.abc import Collection
from typing import Any

from .errors import ConfigError


def _within(value: Any, low: float, high: float) -> bool:
    numeric = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return numeric and bool(low <= value <= high)


def number(name: str, value: Any, low: float, high: float, *, above: bool = False) -> float:
    """``value`` as a float within [low, high], or within (low, high] if ``above``."""
    if _within(value, low, high) and not (above and value == low):
        return float(value)
    start = f"above {low:g} and at most" if above else f"from {low:g} to"
    raise ConfigError(f"{name} is {value!r}; give a number {start} {high:g}.")


def integer(name: str, value: Any, low: int, high: int) -> int:
    """``value`` as an int within [low, high]; 1024.0 counts as 1024."""
    if _within(value, low, high) and value == int(value):
        return int(value)
    raise ConfigError(f"{name} is {value!r}; give a whole number from {low} to {high}.")


def choice(name: str, value: Any, valid: Collection[Any]) -> None:
    """Refuse a ``value`` that is not one of ``valid``."""
    if not any(value == option for option in valid):
        raise ConfigError(f"{name} is {value!r}; use one of: {', '.join(map(repr, valid))}.")
