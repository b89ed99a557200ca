"""Checks of settings, made once where they enter."""

import math
import reprlib
from numbers import Integral, Real
from typing import Any

from .errors import RefusedError


def number(
    name: str, value: object, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """``value`` as a finite float from ``low`` (excluded if ``above``) to ``high``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        if math.isfinite(real) and low <= real <= high and not (above and real == low):
            return real
    bounds = f"above {low:g}" if above else f"of at least {low:g}"
    if high < math.inf:
        bounds += f" and at most {high:g}"
    raise RefusedError(f"{name} is {value!r}; use a number {bounds}.")


def integer(name: str, value: object, low: int, high: int) -> int:
    """``value`` as an int from ``low`` to ``high``."""
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise RefusedError(f"{name} is {value!r}; use a whole number from {low} to {high}.")


def kind(name: str, value: object, wanted: Any, remedy: str) -> None:
    """Refuse ``value`` unless it is an instance of ``wanted``; ``remedy`` says what to give."""
    if not isinstance(value, wanted):
        raise RefusedError(f"{name} is {reprlib.repr(value)}; give {remedy}.")


def unwrap_numpy(settings: Any) -> None:
    """Turn NumPy's numbers and arrays in a frozen dataclass into Python's own."""
    for name, value in vars(settings).items():
        if hasattr(value, "tolist"):
            object.__setattr__(settings, name, value.tolist())


def load_ohms(value: object) -> float:
    """A load's resistance; infinity stands for a high-impedance input."""
    return (
        math.inf if isinstance(value, Real) and value == math.inf else number("load_ohms", value, 1)
    )
