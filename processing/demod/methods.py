"""Any demodulator, by name."""

import numpy as np
from numpy.typing import NDArray

from ..errors import ConfigError
from ..settings import PAPER_METHODS, Settings
from ..sync.reception import Reception
from .psfft import demodulate_paper
from .registry import user_demodulator


def demodulate(
    reception: Reception, method: str, settings: Settings | None = None
) -> NDArray[np.complex128]:
    """[N, K-1] soft symbols, the estimates of b_1..b_(K-1) in each block."""
    if method in PAPER_METHODS:
        return demodulate_paper(reception, method, settings or Settings())
    if method == "auto":
        from .auto import demodulate_auto

        return demodulate_auto(reception)
    soft = np.asarray(user_demodulator(method)(reception), np.complex128)
    if soft.shape != reception.frame.sent.shape or not np.isfinite(soft).all():
        raise ConfigError(
            f"method {method!r} returned an array of shape {soft.shape}; it must return finite "
            f"soft symbols of shape {reception.frame.sent.shape}."
        )
    return soft
