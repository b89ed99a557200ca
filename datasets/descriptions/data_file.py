"""What a frame carries: a payload's bytes, or a waveform's bits."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.coding.code import MAX_BITS
from tankbench.processing.errors import ConfigError

from ..parsing.text import read_text
from .array_file import label, read_array

_DIGITS = re.compile(r"\s*+[01]{9}[01\s]*+")


def load_payload(path: Path) -> bytes:
    """The bytes of a file, exactly as they are."""
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        raise ConfigError(f"payload: there is no file {path}; give its path relative to this one.")
    if not 0 < (size := path.stat().st_size) <= MAX_BITS // 8:
        raise ConfigError(
            f"payload {path} has {size:,} bytes; a frame holds from 1 to {MAX_BITS // 8:,}. Send a "
            "longer file as several frames."
        )
    try:
        return path.read_bytes()
    except OSError as error:
        raise ConfigError(f"payload {path} cannot be read ({error.strerror}).") from None


def load_bits(source: Any, variable: Any) -> NDArray[Any]:
    """[n] bits in one row or column, or as digits with nothing between them; -1 where unknown."""
    text = isinstance(source, Path) and source.suffix.lower() in (".txt", ".csv", ".dat")
    content = read_text(source, strict=False) if text else ""
    if len(content) <= 2 * MAX_BITS and _DIGITS.fullmatch(content):
        return np.frombuffer("".join(content.split()).encode(), np.int8) - ord("0")
    bits = read_array("bits", source, variable)
    if bits.ndim == 2 and bits.shape[1] == 2 and np.isnan(bits[:, 1]).all():
        bits = bits[:, 0]  # each line ends in a separator
    bits = bits.squeeze()
    if bits.ndim != 1:
        raise ConfigError(
            f"{label('bits', source)} has {' x '.join(map(str, bits.shape))} values; give one row "
            "or one column, in the order of sending."
        )
    if (bits == -1).any() and (bits == 1).any() and not (bits == 0).any():
        raise ConfigError(f"{label('bits', source)} holds only +1 and -1; give 0 and 1.")
    return np.nan_to_num(bits, nan=-1)
