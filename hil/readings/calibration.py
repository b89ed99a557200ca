"""The ``[calibration]`` table, and sound levels from it.

With M the hydrophone's sensitivity, G the gain after it, T the projector's transmitting voltage
response, all in dB, and P the power in V² of each narrow band:

    received level = 10·log10 Σ P_received · 10^(-(M + G)/10)    dB re 1 µPa
    source level   = 10·log10 Σ P_projector · 10^(T/10)          dB re 1 µPa at 1 m
    path loss      = source level - received level
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tankbench.processing import checks
from tankbench.processing.errors import ConfigError

# The lowest and highest value of each response. A sensitivity typed without its sign is refused.
_BOUNDS_DB = {"sensitivity_db": (-300, -60), "gain_db": (-200, 200), "projector_db": (0, 300)}


@dataclass(frozen=True)
class Curve:
    """Decibels against frequency, interpolated linearly."""

    hz: tuple[float, ...]
    db: tuple[float, ...]

    def __post_init__(self) -> None:
        for hz in self.hz:
            checks.number("a value of hz", hz, 0, 1e10)
        if len(self.hz) != len(self.db) or len(self.hz) < 2 or (np.diff(self.hz) <= 0).any():
            raise ConfigError("hz needs two or more rising frequencies, and db a value for each.")


Response = float | Curve


@dataclass(frozen=True)
class Calibration:
    """What turns volts into sound pressure. A list has one entry for each hydrophone.

    Attributes
    ----------
    sensitivity_db, gain_db
        The hydrophone's, in dB re 1 V/µPa, and that from there to the digitizer.
    projector_db
        The transmitting voltage response, in dB re 1 µPa/V at 1 m.
    amplifier_gain
        The true ratio of volts from generator to projector, if ``[bench]`` has only a bound.
    range_m
        From the projector to the hydrophone.
    """

    sensitivity_db: Response | tuple[Response, ...] | None = None
    gain_db: Response | tuple[Response, ...] = 0.0
    projector_db: Response | None = None
    amplifier_gain: float | None = None
    range_m: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        for name, bounds in _BOUNDS_DB.items():
            for response in self._entries(name):
                for db in response.db if isinstance(response, Curve) else [response]:
                    checks.number(name, db, *bounds)
        for name in ("amplifier_gain", "range_m"):
            for value in self._entries(name):
                checks.number(name, value, 0, 1e6, above=True)
        if self.gain_db and self.sensitivity_db is None:
            raise ConfigError("gain_db has no effect without sensitivity_db; add that too.")
        if self.amplifier_gain and self.projector_db is None:
            raise ConfigError("amplifier_gain has no effect without projector_db; add that too.")

    def _entries(self, name: str) -> tuple[Any, ...]:
        value = getattr(self, name)
        return value if isinstance(value, tuple) else () if value is None else (value,)

    def of(self, name: str, hydrophone: int) -> Any:
        """The value of the key ``name`` for one hydrophone, counted from 0."""
        value = getattr(self, name)
        return value[hydrophone] if isinstance(value, tuple) else value

    def check(self, hydrophones: int, low_hz: float, high_hz: float) -> None:
        """Refuse a list of another length than ``hydrophones``, or a curve short of the band."""
        for name in (*_BOUNDS_DB, "range_m"):
            value = getattr(self, name)
            if isinstance(value, tuple) and len(value) != hydrophones:
                raise ConfigError(
                    f"{name} has {len(value)} entries, and the number of hydrophones is "
                    f"{hydrophones}; give one value for all, or one for each."
                )
            for curve in (entry for entry in self._entries(name) if isinstance(entry, Curve)):
                if curve.hz[0] > low_hz or curve.hz[-1] < high_hz:
                    raise ConfigError(
                        f"{name} runs from {curve.hz[0]:g} to {curve.hz[-1]:g} Hz, but the frame "
                        f"from {low_hz:g} to {high_hz:g} Hz; extend it (in Hz, not kHz)."
                    )

    def source_level_db(self, spectra: Mapping[str, Any], amplifier_gain: float) -> float:
        """The source level, or NaN if unknown; ``amplifier_gain`` is that of ``[bench]``."""
        if self.projector_db is None:
            return math.nan
        gain_db = 20 * math.log10(self.amplifier_gain or amplifier_gain)
        return _level_db(spectra["sent"], _at(self.projector_db, spectra["hz"]) + gain_db)

    def received_db(self, spectra: Mapping[str, Any], part: str, hydrophone: int) -> float:
        """The level of the "signal" or "noise" in ``spectra``, or NaN if unknown."""
        if self.sensitivity_db is None or spectra[part][hydrophone] is None:
            return math.nan
        chain = (self.of(name, hydrophone) for name in ("sensitivity_db", "gain_db"))
        return _level_db(spectra[part][hydrophone], -sum(_at(one, spectra["hz"]) for one in chain))


def _at(response: Response, hz: ArrayLike) -> Any:
    if isinstance(response, Curve):
        return np.interp(np.asarray(hz), response.hz, response.db)
    return response


def _level_db(powers: ArrayLike, weights_db: Any) -> float:
    total = float(np.sum(np.asarray(powers) * 10 ** (weights_db / 10)))
    return 10 * math.log10(total) if total > 0 else math.nan
