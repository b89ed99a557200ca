"""The product, the plain script and the floor side by side; then scaling and start-up."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import plain_script
import soundfile
from scipy import fft
from threadpoolctl import threadpool_limits
from workload import FRAME, command, write_description, write_recording

from tankbench import Settings, process


def fastest(action: Callable[[], object], repeats: int = 5) -> float:
    """The least of several times, in seconds: other load only ever adds."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


def floor(path: Path) -> None:
    """Read the file, and pass one single-precision real FFT over it."""
    buffer = np.zeros(1 << 17, np.float32)
    with soundfile.SoundFile(path) as file:
        while len(file.read(out=buffer)):
            fft.rfft(buffer.reshape(4, -1))


def one_core(folder: Path) -> None:
    full, empty = folder / "full.wav", folder / "empty.wav"
    duration_s = write_recording(full, 120)
    write_recording(empty, 120, gain=0)

    def product(path: Path, *methods: str, repeats: int = 5) -> float:
        return fastest(lambda: process(path, FRAME, settings=Settings(methods), workers=1), repeats)

    times = {
        "floor": fastest(lambda: floor(full)),
        "search, no frames": product(empty, "psfft"),
        "psfft": product(full, "psfft"),
        "the paper's four": product(full, "single", "pfft", "ffft", "psfft"),
        "all five": product(full, *Settings().methods),
        "plain script": fastest(lambda: plain_script.receive(full, FRAME), 2),
    }
    print(
        f"One core, {duration_s:.0f} s at 192 kS/s   x real time   x plain script   x floor's time"
    )
    for name, time_s in times.items():
        ratios = duration_s / time_s, times["plain script"] / time_s, time_s / times["floor"]
        print(f"  {name:28}{ratios[0]:12.1f}{ratios[1]:17.1f}{ratios[2]:17.1f}")
    ours = process(full, FRAME, settings=Settings(["psfft"]), workers=1)["mse_db"]
    theirs = plain_script.receive(full, FRAME)
    print(
        f"  mean MSE: psfft {ours.mean():.2f} dB, plain script {sum(theirs) / len(theirs):.2f} dB"
    )
    base_s = times["psfft"]
    for hydrophones in (2, 4, 8):
        write_recording(full, 120, hydrophones)
        ratio = product(full, "psfft", repeats=2) / base_s
        print(f"  {hydrophones} hydrophones take {ratio:.1f} times as long")


def whole_commands(folder: Path) -> None:
    path, description = folder / "long.wav", write_description(folder)

    def run(*flags: object, repeats: int = 2) -> tuple[float, float]:
        results = []
        for _ in range(repeats):
            shutil.rmtree(folder / "out", ignore_errors=True)
            *result, status = command(
                "process", path, "--frame", description, "--out", folder / "out", *flags
            )
            assert status == 0
            results.append((result[0], result[1]))
        return min(results)

    print("Whole commands")
    quick = "--methods", "psfft", "--no-report"
    for frames in (370, 3700):
        duration_s = write_recording(path, frames)
        time_s, peak_mb = run(*quick, "--workers", 1)
        print(f"  {duration_s:.0f} s, psfft, one worker: {time_s:.2f} s, {peak_mb:.0f} MB")
    two_s, peak_mb = run(*quick, "--workers", 2)
    print(f"  two workers: {two_s:.2f} s, {time_s / two_s:.2f} times as fast, {peak_mb:.0f} MB")
    write_recording(path, 1)
    print(f"  one frame, five methods, no report: {run('--no-report', repeats=5)[0]:.2f} s")
    print(f"  one frame, five methods, report: {run(repeats=5)[0]:.2f} s")
    line = [sys.executable, "-m", "tankbench", "--help"]
    print(
        f"  --help: {fastest(lambda: subprocess.run(line, capture_output=True, check=True)):.2f} s"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        with threadpool_limits(1):
            one_core(Path(scratch))
        whole_commands(Path(scratch))
