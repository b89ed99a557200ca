"""The models that the emulated bench offers."""

from collections.abc import Callable, Mapping
from functools import partial

from ..errors import RefusedError
from .device import Device, Shared
from .digitizers.infiniivision import EmulatedInfiniiVision
from .digitizers.rigol import EmulatedDho800, EmulatedDs1000z
from .digitizers.scope import Scope
from .digitizers.tektronix import EmulatedTektronixMso
from .generators.fourteen_bit import EmulatedAfg31000, EmulatedDg1000z
from .generators.keysight_33500 import KeysightModel
from .generators.siglent_sdg import SiglentModel
from .wiring import Wiring

GENERATOR_MODELS: dict[str, Callable[[Shared, Wiring], Device]] = {
    "33522B": KeysightModel("33522B", 1_000_000, 8, 250e6),
    "33622A": KeysightModel("33622A", 4_000_000, 32, 1e9),
    "SDG2042X": SiglentModel("SDG2042X", 8_000_000, 75e6),
    "SDG6022X": SiglentModel("SDG6022X", 20_000_000, 300e6, interpolates=True, file_suffix=""),
}
GENERATORS = tuple(GENERATOR_MODELS)
"""The main emulated generators: two outputs, recognised by a driver, able to play a frame."""

# One with a single output, two that need their driver named, two that cannot play a frame, and
# two with 14-bit converters.
GENERATOR_MODELS |= {
    "AFG31022": partial(
        EmulatedAfg31000, "TEKTRONIX,AFG31022,EMULATED,SCPI:99.0 FV:1.5.2", 131_072
    ),
    "DG1062Z": partial(
        EmulatedDg1000z, "Rigol Technologies,DG1062Z,EMULATED,03.01.12  ", 8_000_000
    ),
    "33521B": KeysightModel("33521B", 1_000_000, 8, 250e6, outputs=1),
    "EDU33212A": KeysightModel("EDU33212A", 8_000_000, 8, 250e6),
    "SDG1032X": SiglentModel("SDG1032X", 16_384, 30e6),
    "33510B": KeysightModel("33510B", 1_000_000, 8, 160e6, has_arbs=False),
    "SDG2042X-NOBURST": SiglentModel("SDG2042X", 8_000_000, 75e6, bursts_in_truearb=False),
}

DIGITIZER_MODELS: dict[str, Callable[[Shared], Scope]] = {
    "DSOX3024T": partial(EmulatedInfiniiVision, "DSO-X 3024T", memory_points=4_000_000),
    "DSOX2024A": partial(EmulatedInfiniiVision, "DSO-X 2024A", memory_points=1_000_000),
    "DSOX1204G": partial(EmulatedInfiniiVision, "DSOX1204G", memory_points=2_000_000),
    "DS1054Z": partial(EmulatedDs1000z, "DS1054Z"),
    "DHO814": partial(EmulatedDho800, "DHO814"),
    "MSO44": partial(EmulatedTektronixMso, "MSO44", has_ext=True, memory_points=31_250_000),
    "MSO54": partial(EmulatedTektronixMso, "MSO54", has_ext=False, memory_points=62_500_000),
    "MSO64": partial(EmulatedTektronixMso, "MSO64", has_ext=True, memory_points=62_500_000),
}
DIGITIZERS = tuple(DIGITIZER_MODELS)
"""The emulated oscilloscopes that a driver recognises."""

# Two with two inputs, which need their driver to be named.
DIGITIZER_MODELS |= {
    "MSO22": partial(EmulatedTektronixMso, "MSO22", has_ext=True, memory_points=10_000_000),
    "DSO5012A": partial(EmulatedInfiniiVision, "DSO5012A", memory_points=1_000_000),
}


def look_up[T](role: str, name: str, models: Mapping[str, T]) -> T:
    """The model called ``name``, in any case."""
    key = str(name).strip().upper()
    if key not in models:
        raise RefusedError(f"there is no emulated {role} {name!r}; use {', '.join(models)}.")
    return models[key]
