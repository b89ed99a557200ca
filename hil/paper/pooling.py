"""From each frame's scores to the chosen tunings and to the rows of paper.csv."""

import numpy as np
import pandas as pd

from ..results import summarise
from .plan import Condition, SweepPlan, Tuning

_POINT = [f"point.{name}" for name in Condition._fields]
_RESAMPLES = 2000
COLUMNS = [
    *("sweep", "channel", "method", "carriers", "doppler", "snr_db", "mse_db", "ber"),
    *("mse_low_db", "mse_high_db", "median_mse_db", "ber_low", "ber_high"),
    *("frames", "missed", "lost", "bits", "bit_errors", "step", "max_gradient"),
]
# Guessing gives 0.5. A frame past this was received, but its weights never found the signal.
LOST_BER = 0.4


def _lost(frames: pd.DataFrame) -> pd.Series:
    return frames["bit_errors"] > LOST_BER * frames["bits"]


def best_tunings(frames: pd.DataFrame) -> dict[tuple[Condition, str], Tuning]:
    """For each point and method, the tuning that loses fewest ``frames``, then has least MSE.

    MSE alone would prefer a clean constellation of the neighbouring carrier's symbols. It is
    averaged in dB here, since one faded carrier can decide a linear mean over few frames.
    """
    keys = [*_POINT, "method"]
    tried = frames.assign(lost=_lost(frames)).groupby([*keys, *Tuning._fields], as_index=False)
    ranked = tried[["lost", "mse_db"]].mean().sort_values(["lost", "mse_db"], kind="stable")
    best = ranked.drop_duplicates(keys)[[*keys, *Tuning._fields]]
    return {
        (Condition(*point), method): Tuning(step, max_gradient)
        for *point, method, step, max_gradient in best.itertuples(index=False)
    }


def mse_interval_db(mse_db: pd.Series) -> tuple[float, float]:
    """A 95% bootstrap interval for the linear mean over frames; the tails are far from normal."""
    linear = 10 ** (mse_db.dropna().to_numpy() / 10)
    if linear.size < 2:
        return np.nan, np.nan
    rng = np.random.default_rng(0)
    means = [rng.choice(linear, (100, linear.size)).mean(axis=1) for _ in range(_RESAMPLES // 100)]
    low, high = 10 * np.log10(np.quantile(means, [0.025, 0.975]))
    return float(low), float(high)


def pool(frames: pd.DataFrame, plan: SweepPlan) -> pd.DataFrame:
    """A row for each sweep, point and method."""
    keys = [*_POINT, "method"]
    summary = summarise(frames, by=_POINT).set_index(keys).to_dict("index")
    groups = frames.groupby(keys)
    table = []
    for sweep, point in plan.sweeps():
        for method in point.methods:
            rows = groups.get_group((*point, method))
            low_db, high_db = mse_interval_db(rows["mse_db"])
            table.append(
                summary[*point, method]
                | point._asdict()
                | {"sweep": sweep, "method": method, "mse_low_db": low_db, "mse_high_db": high_db}
                | {"lost": int(_lost(rows).sum())}
                | {name: rows[name].iloc[0] for name in Tuning._fields}
            )
    return pd.DataFrame(table, columns=COLUMNS)
