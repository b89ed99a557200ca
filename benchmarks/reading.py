"""How quickly recordings are read, beside soundfile, and in how much memory.

Run: python benchmarks/reading.py
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import soundfile

from tankbench.datasets.archive import plan_sequences, scan
from tankbench.datasets.capture import write_capture
from tankbench.datasets.formats import ReadOptions, open_recording

RATE_HZ = 192_000
SECONDS = 60
PIECE = 1 << 20
FILES = 1000


def cpu_s(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of several runs, which other programs disturb less than wall time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def read_ours(path: Path) -> None:
    with open_recording(path, ReadOptions(sample_rate_hz=RATE_HZ)) as recording:
        for start in range(0, recording.length, PIECE):
            recording.read(start, min(start + PIECE, recording.length))


def read_soundfile(path: Path) -> None:
    with soundfile.SoundFile(path) as file:
        while len(file.read(PIECE, "float32")):
            pass


def main(folder: Path) -> None:
    codes = np.random.default_rng(0).normal(0, 1000, RATE_HZ * SECONDS).astype(np.int16)
    audio = {"int16.wav": "PCM_16", "int24.wav": "PCM_24", "float.wav": "FLOAT", "a.flac": "PCM_16"}
    for name, subtype in audio.items():
        soundfile.write(folder / name, codes, RATE_HZ, subtype)
    write_capture(folder / "capture.h5", codes, RATE_HZ, volts_per_code=1e-4)
    scipy.io.savemat(folder / "compressed.mat", {"x": codes}, do_compression=True)
    (folder / "text.csv").write_text("\n".join(map(str, codes.tolist())), encoding="utf-8")

    print(f"{SECONDS} s at {RATE_HZ} Hz: times real time (ours, soundfile), peak MB allocated")
    for name in [*audio, "capture.h5", "compressed.mat", "text.csv"]:
        ours = SECONDS / cpu_s(partial(read_ours, folder / name), 1 if "csv" in name else 3)
        theirs = (
            SECONDS / cpu_s(partial(read_soundfile, folder / name)) if name in audio else np.nan
        )
        tracemalloc.start()
        read_ours(folder / name)
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{name:16}{ours:8.0f}{theirs:8.0f}{peak_mb:8.1f}")

    (archive := folder / "archive").mkdir()
    for second in range(FILES):
        name = f"a_20200101_00{second // 60:02}{second % 60:02}.wav"
        soundfile.write(archive / name, codes[:1000], 1000)
    seconds = cpu_s(lambda: plan_sequences(scan(archive).recordings))
    print(f"finding, opening and joining {FILES} WAV files: {seconds:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
