"""Names for results: hashes of all that they depend on, so that a stale one is never reused."""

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
from tankbench.processing.settings import PAPER_METHODS, Settings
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
        str(Path(__file__).parent),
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
    front_end = settings.doppler, settings.hydrophones, settings.max_doppler, settings.threshold
    return digest_of(_program(), files, where, sequence.options, frame.digest, front_end)


def method_key(method: str, settings: Settings) -> str:
    """Names what else decides a method's results."""
    tuning = getattr(settings, method).changes() if method in PAPER_METHODS[1:] else None
    return digest_of(method, tuning, settings.residual_doppler if method == "psfft" else None)
