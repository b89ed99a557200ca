"""The models that the emulated bench offers."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from ..errors import RefusedError
from .device import Device, Shared
from .digitizers.infiniivision import InfiniiVision
from .digitizers.rigol import Dho800, Ds1000z
from .digitizers.scope import Scope
from .digitizers.tektronix import TektronixMso
from .generators import keysight_33500 as keysight
from .generators import siglent_sdg as siglent
from .wiring import Wiring

T = TypeVar("T")

GENERATOR_MODELS: dict[str, Callable[[Shared, Wiring], Device]] = {
    "33522B": partial(keysight.Keysight33500, keysight.Model("33522B", 1_000_000, 8, 250e6)),
    "33622A": partial(keysight.Keysight33500, keysight.Model("33622A", 4_000_000, 32, 1e9)),
    "SDG2042X": partial(siglent.SiglentSdg, siglent.Model("SDG2042X", 8_000_000, 75e6)),
    "SDG6022X": partial(
        siglent.SiglentSdg, siglent.Model("SDG6022X", 20_000_000, 300e6, interpolates=True)
    ),
}
GENERATORS = tuple(GENERATOR_MODELS)

# Two that cannot play a frame, to see a refusal.
GENERATOR_MODELS |= {
    "33510B": partial(
        keysight.Keysight33500, keysight.Model("33510B", 1_000_000, 8, 160e6, has_arbs=False)
    ),
    "SDG2042X-NOBURST": partial(
        siglent.SiglentSdg, siglent.Model("SDG2042X", 8_000_000, 75e6, bursts_in_truearb=False)
    ),
}

DIGITIZER_MODELS: dict[str, Callable[[Shared], Scope]] = {
    "DSOX3024T": partial(InfiniiVision, "DSO-X 3024T", memory_points=4_000_000),
    "DSOX2024A": partial(InfiniiVision, "DSO-X 2024A", memory_points=1_000_000),
    "DSOX1204G": partial(InfiniiVision, "DSOX1204G", memory_points=2_000_000),
    "DS1054Z": partial(Ds1000z, "DS1054Z"),
    "DHO814": partial(Dho800, "DHO814"),
    "MSO44": partial(TektronixMso, "MSO44", has_ext=True, memory_points=31_250_000),
    "MSO54": partial(TektronixMso, "MSO54", has_ext=False, memory_points=62_500_000),
    "MSO64": partial(TektronixMso, "MSO64", has_ext=True, memory_points=62_500_000),
}
DIGITIZERS = tuple(DIGITIZER_MODELS)


def look_up(role: str, name: str, models: Mapping[str, T]) -> T:
    """The model called ``name``, in any case."""
    key = str(name).strip().upper()
    if key not in models:
        raise RefusedError(f"there is no emulated {role} {name!r}; use {', '.join(models)}.")
    return models[key]
