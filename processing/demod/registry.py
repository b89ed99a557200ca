"""Users' own demodulators: registered from Python, or found through an entry point."""

import re
from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from ..errors import ConfigError, suggest
from ..settings import BUILT_IN_METHODS

if TYPE_CHECKING:
    from ..sync.reception import Reception

Demodulator = Callable[["Reception"], NDArray[Any]]

ENTRY_POINT_GROUP = "tankbench.demodulators"
_registered: dict[str, Demodulator] = {}


def register_demodulator(name: str, demodulator: Demodulator) -> None:
    """Make ``demodulator(reception) -> soft symbols [N, K-1]`` available as a method."""
    if name in BUILT_IN_METHODS or not re.fullmatch(r"[A-Za-z][\w.-]*", name):
        raise ConfigError(
            f"a demodulator cannot be named {name!r}; use letters, digits, '.', '_' and '-', "
            f"and none of: {', '.join(BUILT_IN_METHODS)}."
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
        known = [*BUILT_IN_METHODS, *_registered, *_installed()]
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


def check_methods(methods: Iterable[str]) -> dict[str, Demodulator]:
    """Refuse an unknown name; return the demodulators among ``methods`` that are not built in."""
    return {name: user_demodulator(name) for name in methods if name not in BUILT_IN_METHODS}
