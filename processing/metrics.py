"""Scores of soft symbols against what was sent."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compiled import compiled
from .demod.combiner import nearest
from .errors import ConfigError
from .waveform.frame import Frame
from .waveform.symbols import UNKNOWN, constellation


@dataclass(frozen=True)
class Score:
    """``mse_db``, ``bits``, ``bit_errors`` and ``ber`` cover the known symbols that are not pilots.

    With none known, ``bits`` is 0 and the two ratios are NaN. ``decision_mse_db`` is the error
    against the receiver's own decisions, which flatters a frame that failed; ``pilot_ber`` shows
    such a frame for what it is.
    """

    mse_db: float
    bits: int
    bit_errors: int
    ber: float
    decision_mse_db: float
    pilot_ber: float


@compiled
def _totals(
    soft: NDArray[np.complex128],
    sent: NDArray[np.int8],
    pilots: NDArray[np.bool_],
    points: NDArray[np.complex128],
) -> NDArray[np.float64]:
    """Symbols, squared error and bit errors: of scored symbols, of decisions, and of pilots."""
    totals = np.zeros((3, 3))
    for i in range(soft.size):
        decided = nearest(soft[i].real, soft[i].imag, points.size)
        if not pilots[i]:
            miss = soft[i] - points[decided]
            totals[1, 0] += 1
            totals[1, 1] += miss.real**2 + miss.imag**2
        if sent[i] != UNKNOWN:
            row = 2 if pilots[i] else 0
            miss = soft[i] - points[sent[i]]
            wrong = decided ^ sent[i]
            wrong ^= wrong >> 1  # the Gray code of a ^ b is that of a, ^ that of b
            totals[row, 0] += 1
            totals[row, 1] += miss.real**2 + miss.imag**2
            totals[row, 2] += (wrong & 1) + (wrong >> 1 & 1) + (wrong >> 2 & 1) + (wrong >> 3 & 1)
    return totals


def _mean_db(total: float, count: float) -> float:
    return 10 * math.log10(max(total / count, 1e-30)) if count else math.nan


def score(soft: NDArray[Any], frame: Frame) -> Score:
    """Score ``soft`` [N, K-1] against the symbols that ``frame`` holds."""
    soft = np.asarray(soft, np.complex128)
    if soft.shape != frame.sent.shape or not np.isfinite(soft).all():
        raise ConfigError(
            f"soft symbols must be finite and of shape {frame.sent.shape}; got {soft.shape}."
        )
    order = frame.psk_order
    scored, decided, pilots = _totals(
        soft.ravel(),
        frame.sent.ravel(),
        frame.pilot_mask.ravel(),
        constellation(order),
    ).tolist()
    depth = order.bit_length() - 1
    bits = int(scored[0]) * depth
    return Score(
        mse_db=_mean_db(scored[1], scored[0]),
        bits=bits,
        bit_errors=int(scored[2]),
        ber=scored[2] / bits if bits else math.nan,
        decision_mse_db=_mean_db(decided[1], decided[0]),
        pilot_ber=pilots[2] / (pilots[0] * depth) if pilots[0] else math.nan,
    )
