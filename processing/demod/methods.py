"""Any demodulator, by name."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import ConfigError
from ..settings import PAPER_METHODS, Settings
from ..sync.reception import Reception
from .psfft import demodulate_paper
from .registry import user_demodulator
from .result import Demodulation


def run_method(reception: Reception, method: str, settings: Settings | None = None) -> Demodulation:
    """One method's soft symbols with their reliability; raises ``NotApplicable`` with a reason."""
    if method in PAPER_METHODS:
        return _wrapped(demodulate_paper(reception, method, settings or Settings()))
    if method == "auto":
        from .auto import demodulate_auto

        return _wrapped(demodulate_auto(reception))
    result = _wrapped(user_demodulator(method)(reception))
    soft = np.asarray(result.soft, np.complex128)
    if soft.shape != reception.frame.sent.shape or not np.isfinite(soft).all():
        raise ConfigError(
            f"method {method!r} returned an array of shape {soft.shape}; it must return finite "
            f"soft symbols of shape {reception.frame.sent.shape}."
        )
    return dataclasses.replace(result, soft=soft)


def _wrapped(result: Any) -> Demodulation:
    return result if isinstance(result, Demodulation) else Demodulation(result)


def demodulate(
    reception: Reception, method: str, settings: Settings | None = None
) -> NDArray[np.complex128]:
    """[N, K-1] soft symbols, the estimates of b_1..b_(K-1) in each block."""
    return run_method(reception, method, settings).soft
