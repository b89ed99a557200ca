"""The recordings that a user's inputs name."""

import os
from collections.abc import Iterable
from pathlib import Path

from tankbench.datasets.archive import StrPath, scan
from tankbench.datasets.formats import ReadOptions
from tankbench.processing.errors import ConfigError

_RESULTS = ("frames", "summary", "symbols", "examples", "limits", "run", "report")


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
        named = path.stem in _RESULTS and path.suffix in (".csv", ".h5", ".parquet")
        return bool(out and named and os.path.realpath(path.parent) == os.path.realpath(out))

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
