"""The paper's claims, each checked on the rows of paper.csv."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .plan import CARRIERS, DOPPLER, SNR_DB, Condition

_FFFTS = ("ffft", "ffft-19.2")
_PAPER_REDUCTIONS = {30.0: 84.89, 10.0: 61.83}
_PAPER_K2048_DB = -14.0


def reduction_percent(mse_db: float, against_db: float) -> float:
    """How far an MSE lies below another, in per cent of that other."""
    return 100 * (1 - 10 ** ((mse_db - against_db) / 10))


def _claims(rows: pd.DataFrame) -> Iterator[tuple[str, str, Any]]:
    """(claim, our figure, whether it holds). As in the paper, above 0 dB is failure."""
    mse_db = rows.groupby(["method", "carriers", "doppler", "snr_db"])["mse_db"].first()

    def at(
        *methods: str, carriers: int = CARRIERS, doppler: float = DOPPLER, snr_db: float = SNR_DB
    ) -> Any:
        return np.array([mse_db[method, carriers, doppler, snr_db] for method in methods])

    def levels(values: Any) -> str:
        return ", ".join(f"{value:+.1f}" for value in values) + " dB"

    single, others = at("single", doppler=1e-4), at("pfft", "ffft", "psfft", doppler=1e-4)
    yield "K=1024, 1e-4: one FFT fails", levels(single), single[0] > 0
    yield "K=1024, 1e-4: P-, F- and PS-FFT work", levels(others), (others < 0).all()
    yield "K=1024, 3e-4: P-FFT is above 0 dB", levels(at("pfft")), at("pfft")[0] > 0
    for snr_db, percent in _PAPER_REDUCTIONS.items():
        for ffft in _FFFTS:
            pair = at("psfft", ffft, snr_db=snr_db)
            ours = reduction_percent(*pair)
            yield (
                f"K=1024, 3e-4, {snr_db:g} dB: psfft is {percent}% below {ffft}",
                f"{ours:.1f}% ({levels(pair)})",
                ours >= percent,
            )
    largest = at("psfft", carriers=2048)
    yield "K=2048, 3e-4: PS-FFT reaches -14 dB", levels(largest), largest[0] <= _PAPER_K2048_DB
    baselines = at("pfft", *_FFFTS, carriers=2048)
    yield "K=2048, 3e-4: P-FFT and both F-FFTs fail", levels(baselines), (baselines > 0).all()
    still = mse_db["single", :, 0.0, SNR_DB].sort_index().to_numpy()
    yield "no Doppler: one FFT improves as K grows", levels(still), (np.diff(still) < 0).all()


def check_claims(table: pd.DataFrame) -> pd.DataFrame:
    """For each channel and claim: our figure from the mean MSE, and whether the claim holds."""
    return pd.DataFrame(
        [
            {"channel": channel, "claim": claim, "ours": ours, "holds": bool(holds)}
            for channel, rows in table.groupby("channel", sort=False)
            for claim, ours, holds in _claims(rows)
        ]
    )


def describe_claims(table: pd.DataFrame) -> str:
    """The claims and the count of missed frames, for the terminal."""
    claims = check_claims(table)
    width = claims["claim"].str.len().max()
    lines = []
    for channel, rows in claims.groupby("channel", sort=False):
        lines.append(f"The paper's claims on the channel '{channel}':")
        lines += [
            f"  {'yes' if row.holds else 'no':3}  {row.claim:{width}}  {row.ours}"
            for row in rows.itertuples()
        ]
    points = table.drop_duplicates(list(Condition._fields))
    missed, sent = points["missed"].sum(), points["frames"].sum()
    note = "; the figures leave these out, and the column 'missed' counts them" if missed else ""
    return "\n".join([*lines, f"{missed} of {sent} frames were missed{note}."])
