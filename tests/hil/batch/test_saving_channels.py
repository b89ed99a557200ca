import dataclasses
from pathlib import Path

import numpy as np
import pytest

import tankbench
from tankbench import Frame, Settings
from tankbench.hil.cli.main import main
from tankbench.hil.results.tables.files import write_table

RATE = 24_000
LAYOUT = {
    "center_hz": 6000,
    "bandwidth_hz": 4000,
    "carriers": 128,
    "blocks": 6,
    "pilots": 50,
    "seed": 1,
}
FRAME, ONE = Frame(**LAYOUT), Settings(["single"])
OPTIONS = {"settings": ONE, "workers": 1, "report": False}


@pytest.fixture
def trial(tmp_path):
    """Two recordings of one name, whose echoes are 2 and 4 ms late."""
    for n in (1, 2):
        table = {"delays_s": [0, 0.002 * n], "gains": [1, 0.5], "hydrophones": 2, "snr_db": 20}
        (tmp_path / f"trial/day{n}").mkdir(parents=True)
        samples = tankbench.propagate(FRAME, table, RATE, seed=n).samples
        tankbench.write_capture(tmp_path / f"trial/day{n}/=rx.h5", samples, RATE, frame=FRAME)
    return tmp_path / "trial"


def test_each_frame_gets_its_columns_and_its_file(trial):
    out = trial / "results"  # among the inputs, where a rerun must not take channels for recordings
    assert tankbench.process(trial, out=out, **OPTIONS)["channel_fit_db"].isna().all()
    table = tankbench.process(trial, out=out, save_channel=True, **OPTIONS)
    assert table["rms_delay_spread_s"].tolist() == pytest.approx([0.0008, 0.0016], 0.05)
    assert table["channel_fit_db"].tolist() == pytest.approx([-20, -20], abs=1.5)
    files = sorted(out / name for name in table["channel_file"])
    assert files == sorted((out / "channels").iterdir()) and len(set(files)) == 2

    files[0].unlink()
    again = tankbench.run_batch(trial, out, save_channel=True, **OPTIONS)
    assert again.reused == 1 and again.table.equals(table) and files[0].exists()
    from_row = tankbench.measure_channel(out, row=1)
    assert from_row.rms_delay_spread_s == pytest.approx(table["rms_delay_spread_s"][1], 1e-3)
    from_file = tankbench.measure_channel(trial / "day2/=rx.h5")
    assert from_file.fit_db == pytest.approx(from_row.fit_db, abs=0.1)

    (out / "channels/mine.mat").touch()
    tankbench.process(trial, out=out, **OPTIONS)
    assert [path.name for path in (out / "channels").iterdir()] == ["mine.mat"]


def test_a_replay_takes_its_trials_log_and_is_plotted_against_it(trial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = tankbench.process(trial, out="out", save_channel=True, **OPTIONS)
    write_table(table.assign(**{"log.range_m": [400.666647, 1600.666127]}), "out/frames.csv")
    water = {"model": "uwa-channels", "file": "out/channels"}
    tankbench.simulate({"frame": LAYOUT | {"blocks": 4}, "channel": water}, "replay")
    replay = tankbench.run_batch("replay", "again", logs=["out/frames.csv"], **OPTIONS).table
    # The longer range had the later echo.
    replay = replay.sort_values("delay_spread_s")
    assert replay["log.range_m"].tolist() == [400.666647, 1600.666127]
    assert replay["log.rms_delay_spread_s"].tolist() == table["rms_delay_spread_s"].tolist()

    for day in (0, 1):  # as two trials, neither of which may erase what the other gives
        Path(f"day{day}").mkdir()
        write_table(tankbench.read_table("out/frames.csv").iloc[[day]], f"day{day}/frames.csv")
    logs = ["day0/frames.csv", "day1/frames.csv"]
    both = tankbench.run_batch("replay", "again", logs=logs, **OPTIONS).table
    assert sorted(both["log.range_m"]) == [400.666647, 1600.666127]

    axes = tankbench.plot_columns("again", "log.range_m", "snr_db").axes[0]
    assert [tick % 100 for tick in axes.get_xticks()] == [0] * len(axes.get_xticks())
    assert main(["plot", "again", "--x", "log.range_m", "--format", "svg"]) == 0
    assert (tmp_path / "again/plots/ber-by-log-range_m.svg").stat().st_size


def test_the_report_plot_and_python_draw_the_same(trial, tmp_path):
    out, settings = tmp_path / "out", dataclasses.replace(ONE, spacing_m=0.1)
    tankbench.process(trial, out=out, settings=settings, workers=1, save_channel=True)
    page = (out / "report.html").read_text("utf-8")
    for words in (
        "Scattering function",
        "delay and angle",
        "RMS delay spread by",
        "98% of the power",
    ):
        assert words in page
    own = tankbench.plot_channel(tankbench.measure_channel(out, row=0), positions_m=[0, 0.1])
    of_row = tankbench.plot_frame(out, 0)
    assert len(own) == 5
    images = [figures["delay-angle"].axes[0].images[0].get_array() for figures in (own, of_row)]
    np.testing.assert_allclose(*images, atol=0.1)


def test_a_measurement_that_fails_costs_no_figures(trial, monkeypatch):
    monkeypatch.setattr("tankbench.processing.measure.measurement.measure", lambda *_: 1 / 0)
    result = tankbench.run_batch(trial, None, save_channel=True, **OPTIONS)
    assert (result.table["bits"] > 0).all()
    assert "its channel is not saved" in result.warnings[0]


def test_a_new_frame_goes_through_every_channel_of_a_trial(trial, tmp_path):
    tankbench.process(trial, out=tmp_path / "out", save_channel=True, **OPTIONS)
    campaign = {
        "frame": LAYOUT | {"carriers": 256, "blocks": 3, "seed": 2},
        "signal": {"sample_rate_hz": 48_000},
        "channel": {
            "model": "uwa-channels",
            "file": str(tmp_path / "out/channels"),
            "noise": "measured",
        },
        "bench": {"generator": "emulated", "digitizer": "emulated"},
        "processing": {"methods": ["single"]},
    }
    result = tankbench.run_campaign(
        campaign, tmp_path / "run", report=False, workers=1, save_channel=True
    )
    table = result.results.table
    assert table["point.channel.file"].nunique() == 2
    assert sorted(table["rms_delay_spread_s"]) == pytest.approx([0.0008, 0.0016], 0.05)
    assert table["snr_db"].tolist() == pytest.approx([20, 20], abs=2)
    assert len(tankbench.simulate(campaign, tmp_path / "sim")) == 2
    assert len(tankbench.curve(campaign, max_bits=3000, workers=1)) == 1
