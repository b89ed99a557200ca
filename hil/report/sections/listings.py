"""The report's tables of limits and of single frames."""

import pandas as pd

from ...results import wording
from ...results.assessment import Assessment
from ...results.limits.checks import describe
from ...results.snapshots.examples import worst_first
from ...results.tables import rows
from ...results.tables.columns import Status
from ...results.tables.tabulate import TextTable
from ...text import shortened

_MOST_CHECKS = 200
_MOST_LOST = 30
_MOST_WORST = 100


def limit_cells(checks: pd.DataFrame) -> TextTable:
    """Failures first."""
    shown = rows.records(checks.sort_values("passed", kind="stable").head(_MOST_CHECKS))
    body = [
        ["pass" if one["passed"] else "FAIL", shortened(describe(one), 300), one["reason"]]
        for one in shown
    ]
    return TextTable(["result", "method and point", "why"], body, 3, len(checks) - len(body))


def _text(cell: object, length: int = 200) -> str:
    return "" if pd.isna(cell) else shortened(wording.value(cell), length)


def lost_cells(run: Assessment) -> TextTable:
    """Frames and inputs for which some method has no figures that count."""
    table = run.table
    empty = rows.has_status(table, Status.NO_FRAME) & ~rows.expected(table)
    lost = table[~rows.decoded(table) & ~rows.pending(table) & ~(empty & (run.counts.found > 0))]
    lost = lost.drop_duplicates(["source", "frame", "status"])
    body = [
        [*(_text(row[key]) for key in ("source", "frame", "status")), _text(row.get("note"), 600)]
        for row in rows.records(lost.head(_MOST_LOST))
    ]
    return TextTable(["input", "frame", "status", "note"], body, 4, len(lost) - len(body))


def worst_cells(run: Assessment) -> TextTable:
    """The frames on which the leading method did worst."""
    if run.counts.decoded < 3:
        return TextTable([], [], 0)
    worst = worst_first(run.table, run.ranking.methods["method"].iloc[0]).head(_MOST_WORST)
    scored = (rows.numbers(worst, "bits") > 0).any()
    blind = {"decision MSE dB": "decision_mse_db", "pilot BER": "pilot_ber"}
    figures = {"MSE dB": "mse_db", "BER": "ber"} if scored else blind
    figures |= {"SNR dB": "snr_db", "Doppler": "measured_doppler"}
    swept = rows.swept_columns(run.table)
    group, first = rows.groups(run.table, ["source", "frame"])
    firsts = run.table.index[first[group[run.table.index.get_indexer(worst.index)]]]
    columns = [
        [*map(str, firsts)],
        [*map(_text, worst["source"])],
        *([*map(_text, worst[name])] for name in swept),
        [*map(_text, worst["frame"])],
        [f"{start_s:.3f}" for start_s in rows.numbers(worst, "start_s")],
        *([*map(wording.for_column(name), rows.numbers(worst, name))] for name in figures.values()),
        [f"tankbench plot . --row {row}" for row in firsts],
    ]
    head = [
        "row",
        "input",
        *map(wording.setting_name, swept),
        "frame",
        "start s",
        *figures,
        "plots",
    ]
    return TextTable(head, [list(row) for row in zip(*columns, strict=True)], 2 + len(swept))
