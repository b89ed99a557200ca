"""Adding to a campaign, and going on with a folder that the first release began."""

import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile
from support.campaign import FakeClock, command, metadata, tables, volts

from tankbench.hil.campaign import dry_run, run_campaign, simulate
from tankbench.hil.campaign.config.loader import load_campaign
from tankbench.processing.errors import ConfigError

NOON = datetime(2031, 3, 1, 12, tzinfo=UTC)


@pytest.fixture
def released(tmp_path):
    """A campaign file, and its folder with three of four captures and their bytes."""
    shutil.copytree(Path(__file__).with_name("folder-v1"), tmp_path, dirs_exist_ok=True)
    captures = {path: path.read_bytes() for path in (tmp_path / "out" / "captures").iterdir()}
    yield tmp_path / "campaign.toml", tmp_path / "out"
    assert all(path.read_bytes() == data for path, data in captures.items())


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_a_folder_of_the_first_release_resumes(released):
    table = run_campaign(*released, report=False, workers=1).results.table
    assert table[["point.channel.snr_db", "point.repeat", "bit_errors"]].values.tolist() == [
        [snr_db, repeat, 0] for snr_db in (20, 30) for repeat in (1, 2)
    ]
    assert list(table["reading.box.ATT?"]) == [3] * 4
    assert "Begun by the first release" in (released[1] / "run.json").read_text()


def test_a_folder_of_the_first_release_is_extended(released, capsys):
    path, out = released
    edit(path, "[20, 30]", "[10, 20, 25, 30]")
    edit(path, "repeats = 2", "repeats = 3")
    assert command("run", path, "--out", out, "--no-process") == 2
    assert "add --extend" in capsys.readouterr().err
    assert dry_run(path, out, offline=True, extend=True).shots == 9
    assert command("run", path, "--out", out, "--no-process", "--extend") == 0
    # From then on it resumes as any other, even with nothing but its captures.
    (out / "campaign.json").unlink()
    (out / "captures" / "point00003-r002.h5").unlink()
    captures = run_campaign(path, out, process=False).captures
    found = [metadata(capture) for capture in captures]
    assert [about["point"]["channel.snr_db"] for about in found[::3]] == [20, 30, 10, 25]
    assert all(
        about["truth"]["snr_db"]
        == pytest.approx(np.array([about["point"]["channel.snr_db"]]), abs=0.1)
        for about in found
    )
    noise = np.array([volts(capture)[:200, 0] for capture in captures])
    assert np.abs(np.corrcoef(noise) - np.eye(12)).max() < 0.4


def test_an_extension_needs_the_same_files(released):
    path, out = released
    edit(path, "[20, 30]", "[20, 30, 40]")
    edit(path.with_name("symbols.csv"), "3", "2")
    with pytest.raises(ConfigError, match="a file that the campaign names has changed"):
        run_campaign(path, out, extend=True)


def test_a_capture_of_a_newer_format_stops_a_resume_and_stays(tmp_path):
    (path,) = simulate(tables(), tmp_path)
    with h5py.File(path, "r+") as capture:
        capture.attrs["format_version"] = 99
    with pytest.raises(ConfigError, match=r"format version 99.*Upgrade"):
        simulate(tables(), tmp_path)
    assert path.exists()
    assert not (tmp_path / "damaged").exists()


def test_a_change_at_the_end_of_a_long_file_is_seen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = (np.arange(9_000_000) * 7919 % 2001 - 1000).astype("i2")
    soundfile.write("n.wav", noise, 192_000)
    channel = {"noise": "recording", "noise_file": "n.wav"}
    # Its captures bear this digest if the first release made them.
    assert "8ac50e7803e530a9" in load_campaign({"channel": channel}, simulated=True).digests
    simulate(tables(channel=channel), "out")
    noise[-5] += 1
    soundfile.write("n.wav", noise, 192_000)
    with pytest.raises(ConfigError, match=r"file n\.wav has other contents"):
        simulate(tables(channel=channel), "out")


def test_extensions_in_any_order_keep_each_points_number(tmp_path):
    rng, numbers = np.random.default_rng(3), {}
    sweep = {"channel.snr_db": [20], "channel.gains": [[1, 0.5]]}
    for step in range(4):
        key, value = [("channel.snr_db", step), ("channel.gains", [1, step / 10])][step % 2]
        sweep[key].insert(rng.integers(len(sweep[key]) + 1), value)
        sweep = dict(reversed(sweep.items()))
        campaign = tables(sweep=sweep, channel={"delays_s": [0, 1e-3]})
        paths = simulate(campaign, tmp_path, extend=True)
        points = {path.name: metadata(path)["point"] for path in paths}
        assert numbers.items() <= points.items()
        numbers = points
    assert (
        len({(point["channel.snr_db"], point["channel.gains"]) for point in points.values()}) == 9
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sweep": {"channel.snr_db": [10, 30]}}, r"no longer has point 2 \(channel.snr_db = 20"),
        ({"sweep": {"channel.snr_db": [10, 20], "frame.seed": [1, 2]}}, "other keys"),
        ({"campaign": {"repeats": 1}}, "repeats was 2"),
        ({"campaign": {"repeats": 3}, "signal": {"doppler": 1e-4}}, "signal.doppler was absent"),
    ],
)
def test_an_extension_may_only_add(tmp_path, changes, message):
    begun = {"sweep": {"channel.snr_db": [10, 20]}, "campaign": {"repeats": 2}}
    paths = simulate(tables(**begun), tmp_path)
    with pytest.raises(ConfigError, match=message):
        simulate(tables(**begun | changes), tmp_path, extend=True)
    assert simulate(tables(**begun), tmp_path) == paths


def test_shots_added_to_a_closed_round_are_not_missed(tmp_path, monkeypatch):
    def campaign(hours, repeats):
        schedule = {"interval_s": 3600, "end": NOON + timedelta(hours=hours)}
        return tables(schedule=schedule, campaign={"repeats": repeats})

    clock = FakeClock(monkeypatch, NOON)
    run_campaign(campaign(2, 1), tmp_path, process=False)
    clock.now = NOON + timedelta(hours=2.5)
    with pytest.raises(ConfigError, match="every round has closed"):
        run_campaign(campaign(2, 2), tmp_path, extend=True)
    for extend in (True, False):
        result = run_campaign(campaign(3, 2), tmp_path, process=False, extend=extend)
        places = [(path.name[10], path.name[-4]) for path in result.captures]
        assert places == [("1", "1"), ("2", "1"), ("3", "1"), ("3", "2")]
        assert not result.failed
