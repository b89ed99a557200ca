"""Recordings made by other people, through the whole batch chain."""

import numpy as np
import pytest
from support import SHARED, needs_shared

from tankbench.hil.batch import process
from tankbench.processing.settings import PAPER_METHODS, Settings

pytestmark = needs_shared


@pytest.mark.parametrize(
    ("name", "doppler", "psfft_db", "best_first"),
    [
        ("still", "off", -22.0, ["single", "pfft", "ffft", "psfft"]),
        ("doppler-3e-4", "off", -18.8, ["psfft", "ffft", "pfft", "single"]),
        ("accelerating", "auto", -18.3, ["psfft", "ffft", "pfft", "single"]),
        ("path-doppler", "auto", -8.0, ["ffft", "psfft", "pfft", "single"]),
    ],
)
def test_reference_figures(name, doppler, psfft_db, best_first):
    folder = SHARED / "reference"
    settings = Settings(PAPER_METHODS, doppler)
    table = process(folder / f"{name}.wav", folder / "frame.toml", settings=settings)
    assert table["status"].tolist() == ["ok"] * 8
    mse_db = table.groupby("method")["mse_db"].agg(
        lambda db: 10 * np.log10(np.mean(10 ** (db / 10)))
    )
    assert mse_db["psfft"] < psfft_db + 1
    assert mse_db.sort_values().index.tolist() == best_first


def test_lake_packets_are_all_found_and_decoded_within_10_percent_of_a_plain_receiver():
    totals = dict.fromkeys(PAPER_METHODS, 0)
    folders = sorted((SHARED / "lake").iterdir())
    assert len(folders) == 12
    for folder in folders:
        table = process(folder, folder / "frame.toml", settings=Settings(PAPER_METHODS))
        assert table["status"].tolist() == ["ok"] * 4
        for method, count in zip(table["method"], table["bit_errors"], strict=True):
            totals[method] += count
    assert max(totals.values()) <= 1.1 * 105  # the plain receiver makes 105
