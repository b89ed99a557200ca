"""Recordings for the speed and memory benchmarks, and a way to measure a whole command."""

import contextlib
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import soundfile

from tankbench import Frame, propagate
from tankbench.datasets.descriptions import writer

RATE = 192_000
FRAME = Frame(seed=1)


def write_description(folder: Path) -> Path:
    """The paper's frame as TOML."""
    return writer.write_description(FRAME, folder / "frame.toml")[0]


def write_recording(
    path: Path, frames: int, hydrophones: int = 1, gain: float = 0.3, snr_db: float = 30
) -> float:
    """Back-to-back frames through the four-path channel at a scale of 3e-4; returns the seconds."""
    table = {"doppler": 3e-4, "noise": "none", "hydrophones": hydrophones}
    one = propagate(FRAME, table, RATE, lead_s=0.002, trail_s=0).samples
    noise_rms = 0.3 * one.std() * np.sqrt(RATE / 2 / FRAME.bandwidth_hz / 10 ** (snr_db / 10))
    rng = np.random.default_rng(0)
    with soundfile.SoundFile(path, "w", RATE, hydrophones, "PCM_16") as file:
        for _ in range(frames):
            file.write(gain * one + noise_rms * rng.standard_normal(one.shape, np.float32))
    return frames * len(one) / RATE


def command(*args: object) -> tuple[float, float, int]:
    """Run tankbench: seconds taken, the peak megabytes of its largest process, its exit status."""
    started, peak = time.perf_counter(), 0
    line = [sys.executable, "-m", "tankbench", *map(str, args)]
    process = psutil.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while True:
        with contextlib.suppress(psutil.TimeoutExpired):
            status = process.wait(0.2)
            return time.perf_counter() - started, peak / 1e6, status
        with contextlib.suppress(psutil.Error):
            peak = max(peak, *(_peak_bytes(one) for one in [process, *process.children(True)]))


def _peak_bytes(process: psutil.Process) -> int:
    """The high-water mark where the system keeps one, so that no peak falls between two looks."""
    with contextlib.suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text("utf-8")
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    memory = process.memory_info()
    return getattr(memory, "peak_wset", memory.rss)
