"""Scores of soft symbols and soft bits against what was sent."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import checks
from .coding.payload import Packet, unpacked
from .compiled import compiled_in_place
from .dsp.arrays import squared
from .errors import ConfigError
from .waveform.frame import Frame, checked_frame
from .waveform.symbols import UNKNOWN

# LLRs are pooled by their sign, exponent and first 5 bits in single precision. Such bins are at
# most 3% wide, and change the information by less than 3e-5 of a bit.
_BIN_BITS = 1 + 8 + 5
# Past this size, an LLR's exponential no longer matters beside 1.
_SURE_LLR = 40.0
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


class _Tally(NamedTuple):
    """Of some symbols: their number, their squared error, their bits, and the wrong bits."""

    symbols: int
    error: float
    bits: int
    bit_errors: int


@compiled_in_place
def sum_errors(
    soft: NDArray[np.complex128],
    wanted: NDArray[np.complex128],
    used: NDArray[np.bool_],
    flipped: NDArray[np.uint8],
) -> tuple[int, float, int]:
    """The count of the ``used`` symbols, their squared error, and the sum of ``flipped`` bits."""
    count, error, wrong = 0, 0.0, 0
    for i in range(soft.size):
        if used[i]:
            count += 1
            error += squared(soft[i] - wanted[i])
            wrong += flipped[i]
    return count, error, wrong


def _tallies(soft: NDArray[np.complex128], frame: Frame) -> tuple[_Tally, _Tally, _Tally]:
    """Those of the known data, of all data against the decisions, and of the known pilots."""
    alphabet, sent, data = frame.alphabet, frame.sent, frame.data_mask
    decided, known = alphabet.nearest(soft), sent != UNKNOWN
    flipped = np.bitwise_count(alphabet.words.take(decided) ^ alphabet.words.take(sent)).ravel()

    def tally(wanted: NDArray[np.complex128], used: NDArray[np.bool_]) -> _Tally:
        count, error, wrong = sum_errors(soft.ravel(), wanted.ravel(), used.ravel(), flipped)
        bits = (
            alphabet.has_bits[used].sum() if frame.is_loaded else count * alphabet.bits_per_symbol
        )
        return _Tally(count, error, int(bits), wrong)

    true = alphabet.values(sent)
    return (
        tally(true, known & data),
        tally(alphabet.values(decided), data.copy()),  # a read-only mask would compile anew
        tally(true, known & ~data),
    )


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
    frame = checked_frame(frame)
    soft = checks.array("soft", soft, complex, copy=False)
    if frame.waveform and frame.bits is None:
        return Score(math.nan, 0, 0, math.nan, math.nan, math.nan)
    if soft.shape != frame.symbol_shape:
        raise ConfigError(f"soft has shape {soft.shape}; this frame needs {frame.symbol_shape}.")
    if not np.isfinite(np.vdot(soft, soft)):
        finite = np.isfinite(soft)
        if lost := np.count_nonzero(~finite & (frame.data_mask | frame.pilot_mask)):
            raise ConfigError(f"{lost} soft symbols are not finite; give 0 where one is lost.")
        soft = np.where(finite, soft, 0)
    scored, decided, pilots = _tallies(soft, frame)
    has_symbols = not frame.waveform  # its receiver's own symbols are not known
    return Score(
        mse_db=_mean_db(scored.error, scored.symbols * has_symbols),
        bits=scored.bits,
        bit_errors=scored.bit_errors,
        ber=scored.bit_errors / scored.bits if scored.bits else math.nan,
        decision_mse_db=_mean_db(decided.error, decided.symbols * has_symbols),
        pilot_ber=pilots.bit_errors / pilots.bits if pilots.bits else math.nan,
    )


@dataclass(frozen=True)
class BitScore:
    """What one frame's soft bits are worth.

    Attributes
    ----------
    info_bits, info_bit_errors : int
        The known information bits, and those that are wrong after decoding; 0 with neither a
        code nor a payload.
    achievable_rate_bps : float
        The generalised mutual information of the data bits, over the whole frame's duration: what
        an ideal binary code would deliver. NaN if no data is known.
    """

    info_bits: int
    info_bit_errors: int
    achievable_rate_bps: float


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
    >>> result.info_bits, result.info_bit_errors, round(result.achievable_rate_bps)
    (7934, 0, 16348)
    """
    rate_bps = achievable_rate_bps(llrs, frame)
    if (frame.info_sent == UNKNOWN).all():
        return BitScore(0, 0, rate_bps)
    return BitScore(*information_errors(decode(llrs, frame), frame), rate_bps)


def achievable_rate_bps(llrs: NDArray[Any], frame: Frame) -> float:
    """As in `BitScore`."""
    bins = np.zeros((2, 1 << _BIN_BITS))
    counts, margins = bins[:, : _pool_margins(_data_llrs(llrs, frame), frame.bits_sent, bins)]
    rate = math.nan
    if counts.size:
        rate = _information(margins, counts / counts.sum()) * frame.data_bits / frame.duration_s
    return rate


def information_errors(decoded: NDArray[np.uint8], frame: Frame) -> tuple[int, int]:
    """How many information bits are known, and how many of them were ``decoded`` wrongly."""
    known = frame.info_sent != UNKNOWN
    return int(known.sum()), int((decoded[: known.size] != frame.info_sent)[known].sum())


def decode(llrs: NDArray[Any], frame: Frame) -> NDArray[np.uint8]:
    """[info_bits] the information in ``llrs`` (as for `score_llrs`); without a code, the data."""
    data = _data_llrs(llrs, frame)
    return frame.codec.decode(data) if frame.codec else (data < 0).astype(np.uint8)


def packet_in(llrs: NDArray[Any], frame: Frame) -> Packet:
    """The bytes that ``llrs`` decode to, and whether their check holds."""
    return unpacked(decode(llrs, frame), frame.crc, frame.payload_bytes)


def _data_llrs(llrs: NDArray[Any], frame: Frame) -> NDArray[np.float64]:
    """[data bits] in the order of sending, if ``llrs`` suit the frame."""
    mask, llrs = checked_frame(frame).bit_mask, checks.array("llrs", llrs, copy=False)
    if frame.waveform and frame.bits is None:  # it has as many bits as its receiver finds
        return llrs.ravel()
    if llrs.shape != mask.shape:
        raise ConfigError(f"llrs has shape {llrs.shape}; this frame needs {mask.shape}.")
    data = llrs[mask]
    if not np.isfinite(data @ data) and not np.isfinite(data).all():
        raise ConfigError("llrs are not all finite; give 0 for a bit that is lost.")
    return data


@compiled_in_place
def _pool_margins(
    llrs: NDArray[np.float64], sent: NDArray[np.int8], bins: NDArray[np.float64]
) -> int:
    """Put the count and the mean of each bin of the known bits' margins first in ``bins`` [2, n].

    A margin is an LLR, signed so that it is positive when right. They are scaled alike, to suit
    single precision. ``bins`` start as zeros. Returns how many are used.
    """
    size, used = 1e-300, 0
    for i in range(sent.size):
        size += abs(llrs[i])
    for i in range(sent.size):
        if sent[i] != UNKNOWN:
            margin = llrs[i] * (1.0 - 2.0 * sent[i]) / size
            index = np.uint64(np.float32(margin).view(np.uint32) >> (32 - _BIN_BITS))
            bins[0, index] += 1
            bins[1, index] += margin
    for i in range(bins.shape[1]):
        if bins[0, i]:
            bins[0, used], bins[1, used] = bins[0, i], bins[1, i] / bins[0, i]
            used += 1
    return used


@compiled_in_place
def _information(margins: NDArray[np.float64], shares: NDArray[np.float64]) -> float:
    """Bits per bit: the largest 1 - mean(log2(1 + exp(-s·margin))) over the scale s ≥ 0.

    The scale makes the figure independent of a common error in the noise variance. This is the
    generalised mutual information (Martinez et al., 2009). The loss is convex in s.
    ``shares`` weigh the margins, and sum to 1.
    """
    least = mean = zeros = variance = loss = 0.0
    for i in range(margins.size):
        least, mean = min(least, margins[i]), mean + shares[i] * margins[i]
        zeros += shares[i] * (margins[i] == 0)
    if least >= 0 or mean <= 0:
        return 1 - zeros if least >= 0 else 0.0
    for i in range(margins.size):
        variance += shares[i] * (margins[i] - mean) ** 2
    # Gaussian LLRs have a variance of twice their mean, which gives Newton's method its start.
    scale = 2 * mean / variance
    for _ in range(_MAX_STEPS):
        slope = curvature = 0.0
        for i in range(margins.size):
            x = scale * margins[i]
            if x < _SURE_LLR:
                error = 1 / (1 + math.exp(x))
                slope += shares[i] * x * error
                curvature += shares[i] * x * x * error * (1 - error)
        if slope**2 <= _RATE_TOLERANCE * curvature:
            break
        scale *= min(max(1 + slope / curvature, 0.25), 4)
    for i in range(margins.size):
        x = scale * margins[i]
        if x < _SURE_LLR:
            loss += shares[i] * (max(-x, 0) + math.log1p(math.exp(-abs(x))))
    return max(1 - loss / math.log(2), 0.0)
