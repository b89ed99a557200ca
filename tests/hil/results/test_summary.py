"""Pooling, against figures worked by hand and against SciPy's binomial interval."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.report import lost, row

from tankbench.hil.results import summarise, wording
from tankbench.processing.errors import ConfigError


def only(rows):
    (pooled,) = summarise(pd.DataFrame(rows)).to_dict("records")
    return pooled


def test_mse_is_averaged_in_linear_units_and_ber_over_bits():
    frames = [(0, 100, 100_000), (-10, 30, 1000), (-20, 0, 1000)]
    pooled = only([row(mse_db=m, errors=e, bits=b, frame=i) for i, (m, e, b) in enumerate(frames)])
    assert pooled["mse_db"] == pytest.approx(10 * np.log10(1.11 / 3))
    assert pooled["median_mse_db"] == -10
    assert pooled["ber"] == pytest.approx(130 / 102_000)


def test_medians_agree_with_numpy():
    rng = np.random.default_rng(1)
    rows = [row(mse_db=rng.normal(), frame=i, point_k=rng.integers(9)) for i in range(40)]
    table = pd.DataFrame([lost("no_frame", point_k=-1), *rows, lost("no_frame", point_k=99)])
    expected = [
        np.median(table["mse_db"][table["point.k"] == k]) for k in np.unique(table["point.k"])
    ]
    np.testing.assert_allclose(summarise(table)["median_mse_db"], expected)


def test_missed_frames_are_counted_but_an_archives_empty_file_is_not_one():
    archive = only([row(), lost("truncated", frame=1), lost("no_frame", source="quiet.wav")])
    assert (archive["frames"], archive["decoded"], archive["missed"]) == (2, 1, 1)
    shots = [row(point_repeat=1), lost("no_frame", point_repeat=2), lost("failed", point_repeat=3)]
    campaign = only(shots)
    assert (campaign["frames"], campaign["decoded"], campaign["missed"]) == (3, 1, 2)
    assert campaign["mse_db"] == pytest.approx(-20)


def test_numbers_ascend_text_keeps_its_order_and_no_row_is_dropped():
    points = [(20, "zp"), (5, "zp"), (5, "cp")]
    rows = [row(point_snr=snr, point_guard=guard) for snr, guard in points]
    summary = summarise(pd.DataFrame([lost("unreadable"), *rows]))
    assert list(zip(summary["point.snr"], summary["point.guard"], strict=True))[:3] == [
        (5, "zp"),
        (5, "cp"),
        (20, "zp"),
    ]
    assert list(summary["unreadable"]) == [0, 0, 0, 1]


def test_no_errors_give_the_rule_of_three():
    pooled = only([row(frame=i) for i in range(3)])
    assert (pooled["ber"], pooled["ber_low"]) == (0, 0)
    assert pooled["ber_high"] == pytest.approx(3 / 30_000, rel=0.01)
    assert wording.ber(pooled) == "< 1.0e-4"


def test_one_frame_gets_the_binomial_interval_of_its_pairs():
    pooled = only([row(errors=40)])
    expected = stats.binomtest(20, 5000).proportion_ci()
    assert (pooled["ber_low"], pooled["ber_high"]) == pytest.approx(tuple(expected))


def test_an_unknown_payload_gives_no_ber():
    pooled = only([row(bits=0, mse_db=np.nan, decision_mse_db=-12.0)])
    assert np.isnan([pooled[key] for key in ("ber", "ber_low", "ber_high", "mse_db")]).all()
    assert (pooled["decoded"], pooled["decision_mse_db"]) == (1, pytest.approx(-12))


@pytest.mark.parametrize("frames", [2, 5, 30])
def test_the_interval_covers_a_rate_that_varies_from_frame_to_frame(frames):
    trials, bits, true = 2000, 16_000, 5e-3
    rng = np.random.default_rng(frames)
    errors = rng.binomial(bits, rng.gamma(1.0, true, trials * frames))
    table = pd.DataFrame(row(bits=bits), index=range(len(errors)))
    table = table.assign(bit_errors=errors, **{"point.trial": np.arange(len(errors)) // frames})
    summary = summarise(table)
    covered = (summary["ber_low"] <= true) & (true <= summary["ber_high"])
    independent = np.abs(summary["ber"] - true) < 1.96 * np.sqrt(true / bits / frames)
    assert covered.mean() > 0.90
    # Two frames hardly show their scatter, and there the interval errs on the wide side.
    assert covered.mean() < 0.99 or frames == 2
    assert independent.mean() < 0.25


def test_an_unknown_column_is_refused_with_the_nearest():
    with pytest.raises(ConfigError, match=r"point\.snr_db"):
        summarise(pd.DataFrame([row(point_snr_db=1)]), by="point.snr")


@pytest.mark.parametrize(
    ("value", "text"),
    [(3e-4, "3e-4"), (1024.0, "1024"), (0.1 + 0.2, "0.3"), (True, "true"), (np.nan, "-")],
)
def test_swept_values_read_as_they_were_typed(value, text):
    assert wording.value(value) == text
