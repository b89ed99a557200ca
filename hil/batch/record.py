"""run.json: the settings, versions and inputs that made a table."""

import dataclasses
import datetime as dt
import json
import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import tankbench
from tankbench.datasets.formats import ReadOptions
from tankbench.processing.settings import PAPER_METHODS, Settings
from tankbench.processing.waveform.frame import Frame

from ..results import Limits
from .plan import Input, source_name

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "h5py", "soundfile")


def _describe_frame(frame: Frame, settings: Settings) -> dict[str, Any]:
    methods = [method for method in settings.methods if method in PAPER_METHODS]
    parameters = {method: settings.parameters(method, frame) for method in methods}
    return {"layout": frame.layout(), "seed": frame.seed, "parameters": parameters}


def _describe_input(file: Input) -> dict[str, Any]:
    path = file.part.path.absolute()
    described: dict[str, Any] = {"source": file.source, "path": source_name(path)}
    try:
        status = path.stat()
        modified = dt.datetime.fromtimestamp(status.st_mtime, dt.UTC).isoformat()
        described |= {"size": status.st_size, "modified": modified}
    except (OSError, ValueError, OverflowError):
        described |= {"size": None, "modified": None}
    return described | {
        "format": file.sequence.format,
        "sample_rate_hz": file.sequence.sample_rate_hz or None,
        "channels": file.sequence.channels or None,
        "duration_s": file.duration_s,
        "frame": file.frame.digest if file.frame else None,
        "joined": len(file.sequence.parts) > 1,
        "notes": list(file.notes),
    }


def _identities(inputs: Iterable[Input]) -> list[dict[str, Any]]:
    """Each distinct instrument, without the state that changes from shot to shot."""
    found = {}
    for file in inputs:
        instruments = file.metadata.get("instruments")
        for role, about in instruments.items() if isinstance(instruments, dict) else ():
            if isinstance(about, dict):
                identity = {"role": role} | {k: v for k, v in about.items() if k != "state"}
                found[json.dumps(identity, sort_keys=True)] = identity
    return list(found.values())


def describe_run(
    inputs: Sequence[Input],
    skipped: Iterable[tuple[Path, str]],
    settings: Settings,
    options: ReadOptions,
    limits: Limits | None,
) -> dict[str, Any]:
    """All that someone would need to repeat a run."""
    frames = {file.frame.digest: file.frame for file in inputs if file.frame}
    return {
        "format_version": 1,
        "version": tankbench.__version__,
        "created_utc": dt.datetime.now(dt.UTC).isoformat(timespec="seconds"),
        "python": platform.python_version(),
        "libraries": {name: version(name) for name in _LIBRARIES},
        "settings": dataclasses.asdict(settings),
        "read_options": dataclasses.asdict(options),
        "limits": dataclasses.asdict(limits) if limits else None,
        "frames": {digest: _describe_frame(frame, settings) for digest, frame in frames.items()},
        "instruments": _identities(inputs),
        "inputs": [_describe_input(file) for file in inputs],
        "skipped": [{"source": source_name(path), "reason": reason} for path, reason in skipped],
    }
