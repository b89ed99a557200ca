"""What the rows of frames.csv mean: which were found, decoded or missed, and at which point."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..wording import LOG
from ..wording import POINT as POINT
from .columns import CAMPAIGN as CAMPAIGN
from .columns import NOT_CAPTURED, Status
from .columns import ROUND as ROUND
from .columns import UNPOOLED as UNPOOLED

RUN = "run"
COUNT = "hydrophone_count"
DESCRIPTION = "description"


def numbers(table: pd.DataFrame, name: str) -> NDArray[np.float64]:
    """A column as floats, with NaN where it is empty or absent."""
    if name not in table:
        return np.full(len(table), np.nan)
    return np.asarray(table[name].to_numpy(dtype=np.float64, na_value=np.nan))


def texts(table: pd.DataFrame, name: str) -> NDArray[np.object_]:
    """A column as it is, with "" where it is empty or absent."""
    if name not in table:
        return np.full(len(table), "", object)
    return np.where(table[name].isna().to_numpy(), "", table[name].to_numpy(dtype=object))


def has_status(table: pd.DataFrame, *statuses: Status) -> NDArray[np.bool_]:
    """Rows with any of these statuses."""
    if "status" not in table:
        return np.zeros(len(table), bool)
    return np.asarray(table["status"].isin([status.value for status in statuses]))


def point_columns(table: pd.DataFrame) -> list[str]:
    """The columns whose values are never pooled: swept settings, and descriptions if several.

    Repeats of a point are pooled.
    """
    swept = [name for name in table if name.startswith(POINT) and name != f"{POINT}repeat"]
    return [DESCRIPTION] * several_descriptions(table) + swept


def several_descriptions(table: pd.DataFrame) -> bool:
    """Whether any one run has frames of more than one description."""
    if DESCRIPTION not in table or table[DESCRIPTION].nunique() < 2:
        return False
    return RUN not in table or bool(table.groupby(RUN)[DESCRIPTION].nunique().max() > 1)


def logged_columns(table: pd.DataFrame) -> list[str]:
    """The columns that were joined from logs."""
    return [name for name in table if str(name).startswith(LOG)]


def by_hydrophone(table: pd.DataFrame, quantity: str) -> dict[int, NDArray[np.float64]]:
    """The numbers in each column ``hydrophoneN.quantity``, by N."""
    matches = (re.fullmatch(rf"hydrophone(\d+)\.{quantity}", name) for name in table)
    return {int(match[1]): numbers(table, match[0]) for match in matches if match}


def swept_columns(table: pd.DataFrame) -> list[str]:
    """The point columns that take more than one value."""
    return [name for name in point_columns(table) if table[name].nunique() > 1]


def found(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Rows of a frame that was detected."""
    return ~np.isnan(numbers(table, "frame"))


def decoded(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Rows whose figures count: the method gave symbols, and the description fits the signal."""
    scores = [numbers(table, name) for name in ("mse_db", "decision_mse_db", "pilot_ber")]
    scores.append(np.where(found(table), numbers(table, "bits"), np.nan))  # all that a waveform has
    return np.asarray(~np.isnan(scores).all(axis=0) & ~has_status(table, *UNPOOLED))


def scored(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Rows whose bits count."""
    return (numbers(table, "bits") > 0) & ~has_status(table, *UNPOOLED)


def pending(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Rows of a shot that an unfinished campaign has yet to take."""
    return has_status(table, Status.PENDING)


def from_campaign(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Rows of a shot, whose capture should hold exactly one frame."""
    labelled = [table[name].notna().to_numpy() for name in table if name.startswith(POINT)]
    return np.asarray(np.any([has_status(table, *NOT_CAPTURED), *labelled], axis=0))


def expected(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Rows that should have figures: of a frame that was found, or is known to have been sent."""
    excused = has_status(table, Status.PENDING, Status.NOT_APPLICABLE)
    return (found(table) | from_campaign(table)) & ~excused


def groups(table: pd.DataFrame, keys: Sequence[str]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each row's group, and each group's first row.

    Numbers ascend, text keeps the order in which it first appears, and empty cells come last.
    """
    codes = [
        pd.factorize(table[key], sort=pd.api.types.is_numeric_dtype(table[key]))[0] for key in keys
    ]
    # As unsigned numbers, the -1 of an empty cell is the highest code.
    grouped = table.groupby([code.astype(np.uint64) for code in codes] or np.zeros(len(table)))
    group = grouped.ngroup().to_numpy(np.intp)
    return group, np.unique(group, return_index=True)[1]


def count_frames(table: pd.DataFrame) -> int:
    """How many frames the rows are about, whatever the methods."""
    return len(table.drop_duplicates(["source", "frame"]))


def count_points(table: pd.DataFrame) -> int:
    """How many combinations of swept settings there are. Rounds repeat them, and add none."""
    swept = [name for name in swept_columns(table) if name != ROUND]
    return len(groups(table.dropna(subset=swept, how="all"), swept)[1]) if swept else 0


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows as plain dictionaries."""
    return [dict(zip(table, row, strict=True)) for row in table.to_numpy(dtype=object).tolist()]
