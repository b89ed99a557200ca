"""Summary rows as cells of text, for the terminal and the report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...text import shortened
from .. import wording
from . import rows

_Cell = Callable[[Mapping[str, Any]], str]


@dataclass(frozen=True)
class TextTable:
    """A table of text. Its first ``labels`` columns name a row, and the rest are figures."""

    head: list[str]
    body: list[list[str]]
    labels: int
    left_out: int = 0

    def lines(self) -> list[str]:
        """Aligned for a terminal."""
        widths = [max(map(len, column)) for column in zip(self.head, *self.body, strict=True)]
        return [
            "  ".join(
                cell.ljust(width) if index < self.labels else cell.rjust(width)
                for index, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in [self.head, *self.body]
        ]


def _shown(name: str, show: Callable[[Any], str]) -> _Cell:
    return lambda row: show(row[name])


_COUNTS = {"decoded": _shown("decoded", "{:,}".format), "missed": _shown("missed", "{:,}".format)}
_SCORED = {
    "BER": wording.ber,
    "95% interval": wording.ber_range,
    "MSE dB": _shown("mse_db", wording.decibels),
    "median": _shown("median_mse_db", wording.decibels),
}
_BLIND = {
    "decision MSE dB": _shown("decision_mse_db", wording.decibels),
    "pilot BER": _shown("pilot_ber", wording.rate),
}
_MORE = {
    "bit errors": lambda row: f"{row['bit_errors']:,}" if row["bits"] else wording.NONE,
    "bits": _shown("bits", "{:,}".format),
    "SNR dB": _shown("snr_db", wording.decibels),
}


def summary_cells(summary: pd.DataFrame, keys: Sequence[str], most: int, full: bool) -> TextTable:
    """The first ``most`` rows. Blind figures appear only if some payload is unknown."""
    unscored = bool((summary["scored"] < summary["decoded"]).any())
    scored = bool(summary["scored"].any()) or not unscored
    columns: dict[str, _Cell] = dict(_COUNTS)
    for name, title in [("mismatched", "mismatch"), ("not_applicable", "not applicable")]:
        if summary[name].any():
            columns[title] = _shown(name, "{:,}".format)
    columns |= _SCORED if scored else {}
    if summary["info_bits"].any() or (full and scored):
        columns["PER"] = _shown("per", wording.rate)
    if summary["achievable_rate_bps"].notna().any():
        columns["bit/s"] = _shown("achievable_rate_bps", wording.whole)
    if unscored and (full or not scored):
        columns |= _BLIND
    if full:
        columns |= _MORE if scored else {"SNR dB": _MORE["SNR dB"]}
    body = [
        [shortened(wording.value(row[key]), 60) for key in keys]
        + [cell(row) for cell in columns.values()]
        for row in rows.records(summary.head(most))
    ]
    head = [*map(wording.setting_name, keys), *columns]
    return TextTable(head, body, len(keys), len(summary) - len(body))
