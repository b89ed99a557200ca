"""Speed and memory.

python benchmarks/speed.py [core] [hydrophones] [liquid] [commands] [first]
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import liquid
import numpy as np
import plain_script
import soundfile
from scipy import fft, signal
from threadpoolctl import threadpool_limits
from workload import FRAME, RATE, command, write_description, write_recording

from tankbench import Frame, Settings, process, propagate, receive

ALL = Settings().methods
FRAMES = 120
# What the plain script does not do either.
BARE = Settings(
    ["psfft"],
    max_doppler=1e-3,
    cancel_tones=False,
    reject_interference=False,
    max_offset_hz=0,
    check=False,
)


def fastest(
    action: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.process_time
) -> float:
    """The least of several times, in seconds: other load only ever adds."""
    times = []
    for _ in range(repeats):
        started = clock()
        action()
        times.append(clock() - started)
    return min(times)


def product(path: Path, *methods: str, repeats: int = 5) -> float:
    """Processor seconds from a file to its rows."""
    return fastest(lambda: process(path, FRAME, settings=Settings(methods), workers=1), repeats)


def floor(path: Path) -> None:
    """Read the file, and pass one single-precision real FFT over it."""
    buffer = np.zeros(1 << 17, np.float32)
    with soundfile.SoundFile(path) as file:
        while len(file.read(out=buffer)):
            fft.rfft(buffer.reshape(4, -1))


def one_core(folder: Path) -> None:
    clean, noisy, empty = (folder / f"{name}.wav" for name in ("clean", "noisy", "empty"))
    duration_s = write_recording(clean, FRAMES)
    write_recording(noisy, FRAMES, snr_db=15)
    write_recording(empty, FRAMES, gain=0)
    times = {
        "floor": fastest(lambda: floor(clean)),
        "search, no frames": product(empty, "psfft"),
        "psfft": product(clean, "psfft"),
        "psfft, no extras": fastest(lambda: process(clean, FRAME, settings=BARE, workers=1)),
        "the paper's four": product(clean, *ALL[:4]),
        "all five": product(clean, *ALL, repeats=3),
        "all five at 15 dB": product(noisy, *ALL, repeats=3),
        "plain script": fastest(lambda: plain_script.receive(noisy, FRAME), 2),
    }
    print(f"One core, {duration_s:.0f} s at 192 kS/s   x real time   x plain script")
    for name, time_s in times.items():
        print(f"  {name:28}{duration_s / time_s:11.1f}{times['plain script'] / time_s:17.1f}")
    ours = process(clean, FRAME, settings=Settings(["psfft"]), workers=1)["mse_db"].mean()
    theirs = np.mean(plain_script.receive(clean, FRAME))
    print(f"  mean MSE: psfft {ours:.2f} dB, plain script {theirs:.2f} dB")


def hydrophones(folder: Path) -> None:
    path = folder / "array.wav"
    print("Hydrophones at 15 dB: processor seconds for each second of each one")
    for count in (1, 4, 12):
        total_s = count * write_recording(path, FRAMES // 12, count, snr_db=15)
        psfft, five = (product(path, *methods, repeats=2) for methods in (["psfft"], ALL))
        print(f"  {count:2}: psfft {psfft / total_s:.4f}, all five {five / total_s:.4f}")
    flags = "--frame", write_description(folder), "--out", folder / "array", "--workers", 1
    _, peak_mb, status = command("process", path, *flags)
    assert status == 0
    print(f"  the whole command on {count}, with its report: {peak_mb:.0f} MB")


def beside_liquid(_: Path) -> None:
    """Each receiver on its own frames, of 1,024 carriers with a prefix of 192."""
    rng, rate_hz = np.random.default_rng(0), FRAME.bandwidth_hz

    def repeated(one: np.ndarray) -> np.ndarray:
        noise = rng.standard_normal(2 * FRAMES * one.size).view(complex) * one.std() / np.sqrt(2000)
        return (np.tile(one, FRAMES) + noise).astype(np.complex64)

    sender, symbols = liquid.ofdmflexframetx(1024, 192, 0), []
    sender.assemble(np.arange(8, dtype=np.uint8), rng.integers(0, 256, 1400, np.uint8))
    while sender.assembled:
        symbols.append(sender.generate(1024 + 192))
    samples = repeated(np.concatenate(symbols))
    receiver = liquid.ofdmflexframerx(1024, 192, 0, lambda *_: None)
    theirs = samples.size / rate_hz / fastest(partial(receiver.execute, samples))
    assert receiver.num_payloads_valid == 5 * FRAMES
    print("Complex baseband at 12 kS/s   x real time   x liquid-dsp")
    print(f"  {'liquid-dsp':28}{theirs:11.0f}")
    for frame in (FRAME, Frame(scheme="coherent", pilot_spacing=8, null_edges=102, seed=1)):
        heard = propagate(frame, {"noise": "none"}, RATE, lead_s=0.002, trail_s=0).samples.ravel()
        mixed = heard * np.exp(-2j * np.pi * frame.center_hz / RATE * np.arange(heard.size))
        # A length that was rounded would stretch the baseband alone, which is a carrier offset.
        ratio = round(RATE / rate_hz)
        mixed = mixed[: mixed.size // ratio * ratio]
        samples = repeated(signal.resample(mixed, mixed.size // ratio))
        run = partial(receive, samples, rate_hz, frame, Settings("single"), center_hz=32e3)
        assert [result.status for result in run()] == ["ok"] * FRAMES
        ours = samples.size / rate_hz / fastest(run)
        print(f"  {frame.scheme:28}{ours:11.0f}{ours / theirs:15.2f}")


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
    asking = partial(subprocess.run, line, capture_output=True, check=True)
    print(f"  --help: {fastest(asking, clock=time.perf_counter):.2f} s")


def first_run(folder: Path) -> None:
    """Whole commands with an empty cache of compiled loops."""
    flags = "--frame", write_description(folder), "--methods", "single,psfft"
    commands: dict[str, tuple[object, ...]] = {"demo": ("demo",)}
    for snr_db in (30, 15):
        write_recording(path := folder / f"{snr_db}.wav", 2, snr_db=snr_db)
        commands[f"process at {snr_db} dB"] = "process", path, *flags
    print("The first run, three times")
    for name, words in commands.items():
        times_s = []
        for _ in range(3):
            empty = Path(tempfile.mkdtemp(dir=folder))
            with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(empty / "cache")):
                time_s, _, status = command(*words, "--out", empty / "out")
            assert status == 0
            times_s.append(f"{time_s:.1f} s")
        print(f"  {name}: {', '.join(times_s)}")


PARTS = {
    "core": one_core,
    "hydrophones": hydrophones,
    "liquid": beside_liquid,
    "commands": whole_commands,
    "first": first_run,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        for part in sys.argv[1:] or PARTS:
            PARTS[part](Path(scratch))
