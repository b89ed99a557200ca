"""The stepped settings of oscilloscopes."""

import math
from collections.abc import Sequence

from ..records import Plan
from ..settings import Acquisition


def decade_steps(low: float, high: float, steps: Sequence[float] = (1, 2, 5)) -> list[float]:
    """Every step x 10^n from ``low`` to ``high``, ascending."""
    decades = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    values = (float(f"{step}e{decade}") for decade in decades for step in steps)
    return [value for value in values if low <= value <= high]


def at_least(wanted: float, values: Sequence[float]) -> float | None:
    """The first of the ascending ``values`` that reaches ``wanted``."""
    return next((value for value in values if value >= wanted * (1 - 1e-9)), None)


def fitted_ranges(
    acquisition: Acquisition, divisions: int, widest_v_per_div: float
) -> tuple[float, ...]:
    """Each channel's range on the 1-2-5 scale, with ``divisions`` above the centre line."""
    ranges = [divisions * scale for scale in decade_steps(0.001, widest_v_per_div)]
    return tuple(at_least(wanted, ranges) or ranges[-1] for wanted in acquisition.ranges_v)


def channel_scales(acquisition: Acquisition, plan: Plan, divisions: int) -> dict[int, float]:
    """Volts a division for each channel in use; a trigger's channel shows its level."""
    scales = {c: r / divisions for c, r in zip(acquisition.channels, plan.ranges_v, strict=True)}
    if isinstance(plan.trigger, int):
        wanted = abs(acquisition.trigger_level_v) / divisions
        scales.setdefault(plan.trigger, at_least(wanted, decade_steps(1, 10)) or 10)
    return scales


def input_commands(
    acquisition: Acquisition, scales: dict[int, float], inputs: int, bandwidth_limit: str
) -> list[str]:
    """Set up the channels in ``scales`` and switch the rest off, as Keysight and Rigol say it."""
    commands = [f":CHAN{n}:DISP {int(n in scales)}" for n in range(1, inputs + 1)]
    for n, scale in scales.items():
        coupling = acquisition.coupling.upper() if n in acquisition.channels else "DC"
        settings = ["PROB 1", f"COUP {coupling}", f"BWL {bandwidth_limit}", f"SCAL {scale:g}"]
        commands += [f":CHAN{n}:{setting}" for setting in [*settings, "OFFS 0"]]
    return commands
