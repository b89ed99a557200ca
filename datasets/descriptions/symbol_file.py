"""The sent symbols of the paper's kind of frame, as indices or as complex values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import ConfigError
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.symbols import UNKNOWN

from .array_file import arranged, as_row, label, read_array

_PHASE_TOLERANCE_RAD = 0.05


def load_symbols(source: Any, layout: Frame, variable: Any = None) -> NDArray[np.int8]:
    """[N, K-1] the indices q in a file or list, for a frame like ``layout``; -1 where unknown."""
    grid = read_array("symbols", source, variable, (layout.sent.size, layout.pilots))
    try:
        return _indices(_arranged(grid, layout), layout)
    except ConfigError as error:
        raise ConfigError(f"{label('symbols', source)} {error}") from None


def _arranged(grid: NDArray[Any], layout: Frame) -> NDArray[Any]:
    """[N, K-1] the values of ``grid``, with NaN where it gives none."""
    shape = blocks, width = layout.symbol_shape
    if (whole := arranged(grid, shape)) is not None:
        return whole
    if (values := as_row(grid, layout.pilots)) is not None:
        swept = np.full(shape, np.nan, values.dtype)
        swept.flat[: values.size] = values
        swept[1::2] = swept[1::2, ::-1].copy()
        return swept
    hint = ""
    if grid.shape in ((blocks, width + 1), (width + 1, blocks)):
        hint = (
            " There is one too many a block: leave out carrier 0, and give the steps "
            "b_k = d_k / d_(k-1) between carriers rather than the carriers' own values; or give "
            "those as grid."
        )
    pilots = f", or a list of the {layout.pilots} pilots alone" if layout.pilots else ""
    raise ConfigError(
        f"has {' x '.join(map(str, grid.shape))} values; this frame needs {blocks} rows (blocks) "
        f"of {width} (carriers - 1){pilots}.{hint}"
    )


def _refuse(values: NDArray[Any], wrong: NDArray[np.bool_], remedy: str) -> None:
    if wrong.any():
        block, carrier = np.argwhere(wrong)[0]
        raise ConfigError(
            f"has {values[block, carrier]:.4g} in block {block + 1} at position {carrier + 1}; "
            f"{remedy}"
        )


def _indices(values: NDArray[Any], layout: Frame) -> NDArray[np.int8]:
    order = layout.psk_order
    _refuse(values, np.isinf(values), "give finite values.")
    known = ~np.isnan(values)
    if not known.any():
        raise ConfigError("holds no numbers; leave symbols out if none of them are known.")
    given = values[known]
    if np.iscomplexobj(values) and (given.imag.any() or given.real.min() < 0):
        return _from_points(np.where(known, values, 0), order)
    values, given = values.real, given.real
    # As indices, these would say that every known symbol is the same one.
    if given.min() == -1 and (np.abs(given) == 1).all():
        if order == 2:
            return _from_points(np.where(known, values, 0), order)
        raise ConfigError(
            f"holds only +1 and -1, like 2-PSK, but psk_order is {order}; correct one of them."
        )
    remedy = f"give whole numbers from 0 to {order - 1} for psk_order {order}, or -1 where unknown."
    if given.max() == order and given.min() >= 1:
        remedy += " If they count from 1, as in MATLAB, subtract 1."
    _refuse(values, known & ~np.isin(values, np.arange(UNKNOWN, order)), remedy)
    return np.where(known, values, UNKNOWN).astype(np.int8)


def _from_points(points: NDArray[Any], order: int) -> NDArray[np.int8]:
    known = points != 0
    steps = np.angle(points) * order / (2 * np.pi)
    astray = np.abs(steps - np.rint(steps)) * 2 * np.pi / order > _PHASE_TOLERANCE_RAD
    uneven = np.abs(np.abs(points) / np.median(np.abs(points[known])) - 1) > 0.1
    _refuse(
        points,
        known & (astray | uneven),
        f"that is not a point exp(j2πq/{order}). Check psk_order, and give the steps between "
        "neighbouring carriers; for a rotated constellation such as (±1 ± j), use grid.",
    )
    return np.where(known, np.rint(steps) % order, UNKNOWN).astype(np.int8)
