"""Levels in volts and in dB re 1 µPa, against the emulator's truth and closed forms."""

import re

import numpy as np
import pytest
from support.campaign import metadata, tables

from tankbench.hil.campaign import check_bench, run_campaign, simulate
from tankbench.hil.campaign.bench.levels import measure_spectra
from tankbench.hil.campaign.bench.waveform import waveform
from tankbench.hil.campaign.config.loader import load_campaign
from tankbench.hil.readings import campaign_notes, campaign_settings, capture_columns
from tankbench.instruments.emulator import EmulatedBench
from tankbench.processing.errors import ConfigError

CALIBRATION = {"sensitivity_db": [-200, -190], "gain_db": 40, "projector_db": 140, "range_m": 10}
QUIET = {"lead_s": 0.2}  # the noise's standard error is then 0.1 dB


def db(ratio):
    return 20 * np.log10(ratio)


@pytest.mark.parametrize(
    ("frame", "channel"),
    [
        ({}, {"snr_db": 12}),  # at 25 dB, the digitizer's own noise adds 0.8 dB
        ({"guard": "zp"}, {"snr_db": 3, "doppler": 5e-3}),
        (
            {
                "scheme": "coherent",
                "constellation": "16qam",
                "pilots": 250,
                "pilot_spacing": 4,
                "null_edges": 8,
                "silence_s": 0.004,
                "preamble": "none",
            },
            {"snr_db": 15},
        ),
    ],
)
def test_calibrated_levels_are_the_emulators(tmp_path, frame, channel):
    campaign = tables(
        wiring={"amplifier_gain": 10},
        frame={"blocks": 16} | frame,
        channel={"hydrophones": 2, "gain_db": -30} | channel,
        signal=QUIET,
        calibration=CALIBRATION,
    )
    about = metadata(run_campaign(campaign, tmp_path, process=False).captures[0])
    found, truth = capture_columns(about), about["truth"]
    for n, sensitivity_db in enumerate([-200, -190]):
        level_db, noise_db = db(truth["signal_rms"][n]), db(truth["noise_rms"])
        own = {name.partition(".")[2]: value for name, value in found.items() if str(n + 1) in name}
        assert db(own["level_v"]) == pytest.approx(level_db, abs=0.5)
        assert own["snr_db"] == pytest.approx(level_db - noise_db, abs=0.5)
        assert own["level_db_upa"] == pytest.approx(level_db - sensitivity_db - 40, abs=0.5)
        assert own["noise_db_upa"] == pytest.approx(noise_db - sensitivity_db - 40, abs=0.5)


def test_path_loss_follows_the_sonar_equation_with_curves(tmp_path):
    # The emulated projector falls by 20 dB across the band, and the table says so: all that is
    # left is the 46 dB of a plain attenuation, from 140 + 20 dB re 1 µPa/V to -200 + 40 dB re 1 V.
    curve = {"hz": [25_000, 39_000], "db": [140, 120]}
    channel = {"delays_s": [0], "gains": [1], "gain_db": -46, "snr_db": 30}
    channel |= {"transducer_curve_hz": curve["hz"], "transducer_curve_db": curve["db"]}
    calibration = CALIBRATION | {"sensitivity_db": -200, "projector_db": curve}
    campaign = tables(wiring={"amplifier_gain": 10}, channel=channel, calibration=calibration)
    about = metadata(simulate(campaign, tmp_path)[0])
    found = capture_columns(about)
    assert found["hydrophone1.path_loss_db"] == pytest.approx(46, abs=0.1)
    assert found["hydrophone1.excess_loss_db"] == pytest.approx(46 - db(10), abs=0.1)
    # A hydrophone that rises as the projector falls would have heard a flat spectrum this loud.
    tilted = {"calibration": {"sensitivity_db": {"hz": curve["hz"], "db": [-200, -220]}}}
    sent_db = 10 * np.log10(sum(about["spectra"]["sent"]))
    corrected = capture_columns(about, tilted)["hydrophone1.level_db_upa"]
    assert corrected == pytest.approx(sent_db - 46 + 200, abs=0.1)
    unfit = capture_columns(about, {"calibration": {"sensitivity_db": [-200, -200]}})
    assert unfit["calibration"].startswith("not applied: sensitivity_db has 2 entries")
    assert "hydrophone1.level_db_upa" not in unfit


def test_a_corrected_calibration_reaches_the_table_with_no_new_shot(tmp_path):
    def level_db(sensitivity_db):
        campaign = tables(calibration={"sensitivity_db": sensitivity_db})
        result = run_campaign(campaign, tmp_path, report=False, workers=1, accept_changes=True)
        return result.results.table["hydrophone1.level_db_upa"].item()

    assert level_db(-200) - level_db(-180) == pytest.approx(20, abs=0.011)
    assert load_campaign({"calibration": {"sensitivity_db": -200}}).points[0].signal.lead_s == 0.2


def test_a_deaf_hydrophone_has_no_level_and_no_lead_gives_no_noise(tmp_path):
    with EmulatedBench(channel=lambda sent, _: np.outer(sent, [1, 0]), noise_v=1e-3) as bench:
        campaign = tables(bench, {"channels": [1, 2]}, sweep={"signal.lead_s": [0.05, 0]})
        led, unled = (
            capture_columns(metadata(path))
            for path in run_campaign(campaign, tmp_path, process=False).captures
        )
    assert led["hydrophone2.level_v"] == 0
    assert "hydrophone2.snr_db" not in led
    assert unled["hydrophone1.level_v"] == pytest.approx(led["hydrophone1.level_v"], rel=0.02)
    assert "hydrophone1.noise_v" not in unled


def test_noise_is_never_taken_for_a_level_nor_an_early_frame_for_noise():
    point, rate = load_campaign(tables()).points[0], 192_000
    sent = waveform(point) / 2
    heard = np.random.default_rng(1).normal(0, 1e-3, (sent.size + 4000, 100))
    heard[2000 : 2000 + sent.size, 0] += sent  # it begins 10 ms before the trigger
    spectra = measure_spectra(point, heard, rate, 0.0204)
    signal, noise = (np.sum(spectra[part], axis=1) for part in ("signal", "noise"))
    assert signal[0] == pytest.approx(sum(spectra["sent"]), rel=0.02)
    np.testing.assert_allclose(noise, 1e-6 * 12_000 / (rate / 2), rtol=0.3)
    assert np.count_nonzero(signal[1:]) <= 2  # three standard errors let a few through


@pytest.mark.parametrize(("leakage", "range_m"), [(0, 3), (0.03, 3), (0, 0.6), (3, 0.6)])
def test_check_warns_of_what_arrives_sooner_than_sound(leakage, range_m):
    def tank(sent, rate):
        return np.roll(sent, round(range_m / 1500 * rate)) + leakage * sent

    with EmulatedBench(channel=tank) as bench:
        calibration = CALIBRATION | {"sensitivity_db": -200, "range_m": range_m}
        found = check_bench(tables(bench, calibration=calibration))
    assert any("electrical leakage" in text for text in found.advice) == bool(leakage)
    assert bool(re.search("(29|30|31) dB below the strongest", str(found))) == (leakage == 0.03)
    assert "dB re 1 µPa, path loss" in str(found)


@pytest.mark.parametrize(
    ("calibration", "message"),
    [
        ({"sensitivity_db": 200}, "sensitivity_db is 200"),
        ({"sensitivity_db": [-200, -200]}, "has 2 entries"),
        ({"sensitivity_db": {"hz": [20, 40], "db": [-200, -201]}}, "in Hz, not kHz"),
        ({"projector_db": {"hz": [4e4, 2e4], "db": [140, 141]}}, "rising frequencies"),
        ({"gain_db": 20}, "no effect without sensitivity_db"),
        ({"range_m": 0}, "range_m is 0"),
    ],
)
def test_a_wrong_calibration_is_refused(calibration, message):
    with pytest.raises(ConfigError, match=rf"\[calibration\].*{message}"):
        load_campaign(tables(calibration=calibration))


def test_replies_become_numbers_where_they_are_numbers():
    replies = [("T?", "+2.15E+01"), ("U?", "21.5 C"), ("SCAN?", "1,9.91E37,3"), ("M?", '"wet"')]
    state = [["SET 1", None], *map(list, replies)]
    assert capture_columns({"instruments": {"probe": {"state": state}}}) == {
        "reading.probe.T?": 21.5,
        "reading.probe.U?": 21.5,
        "reading.probe.SCAN?.1": 1,
        "reading.probe.SCAN?.3": 3,
        "reading.probe.M?": "wet",
    }


@pytest.mark.parametrize(
    "junk", [None, 3, "text", [1], {"signal": 1, "tables": 2, "x": {"state": [1]}}]
)
def test_other_peoples_metadata_is_passed_over(junk):
    about = dict.fromkeys(["spectra", "instruments", "campaign"], junk)
    assert (capture_columns(about), campaign_notes(about), campaign_settings(about)) == (
        {},
        "",
        None,
    )
