import numpy as np
import pytest
from support import SHARED, needs_shared
from support.channels import error_db, response, send

from tankbench.datasets.channels import channel_from_table
from tankbench.processing.errors import ConfigError

ARRIVALS = """ '2D'
   32000.0
   1   5.0
   2   10.0   13.3333340
   2   0.0   500.0
   3
   0
   3
   2.0D-03   180.0   0.33500   -1.0E-06   -5.0   5.0   1   0
   4.0E-03    30.0   0.33400    0.0        0.0   0.0   0   0
   1.0-120     0.0   0.33600    0.0        9.0   9.0   2   2
   0
   1
   1.0E-03   -90.0   0.33425    0.0        1.0   1.0   0   0
"""
CHOICE = {"range_m": 500, "hydrophone_depths_m": [10, 13.3]}


def table(tmp_path, text=ARRIVALS, encoding="ascii"):
    (tmp_path / "run.arr").write_bytes(text.encode(encoding))
    return {"model": "bellhop", "file": tmp_path / "run.arr"}


@pytest.mark.parametrize(
    ("text", "encoding"), [(ARRIVALS, "ascii"), (ARRIVALS.replace("\n", "\r\n"), "utf-16")]
)
def test_the_field_is_bellhops_own_coherent_sum(tmp_path, text, encoding):
    hz = np.linspace(28_000, 36_000, 17)
    measured = response(table(tmp_path, text, encoding) | CHOICE, hz)
    damping = np.exp(-2 * np.pi * 32_000 * 1e-6)
    first = np.exp(1j * np.pi / 6) - 0.5 * damping * np.exp(-2j * np.pi * hz * 1e-3)
    second = -0.25j * np.exp(-2j * np.pi * hz * 0.25e-3)
    assert error_db(measured, np.stack([first, second], axis=1)) < -70


@pytest.mark.parametrize(
    ("text", "choice", "message"),
    [
        (ARRIVALS, {}, "range_m is missing, .* has 0, 500"),
        (ARRIVALS, CHOICE | {"range_m": 450}, "range_m is 450"),
        (ARRIVALS, CHOICE | {"range_m": 0}, "no arrivals at 10 m depth"),
        (ARRIVALS[:-30], CHOICE, "cut short"),
        (ARRIVALS + " 1", CHOICE, "past its last receiver"),
        (ARRIVALS.replace("   1   5.0", "1e18 5.0"), CHOICE, "cut short"),
        (ARRIVALS.replace("0.33400", "NaN"), CHOICE, "NaN"),
        (ARRIVALS.replace("0.33400", "*******"), CHOICE, "other than numbers"),
        (ARRIVALS.replace("2D'", "3D'"), CHOICE, "3D run"),
        (ARRIVALS.replace("32000.0", "1000"), CHOICE, "computed for 1000 Hz"),
        ("\4\0\0\0'2D'\4\0\0\0\4\0\0\0", CHOICE, "binary"),
        ("", CHOICE, "does not begin with '2D'"),
    ],
)
def test_refusals(tmp_path, text, choice, message):
    with pytest.raises(ConfigError, match=message):
        send(table(tmp_path, text) | choice)


def test_an_irregular_grid_has_one_range_for_each_depth(tmp_path):
    text = "'2D'\n32000\n1 5\n2 20 21\n2 1000 1000.5\n1\n"
    text += "1\n2e-3 0 0.667 0 0 0 0 0\n1\n1e-3 90 0.66725 0 0 0 0 0\n"
    hz = np.linspace(28_000, 36_000, 17)
    measured = response(table(tmp_path, text) | {"hydrophone_depths_m": [20, 21]}, hz)
    second = 0.5j * np.exp(-2j * np.pi * hz * 0.25e-3)
    assert error_db(measured, np.stack([np.ones(17), second], axis=1)) < -70
    assert send(table(tmp_path, text) | {"range_m": 1000.5}).truth["travel_s"] == 0.66725
    with pytest.raises(ConfigError, match=r"range_m is 1000, .* at 21 m has 1000\.5"):
        send(table(tmp_path, text) | {"range_m": 1000, "hydrophone_depths_m": [21]})


def test_a_changed_file_is_read_again(tmp_path):
    before = channel_from_table(table(tmp_path) | CHOICE).tail_s
    after = channel_from_table(
        table(tmp_path, ARRIVALS.replace("0.33600", "0.344")) | CHOICE
    ).tail_s
    assert (before, after) == pytest.approx((0.002, 0.01))


@needs_shared
def test_real_files_agree_with_their_geometry():
    common = {"model": "bellhop", "any_frequency": True}
    truth = send(common | {"file": SHARED / "bellhop" / "GeoHat_arrival.arr"}).truth
    assert truth["travel_s"] == pytest.approx(1000 / 1500)
    assert truth["strongest_loss_db"] == pytest.approx(60)
    assert truth["paths"][0]["gains"] == pytest.approx([1, 0.854, 0.854], abs=1e-3)
    choice = {"file": SHARED / "bellhop" / "calibBarr.arr", "hydrophone_depths_m": [20, 46.7]}
    truth = send(common | choice | {"range_m": 500}).truth
    assert truth["travel_s"] == pytest.approx(np.hypot(500, 98 - 46.67) / 1500, rel=0.02)
    assert truth["paths"][0]["count"] == 10
