"""Looking in on a campaign while it runs, and after it has died."""

import errno
import os

import pandas as pd
import pytest
from support.campaign import command, start, tables, until, write

from tankbench.hil.campaign import run_campaign, simulate
from tankbench.hil.campaign.execution.folder import Folder
from tankbench.hil.campaign.results import batch_options, results_so_far
from tankbench.processing.errors import ConfigError

BOX = {"name": "box", "address": "emulated", "max_gain": 1, "setup": ["TEMP 11.5", "TEMP?"]}


def files(folder):
    return {p: p.stat().st_mtime_ns for p in folder.rglob("*") if p.suffix != ".owner"}


def test_a_waiting_campaign_is_alive_and_reports_and_a_killed_one_is_dead(tmp_path, capsys):
    changes = {"schedule": {"interval_s": 3600, "count": 2}, "campaign": {"notes": "Night one"}}
    path, out = (
        write(tmp_path / "c.toml", tables(None, {"extra": [BOX]}, **changes)),
        tmp_path / "o",
    )
    with start("run", path, "--out", out) as process:
        try:
            status = out / "status.json"
            until(lambda: status.exists() and "Waiting" in status.read_text(), process)
            before = files(out)
            assert command("status", out) == 0
            assert files(out) == before
            alive = capsys.readouterr().out
            assert command("report", out) == 0
            assert before.items() <= files(out).items()
            assert process.poll() is None
        finally:
            process.kill()
    for words in (
        "running. Waiting",
        "1 of 2 captured",
        "about 60 min",
        "SNR 2",
        "box.TEMP?: 11.5",
    ):
        assert words in alive
    page, rows = (out / "report.html").read_text("utf-8"), pd.read_csv(out / "interim/frames.csv")
    assert "Unfinished: 1 of 2 shots are captured. Night one" in page
    assert "Spectrogram and detections" in page
    assert rows[["method", "status", "point.round"]].values.tolist() == [
        ["single", "ok", 1],
        ["single", "pending", 2],
    ]
    assert command("status", out) == 1
    assert "dead" in capsys.readouterr().out
    assert batch_options(path, [out / "captures"])["missing"][0]["status"] == "pending"


def test_a_finished_campaign_keeps_its_own_results(tmp_path, capsys):
    run_campaign(tables(), tmp_path, process=False)
    assert command("status", tmp_path) == command("report", tmp_path) == 0
    assert "have not been processed" in capsys.readouterr().out
    run_campaign(tables(), tmp_path, report=False, workers=1)
    assert not (tmp_path / "report.html").exists()  # the interim one would pass for the last
    assert results_so_far(tmp_path) == tmp_path
    assert command("status", tmp_path) == 0
    assert "finished.\n" in capsys.readouterr().out
    assert command("status", tmp_path / "captures") == command("status", tmp_path / "none") == 2


@pytest.mark.skipif(os.name != "posix", reason="replaces flock")
@pytest.mark.parametrize("runner", [simulate, lambda *args: run_campaign(*args, process=False)])
def test_a_drive_without_locks_takes_one_runner_and_no_more(tmp_path, monkeypatch, runner):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def second_runner(*args):
        with pytest.raises(ConfigError, match="in use by another"):
            runner(tables(), tmp_path)
        assert command("status", tmp_path) == 0
        return real_claim(*args)

    real_claim = Folder.claim
    monkeypatch.setattr("fcntl.flock", no_locks)
    monkeypatch.setattr(Folder, "claim", second_runner)
    runner(tables(), tmp_path)
    assert len(list((tmp_path / "captures").iterdir())) == 1
