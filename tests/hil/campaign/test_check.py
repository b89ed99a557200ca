"""What 'check' measures, against what the emulator was told; and the served bench."""

import math
import re
import tomllib

import numpy as np
import pytest
from support.campaign import metadata, start, tables, write

from tankbench.hil.campaign import check_bench, run_campaign
from tankbench.instruments.emulator import EmulatedBench
from tankbench.processing.errors import ConfigError

PAPER = {"carriers": 1024, "blocks": 8, "guard_s": 0.016, "preamble_s": 0.05, "gap_s": 0.03}


@pytest.mark.parametrize(
    ("digitizer", "ppm", "frame"),
    [
        ("DSOX3024T", 37.0, {}),
        ("MSO54", -4.0, {"guard": "zp"}),
        ("DHO814", 90, {"postamble": False}),
    ],
)
def test_level_noise_clock_and_echoes_are_the_true_ones(tmp_path, digitizer, ppm, frame):
    campaign = tables(
        frame=PAPER | frame,
        wiring={"digitizer": f"emulated:{digitizer}", "emulator": {"clock_offset_ppm": ppm}},
        channel={"delays_s": [0, 0.003, 0.009], "gains": [0.5, 1, 0.4], "noise_rms": 1e-3},
    )
    found = check_bench(campaign, capture=tmp_path / "check.h5")
    truth, (heard,) = metadata(tmp_path / "check.h5")["truth"], found.channels
    assert found.amplitude_vpp == 0.1
    assert found.clock_offset_ppm == pytest.approx(ppm, abs=0.5)
    assert heard.level_v == pytest.approx(truth["signal_rms"][0], rel=0.05)
    assert heard.noise_v == pytest.approx(1e-3, rel=0.1)
    assert heard.arrival_s == pytest.approx(0.003, abs=1e-4)
    assert heard.delay_spread_s == pytest.approx(0.009, abs=2e-4)
    assert heard.outside_guard < 1e-3
    assert "inside the guard of 16 ms" in str(found)
    assert not found.problems


@pytest.mark.parametrize(("snr_db", "within_ppm"), [(30, 1.2), (8, 15)])
def test_a_low_band_shows_no_clock_offset_that_is_not_there(snr_db, within_ppm):
    low = {"center_hz": 1500, "bandwidth_hz": 1000, "preamble_s": 0.2, "gap_s": 0.1}
    found = check_bench(tables(frame=low | {"guard_s": 0.03}, channel={"snr_db": snr_db}))
    doubt_ppm = float(re.search(r"± ([\d.]+) ppm", str(found))[1])
    assert abs(found.clock_offset_ppm) < 2 * doubt_ppm < 1.5 * within_ppm
    assert "the clocks add" not in str(found)


def test_a_late_trigger_is_not_taken_for_a_deaf_hydrophone():
    # Triggered by the signal itself, at a level that only the blocks' peaks reach.
    wiring = {"trigger": 1, "trigger_level_v": 0.04}
    with EmulatedBench(channel=lambda sent, _: sent) as bench:
        (problem,) = check_bench(tables(bench, wiring)).problems
    assert "before the trigger" in problem


def test_a_capture_is_not_named_as_another_format(tmp_path):
    with pytest.raises(ConfigError, match=r"ends in \.h5"):
        check_bench(tables(), capture=tmp_path / "shot.wav")


def test_echoes_beyond_the_guard_are_weighed():
    channel = {"delays_s": [0, 0.002, 0.03], "gains": [1, 0.5, 0.3], "snr_db": 20}
    found = check_bench(tables(frame=PAPER, channel=channel))
    assert found.channels[0].outside_guard == pytest.approx(0.09 / 1.34, rel=0.05)
    assert "BEYOND the guard" in str(found)
    assert re.search(r"raise guard_s to 0\.03[01],", found.advice[0])


def test_a_dead_hydrophone_is_named():
    with EmulatedBench(channel=lambda sent, _: np.outer(sent, [1, 0])) as bench:
        found = check_bench(tables(bench, wiring={"channels": [1, 2]}))
        assert bench.peak_v <= 0.05
        assert not bench.output_on
    assert found.problems == ("channel 2 does not hear the frame; check its hydrophone and cable.",)
    assert "no delay" in found.advice[0]


@pytest.mark.parametrize("delay_s", [0.03, 0.06])
def test_a_frame_that_outlasts_the_record_asks_for_more_listening(delay_s):
    with EmulatedBench(channel=lambda sent, rate: np.pad(sent, (int(delay_s * rate), 0))) as bench:
        (problem,) = check_bench(tables(bench)).problems
    assert f"arrives {delay_s * 1e3:.0f} ms after the trigger" in problem


def test_silence_fails_the_check_and_the_limit_holds():
    with EmulatedBench(channel=lambda sent, _: 0 * sent) as bench:
        found = check_bench(tables(bench))
        with pytest.raises(ConfigError, match="over max_vpp"):
            check_bench(tables(bench), amplitude_vpp=4.1)
    assert math.isnan(found.clock_offset_ppm)
    assert str(found).endswith("FAILED the check.")


def test_a_campaign_reaches_the_instruments_that_emulate_announces(tmp_path):
    water = {"delays_s": [0, 0.002], "gains": [1, 0.3], "snr_db": 20}
    write(tmp_path / "campaign.toml", tables(channel=water, frame=PAPER))
    with start(
        "emulate", tmp_path, "--generator", "SDG2042X", "--clock-offset-ppm", 500
    ) as process:
        try:
            bench = tomllib.loads("".join(process.stdout.readline() for _ in range(7)))["bench"]
            campaign = tables(wiring=bench, frame=PAPER)
            result = run_campaign(campaign, tmp_path / "out", report=False, workers=1)
        finally:
            process.terminate()
        assert "output shot" in process.stdout.read()
    row = result.results.table.iloc[0]
    assert "127.0.0.1" in bench["generator"]
    assert row["doppler"] == pytest.approx(5e-4, abs=2e-5)
    assert row["snr_db"] == pytest.approx(20, abs=1.5)
