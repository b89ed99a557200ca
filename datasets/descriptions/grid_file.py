"""A grid frame's arrays: roles, cell values, and a user's own points and labels."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import ConfigError

from .array_file import arranged, as_row, label, read_array


def load_cells(
    key: str, source: Any, variable: Any, shape: tuple[int, int], fft_order: bool, transposed: bool
) -> NDArray[Any]:
    """[N, K] or [K] the roles or the grid, from the lowest carrier.

    With ``fft_order``, the source starts at the centre of the band, as an FFT's input does.
    ``transposed`` says that a square array has a carrier in each row.
    """
    blocks, carriers = shape
    array = read_array(key, source, variable, (blocks * carriers, carriers))
    cells = arranged(array, shape)
    if cells is not None and transposed and blocks == carriers and 1 not in array.shape:
        cells = cells.T
    if cells is None and (cells := as_row(array, carriers)) is None:
        raise ConfigError(
            f"{label(key, source)} has {' x '.join(map(str, array.shape))} values; this frame "
            f"needs {blocks} rows (blocks) of {carriers} (carriers, null ones too), or one row."
        )
    return np.fft.fftshift(cells, axes=-1) if fft_order else cells


def load_points(source: Any, variable: Any) -> NDArray[Any]:
    """[Q] a constellation, given as complex values or as rows of a real and an imaginary part."""
    array = read_array("constellation", source, variable)
    if array.shape[1:] == (2,) and len(array) > 1 and not np.iscomplexobj(array):
        return array[:, 0] + 1j * array[:, 1]
    return array.squeeze()


def load_labels(source: Any, variable: Any) -> NDArray[Any]:
    """[Q] labels as numbers, given so, or as strings such as "011", or as rows of bits."""
    if isinstance(source, list) and all(re.fullmatch("'[01]{1,16}'", repr(x)) for x in source):
        return np.array([int(bits, 2) for bits in source])
    array = read_array("labels", source, variable).squeeze()
    if array.ndim == 2 and np.isin(array, (0, 1)).all():
        return array @ 2.0 ** np.arange(array.shape[1])[::-1]
    return array
