"""The sample rate: from what a file states, from the user, and where the two disagree."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tankbench.processing.errors import InputError

# Times with no unit that would mean a slower rate in seconds are in some other unit, or a log's.
SLOWEST_GUESS_HZ = 1000.0
# A rate that is wrong by less than this shifts no carrier of a real frame noticeably.
HARMLESS_ERROR = 1e-5
# Numbers that passed through single precision are good to this.
_SINGLE = 2.0**-23
_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9, 86_400.0)  # MATLAB and spreadsheets count in days


@dataclass(frozen=True)
class Rate:
    """``hz`` as ``source`` gives it, good to the fraction ``rounding``.

    ``rough`` says that the rounding matters, and ``unit_known`` that times were not merely
    assumed to be seconds.
    """

    hz: float
    source: str
    rounding: float = 0.0
    rough: bool = False
    unit_known: bool = True

    def in_unit_of(self, other_hz: float) -> Rate:
        """This rate; if its times have no unit, in the unit that comes nearest ``other_hz``."""
        options = [self.hz / unit_s for unit_s in ([1.0] if self.unit_known else _UNITS_S)]
        nearest = min(options, key=lambda hz: abs(math.log(hz / other_hz)))
        return dataclasses.replace(self, hz=nearest)

    def agrees_with(self, other: Rate) -> bool:
        return abs(self.hz / other.hz - 1) <= self.rounding + other.rounding + _SINGLE


def roundest(hz: float, error: float) -> float:
    """The rate within the fraction ``error`` of ``hz`` that, or whose interval, is shortest."""
    for decimals in range(12):
        interval = float(f"{1 / hz:.{decimals}e}")
        for rate in (float(f"{hz:.{decimals}e}"), float(f"{1 / interval:.14e}")):
            if abs(rate / hz - 1) <= error:
                return rate
    return hz


def from_number(hz: float, source: str) -> Rate:
    """A rate as it is written, which may have been rounded to whole hertz."""
    return Rate(hz, source, 0.5 / hz if hz % 1 == 0 else 0.0)


def from_interval(interval_s: float, source: str) -> Rate:
    """The rate that a sample interval means: 2.083333e-5 s is 48 kHz."""
    hz = 1 / interval_s
    if abs(float(f"{hz:.6e}") / hz - 1) < 1e-14:  # as 5e-5 s, which lost no digits
        return Rate(float(f"{hz:.6e}"), source)
    single = float(np.float32(min(interval_s, 1))) == interval_s
    mantissa = np.format_float_scientific(interval_s).partition("e")[0]
    rounding = max(0.5 * 10.0 ** (2 - len(mantissa)) / float(mantissa), _SINGLE * single, 1e-15)
    rough = rounding > HARMLESS_ERROR
    # With three digits or fewer, several usual rates would fit.
    return Rate(roundest(hz, rounding) if len(mantissa) > 4 else hz, source, rounding, rough)


def settle_rate(
    path: Path, stated: Iterable[Rate], given_hz: float | None
) -> tuple[Rate, tuple[str, ...]]:
    """The rate to use and notes on it. ``stated`` is what the file says, the surest first."""
    rates = sorted(stated, key=lambda rate: not rate.unit_known)
    if given_hz is not None:
        rates.insert(0, Rate(given_hz, "--sample-rate"))
    if not rates:
        raise InputError(f"{path}: holds no sample rate; give it in Hz with --sample-rate.")
    best, notes = rates[0], []
    if not best.unit_known and best.hz < SLOWEST_GUESS_HZ:
        raise InputError(
            f"{path}: {best.source} rises by {1 / best.hz:.6g} a sample, in no stated unit; give "
            "the rate in Hz with --sample-rate."
        )
    for other in (rate.in_unit_of(best.hz) for rate in rates[1:]):
        if not other.agrees_with(best):
            notes.append(
                f"The sample rate of {best.hz:.10g} Hz from {best.source} is used, but "
                f"{other.source} gives {other.hz:.10g} Hz. If that is right, every frame shows a "
                f"false Doppler scale of {best.hz / other.hz - 1:+.2g}."
            )
        elif best.rough and other.rounding < best.rounding:
            best = other
    if best.rough:
        notes.append(
            f"The sample rate is taken as {best.hz:.10g} Hz, but {best.source} is good only to "
            f"{best.rounding:.1g} of it, and any error reads as Doppler; give --sample-rate."
        )
    return best, tuple(notes)
