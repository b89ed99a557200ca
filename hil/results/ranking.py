"""Which method won, and whether the frames can tell."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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

    def __str__(self) -> str:
        return (
            f"Best: {self.headline}. {self.reason}" if self.winner else f"No winner. {self.reason}"
        )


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


class _Contest:
    """Each method's bit errors and MSE on each frame that any method scored."""

    def __init__(self, table: pd.DataFrame, methods: pd.Series) -> None:
        table = table[rows.numbers(table, "bits") > 0]
        frame, first = rows.groups(table, ["source", "frame"])
        self._point = rows.groups(table, rows.point_columns(table))[0][first]
        cells = pd.Index(methods).get_indexer(table["method"]), frame
        # A method that gave up on a frame is charged what guessing would cost.
        self.errors = np.tile(rows.numbers(table, "bits")[first] / 2, (len(methods), 1))
        self.errors[cells] = rows.numbers(table, "bit_errors")
        self._mse_db = np.full(self.errors.shape, np.nan)
        self._mse_db[cells] = rows.numbers(table, "mse_db")

    def fewer_errors(self, one: int, other: int) -> bool:
        # Errors come in pairs, so a count's variance is twice the count.
        variance = 2 * (self.errors[other] + self.errors[one])
        return _clearly_positive(self.errors[other] - self.errors[one], variance, self._point)

    def lower_mse(self, one: int, other: int) -> bool:
        variance = np.full(len(self._point), _MSE_SCATTER_DB**2)
        return _clearly_positive(self._mse_db[other] - self._mse_db[one], variance, self._point)


def _name(row: Mapping[str, Any]) -> str:
    return wording.shortened(wording.printable(row["method"]), 60)


def _unscored(pooled: pd.DataFrame) -> Ranking:
    pooled = pooled.sort_values(["missed", "pilot_ber", "decision_mse_db"], ignore_index=True)
    if not pooled["decoded"].any():
        return Ranking(pooled, None, "No winner", "No frame was decoded.")
    reason = "The payload is unknown, so there is no BER."
    if len(pooled) > 1 and pooled["pilot_ber"].iloc[0] < USELESS_BER:
        reason += f" By its pilots, then its own decisions, {_name(pooled.iloc[0])} looks best."
    return Ranking(pooled, None, "No winner", reason)


def rank(table: pd.DataFrame) -> Ranking:
    """Order the methods by pooled BER, then MSE. None gains a place by failing on hard frames."""
    pooled = summarise(table, [])
    if not pooled["bits"].any():
        return _unscored(pooled)
    contest = _Contest(table, pooled["method"])
    keys = (pooled["mse_db"], contest.errors.sum(axis=1), pooled["bits"] == 0)
    first, *others = order = np.lexsort(keys).tolist()
    methods, ordered = rows.records(pooled), pooled.iloc[order].reset_index(drop=True)
    best, name = methods[first], _name(methods[first])
    figures = f"BER {wording.ber(best)}, MSE {wording.decibels(best['mse_db'])} dB"
    if best["ber"] >= USELESS_BER:
        return Ranking(ordered, None, "No winner", f"Even the best, {name}, has {figures}.")
    if not others:
        return Ranking(ordered, None, name, f"The only method run: {figures}.")

    close = [i for i in others if methods[i]["bits"] and not contest.fewer_errors(first, i)]
    # The frames' MSE in dB can favour one method while the mean in the table favours the other.
    tied = [name] + [
        _name(methods[i])
        for i in close
        if not (contest.lower_mse(first, i) and best["mse_db"] < methods[i]["mse_db"])
    ]
    if len(tied) > 1:
        headline = f"Tie: {wording.listed(tied)}" if len(tied) == 2 else f"Tie of {len(tied)}"
        reason = f"{wording.listed(tied, 5)} cannot be told apart on these frames"
        return Ranking(ordered, None, headline, f"{reason}; {name} has {figures}.")
    reason = "Fewest bit errors"
    if close:
        rivals = wording.listed(_name(methods[i]) for i in close)
        reason = f"Ahead on MSE, as bit errors do not separate it from {rivals}"
    elif (pooled["ber"] < best["ber"]).any():
        reason += ", with the frames that a method failed on counted as guesses"
    return Ranking(ordered, best["method"], name, f"{reason}: {figures}.")
