"""Unexpected errors, --debug, and a reader that closes the pipe."""

import os
import subprocess
import sys

import pytest

from tankbench import InstrumentError, TankbenchError
from tankbench.hil.cli.commands import init_command, report_command
from tankbench.hil.cli.main import main


def test_an_unexpected_error_is_one_line_and_its_traceback_is_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(report_command, "run", lambda args: 1 / 0)
    assert main(["report", "x", "--out", str(tmp_path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "ZeroDivisionError" in line and "tankbench-error.log" in line
    assert "in <lambda>" in (tmp_path / "tankbench-error.log").read_text()


def test_an_instruments_error_is_a_tankbench_error(monkeypatch, capsys):
    def fail(args):
        raise InstrumentError("the digitizer is off.")

    monkeypatch.setattr(init_command, "run", fail)
    assert main(["init", "x"]) == 1
    assert capsys.readouterr().err == "tankbench: the digitizer is off.\n"
    assert issubclass(InstrumentError, TankbenchError)


@pytest.mark.parametrize("words", [["--debug", "info"], ["info", "--debug"]])
def test_debug_shows_the_traceback(tmp_path, words):
    command = [sys.executable, "-m", "tankbench", *words, "--sample-rate", "-1", "x.wav"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert "Traceback" in done.stderr


@pytest.mark.parametrize("words", [["init", "tank"], ["--help"]])
def test_a_closed_pipe_ends_quietly_with_the_work_done(tmp_path, words):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "tankbench", *words]
    done = subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "tank" / "campaign.toml").exists() == ("init" in words)
