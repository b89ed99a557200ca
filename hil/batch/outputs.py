"""What a batch writes into the results folder: the table, run.json and the symbols."""

import dataclasses
import datetime as dt
import json
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

import tankbench
from tankbench.datasets.atomic import replacing
from tankbench.datasets.formats import ReadOptions
from tankbench.datasets.locking import open_hdf5
from tankbench.processing.settings import PAPER_METHODS, Settings
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.scheme import COHERENT

from ..results import Limits
from ..results.findings.catalogue import Finding
from ..results.findings.signal import low_snr_db
from ..results.folder import BY_COUNT, retire
from ..results.stored import RUN_VERSION
from ..results.tables.files import write_table
from .plan import Input, source_name
from .store import Store

_SYMBOLS = ("soft", "bits", "llr", "info_bits")
_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "h5py", "soundfile")


def _describe_frame(frame: Frame, settings: Settings) -> dict[str, Any]:
    methods = [
        method for method in settings.methods if method in PAPER_METHODS and not frame.waveform
    ]
    parameters = {method: settings.parameters(method, frame) for method in methods}
    return {
        "layout": frame.layout(),
        "seed": frame.seed,
        "parameters": parameters,
        "low_snr_db": round(low_snr_db(frame.alphabet.points, frame.scheme != COHERENT), 2),
    }


def _describe_input(file: Input) -> dict[str, Any]:
    path = file.part.path.absolute()
    described: dict[str, Any] = {"source": file.source, "path": source_name(path)}
    try:
        status = path.stat()
        modified = dt.datetime.fromtimestamp(status.st_mtime, dt.UTC).isoformat()
        described |= {"size": status.st_size, "modified": modified}
    except OSError, ValueError, OverflowError:
        described |= {"size": None, "modified": None}
    digests = {name: frame.digest for name, frame in file.descriptions.items()}
    return described | {
        "format": file.sequence.format,
        "sample_rate_hz": file.sequence.sample_rate_hz or None,
        "channels": file.sequence.channels or None,
        "duration_s": file.duration_s,
        "frame": next(iter(digests.values()), None),
        "descriptions": digests,
        "joined": len(file.sequence.parts) > 1,
        "gaps": len(file.part.gaps),
        "provenance": dataclasses.asdict(file.part.provenance),
        "notes": list(file.notes),
    }


def describe_run(
    inputs: Sequence[Input],
    skipped: Mapping[Path, str],
    remarks: Iterable[Finding],
    settings: Settings,
    options: ReadOptions,
    limits: Limits | None,
    **choices: Any,
) -> dict[str, Any]:
    """run.json: all that is needed to repeat a run; ``choices`` are further plain values."""
    frames = {frame.digest: frame for file in inputs for frame in file.descriptions.values()}
    instruments = dict.fromkeys(text for file in inputs for text in file.origin.instruments)
    return {
        "format_version": RUN_VERSION,
        "version": tankbench.__version__,
        "created_utc": dt.datetime.now(dt.UTC).isoformat(timespec="seconds"),
        "python": platform.python_version(),
        "libraries": {name: version(name) for name in _LIBRARIES},
        "settings": dataclasses.asdict(settings),
        "read_options": dataclasses.asdict(options),
        "limits": dataclasses.asdict(limits) if limits else None,
        **choices,
        "notes": list(dict.fromkeys(file.origin.notes for file in inputs if file.origin.notes)),
        "remarks": [{"kind": remark.kind, "text": remark.seen} for remark in remarks],
        "frames": {digest: _describe_frame(frame, settings) for digest, frame in frames.items()},
        "instruments": list(map(json.loads, instruments)),
        "inputs": [_describe_input(file) for file in inputs],
        "skipped": [{"source": source_name(path), "reason": why} for path, why in skipped.items()],
    }


def _content(*paths: Path) -> list[bytes]:
    """The table and the record as they stand, but for when they were made."""
    return [
        re.sub(rb'"created_utc": .*', b"", path.read_bytes()) for path in paths if path.exists()
    ]


def write_results(
    folder: Path,
    table: pd.DataFrame,
    record: dict[str, Any],
    parquet: bool,
    by_count: pd.DataFrame | None,
) -> None:
    """Write frames.csv and run.json, and the further tables that are asked for.

    If they differ from those that were there, what followed from the old ones is taken away.
    """
    with replacing(folder / "frames.csv") as rows, replacing(folder / "run.json") as facts:
        write_table(table, rows)
        facts.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
        before = _content(folder / "frames.csv", folder / "run.json")
        if before and before != _content(rows, facts):
            retire(folder)
    if parquet:
        write_table(table, folder / "frames.parquet")
    if by_count is not None:
        write_table(by_count, folder / BY_COUNT)


def write_symbols(path: Path, inputs: list[Input], store: Store, methods: Sequence[str]) -> None:
    """The soft symbols, bits and log-likelihood ratios of every decoded frame.

    There is a group ``/<input>/<frame>/<method>`` for each; inputs are numbered as in run.json.
    """
    with replacing(path) as temporary, open_hdf5(temporary, "w") as file:
        file.attrs["format_version"] = 1
        for number, one in enumerate(inputs):
            group = file.create_group(str(number))
            group.attrs["source"] = one.source
            for method in methods:
                for index, name, array in store.arrays(one.pieces, method, *_SYMBOLS):
                    # A slash in a user's "folder/file.py:function" would begin another group.
                    group[f"{index}/{method.replace('/', '|')}/{name}"] = array
            names = list(one.descriptions)
            frames = (found for piece in one.pieces for found in store.entry(piece.key)["frames"])
            for index, columns in enumerate(frames):
                if str(index) in group:
                    group[str(index)].attrs["description"] = names[columns["description"]]
                    group[str(index)].attrs["status"] = str(columns["status"])
