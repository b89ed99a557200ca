"""Helpers shared by the tests."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared" / "data"

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the sample recordings in ../shared/data are absent"
)


def tankbench(*args, cwd=None, timeout=300):
    """Run the command line in a process of its own; it must never show a traceback."""
    done = subprocess.run(
        [sys.executable, "-m", "tankbench", *map(str, args)],
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        cwd=cwd,
        timeout=timeout,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert "an unexpected error stopped it" not in done.stderr, done.stderr
    return done
