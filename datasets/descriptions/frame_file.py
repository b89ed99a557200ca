"""Frame descriptions: the [frame] table of a TOML file. See docs/frame-format.md."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tankbench.processing.errors import ConfigError, InputError
from tankbench.processing.waveform.frame import MAX_PREAMBLE_S, Frame, Preamble
from tankbench.processing.waveform.preamble import CHIRPS

from ..formats import ReadOptions, open_recording
from ..parsing.text import read_toml, resolve_path
from ..parsing.toml_tables import refuse_unknown
from .symbol_file import load_symbols, symbols_from_list

_FIELDS = tuple(field.name for field in dataclasses.fields(Frame))
_KEYS = (*_FIELDS, "symbols_variable", "preamble_rate_hz", "code")
_LAYOUT_KEYS = (
    *("center_hz", "bandwidth_hz", "carriers", "blocks", "guard", "guard_s", "psk_order"),
    *("gap_s", "postamble"),
)
# A file with one of these tables sends its frame, and so may leave keys to their defaults.
_SENDING_TABLES = {"bench", "campaign", "channel", "signal", "sweep"}
_MAX_PREAMBLE_SAMPLES = 1 << 23


def load_frame(path: str | os.PathLike[str]) -> Frame:
    """The frame in a description, a campaign file or a capture.

    A description of a frame that someone else sent must give every key that fixes the signal:
    a default in its place would give plausible, wrong results.
    """
    path = Path(path)
    if path.suffix.lower() in (".h5", ".hdf5"):
        return _frame_of_capture(path)
    document = read_toml(path)
    if "frame" not in document:
        raise ConfigError(f"{path}: has no [frame] table; put the line [frame] above its keys.")
    table, where = document["frame"], f"{path} [frame]"
    refuse_unknown(table, _KEYS, where)
    if stray := [key for key in _KEYS if key in document]:
        raise ConfigError(f"{path}: {stray[0]} stands outside [frame]; move it below that line.")
    if not _SENDING_TABLES & document.keys():
        table = _complete(table, where)
    return frame_from_table({"name": path.stem, **table}, path.parent, where)


def frame_from_table(table: Mapping[str, Any], folder: str | os.PathLike[str], where: str) -> Frame:
    """A frame from its table, with files relative to ``folder``; ``where`` begins every message.

    Absent keys take the paper's values, which is safe for a frame that is about to be sent.
    """
    refuse_unknown(table, _KEYS, where)
    try:
        return _build(table, Path(folder))
    except (ConfigError, InputError) as error:
        raise ConfigError(f"{where}: {error}") from None


def named_files(path: str | os.PathLike[str]) -> list[Path]:
    """The symbol and preamble files that the TOML file ``path`` names, even if it has mistakes."""
    try:
        table = read_toml(path).get("frame")
    except ConfigError:
        return []
    names = [table.get(key) for key in ("symbols", "preamble")] if isinstance(table, dict) else []
    folder = Path(path).parent
    return [resolve_path(name, folder) for name in names if isinstance(name, str) and name != "lfm"]


def _frame_of_capture(path: Path) -> Frame:
    try:
        with open_recording(path) as capture:
            frame = capture.frame
    except InputError as error:
        raise ConfigError(str(error)) from None
    if frame is None:
        raise ConfigError(f"{path}: holds no frame; give a frame description (.toml) instead.")
    return frame


def _complete(table: Mapping[str, Any], where: str) -> dict[str, Any]:
    needed = list(_LAYOUT_KEYS)
    if "grid" in table:
        needed.remove("psk_order")
    if table.get("preamble") == "none":
        needed = [key for key in needed if key not in ("gap_s", "postamble")]
    if str(table.get("preamble", "lfm")).strip().lower() == "lfm":
        needed.append("preamble_s")
    if "symbols" in table or "seed" in table:
        needed.append("pilots")
    if missing := [key for key in needed if key not in table]:
        raise ConfigError(
            f"{where}: lacks {', '.join(missing)}. Add {'them' if missing[1:] else 'it'} as the "
            "frame was sent; nothing is assumed, since a wrong guess would give wrong results."
        )
    return dict(table) if "grid" in table else {"pilots": 0, **table}


def _build(table: Mapping[str, Any], folder: Path) -> Frame:
    values = {key: table[key] for key in _FIELDS if key in table}
    for key, word in [("guard", "cp"), ("guard", "zp"), ("preamble", "lfm")]:
        if str(values.get(key)).strip().lower() == word:
            values[key] = word
    name = values.get("preamble", "lfm")
    if isinstance(name, str) and name not in (*CHIRPS, "none"):
        values["preamble"] = _load_preamble(name, folder, table.get("preamble_rate_hz"))
    for key in ("roles", "grid"):
        if key in values:
            values[key] = np.load(resolve_path(values[key], folder))

    symbols = values.get("symbols")
    if isinstance(symbols, str | list) and "seed" not in values:
        # The layout is checked first: it says what shape the symbols must have.
        layout = Frame(**{key: values[key] for key in values if key != "symbols"}, seed=0)
        if isinstance(symbols, list):
            values["symbols"] = symbols_from_list(symbols, layout)
        else:
            path = resolve_path(symbols, folder)
            values["symbols"] = load_symbols(path, layout, table.get("symbols_variable"))
    elif symbols is not None and "seed" not in values and not hasattr(symbols, "shape"):
        raise ConfigError(f"symbols is {symbols!r}; give a file's name in quotes, or a list.")
    return Frame(**values)


def _load_preamble(name: str, folder: Path, rate_hz: Any) -> Preamble:
    path = resolve_path(name, folder)
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        raise ConfigError(
            f'preamble is {name!r}, but there is no file {path}; use "lfm", or the path of an '
            "audio file relative to this one."
        )
    try:
        recording = open_recording(path, ReadOptions(sample_rate_hz=rate_hz))
    except (ConfigError, InputError) as error:
        message = str(error).replace("--sample-rate", "preamble_rate_hz")
        raise ConfigError(f"preamble: {message.replace('sample_rate', 'preamble_rate')}") from None
    with recording:
        values = recording.length * recording.channels
        if recording.duration_s > MAX_PREAMBLE_S or values > _MAX_PREAMBLE_SAMPLES:
            raise ConfigError(
                f"preamble {path} has {values} samples in {recording.duration_s:.4g} s; the limits "
                f"are {_MAX_PREAMBLE_SAMPLES} and {MAX_PREAMBLE_S:g} s. Give the preamble alone."
            )
        if recording.center_hz is not None:
            raise ConfigError(f"preamble {path} is complex; give the real passband waveform.")
        if any("truncated" in note for note in recording.notes):
            raise ConfigError(f"preamble {path} is truncated; restore it from another copy.")
        samples = recording.read()
    # An editor may have saved one waveform as stereo, twice over or beside silence.
    live = samples[:, samples.any(axis=0)] if samples.any() else samples
    if live.shape[1] > 1 and (live != live[:, :1]).any():
        raise ConfigError(f"preamble {path} has different channels; keep the one that was sent.")
    return Preamble(live[:, 0], recording.sample_rate_hz)
