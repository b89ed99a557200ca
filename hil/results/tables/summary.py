"""Rows pooled by swept point and method."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tankbench.processing.errors import ConfigError, suggest

from . import rows
from .columns import Status
from .interval import ber_interval


def summarise(table: pd.DataFrame, by: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Pool the rows of frames.csv.

    Parameters
    ----------
    table : DataFrame
        What ``process`` or ``read_table`` returns.
    by : str or list of str, optional
        The columns to group by, besides ``method``. By default, the swept settings; ``[]`` gives
        one row for each method.

    Returns
    -------
    DataFrame
        The rows of summary.csv (see docs/reports.md). ``mse_db`` is the mean in linear units.
        ``ber`` is pooled over bits, and ``ber_low`` and ``ber_high`` are its 95% interval. Figures
        that nothing supports are NaN.

    Examples
    --------
    >>> table = pd.DataFrame({"method": "psfft", "frame": [0, 1], "bit_errors": [1, 3]})
    >>> summary = summarise(table.assign(bits=1000, mse_db=-12.0))
    >>> summary[["decoded", "ber"]].to_dict("records")
    [{'decoded': 2, 'ber': 0.002}]
    """
    if not isinstance(table, pd.DataFrame):
        raise ConfigError(f"table is a {type(table).__name__}; give a DataFrame from read_table.")
    if by is None:
        by = [rows.RUN] * (rows.RUN in table) + rows.point_columns(table)
    keys = [key for key in ([by] if isinstance(by, str) else by) if key != "method"] + ["method"]
    for key in keys:
        if key not in table:
            raise ConfigError(f"the table has no column {key!r}. {suggest(key, table.columns)}")
    group, first = rows.groups(table, keys)
    figures = ("mse_db", "decision_mse_db", "pilot_ber", "snr_db", "measured_doppler")
    values = pd.DataFrame({name: rows.numbers(table, name) for name in figures})
    values[["mse", "decision_mse"]] = 10 ** (values[["mse_db", "decision_mse_db"]] / 10)
    mean, median = values.groupby(group).mean(), values.groupby(group).median()

    bits, errors = (np.nan_to_num(rows.numbers(table, name)) for name in ("bits", "bit_errors"))
    decoded = rows.decoded(table)
    expected = rows.expected(table) | decoded
    counts = {
        "frames": expected,
        "decoded": decoded,
        "missed": expected & ~decoded,
        "scored": bits > 0,
        "unreadable": rows.has_status(table, Status.UNREADABLE),
        "bits": bits,
        "bit_errors": errors,
    }
    total = pd.DataFrame(counts).groupby(group).sum().astype(np.int64)
    low, high = ber_interval(errors, bits, group, len(first))
    return pd.DataFrame(
        {key: table[key].array.take(first) for key in keys}
        | {name: total[name] for name in ("frames", "decoded", "missed", "scored", "unreadable")}
        | {
            "mse_db": 10 * np.log10(mean["mse"]),
            "median_mse_db": median["mse_db"],
            "bits": total["bits"],
            "bit_errors": total["bit_errors"],
            "ber": total["bit_errors"] / total["bits"],
            "ber_low": low,
            "ber_high": high,
            "decision_mse_db": 10 * np.log10(mean["decision_mse"]),
            "pilot_ber": mean["pilot_ber"],
            "snr_db": median["snr_db"],
            "measured_doppler": median["measured_doppler"],
        }
    ).reset_index(drop=True)
