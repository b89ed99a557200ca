"""The results for the first 1, 2, ... hydrophones."""

import dataclasses
from collections.abc import Callable

import pandas as pd

from tankbench.processing.settings import Settings

from ..results.tables import rows
from ..results.tables.columns import Status


def by_count(
    table: pd.DataFrame, settings: Settings, rows_with: Callable[[Settings], pd.DataFrame]
) -> pd.DataFrame:
    """The rows for the first 1, 2, ... hydrophones; ``table`` has those for all of them.

    A frame that only more hydrophones find gets a row too, and so counts as missed.
    """
    words = " ".join(rows.texts(table, "hydrophones")).split()
    numbers, parts = sorted({int(word) for word in words}), []
    whole = table[rows.found(table)]
    for count in range(1, len(numbers) + 1):
        own = whole
        if count < len(numbers):
            own = rows_with(dataclasses.replace(settings, hydrophones=tuple(numbers[:count])))
            own = own[rows.found(own)]
            found = own.groupby("source")["frame"].nunique()
            lacking = whole["frame"] >= whole["source"].map(found).fillna(0)
            labels = [
                name
                for name in whole
                if name in rows.point_columns(whole) or name in ("source", "frame", "method")
            ]
            own = pd.concat([own, whole.loc[lacking, labels].assign(status=Status.NO_FRAME.value)])
        parts.append(own.assign(**{rows.COUNT: count}))
    return pd.concat(parts, ignore_index=True) if parts else whole.assign(**{rows.COUNT: 0})
