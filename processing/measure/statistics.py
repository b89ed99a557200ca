"""Spreads and coherence, and when they are only bounds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..dsp.arrays import TINY, Level, Signal, power
from ..dsp.downconvert import taper
from .spreading import SpreadingFit, cosines

LOWER, UPPER = "lower", "upper"
DELAY, DOPPLER = "rms_delay_spread_s", "doppler_spread_hz"
TIME, BANDWIDTH = "coherence_time_s", "coherence_bandwidth_hz"

# A band with square edges gives each path sidelobes whose second moment has no limit. With raised
# cosines over its outer half, a path has this variance of delay, in 1/B², which is taken off.
_FLAT, _OWN_VARIANCE = 0.25, 4 / 11
_COHERENT = 0.5
_MOST_VALUES = 1 << 16
# A block's period is cut into so many places. Water changes a quarter of its way in a quarter of
# them; more than this share there is a jump.
_PLACES, _AT_ONE_PLACE = 16, 0.5
_INSTANTS = 4  # to a term, at which the response is compared with itself
# A frame shows a Doppler spread once the channel turns by about a radian within it. Below that, it
# shows only how this stretch happened to change.
_RESOLVED_CYCLES = 1 / 6
# An unexplained share that could hold paths enough to change a spread by 15%, if it is not noise.
_MUCH_UNEXPLAINED, _ABOVE_NOISE = 0.03, 2.0
_NOISY = 0.5  # at 3 dB, half of the power that fades lies in cells too weak to be found
_CROWDED = 0.5  # unknowns to each sample, where a fit begins to take noise for paths


def soft_band(shares: NDArray[np.float64]) -> Level:
    """Gains of unit mean power across a band that runs from -1/2 to 1/2."""
    return taper(shares, -1 / 2, -_FLAT, _FLAT, 1 / 2) * np.float32(math.sqrt(16 / 11))


def delay_variance_s2(profile: NDArray[Any], step_s: float, bandwidth_hz: float) -> float:
    """The variance of delay in a ``profile`` that was taken through `soft_band`."""
    delays_s, shares = np.arange(profile.size) * step_s, profile / (profile.sum() + TINY)
    variance = shares @ (delays_s - shares @ delays_s) ** 2
    return max(float(variance) - _OWN_VARIANCE / bandwidth_hz**2, 0.0)


def doppler_spread_hz(spreading: Signal, span_s: float) -> float:
    """The standard deviation of Doppler shift in a ``spreading`` function [terms, ...].

    The second moment is the power of the response's derivative, so no window widens it.
    """
    terms = len(spreading)
    gram = (flat := spreading.reshape(terms, -1)).conj() @ flat.T
    powers, orders = gram.diagonal().real, np.arange(terms)
    # The mean of cos(jπt) times the derivative of cos(kπt), which is 0 unless j + k is odd.
    j, k = orders[:, None], orders
    sizes = np.sqrt(np.minimum(orders + 1, 2))
    slopes = np.outer(sizes, sizes) * ((j + k) % 2) * 2 * k**2 / np.where(j == k, 1, j**2 - k**2)
    mean = np.sum(slopes * gram.imag) / (2 * np.pi) / (powers.sum() + TINY)
    square = (orders / 2) ** 2 @ powers / (powers.sum() + TINY)
    return math.sqrt(max(square - mean**2, 0)) / span_s


def _first_below(correlation: NDArray[Any], step: float) -> tuple[float, bool]:
    """Where a ``correlation`` that starts at 1 falls to a half, and whether it does."""
    below = np.flatnonzero(correlation < _COHERENT)
    if not below.size:
        return (correlation.size - 1) * step, False
    at = below[0]
    return float(np.interp(_COHERENT, correlation[[at, at - 1]], [at, at - 1])) * step, True


def _strongest(spreading: Signal) -> Signal:
    """[terms, taps] no more of all the hydrophones' taps than show how the channel changes."""
    flat = spreading.reshape(len(spreading), -1)
    powers, step = power(flat).sum(axis=0), -(-flat.size // _MOST_VALUES)
    order = np.argsort(-powers)
    # The weaker ones are thinned, and those that are left stand for the others.
    first, rest = np.split(order, [order.size // step])
    return np.hstack([flat[:, first], flat[:, rest[::step]] * np.float32(math.sqrt(step))])


def _jumps(spreading: Signal, blocks: int) -> bool:
    """Whether the channel changes mostly at one place in each block's period."""
    count = _PLACES * blocks
    if len(spreading) < count / 4:
        return False
    basis = cosines(np.linspace(0, 1, count + 1), len(spreading)).astype(np.float32)
    changes = power(np.diff(basis, axis=0) @ _strongest(spreading)).sum(axis=1)
    folded = changes.reshape(blocks, _PLACES).sum(axis=0)
    quarters = sum(np.roll(folded, n) for n in range(_PLACES // 4))
    return bool(np.max(quarters) > _AT_ONE_PLACE * folded.sum())


def coherence_time_s(spreading: Signal, span_s: float) -> tuple[float, bool]:
    """As `_first_below`, for the correlation in time at lags of up to half the span."""
    terms = len(spreading)
    count = _INSTANTS * terms + 1
    taps = cosines(np.linspace(0, 1, count), terms).astype(np.float32) @ _strongest(spreading)
    products = fft.ifft(power(fft.fft(taps, fft.next_fast_len(2 * count), axis=0)).sum(axis=1))
    sums, lags = np.cumsum(power(taps).sum(axis=1, dtype=float)), np.arange(count // 2 + 1)
    correlation = np.abs(products[lags]) / np.sqrt(
        sums[-1 - lags] * (sums[-1] - np.r_[0, sums][lags])
    )
    return _first_below(correlation, span_s / (count - 1))


def coherence_bandwidth_hz(
    profiles: NDArray[Any], step_s: float, bandwidth_hz: float
) -> tuple[float, bool]:
    """As `_first_below`, from ``profiles`` [hydrophones, delays], at up to half the band."""
    size = fft.next_fast_len(max(16 * profiles.shape[1], 1024))
    lags = int(size * step_s * bandwidth_hz / 2)
    correlation = np.abs(fft.rfft(profiles, size)[:, :lags]).sum(axis=0)
    gains = soft_band(fft.fftfreq(size, step_s * bandwidth_hz))
    own = fft.irfft(power(fft.rfft(gains)), size)[:lags]
    return _first_below(correlation / own * (own[0] / correlation[0]), 1 / (size * step_s))


def bounds_of(
    figures: dict[str, float],
    fits: Sequence[SpreadingFit],
    blocks: int,
    span_s: float,
    noise_share: float,
    decided: bool,
    doubtful: bool,
) -> tuple[dict[str, str], list[str]]:
    """Which spreads are only bounds, and why. ``noise_share`` is the ambient noise's.

    ``blocks`` fill the span, or are 0 if it holds more. Some cells may have been ``decided``,
    and those decisions ``doubtful``.
    """
    unexplained = 10 ** (figures["fit_db"] / 10)
    resolved_hz = _RESOLVED_CYCLES / span_s
    much = unexplained > max(_MUCH_UNEXPLAINED, _ABOVE_NOISE * noise_share)
    if doubtful or (decided and much):
        return dict.fromkeys((DELAY, DOPPLER), UPPER), [
            "The channel rests on decisions of which many may be wrong, so its spreads are upper "
            "bounds; give the sent symbols."
        ]
    bounds, notes = {}, []
    crowded = max(fit.filled for fit in fits) > _CROWDED
    if crowded or much:
        bounds = dict.fromkeys((DELAY, DOPPLER), LOWER)
        notes.append(
            "The spreads are lower bounds: the channel is overspread, or the reception holds "
            "distortion, bursts of noise, or echoes that outlast the measurement."
        )
    elif unexplained > _NOISY:
        bounds = dict.fromkeys((DELAY, DOPPLER), LOWER)
        notes.append("The spreads are lower bounds, since the noise hides the weaker paths.")
    if figures[DOPPLER] > resolved_hz and (not blocks or _jumps(fits[0].typical, blocks)):
        bounds[DOPPLER] = UPPER
        why = "the channel jumps between blocks, as when a modem cuts them out itself."
        if not blocks:
            why = "so brief a frame shows it only as a change from the preamble to the blocks."
        notes.append(f"The Doppler spread is an upper bound: {why}")
    if figures[DOPPLER] < resolved_hz and DOPPLER not in bounds:
        bounds[DOPPLER] = LOWER
        notes.append(
            f"The frame is too short to resolve a Doppler spread below {resolved_hz:.2g} Hz, so "
            "the true one lies between the figure and that bound."
        )
    return bounds, notes
