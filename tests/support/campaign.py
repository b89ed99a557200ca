"""Small campaigns, and a bench that outlives the runner as hardware does."""

import json
import subprocess
import sys
import time
from datetime import timedelta

import numpy as np

from tankbench.datasets.formats import open_recording
from tankbench.hil.campaign import clock
from tankbench.hil.cli.main import main

# A frame of 0.1 s keeps each shot cheap.
FRAME = {
    "carriers": 128,
    "blocks": 4,
    "guard_s": 0.004,
    "pilots": 32,
    "preamble_s": 0.015,
    "gap_s": 0.006,
}
EMULATED = {"generator": "emulated:33522B", "digitizer": "emulated:DSOX3024T"}


def tables(bench=None, wiring=None, **changes):
    """A small campaign on ``bench``: a running EmulatedBench, or by default one of its own.

    ``wiring`` adds to the [bench] table, and ``changes`` to the others.
    """
    named = EMULATED
    if bench is not None:
        named = {"generator": bench.generator_resource, "digitizer": bench.digitizer_resource}
        named |= {"max_vpp": 4, "amplifier_gain": 1}
    base = {
        "bench": named | (wiring or {}),
        "frame": FRAME,
        "signal": {"lead_s": 0.02, "listen_s": 0.02},
        "processing": {"methods": ["single"]},
    }
    return {key: base.get(key, {}) | changes.get(key, {}) for key in base | changes}


def _value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {_value(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return value.isoformat() if hasattr(value, "isoformat") else json.dumps(value)


def write(path, campaign):
    """Save tables as TOML."""
    lines = []
    for name, table in campaign.items():
        lines += [f"[{name}]", *(f"{json.dumps(k)} = {_value(v)}" for k, v in table.items())]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def metadata(path):
    with open_recording(path) as capture:
        return capture.metadata


def volts(path):
    with open_recording(path) as capture:
        return np.array(capture.read())


def command(*args):
    """The command line in this process, which saves its start-up; returns the exit status."""
    return main([str(arg) for arg in args])


def start(*args):
    """The command line in a process of its own, still running."""
    words = [sys.executable, "-m", "tankbench", *map(str, args)]
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def until(condition, process, timeout_s=120):
    """Wait for ``condition`` while ``process`` lives."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


class FakeClock:
    """Time that passes only in waits; ``on_wait`` is called in each."""

    def __init__(self, monkeypatch, now):
        self.now, self.on_wait = now, lambda: None
        monkeypatch.setattr(clock, "now", lambda: self.now)
        monkeypatch.setattr(clock, "sleep", self._sleep)

    def _sleep(self, seconds):
        self.on_wait()
        self.now += timedelta(seconds=seconds)
