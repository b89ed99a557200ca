"""Demodulators by name: ours, those registered from Python, and those of entry points."""

import re
from collections.abc import Callable
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import ConfigError, suggest
from .paper_methods import SHAPES, demodulate_paper
from .reception import Reception
from .settings import Settings

Demodulator = Callable[[Reception], NDArray[Any]]

ENTRY_POINT_GROUP = "tankbench.demodulators"
BUILT_IN = (*SHAPES, "auto")
_registered: dict[str, Demodulator] = {}


def register_demodulator(name: str, demodulator: Demodulator) -> None:
    """Make ``demodulator(reception) -> soft symbols [N, K-1]`` available as a method."""
    if name in BUILT_IN or not re.fullmatch(r"[A-Za-z][\w.-]*", name):
        raise ConfigError(
            f"a demodulator cannot be named {name!r}; use letters, digits, '.', '_' and '-', "
            f"and none of: {', '.join(BUILT_IN)}."
        )
    _registered[name] = demodulator


@cache
def _installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}


def user_demodulator(name: str) -> Demodulator:
    """A demodulator that is not built in."""
    if name in _registered:
        return _registered[name]
    if name not in _installed():
        known = [*BUILT_IN, *_registered, *_installed()]
        raise ConfigError(f"there is no method named {name!r}. {suggest(name, known)}")
    point = _installed()[name]
    try:
        demodulator: Demodulator = point.load()
    except Exception as error:
        raise ConfigError(
            f"method {name!r} could not be loaded from {point.value}: {error}. Reinstall or mend "
            "the package that provides it."
        ) from error
    return demodulator


def demodulate(
    reception: Reception, method: str, settings: Settings | None = None
) -> NDArray[np.complex128]:
    """[N, K-1] soft symbols, the estimates of b_1..b_(K-1) in each block."""
    if method in SHAPES:
        return demodulate_paper(reception, method, settings or Settings())
    soft = np.asarray(user_demodulator(method)(reception), np.complex128)
    if soft.shape != reception.frame.sent.shape or not np.isfinite(soft).all():
        raise ConfigError(
            f"method {method!r} returned an array of shape {soft.shape}; it must return finite "
            f"soft symbols of shape {reception.frame.sent.shape}."
        )
    return soft
