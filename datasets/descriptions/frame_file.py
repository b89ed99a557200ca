"""Frame descriptions: the [frame] table of a TOML file. See docs/frame-format.md."""

import dataclasses
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tankbench.processing import checks
from tankbench.processing.coding.code import Code
from tankbench.processing.coding.payload import CRCS
from tankbench.processing.errors import ConfigError, InputError, suggest
from tankbench.processing.waveform.constellation import ORDERS
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.preamble_kinds import CHIRPS
from tankbench.processing.waveform.scheme import ALL_SCHEMES, FREQUENCY_DIFFERENTIAL, WAVEFORM
from tankbench.processing.waveform.validation import GRID_KEYS, MAX_HZ, WAVEFORM_KEYS, checked_shape

from ..formats import open_recording
from ..parsing.cells import number
from ..parsing.text import read_toml, resolve_path
from ..parsing.toml_tables import refuse_unknown
from .array_file import read_array
from .data_file import load_bits, load_payload
from .grid_file import load_cells, load_labels, load_points
from .preamble_file import load_preamble
from .symbol_file import load_symbols

_FIELDS = tuple(field.name for field in dataclasses.fields(Frame))
_CELLS = ("roles", "grid", "loading", "weights")
_ARRAYS = ("symbols", *_CELLS, "constellation", "labels", "bits")
_WAVEFORMS = {"preamble": "preamble", "postamble": "postamble_waveform", "waveform": "waveform"}
KEYS = (
    *_FIELDS,
    *(f"{key}_variable" for key in _ARRAYS),
    *(f"{key}_{unit}" for key in _WAVEFORMS for unit in ("rate_hz", "center_hz")),
    *("carrier_order", "grid_rows"),
)
_CODE_ARRAYS = ("parity_matrix", "interleaver")
CODE_KEYS = (*(f.name for f in dataclasses.fields(Code)), *(f"{k}_variable" for k in _CODE_ARRAYS))
# The words that a key may hold. They match in any case, with or without hyphens and spaces.
_WORDS = {
    "guard": ("cp", "zp"),
    "scheme": ALL_SCHEMES,
    "crc": tuple(CRCS),
    "constellation": tuple(ORDERS),
    "preamble": (*CHIRPS, "none"),
    "postamble": CHIRPS,
    "postamble_waveform": CHIRPS,
    "carrier_order": ("ascending", "fft"),
    "grid_rows": ("blocks", "carriers"),
    "type": ("convolutional", "ldpc"),
    "interleaver": ("random", "block"),
}
# Any other text in these keys is a file's name.
_FILE_KEYS = (*_ARRAYS, *_CODE_ARRAYS, *_WAVEFORMS, "postamble_waveform", "payload")
DEFAULT_SEED = 1  # of the data in a campaign that gives none
# A file with one of these tables sends its frame, and so may leave keys to their defaults.
_SENDING_TABLES = {"bench", "campaign", "channel", "signal", "sweep"}


def load_frame(path: str | os.PathLike[str]) -> Frame:
    """Read the frame in a description, a campaign file or a capture.

    A description of a frame that someone else sent must give every key that fixes the signal:
    a default in its place would give plausible, wrong results.

    Parameters
    ----------
    path : path
        A TOML file with a ``[frame]`` table, or a capture (.h5).

    Returns
    -------
    Frame
        Named after the TOML file, unless the table has a ``name``.

    Raises
    ------
    ConfigError
        Naming the file, the key and the remedy.
    """
    path = Path(path)
    if path.suffix.lower() in (".h5", ".hdf5"):
        return _frame_of_capture(path)
    document = read_description(path)
    table, where = document["frame"], f"{path} [frame]"
    sends = bool(_SENDING_TABLES & document.keys())
    table = {"name": path.stem, **(table if sends else _complete(table, where))}
    try:
        return frame_from_table(table, path.parent, where)
    except ConfigError:
        if not sends:
            raise
    # Its pilots may lack only their values, which a campaign draws from the default seed.
    return frame_from_table(table, path.parent, where, DEFAULT_SEED)


def read_description(path: Path) -> dict[str, Any]:
    """The TOML document in ``path``, which has a [frame] table of known keys, complete or not."""
    document = read_toml(path)
    if "frame" not in document:
        raise ConfigError(f"{path}: has no [frame] table; put the line [frame] above its keys.")
    refuse_unknown(document["frame"], KEYS, f"{path} [frame]")
    for key in (key for key in KEYS if key in document and key != "name"):
        if not _is_setting(key, document[key]):
            note = f"{path}: {key} stands outside [frame], so it is no part of the frame."
            warnings.warn(note, stacklevel=3)
        elif key == "code":
            raise ConfigError(f"{path}: [code] stands outside [frame]; call it [frame.code].")
        else:
            raise ConfigError(f"{path}: {key} stands outside [frame]; move it below that line.")
    return document


def _is_setting(key: str, value: Any) -> bool:
    """Whether ``value`` is what the frame's ``key`` takes, and not a user's own entry."""
    if isinstance(value, dict):
        return key == "code" and any(k in CODE_KEYS and _is_setting(k, v) for k, v in value.items())
    if isinstance(value, list):
        return any(_is_setting(key, item) for item in value)
    if isinstance(value, str) and not key.endswith("_variable"):
        is_file = key in _FILE_KEYS and Path(value).suffix
        return key != "code" and bool(is_file or _word(key, value) or number(value) is not None)
    return key != "code"


def frame_from_table(
    table: Mapping[str, Any],
    folder: str | os.PathLike[str],
    where: str,
    default_seed: int | None = None,
) -> Frame:
    """A frame from its table, with files relative to ``folder``; ``where`` begins every message.

    Absent keys take the paper's values, which is safe for a frame that is about to be sent.
    ``default_seed`` draws the data of a table that gives none.
    """
    refuse_unknown(table, KEYS, where)
    if not {"symbols", "grid", "payload", "waveform"} & table.keys():
        table = {"seed": default_seed, **table}
    try:
        frame = _build(resolved_table(table, Path(folder)), Path(folder))
    except (ConfigError, InputError) as error:
        raise ConfigError(f"{where}: {error}") from None
    if default_seed is not None and "grid" in table and (frame.sent[frame.data_mask] < 0).all():
        return frame.with_random_data(default_seed)
    return frame


def named_files(path: str | os.PathLike[str]) -> list[Path]:
    """The files that the [frame] table in ``path`` names, even if it has mistakes."""
    try:
        table = read_toml(path).get("frame")
    except ConfigError:
        return []
    tables = [table, table.get("code")] if isinstance(table, dict) else []
    values = [resolved_table(each, Path(path).parent) for each in tables if isinstance(each, dict)]
    items = [
        value if isinstance(value, list) else [value] for each in values for value in each.values()
    ]
    return [item for listed in items for item in listed if isinstance(item, Path)]


def _frame_of_capture(path: Path) -> Frame:
    try:
        with open_recording(path) as capture:
            frame = capture.frame
    except InputError as error:
        raise ConfigError(str(error)) from None
    if frame is None:
        raise ConfigError(f"{path}: holds no frame; give a frame description (.toml) instead.")
    return frame


def _word(key: str, value: Any) -> str | None:
    if not isinstance(value, str):
        return None
    bare = re.sub(r"[-_\s]", "", value.lower())
    bare = re.sub(r"^(qam|psk)(\d+)$", r"\2\1", bare)
    return next((word for word in _WORDS.get(key, ()) if word.replace("-", "") == bare), None)


def resolved_table(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """``table`` with each word in its own spelling, and each file's name as a path."""
    values = dict(table)
    for key, value in table.items():
        if word := _word(key, value):
            values[key] = word
        elif key in _FILE_KEYS and isinstance(value, str):
            values[key] = resolve_path(value, folder)
        elif key == "constellations" and isinstance(value, list):
            values[key] = [resolved_table({key[:-1]: one}, folder)[key[:-1]] for one in value]
    return values


def _gives_a_grid(table: Mapping[str, Any]) -> bool:
    other_scheme = _word("scheme", table.get("scheme")) not in (None, FREQUENCY_DIFFERENTIAL)
    return other_scheme or any(
        hasattr(value := table.get(key), "shape") or value for key in GRID_KEYS
    )


def _complete(table: Mapping[str, Any], where: str) -> dict[str, Any]:
    needed = ["center_hz", "bandwidth_hz", "carriers", "blocks", "guard", "guard_s"]
    if _word("scheme", table.get("scheme")) == WAVEFORM or "waveform" in table:
        needed = ["scheme", "waveform", "center_hz", "bandwidth_hz"]
    elif not _gives_a_grid(table):
        needed += ["psk_order"] + ["pilots"] * bool(
            {"symbols", "seed", "pilot_seed", "payload"} & table.keys()
        )
    elif not {"psk_order", "constellations"} & table.keys():
        needed.append("constellation")
    preamble = _word("preamble", table.get("preamble", "lfm"))
    if preamble != "none" and "waveform" not in needed:
        needed += ["gap_s", "postamble"] + ["preamble_s"] * (preamble in CHIRPS)
    if missing := [key for key in needed if key not in table]:
        raise ConfigError(
            f"{where}: lacks {', '.join(missing)}. Add {'them' if missing[1:] else 'it'} as the "
            "frame was sent; nothing is assumed, since a wrong guess would give wrong results."
        )
    return dict(table) if _gives_a_grid(table) else {"pilots": 0, **table}


def _build(table: dict[str, Any], folder: Path) -> Frame:
    values = {key: table[key] for key in _FIELDS if key in table}
    if table.get("scheme") == WAVEFORM:
        if "waveform" not in table:
            raise ConfigError(
                'lacks waveform; name the file that is sent, as waveform = "sent.wav".'
            )
        if idle := [key for key in values if key not in WAVEFORM_KEYS]:
            raise ConfigError(f"{idle[0]} has no effect on a waveform; remove it.")
    values |= _waveforms(table) | _grid_arrays(table)
    if isinstance(path := table.get("payload"), Path):
        values["payload"] = load_payload(path)
    if "bits" in table:
        values["bits"] = load_bits(table["bits"], table.get("bits_variable"))
    if "code" in table:
        values["code"] = _code(table["code"], folder)
    if "symbols" in table and not _gives_a_grid(table) and values.get("seed") is None:
        # The layout is checked first: it says what shape the symbols must have.
        layout = Frame(
            **{k: v for k, v in values.items() if k not in ("symbols", "seed", "payload")}, seed=0
        )
        values["symbols"] = load_symbols(table["symbols"], layout, table.get("symbols_variable"))
    return Frame(**values)


def _waveforms(table: Mapping[str, Any]) -> dict[str, Any]:
    values = {key: table.get(key) for key in _WAVEFORMS.values()}
    # The postamble may be named where it is switched on. Other text is left for Frame to refuse.
    named = table.get("postamble")
    if isinstance(named, Path) and not (named.suffix or os.path.isfile(named)):  # noqa: PTH113
        values["postamble"] = named.name
    elif isinstance(named, str | Path):
        values |= {"postamble": True, "postamble_waveform": named}
    for key, field in _WAVEFORMS.items():
        if isinstance(path := values[field], Path):
            center_hz = table.get("center_hz", Frame.center_hz)
            center_hz = checks.number("center_hz", center_hz, 0, MAX_HZ, above=True)
            rate_hz = table.get(f"{key}_rate_hz", table.get("preamble_rate_hz"))
            own_center_hz = table.get(f"{key}_center_hz")
            values[field] = load_preamble(key, path, rate_hz, own_center_hz, center_hz)
    return {key: value for key, value in values.items() if value is not None}


def _grid_arrays(table: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    order, rows = (
        checks.choice(key, table.get(key, _WORDS[key][0]), _WORDS[key])
        for key in ("carrier_order", "grid_rows")
    )
    if order == "fft" and not table.keys() & _CELLS:
        raise ConfigError("carrier_order has no effect without roles or grid; remove it.")
    for key in _CELLS:
        if key in table:
            blocks = table.get("blocks", Frame.blocks)
            shape = checked_shape(blocks, table.get("carriers", Frame.carriers))
            source = key, table[key], table.get(f"{key}_variable")
            values[key] = load_cells(*source, shape, order == "fft", rows == "carriers")
    if "constellation" in table:
        values["constellation"] = _points(table["constellation"], table)
    if isinstance(several := table.get("constellations"), list):
        values["constellations"] = [_points(one, table) for one in several]
    if "labels" in table:
        values["labels"] = load_labels(table["labels"], table.get("labels_variable"))
    return values


def _points(points: Any, table: Mapping[str, Any]) -> Any:
    if isinstance(points, Path) and not points.suffix:
        raise ConfigError(f"constellation is {points.name!r}. {suggest(points.name, ORDERS)}")
    return (
        points
        if isinstance(points, str)
        else load_points(points, table.get("constellation_variable"))
    )


def _code(table: Any, folder: Path) -> Any:
    if isinstance(table, Mapping) and (stray := [key for key in table if key in KEYS]):
        raise ConfigError(f"{stray[0]} stands in [frame.code]; move it above that line.")
    refuse_unknown(table, CODE_KEYS, "code")
    values = resolved_table(table, folder)
    matrix, order = (values.pop(f"{key}_variable", None) for key in _CODE_ARRAYS)
    if "parity_matrix" in values:
        from .code_file import load_parity_matrix  # SciPy loads late

        values["parity_matrix"] = load_parity_matrix(values["parity_matrix"], matrix)
    if not isinstance(values.get("interleaver", ""), str):
        values["interleaver"] = read_array("interleaver", values["interleaver"], order).squeeze()
    return values
