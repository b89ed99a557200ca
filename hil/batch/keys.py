"""Names for results: hashes of all that they depend on, so that a stale one is never reused."""

import hashlib
import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import tankbench.datasets
import tankbench.processing
from tankbench.datasets.archive import Sequence
from tankbench.datasets.formats.opener import files_behind
from tankbench.processing.settings import Settings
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
    sequence: Sequence, where: tuple[int, float, float], frames: Iterable[Frame], settings: Settings
) -> str:
    """Names all that decides which frames a piece holds."""
    files = [(str(p.path), p.first, p.length, _stamps(p.path)) for p in sequence.parts]
    digests = [frame.digest for frame in frames]
    return digest_of(_program(), files, where, sequence.options, digests, settings.key())


def method_key(method: str, settings: Settings) -> str:
    """Names what else decides a method's results."""
    return digest_of(method, settings.key(method))
