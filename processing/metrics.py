"""Scores of soft symbols against what was sent."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import checks
from .compiled import compiled
from .errors import ConfigError
from .waveform.decision import nearest_point
from .waveform.frame import Frame
from .waveform.symbols import UNKNOWN


@dataclass(frozen=True)
class Score:
    """How well one frame was demodulated. A ratio with nothing to count is NaN.

    Attributes
    ----------
    mse_db : float
        The mean of |soft - sent|² over the known data symbols, in dB.
    bits, bit_errors : int
        The bits of those symbols, and how many were decided wrongly.
    ber : float
        Their ratio.
    decision_mse_db : float
        The error against the receiver's own decisions, which flatters a frame that failed.
    pilot_ber : float
        The bit error rate of the pilots that are points of the constellation.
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
    data: NDArray[np.bool_],
    points: NDArray[np.complex128],
    geometry: int,
    labels: NDArray[np.uint8],
) -> NDArray[np.float64]:
    """Symbols, squared error and bit errors: of scored symbols, of decisions, and of pilots."""
    totals = np.zeros((3, 3))
    for i in range(soft.size):
        decided = nearest_point(soft[i].real, soft[i].imag, points, geometry)
        if data[i]:
            miss = soft[i] - points[decided]
            totals[1, 0] += 1
            totals[1, 1] += miss.real**2 + miss.imag**2
        if sent[i] != UNKNOWN:
            row = 0 if data[i] else 2
            miss = soft[i] - points[sent[i]]
            totals[row, 0] += 1
            totals[row, 1] += miss.real**2 + miss.imag**2
            if decided != sent[i]:
                for bit in range(labels.shape[1]):
                    totals[row, 2] += labels[decided, bit] != labels[sent[i], bit]
    return totals


def _mean_db(total: float, count: float) -> float:
    return 10 * math.log10(max(total / count, 1e-30)) if count else math.nan


def score(soft: NDArray[Any], frame: Frame) -> Score:
    """Score soft symbols against those that were sent.

    Parameters
    ----------
    soft : complex array of ``frame.symbol_shape``
        A demodulator's result. Only data and pilot symbols are looked at.
    frame : Frame
        With the sent symbols, as far as they are known.

    Examples
    --------
    >>> frame = Frame(seed=1)
    >>> result = score(1.1 * frame.symbol_values, frame)
    >>> result.bits, result.bit_errors, round(result.mse_db)
    (15868, 0, -20)
    """
    alphabet = checks.instance("frame", frame, Frame, ", such as load_frame returns").alphabet
    soft = checks.array("soft", soft, complex)
    if soft.shape != frame.symbol_shape:
        raise ConfigError(f"soft has shape {soft.shape}; this frame needs {frame.symbol_shape}.")
    if not (finite := np.isfinite(soft)).all():
        if lost := np.count_nonzero(~finite & (frame.data_mask | frame.pilot_mask)):
            raise ConfigError(f"{lost} soft symbols are not finite; give 0 where one is lost.")
        soft = np.where(finite, soft, 0)
    sent, data = frame.sent.ravel(), frame.data_mask.ravel()
    totals = _totals(soft.ravel(), sent, data, alphabet.points, alphabet.geometry, alphabet.labels)
    scored, decided, pilots = totals.tolist()
    depth = alphabet.bits_per_symbol
    bits = int(scored[0]) * depth
    return Score(
        mse_db=_mean_db(scored[1], scored[0]),
        bits=bits,
        bit_errors=int(scored[2]),
        ber=scored[2] / bits if bits else math.nan,
        decision_mse_db=_mean_db(decided[1], decided[0]),
        pilot_ber=pilots[2] / (pilots[0] * depth) if pilots[0] else math.nan,
    )
