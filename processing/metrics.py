"""Scores of soft symbols and soft bits against what was sent."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import checks
from .compiled import compiled
from .errors import ConfigError
from .waveform.decision import nearest_point
from .waveform.frame import Frame, checked_frame
from .waveform.symbols import UNKNOWN

# Past this size, an LLR's exponential no longer matters beside 1 in single precision.
_SURE_LLR = 30.0
# The search for the LLRs' best scale stops within this many nats a bit, or after so many steps.
_RATE_TOLERANCE = 1e-5
_MAX_STEPS = 100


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
    alphabet = checked_frame(frame).alphabet
    soft = checks.array("soft", soft, complex, copy=False)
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


@dataclass(frozen=True)
class BitScore:
    """What one frame's soft bits are worth.

    Attributes
    ----------
    info_bits, info_bit_errors : int
        The known information bits, and those that are wrong after decoding; 0 without a code.
    achievable_rate_bit_s : float
        The generalised mutual information of the data bits, over the whole frame's duration: what
        an ideal binary code would deliver. NaN if no data is known.
    """

    info_bits: int
    info_bit_errors: int
    achievable_rate_bit_s: float


def score_llrs(llrs: NDArray[Any], frame: Frame) -> BitScore:
    """Decode log-likelihood ratios, and score them against the bits that were sent.

    Parameters
    ----------
    llrs : float array [*frame.symbol_shape, bits per symbol]
        Positive for 0, as from ``frame.alphabet.llr``. Only data symbols are looked at.
    frame : Frame
        With the sent symbols, as far as they are known.

    Examples
    --------
    >>> frame = Frame(seed=1, code={"type": "convolutional", "generators": ["171", "133"]})
    >>> result = score_llrs(frame.alphabet.llr(frame.symbol_values, 0.1), frame)
    >>> result.info_bits, result.info_bit_errors, round(result.achievable_rate_bit_s)
    (7934, 0, 16348)
    """
    data = _data_llrs(llrs, frame)
    sent = frame.sent[frame.data_mask]
    margins = np.where(frame.alphabet.to_bits(sent), -data, data)
    margins = np.compress(sent != UNKNOWN, margins, axis=0).ravel()
    rate = _information(margins) * data.size / frame.duration_s if margins.size else math.nan
    known = frame.info_sent != UNKNOWN
    if frame.codec is None or not known.any():
        return BitScore(0, 0, rate)
    wrong = frame.codec.decode(data.ravel()) != frame.info_sent
    return BitScore(int(known.sum()), int(wrong[known].sum()), rate)


def decode(llrs: NDArray[Any], frame: Frame) -> NDArray[np.uint8]:
    """[info_bits] the information in ``llrs`` (as for `score_llrs`); without a code, the data."""
    data = _data_llrs(llrs, frame).ravel()
    return frame.codec.decode(data) if frame.codec else (data < 0).astype(np.uint8)


def _data_llrs(llrs: NDArray[Any], frame: Frame) -> NDArray[np.float64]:
    """[data symbols, bits] in the order of sending."""
    depth = checked_frame(frame).alphabet.bits_per_symbol
    llrs = checks.array("llrs", llrs, copy=False)
    if llrs.shape != (*frame.symbol_shape, depth):
        raise ConfigError(
            f"llrs has shape {llrs.shape}; this frame needs {(*frame.symbol_shape, depth)}."
        )
    data = np.compress(frame.data_mask.ravel(), llrs.reshape(-1, depth), axis=0)
    if not np.isfinite(data).all():
        raise ConfigError("llrs are not all finite; give 0 for a bit that is lost.")
    return data


def _information(margins: NDArray[np.float64]) -> float:
    """Bits per bit: the largest 1 - mean(log2(1 + exp(-s·margin))) over the scale s ≥ 0.

    A margin is an LLR, signed so that it is positive when right. The scale makes the figure
    independent of a common error in the noise variance. The loss is convex in s.
    """
    if margins.min() >= 0:
        return float(np.mean(margins > 0))
    if margins.mean() <= 0:
        return 0.0
    # Gaussian LLRs have a variance of twice their mean, which gives Newton's method its start.
    x = (margins * (2 * margins.mean() / margins.var())).astype(np.float32)
    for _ in range(_MAX_STEPS):
        error = 1 / (1 + np.exp(x.clip(-_SURE_LLR, _SURE_LLR)))
        slope, curvature = float(x @ error), float((x * x) @ (error * (1 - error)))
        if slope**2 <= _RATE_TOLERANCE * curvature * x.size:
            break
        x *= np.float32(min(max(1 + slope / curvature, 0.25), 4))
    loss = np.log1p(np.exp(-np.minimum(np.abs(x), _SURE_LLR))) - np.minimum(x, 0)
    return max(1 - float(loss.mean()) / math.log(2), 0.0)
