"""What water and its boundaries do to one ray."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def thorp_db_per_km(frequency_hz: Any) -> Any:
    """Absorption in sea water by Thorp's formula, which holds above a few hundred hertz."""
    f2 = (np.asarray(frequency_hz) / 1e3) ** 2
    return 0.11 * f2 / (1 + f2) + 44 * f2 / (4100 + f2) + 2.75e-4 * f2 + 0.003


def bottom_reflection(
    grazing_rad: NDArray[np.float64], speed_ratio: float, density_ratio: float
) -> NDArray[np.complex128]:
    """Rayleigh's coefficient of a fluid bottom, for signals written as exp(+j2πft).

    The ratios are bottom over water. Under a fast bottom's critical angle the size is 1 and the
    phase leads, since the field in the bottom must decay with depth.
    """
    vertical = np.conj(np.sqrt((speed_ratio**-2 - np.cos(grazing_rad) ** 2).astype(np.complex128)))
    above = density_ratio * np.sin(grazing_rad)
    total = above + vertical
    return (above - vertical) / np.where(total == 0, 1, total)
