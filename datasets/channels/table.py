"""The ``[channel]`` table: one flat set of keys, shared out among the channel's stages."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tankbench.processing.errors import ConfigError, suggest

from ..parsing.text import resolve_path
from ..parsing.toml_tables import from_table, refuse_unknown
from .channel import Channel
from .impairments.interferers import Interferers
from .impairments.motion import Motion
from .impairments.noise import Noise
from .impairments.projector import Projector
from .medium import Medium
from .models.bellhop import Bellhop
from .models.paths import ListedPaths
from .models.shallow_water import PaperWater, ShallowWater
from .models.tank import Tank
from .replay.uwa import UwaChannels, UwaFolder, channel_files
from .replay.watermark import Watermark

_MODELS: dict[str, type[Medium]] = {
    "four-path": ListedPaths,
    "paths": ListedPaths,
    "shallow-water": ShallowWater,
    "paper": PaperWater,
    "tank": Tank,
    "bellhop": Bellhop,
    "watermark": Watermark,
    "uwa-channels": UwaChannels,
}
_STAGES = Motion, Projector, Noise, Interferers
# The truth records a preset by name, so the keys that make it what it is cannot be changed.
_FIXED = {
    "four-path": ("paths", ("delays_s", "gains")),
    "paper": ("shallow-water", ("depth_m", "range_m", "bottom_speed_m_s", "spreading")),
}
_REQUIRED = {"paths": ("delays_s", "gains"), "bellhop": ("file",), "uwa-channels": ("file",)}
_FILES = ("file", "files", "noise_file")


# Keys that would do nothing, in silence, without the switch that they belong to.
_NOISE_OF = {"wind_m_s": "ocean", "shipping": "ocean"} | dict.fromkeys(
    ("impulse_rate_hz", "impulse_s", "impulse_share"), "impulsive"
)


def _keys(stage: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(stage) if field.init]


def _plain(value: Any) -> Any:
    """Python callers hold arrays, tuples and paths where TOML has lists and strings."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _absolute(name: Any, folder: Path) -> Any:
    if isinstance(name, list):
        return [_absolute(each, folder) for each in name]
    return str(resolve_path(name, folder.absolute())) if isinstance(name, str) else name


def _model(table: Mapping[str, Any], where: str) -> str:
    """The model's name, once its keys are known to suit it."""
    model = table.get("model", "paths" if "delays_s" in table else "four-path")
    if not isinstance(model, str) or model not in _MODELS:
        raise ConfigError(f"{where}: model is {model!r}. {suggest(str(model), _MODELS)}")
    valid = ["model", *(key for stage in (_MODELS[model], *_STAGES) for key in _keys(stage))]
    general, fixed = _FIXED.get(model, (model, ()))
    for key in table:
        if key in fixed:
            raise ConfigError(f'{where}: model "{model}" fixes {key}; use model = "{general}".')
        owners = [name for name, cls in _MODELS.items() if key in _keys(cls) and name not in _FIXED]
        if key not in valid and owners:
            raise ConfigError(
                f'{where}: {key} is not a key of model "{model}"; remove it, or set model to '
                f"{' or '.join(map(repr, owners))}."
            )
    refuse_unknown(dict(table), valid, where)
    for key in _REQUIRED.get(model, ()):
        if key not in table:
            raise ConfigError(f'{where}: model "{model}" needs {key}; add it.')
    return model


def _refuse_ineffective(table: Mapping[str, Any], where: str) -> None:
    for key, kind in _NOISE_OF.items():
        if key in table and "noise" not in table:
            raise ConfigError(f'{where}: {key} has no effect on white noise; add noise = "{kind}".')
    if "transducer_q" in table and "transducer_resonance_hz" not in table:
        raise ConfigError(f"{where}: transducer_q needs transducer_resonance_hz; add it.")


def channel_from_table(
    table: Mapping[str, Any], folder: str | os.PathLike[str] = ".", where: str = "[channel]"
) -> Channel:
    """The channel that ``table`` describes; an empty one gives the four-path channel at 30 dB.

    Parameters
    ----------
    table : mapping
        The keys of ``[channel]``; see docs/channels.md.
    folder : path
        What file names are relative to.
    where : str
        The start of every error message.

    Examples
    --------
    >>> channel_from_table({"hydrophones": 2, "doppler": 3e-4, "snr_db": 20}).hydrophones
    2
    """
    if not isinstance(table, Mapping):
        raise ConfigError(f"{where} is {table!r}; give a table of keys, such as model and snr_db.")
    values = {key: _plain(value) for key, value in table.items()}
    model = _model(values, where)
    _refuse_ineffective(values, where)
    values |= {key: _absolute(values[key], Path(folder)) for key in _FILES if key in values}
    # One source needs no brackets, so that a sweep can list its levels.
    single = [key for key in _keys(Interferers) if not isinstance(values.get(key, []), list)]
    values |= {key: [values[key]] for key in single}

    paths = None
    if (
        model == "uwa-channels"
        and isinstance(values["file"], str)
        and Path(values["file"]).is_dir()
    ):
        try:
            paths = tuple(channel_files(Path(values["file"])))
        except ConfigError as error:
            raise ConfigError(f"{where}: {error}") from None
        values["file"] = str(paths[0])

    def stage(cls: Any) -> Any:
        return from_table(cls, {key: values[key] for key in _keys(cls) if key in values}, where)

    medium = stage(_MODELS[model])
    return Channel(model, UwaFolder(medium, paths) if paths else medium, *map(stage, _STAGES))
