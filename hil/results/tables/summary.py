"""Rows pooled by swept point and method."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tankbench.processing.errors import ConfigError, suggest

from . import rows
from .interval import Floats, ber_interval


def _mean(values: Floats, group: NDArray[np.intp], count: int) -> Floats:
    known = ~np.isnan(values)
    size = np.bincount(group, known, count)
    return np.bincount(group, np.where(known, values, 0), count) / np.where(size, size, np.nan)


def _mean_db(values_db: Floats, group: NDArray[np.intp], count: int) -> Floats:
    return 10 * np.log10(_mean(10 ** (values_db / 10), group, count))


def _median(values: Floats, group: NDArray[np.intp], count: int) -> Floats:
    known = ~np.isnan(values)
    values, group = values[known], group[known]
    ordered = np.append(values[np.lexsort((values, group))], np.nan)
    size = np.bincount(group, minlength=count)
    start = np.cumsum(size) - size
    middle = (ordered[start + (size - 1) // 2] + ordered[start + size // 2]) / 2
    return np.where(size > 0, middle, np.nan)


def summarise(table: pd.DataFrame, by: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Pool the rows of frames.csv for each method and each combination of the columns ``by``.

    By default these are the swept settings; ``by=[]`` gives one row for each method.
    ``frames`` = ``decoded`` + ``missed``. ``mse_db`` is the mean in linear units. ``ber`` is pooled
    over bits, and ``ber_low`` and ``ber_high`` are its 95% interval; with no errors ``ber_high`` is
    an upper bound. Figures that nothing supports are NaN.
    """
    if by is None:
        by = [rows.RUN] * (rows.RUN in table) + rows.point_columns(table)
    keys = [key for key in ([by] if isinstance(by, str) else by) if key != "method"] + ["method"]
    for key in keys:
        if key not in table:
            raise ConfigError(f"the table has no column {key!r}. {suggest(key, table.columns)}")
    group, first = rows.groups(table, keys)
    count = len(first)

    def total(values: NDArray[np.generic]) -> NDArray[np.int64]:
        return np.bincount(group, values.astype(np.float64), count).astype(np.int64)

    bits, errors = (np.nan_to_num(rows.numbers(table, name)) for name in ("bits", "bit_errors"))
    mse_db, decoded = rows.numbers(table, "mse_db"), rows.decoded(table)
    expected = rows.expected(table) | decoded
    low, high = ber_interval(errors, bits, group, count)
    figures = {
        "frames": total(expected),
        "decoded": total(decoded),
        "missed": total(expected & ~decoded),
        "scored": total(bits > 0),
        "unreadable": total(rows.texts(table, "status") == "unreadable"),
        "mse_db": _mean_db(mse_db, group, count),
        "median_mse_db": _median(mse_db, group, count),
        "bits": total(bits),
        "bit_errors": total(errors),
        "ber": total(errors) / np.where(total(bits), total(bits), np.nan),
        "ber_low": low,
        "ber_high": high,
        "decision_mse_db": _mean_db(rows.numbers(table, "decision_mse_db"), group, count),
        "pilot_ber": _mean(rows.numbers(table, "pilot_ber"), group, count),
        "snr_db": _median(rows.numbers(table, "snr_db"), group, count),
        "measured_doppler": _median(rows.numbers(table, "measured_doppler"), group, count),
    }
    return pd.DataFrame({key: table[key].array.take(first) for key in keys} | figures)
