"""A thousand files, some damaged, and a one-hour recording, with the default settings."""

import tempfile
from pathlib import Path

from workload import command, write_description, write_recording

from tankbench import read_table


def write_archive(folder: Path) -> None:
    """Of each 50 files: one empty, one overwritten, one cut short, one never finalised."""
    write_recording(folder / "whole.wav", 1)
    whole = (folder / "whole.wav").read_bytes()
    unfinished = whole[:4] + bytes(4) + whole[8:40] + bytes(4) + whole[44:]
    forms = [b"", whole[100:], whole[: len(whole) // 2], unfinished] + [whole] * 46
    for number in range(1000):
        path = folder / "archive" / f"day {number // 100}" / f"{number:04}.WAV"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(forms[number % 50])


def measure(name: str, source: Path) -> None:
    out = source.with_name(f"{source.stem}-out")
    line = "process", source, "--frame", write_description(source.parent), "--out", out
    time_s, peak_mb, status = command(*line)
    table = read_table(out / "frames.csv").query("method == 'auto'")
    print(f"{name}: {time_s:.0f} s, largest process {peak_mb:.0f} MB, exit status {status}")
    print(f"  {table['status'].value_counts().to_dict()}, {table['bit_errors'].sum()} bit errors")
    print(f"  again: {command(*line)[0]:.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_archive(Path(scratch))
        measure("1,000 files", Path(scratch) / "archive")
        write_recording(Path(scratch) / "hour.wav", 3700)
        measure("One hour", Path(scratch) / "hour.wav")
