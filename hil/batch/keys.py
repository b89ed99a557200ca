"""Names for results: hashes of all that they depend on, so that a stale one is never reused."""

import dataclasses
import hashlib
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import tankbench.datasets
import tankbench.processing
from tankbench.datasets.archive import Sequence
from tankbench.datasets.formats.opener import files_behind
from tankbench.processing.settings import BUILT_IN_METHODS, Settings
from tankbench.processing.waveform.frame import Frame


def digest_of(*values: Any) -> str:
    """A hash of plain values."""
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:32]


@cache
def _program() -> str:
    """The code itself, since an install from a branch changes without a new version number."""
    digest = hashlib.sha256(f"{np.__version__} {scipy.__version__}".encode())
    for folder in (
        *tankbench.processing.__path__,
        *tankbench.datasets.__path__,
        *(str(Path(__file__).parents[1] / name) for name in ("batch", "results")),
    ):
        for path in sorted(Path(folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _stamps(path: Path) -> list[tuple[int, int, int]]:
    try:
        return [(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(os.stat, files_behind(path))]
    except OSError:
        return []


def piece_key(
    sequence: Sequence, where: tuple[int, float, float], frame: Frame, settings: Settings
) -> str:
    """Names all that decides which frames a piece holds."""
    files = [(str(part.path), part.length, _stamps(part.path)) for part in sequence.parts]
    # Every setting counts, also one that is added later, but for those named after a method.
    own = ("methods", *BUILT_IN_METHODS)
    shared = {key: value for key, value in dataclasses.asdict(settings).items() if key not in own}
    return digest_of(_program(), files, where, sequence.options, frame.digest, shared)


def method_key(method: str, settings: Settings) -> str:
    """Names what else decides a method's results."""
    return digest_of(
        method, getattr(settings, method, None) if method in BUILT_IN_METHODS else None
    )
