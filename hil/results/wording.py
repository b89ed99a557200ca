"""Numbers and names as a reader sees them, alike in the terminal, the report and JUnit."""

import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..text import printable

NONE = "-"
LOG = "log."
POINT = "point."  # before a swept setting's name, it makes the name of its column
_METHOD_NAMES = {
    "single": "Single FFT",
    "pfft": "P-FFT",
    "ffft": "F-FFT",
    "psfft": "PS-FFT",
    "auto": "Auto",
}


def method_name(method: str) -> str:
    """A method's proper name, as a paper would print it. A user's method keeps its own."""
    return _METHOD_NAMES.get(method) or printable(method)


def _bare_exponent(text: str) -> str:
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", text)


def decibels(value: float) -> str:
    """To a tenth, without the unit."""
    return NONE if math.isnan(value) else f"{value:z.1f}"


def whole(value: float) -> str:
    """To the nearest whole number, with thousands marked."""
    return NONE if math.isnan(value) else f"{value:z,.0f}"


def rate(value: float) -> str:
    """An error rate or a Doppler scale, to two figures."""
    if math.isnan(value):
        return NONE
    return (
        "0" if value == 0 else _bare_exponent(f"{value:#.2g}" if value >= 0.01 else f"{value:.1e}")
    )


def for_column(name: str) -> Callable[[float], str]:
    """How the figures of a column are shown, by the unit that its name ends in."""
    return {"db": decibels, "bps": whole}.get(name.rpartition("_")[2], rate)


def ber(row: Mapping[str, Any]) -> str:
    """A summary row's BER, or its upper bound where there were no errors."""
    return f"< {rate(row['ber_high'])}" if row["ber"] == 0 else rate(row["ber"])


def ber_range(row: Mapping[str, Any]) -> str:
    """A summary row's 95% interval."""
    if row["ber"] == 0:
        return "no errors"
    low = rate(row["ber_low"] if row["ber_low"] * row["bits"] > 0.01 else 0)
    return f"{low} to {rate(row['ber_high'])}" if row["bits"] else NONE


def _is_empty(cell: Any) -> bool:
    import pandas as pd  # workers use this module, and should not wait for pandas

    return bool(pd.api.types.is_scalar(cell) and pd.isna(cell))


def value(setting: Any) -> str:
    """A swept value or a setting, with every digit that tells it from its neighbours."""
    if isinstance(setting, bool | np.bool_):
        return str(setting).lower()
    if _is_empty(setting):
        return NONE
    if isinstance(setting, numbers.Integral) or not isinstance(setting, numbers.Real):
        return printable(setting)
    if 0 < abs(float(setting)) < 1e-3:
        return _bare_exponent(re.sub(r"\.?0*e", "e", f"{setting:.9e}"))
    return _bare_exponent(f"{setting:z.10g}")


def setting_name(column: str) -> str:
    """A point column's name as the campaign file has it."""
    return printable(column.removeprefix(POINT))


def point(row: Mapping[str, Any], columns: Iterable[str]) -> str:
    """'channel.snr_db = 10, frame.guard = zp', leaving out what the row does not set."""
    pairs = [(name, row[name]) for name in columns if not _is_empty(row[name])]
    return ", ".join(f"{setting_name(name)} = {value(setting)}" for name, setting in pairs)
