"""The recordings that a user's inputs name."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from tankbench.datasets.archive import Sequence, StrPath, plan_sequences, scan
from tankbench.datasets.formats import ReadOptions
from tankbench.processing.errors import ConfigError

from ..results.folder import DERIVED, MARKER
from .frame_files import is_frame_file
from .plan import source_name
from .store import FOLDER

_RESULTS = {*DERIVED, "frames.csv", "examples.npz", "run.json", MARKER, FOLDER}
_SAMPLED_BYTES = 4096


@dataclass(frozen=True)
class FoundInputs:
    """The recordings as ``sequences``, and the reason for each ``skipped`` file.

    ``warnings`` are about those skipped files that the user probably meant to be read.
    """

    sequences: list[Sequence]
    skipped: dict[Path, str]
    warnings: list[str]


def _holds_results(folder: Path) -> bool:
    record = folder / "run.json"
    return (folder / FOLDER).is_dir() or (
        record.is_file() and '"read_options"' in record.read_text("utf-8", "replace")
    )


def find_inputs(
    inputs: StrPath | Iterable[StrPath],
    options: ReadOptions,
    join: bool,
    descriptions: list[Path],
    out: Path | None,
    may_be_empty: bool,
    logs: Iterable[Path] = (),
) -> FoundInputs:
    """Sort files and folders into recordings and the rest; our own results are neither."""
    found, tables = scan(inputs, options, descriptions), set(map(os.path.realpath, logs))

    def ours(path: Path) -> bool:
        named = path.name in _RESULTS
        return bool(out and named and os.path.realpath(path.parent) == os.path.realpath(out))

    at_risk = list(filter(ours, [*found.recordings, *(path for path, _ in found.skipped)]))
    if out and at_risk and not _holds_results(out):
        raise ConfigError(
            f"{at_risk[0]} is among the inputs, and the results would replace it; give --out a "
            "folder of its own."
        )
    paths = [
        path
        for path in found.recordings
        if not (ours(path) or (is_frame_file(path) and _holds_results(path.parent.parent)))
    ]
    skipped = {path: reason for path, reason in found.skipped if not ours(path)}
    if tables:
        paths = [path for path in paths if os.path.realpath(path) not in tables]
        skipped = {
            path: why for path, why in skipped.items() if os.path.realpath(path) not in tables
        }
    if paths and not any(map(os.path.lexists, paths)):
        raise ConfigError(f"{paths[0]}: no such file or folder; check the path.")
    if not paths and not may_be_empty:
        passed = "".join(f"\n  {path}: {reason}" for path, reason in list(skipped.items())[:5])
        raise ConfigError(
            "there are no recordings among the inputs; name a file, or a folder that holds some."
            + (f" Passed over:{passed}" if passed else "")
        )
    sequences = plan_sequences(paths, options, join)
    copies = _copies([one.parts[0].path for one in sequences if one.format == "capture"])
    skipped |= {path: f"a copy of {source_name(first)}" for path, first in copies.items()}
    likely = [path for path in (*found.likely, *copies) if path in skipped]
    return FoundInputs(
        [one for one in sequences if one.parts[0].path not in copies],
        skipped,
        [f"{source_name(path)}: skipped, {skipped[path]}." for path in likely],
    )


def _copies(paths: list[Path]) -> dict[Path, Path]:
    """Each file with the same bytes as an earlier one, and that one. Few are read whole."""
    glimpses = {path: _glimpse(path) for path in paths}
    counts, copies = Counter(glimpses.values()), {}
    originals: dict[bytes, Path] = {}
    for path in (path for path in paths if counts[glimpses[path]] > 1):
        with path.open("rb") as file:
            original = originals.setdefault(hashlib.file_digest(file, "sha256").digest(), path)
        if original != path:
            copies[path] = original
    return copies


def _glimpse(path: Path) -> tuple[int, int]:
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(size // 2)
        return size, hash(file.read(_SAMPLED_BYTES))
