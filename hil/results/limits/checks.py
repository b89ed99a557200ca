"""Limits checked at each swept point. None passes for lack of data."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ...text import counted, listed, printable
from .. import wording
from ..tables import rows
from .settings import Limits

_COLUMNS = ["method", "limit", "allowed", "measured", "passed", "reason"]


def _lack(row: Mapping[str, Any] | None) -> str:
    """Why a summary row cannot vouch for its point, or ""."""
    if row is None:
        return "this method was not run"
    if row["missed"]:
        return f"{row['missed']:,} of {counted(row['frames'], 'frame')} missed"
    if row["unreadable"]:
        return f"{counted(row['unreadable'], 'file')} could not be read"
    if not row["frames"]:
        return "no frame was found"
    if row["scored"] < row["decoded"]:
        return f"the payload of {counted(row['decoded'] - row['scored'], 'frame')} is unknown"
    return ""


def _comparison(limit: str, measured: float, allowed: float) -> str:
    if math.isnan(measured):
        return ""
    is_ber = limit == "max_ber"
    name, unit = ("BER", "") if is_ber else ("MSE", " dB")
    shown = (wording.rate if is_ber else wording.decibels)(measured)
    if (float(shown) <= allowed) != (measured <= allowed):
        shown = wording.value(measured)  # rounding would put it on the wrong side of the limit
    side = "within" if measured <= allowed else "above"
    return f"{name} {shown}{unit} is {side} the limit of {wording.value(allowed)}{unit}"


def check_limits(summary: pd.DataFrame, limits: Limits | None) -> pd.DataFrame:
    """Check each limit for each method at each point.

    Parameters
    ----------
    summary : DataFrame
        What ``summarise`` returns.
    limits : Limits or None
        With none, the result has no rows.

    Returns
    -------
    DataFrame
        The rows of limits.csv: the point's own columns, then method, limit, allowed, measured,
        passed and reason.
    """
    keys = list(summary.columns[: summary.columns.get_loc("method")])
    checks = []
    if limits:
        group, first = rows.groups(summary, keys)
        pooled = rows.records(summary)
        by_point = {(g, row["method"]): row for g, row in zip(group.tolist(), pooled, strict=True)}
        points = [[pooled[index][key] for key in keys] for index in first] or [[None] * len(keys)]
        methods = limits.methods or tuple(dict.fromkeys(summary["method"])) or ("any",)
        bounds = {"max_mse_db": limits.max_mse_db, "max_ber": limits.max_ber}
        for index, point in enumerate(points):
            for method in methods:
                row = by_point.get((index, method))
                lack = _lack(row) if pooled else "no frame was found"
                for limit, allowed in bounds.items():
                    if allowed is not None:
                        measured = row[limit.removeprefix("max_")] if row else math.nan
                        passed = not lack and measured <= allowed
                        why = "; ".join(filter(None, [lack, _comparison(limit, measured, allowed)]))
                        checks.append([*point, method, limit, allowed, measured, passed, why])
    return pd.DataFrame(checks, columns=keys + _COLUMNS).astype({"passed": bool})


def describe(check: Mapping[str, Any]) -> str:
    """'psfft at channel.snr_db = 10': which method and point a row of ``check_limits`` is."""
    where = wording.point(check, [key for key in check if key not in _COLUMNS])
    return printable(check["method"]) + (f" at {where}" if where else "")


def stated(limits: Limits | None) -> str:
    """The limits in a sentence; empty if there are none."""
    if not limits:
        return ""
    bounds = [("BER ≤ {}", limits.max_ber), ("MSE ≤ {} dB", limits.max_mse_db)]
    what = [form.format(wording.value(level)) for form, level in bounds if level is not None]
    who = listed(map(printable, limits.methods)) or "every method"
    return f"{listed(what)}, for {who}."
