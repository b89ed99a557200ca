"""The recordings that a user's inputs name."""

import os
from collections.abc import Iterable
from pathlib import Path

from tankbench.datasets.archive import StrPath, scan
from tankbench.datasets.formats import ReadOptions
from tankbench.processing.errors import ConfigError

from .store import FOLDER

_RESULTS = {
    *("frames.csv", "frames.parquet", "summary.csv", "limits.csv", "symbols.h5", "examples.npz"),
    *("run.json", "report.html", FOLDER),
}


def _holds_results(folder: Path) -> bool:
    record = folder / "run.json"
    return (folder / FOLDER).is_dir() or (
        record.is_file() and '"read_options"' in record.read_text("utf-8", "replace")
    )


def find_inputs(
    inputs: StrPath | Iterable[StrPath],
    options: ReadOptions,
    frame_path: StrPath | None,
    out: Path | None,
    may_be_empty: bool,
) -> tuple[list[Path], list[tuple[Path, str]]]:
    """The recordings, and the files passed over with the reason; our own results are neither."""
    found = scan(inputs, options, frame_path)

    def ours(path: Path) -> bool:
        named = path.name in _RESULTS
        return bool(out and named and os.path.realpath(path.parent) == os.path.realpath(out))

    at_risk = list(filter(ours, [*found.recordings, *(path for path, _ in found.skipped)]))
    if out and at_risk and not _holds_results(out):
        raise ConfigError(
            f"{at_risk[0]} is among the inputs, and the results would replace it; give --out a "
            "folder of its own."
        )
    paths = [path for path in found.recordings if not ours(path)]
    skipped = [(path, reason) for path, reason in found.skipped if not ours(path)]
    if paths and not any(map(os.path.lexists, paths)):
        raise ConfigError(f"{paths[0]}: no such file or folder; check the path.")
    if not paths and not may_be_empty:
        passed = "".join(f"\n  {path}: {reason}" for path, reason in skipped[:5])
        raise ConfigError(
            "there are no recordings among the inputs; name a file, or a folder that holds some."
            + (f" Passed over:{passed}" if passed else "")
        )
    return paths, skipped
