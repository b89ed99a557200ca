"""Limits and ticks for an axis. All ticks of one axis are written in the same form."""

import dataclasses
import datetime as dt
import math
from collections.abc import Sequence

import numpy as np

from .chart import Axis, Chart, Floats

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_DAY_S = 86_400
_CLOCK_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600]
_CLOCK_STEPS_S += [43_200, *(days * _DAY_S for days in (1, 2, 3, 7, 14, 28, 91, 182, 365, 3650))]


def _multiples(low: float, high: float, step: float) -> list[float]:
    first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    return [index * step for index in range(first, last + 1)]


def _power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def labelled(values: Sequence[float]) -> list[tuple[float, str]]:
    """Ticks at ``values``: all with the same decimals, or all in powers of ten if they are tiny."""
    sizes = [abs(value) for value in values if value]
    if sizes and (min(sizes) < 1e-3 or min(sizes) >= 1e6):
        parts = [f"{value:.9e}".split("e") for value in values]
        texts = [
            f"{float(digits):.10g}×{_power_of_ten(int(exponent))}" if float(digits) else "0"
            for digits, exponent in parts
        ]
        if all(text == "0" or text.startswith("1×") for text in texts):
            texts = [text.removeprefix("1×") for text in texts]
    else:
        decimals = max((len(f"{v:.9f}".rstrip("0").partition(".")[2]) for v in values), default=0)
        texts = [f"{value:z.{decimals}f}" for value in values]
    return [(value, text.replace("-", "−")) for value, text in zip(values, texts, strict=True)]


def round_ticks(low: float, high: float, most: int, whole: bool = False) -> list[tuple[float, str]]:
    """Up to about ``most`` multiples of 1, 2 or 5 times a power of ten."""
    rough = max((high - low) / most, whole)
    unit = 10 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
    return labelled(_multiples(low, high, step))


def _log_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    first, last = math.log10(low), math.log10(high)
    powers = _multiples(first, last, math.ceil((last - first) / most))
    return [(10.0**power, _power_of_ten(round(power))) for power in powers]


def clock_axis(low_s: float, high_s: float) -> Axis:
    """An axis of POSIX times, labelled in UTC."""
    step = next((s for s in _CLOCK_STEPS_S if s >= (high_s - low_s) / 5), 100 * 365 * _DAY_S)
    form = "%H:%M:%S" if step < 60 else "%H:%M" if high_s - low_s < _DAY_S else "%d %b %H:%M"
    form = form if step < _DAY_S else "%d %b" if step < 91 * _DAY_S else "%b %Y"

    def clock(time_s: float, form: str) -> str:
        return (dt.datetime(1970, 1, 1) + dt.timedelta(seconds=time_s)).strftime(form)

    ticks = [(tick, clock(tick, form)) for tick in _multiples(low_s, high_s, step) or [low_s]]
    return Axis(f"Time (UTC), from {clock(low_s, '%Y-%m-%d %H:%M')}", ticks=ticks)


def _fitted(axis: Axis, data: list[Floats], most: int, decades: bool) -> Axis:
    limits = axis.limits
    if limits is None:
        values = np.concatenate([np.empty(0), *data])
        values = values[np.isfinite(values) & ((values > 0) | (not axis.log))]
        values = np.log10(values) if axis.log else values
        low, high = (float(values.min()), float(values.max())) if values.size else (-1.0, 0.0)
        span = max(high - low, axis.least_span, 1e-7 * abs(high) * (axis.ticks is None)) or 1.0
        low, high = (low + high) / 2 - 0.56 * span, (low + high) / 2 + 0.56 * span
        if decades:
            low, high = math.floor(low), min(math.ceil(high), 0.05)
        limits = (10.0**low, 10.0**high) if axis.log else (low, high)
    ticks = axis.ticks or (_log_ticks if axis.log else round_ticks)(*limits, most)
    return dataclasses.replace(axis, limits=limits, ticks=ticks)


def fit(chart: Chart) -> tuple[Axis, Axis]:
    """The chart's axes, with their limits and ticks settled."""
    xs = [one.x for one in chart.series] + [np.array(chart.missed, float)]
    ys = [one.y for one in chart.series] + [np.array([level for level, _ in chart.rules], float)]
    # An interval's lower end may lie any number of decades down; it runs off a log axis instead.
    ys += [end for one in chart.series for end in (one.interval or ())[chart.y.log :]]
    x = _fitted(chart.x, xs, 4 if chart.small else 6, decades=False)
    return x, _fitted(chart.y, ys, 5 if chart.small or chart.low else 8, decades=chart.y.log)
