"""Which method won, and whether the frames can tell."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from . import rows, wording
from .interval import Floats
from .summary import summarise

# A method that gets this share of its bits wrong has not won anything.
USELESS_BER = 0.3
# How far two equally good methods differ on one frame; it stands in where no frame is repeated.
_MSE_SCATTER_DB = 0.25


@dataclass(frozen=True)
class Ranking:
    """``methods`` is the summary by method, best first. ``winner`` is None unless one clearly won.

    ``headline`` is a few words, and ``reason`` the sentence behind them.
    """

    methods: pd.DataFrame
    winner: str | None
    headline: str
    reason: str


def _clearly_positive(gains: Floats, least_variance: Floats, point: NDArray[np.intp]) -> bool:
    """A paired t-test at 95% on each frame's gain, with the variance taken within swept points."""
    known = ~np.isnan(gains)
    if not known.any():
        return False
    gains, point = gains[known], np.unique(point[known], return_inverse=True)[1]
    size = np.bincount(point)
    scatter = np.bincount(point, (gains - (np.bincount(point, gains) / size)[point]) ** 2)
    measured = (scatter * size / np.maximum(size - 1, 1)).sum()
    freedom = len(gains) - len(size)
    margin = special.ndtri(0.975) * math.sqrt(least_variance[known].sum())
    if freedom:
        margin = max(margin, special.stdtrit(freedom, 0.975) * math.sqrt(measured))
    return bool(gains.sum() > margin)


def _margins(table: pd.DataFrame, methods: list[str]) -> dict[str, str]:
    """For each other method, what the first beats it by: "BER", "MSE" or ""."""
    frame, first = rows.groups(table, ["source", "frame"])
    point = rows.groups(table, rows.point_columns(table))[0][first]
    method = pd.Index(methods).get_indexer(table["method"])
    scored = rows.numbers(table, "bits") > 0
    errors, mse_db = scores = np.full((2, len(methods), len(first)), np.nan)
    for score, name in zip(scores, ["bit_errors", "mse_db"], strict=True):
        score[method[scored], frame[scored]] = rows.numbers(table, name)[scored]
    margins = {}
    for other, name in list(enumerate(methods))[1:]:
        # Errors come in pairs, so a count's variance is twice the count.
        if _clearly_positive(errors[other] - errors[0], 2 * (errors[other] + errors[0]), point):
            margins[name] = "BER"
        else:
            least = np.full(len(first), _MSE_SCATTER_DB**2)
            margins[name] = "MSE" * _clearly_positive(mse_db[other] - mse_db[0], least, point)
    return margins


def rank(table: pd.DataFrame) -> Ranking:
    """Order the methods by pooled BER, then MSE. None gains a place by failing on hard frames."""
    pooled = summarise(table, [])
    blind = not pooled["bits"].any()
    order = ["pilot_ber", "decision_mse_db"] if blind else ["ber", "mse_db"]
    pooled = pooled.sort_values(["missed", *order], kind="stable", ignore_index=True)
    if not pooled["decoded"].any():
        return Ranking(pooled, None, "No winner", "No frame was decoded.")
    best, *others = rows.records(pooled)
    name = wording.printable(best["method"])
    if blind:
        reason = "The payload is unknown, so there is no BER."
        if others and not math.isnan(best["pilot_ber"]):
            reason += f" By its pilots, then its own decisions, {name} looks best."
        return Ranking(pooled, None, "No winner", reason)
    figures = f"BER {wording.ber(best)}, MSE {wording.decibels(best['mse_db'])} dB"
    if best["ber"] >= USELESS_BER:
        return Ranking(pooled, None, "No winner", f"Even the best, {name}, has {figures}.")
    if not others:
        return Ranking(pooled, None, name, f"The only method run: {figures}.")

    margins = _margins(table, list(pooled["method"]))
    rivals = [other for other in others if other["missed"] == best["missed"]]
    # The frames' MSE in dB can favour one method while the mean in the table favours the other.
    tied = [
        wording.printable(other["method"])
        for other in rivals
        if margins[other["method"]] != "BER"
        and not (margins[other["method"]] and best["mse_db"] < other["mse_db"])
    ]
    if tied:
        reason = f"{wording.listed([name, *tied])} cannot be told apart on these frames"
        return Ranking(pooled, None, "Too close to call", f"{reason}; {name} has {figures}.")
    close = [wording.printable(o["method"]) for o in rivals if margins[o["method"]] == "MSE"]
    if close:
        reason = f"Won on MSE, as bit errors do not separate it from {wording.listed(close)}"
    elif (pooled["ber"] < best["ber"]).any() or not rivals:
        reason = "Won by decoding the most frames"
    else:
        reason = "Won on BER"
    return Ranking(pooled, best["method"], name, f"{reason}: {figures}.")
