"""How far soft symbols can be trusted, estimated from the symbols themselves.

A symbol's error variance is taken as a level over its weight. The level is the weighted error
against the decisions, as the product of a part that varies over the band and one that varies in
time. Wrong decisions make that error too small, by a factor that is tabulated for white noise.

Of a differential symbol only the phase counts, weighted by the product of its two cells' sizes.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled_in_place
from ..dsp.arrays import squared
from ..waveform.constellation import Constellation
from ..waveform.frame import Frame
from ..waveform.scheme import COHERENT

# Each level is a mean over at least this many symbols, and so is right to about 10%.
_POOL = 128
# The table spans these SNRs with so many symbols at each, and has so many entries.
_TABLE_SNRS_DB, _TABLE_SYMBOLS, _TABLE_SIZE = np.arange(-8, 45), 2048, 256
# The relative error that is assumed of a level, once it is drawn to the mean.
_DOUBT = 0.04
# With this many pilots, a frame that matches them half as well as its errors imply has failed.
_TELLING_PILOTS = 32


@lru_cache(maxsize=32)
def _corrections(alphabet: Constellation, phase_only: bool) -> tuple[NDArray[np.float64], float]:
    """The true level over the measured one, for mean decision errors in equal steps; that step."""
    noise = 10.0 ** (-_TABLE_SNRS_DB[:, None] / 10)
    # Two Gaussian draws for each symbol from an evenly spread sequence, far truer than random ones.
    even = np.sqrt([[2], [3], [5], [7]]) * np.arange(1, _TABLE_SYMBOLS + 1) % 1
    draws = np.sqrt(-np.log(even[:2])) * np.exp(2j * np.pi * even[2:])
    soft = np.resize(alphabet.points, _TABLE_SYMBOLS) + np.sqrt(noise) * draws[0]
    weight, level = np.ones(soft.shape), noise[:, 0]
    if phase_only:
        soft *= 1 + np.sqrt(noise) * draws[1]
        # The noise of both cells and their product; less towards a neighbour far round the circle.
        weight = np.abs(soft)
        level = level * (1 + np.sqrt(max(1 - alphabet.min_distance**2 / 4, 0)) + level)
        soft /= weight
    measured = np.mean(weight * np.abs(soft - alphabet.points[alphabet.nearest(soft)]) ** 2, axis=1)
    errors = measured / weight.mean(axis=1)
    # At a low SNR the errors hardly grow any more, so take the mean over the SNRs that may fit.
    step = errors.max() / _TABLE_SIZE
    misfits = (np.log((np.arange(_TABLE_SIZE)[:, None] + 0.5) * step / errors) / _DOUBT) ** 2 / 2
    odds = np.exp(misfits.min(axis=1, keepdims=True) - misfits)
    return odds.sum(axis=1) / (odds @ (measured / level)), step


@compiled_in_place
def _pool(
    sums: NDArray[np.float64], counts: NDArray[np.float64], means: NDArray[np.float64]
) -> None:
    """Fill in the local ``means`` of ``sums`` over ``counts``, drawn to the overall mean."""
    whole = symbols = most = 0.0
    for i in range(sums.size):
        whole, symbols, most = whole + sums[i], symbols + counts[i], max(most, counts[i])
    reach, overall = math.floor(_POOL / most / 2), max(whole / symbols, 1e-30)
    total, count = 0.0, 1.0
    used = offset = scatter = 0.0
    for i in range(-reach, sums.size):
        if i + reach < sums.size:
            total, count = total + sums[i + reach], count + counts[i + reach]
        if i > reach:
            total, count = total - sums[i - reach - 1], count - counts[i - reach - 1]
        if i >= 0:
            means[i] = excess = (overall + total) / count - overall
            if counts[i] > 0:
                used, offset, scatter = used + 1, offset + excess, scatter + excess * excess
    # Variation counts only as far as it exceeds that of means over so few squared errors.
    chance = 2 * overall * overall / (most * min(2 * reach + 1, sums.size))
    variance = max(scatter / used - offset * offset / (used * used), 1e-300)
    for i in range(sums.size):
        means[i] = overall + means[i] * max(1 - chance / variance, 0.0)


def _levels(terms: NDArray[np.float64]) -> NDArray[np.float64]:
    """[2, n] the pooled weights and errors, from their sums and counts, ``terms`` [3, n]."""
    levels = np.empty((2, terms.shape[1]))
    for row, level in enumerate(levels):
        _pool(terms[row], terms[2], level)
    return levels


@compiled_in_place
def _decision_errors(
    soft: NDArray[np.complex128],
    weight: NDArray[np.float64],
    data: NDArray[np.bool_],
    points: NDArray[np.complex128],
    phase_only: bool,
    terms: NDArray[np.float64],
) -> None:
    """Fill in ``terms`` [3, n]: the weight, the weighted error and 1, for data that was heard."""
    # These loops choose between values and never branch, so they are vectorised.
    reals, errors, imags = terms[0], terms[1], terms[2]
    for i in range(soft.size):
        size = math.sqrt(squared(soft[i]))
        gain, factor = (1 / size, size) if phase_only & (size > 0) else (1.0, 1.0)
        reals[i], imags[i], errors[i] = soft[i].real * gain, soft[i].imag * gain, math.inf
        weight[i] = weight[i] * factor if size != 0 else 0.0
    for q in range(points.size):
        for i in range(soft.size):
            miss = squared(complex(reals[i], imags[i]) - points[q])
            errors[i] = miss if miss < errors[i] else errors[i]
    for i in range(soft.size):
        soft[i], used = complex(reals[i], imags[i]), data[i] & (weight[i] > 0)
        terms[0, i], terms[2, i] = weight[i] if used else 0.0, used
        errors[i] = errors[i] * weight[i] if used else 0.0


def _variances(
    soft: NDArray[np.complex128],
    weight: NDArray[np.float64],
    data: NDArray[np.bool_],
    alphabet: Constellation,
    phase_only: bool,
) -> NDArray[np.float64]:
    """Each symbol's variance. For ``phase_only``, ``soft`` and ``weight`` are changed in place."""
    terms = np.empty((3, *soft.shape))
    flat = soft.reshape(-1), weight.reshape(-1), data.flatten()
    _decision_errors(*flat, alphabet.points, phase_only, terms.reshape(3, -1))
    rows = terms @ np.ones(soft.shape[1])
    if not rows[2].any():
        return np.full(soft.shape, np.inf)
    block_weights, block_levels = _levels(rows)
    factors = np.array([1 / block_weights, 1 / block_levels, np.ones(len(soft))])
    weights, levels = _levels(np.vecmat(factors, terms))
    corrections, step = _corrections(alphabet, phase_only)
    entries = np.outer(block_levels / block_weights, levels / weights / step)
    variances = corrections.take(np.fmin(entries, corrections.size - 1).astype(int))
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(variances * levels * block_levels[:, None] / weight)


def calibrate(
    soft: NDArray[np.complex128], weight: NDArray[np.float64] | None, frame: Frame
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """Soft symbols and variances that give true log-likelihood ratios in ``alphabet.llr``.

    ``weight`` is in proportion to each symbol's inverse variance. A symbol of 0 counts as lost.
    """
    alphabet, soft = frame.alphabet, np.array(soft, np.complex128, order="C")
    phase_only = frame.scheme != COHERENT and alphabet.constant_modulus
    weights = np.empty(soft.shape)
    if weight is not None:
        weights[:] = weight
    else:  # a ratio far above 1 comes from a faded reference
        weights[:] = 1 / (1 + np.abs(soft) ** 2) if phase_only else 1
    if frame.is_loaded:
        variance, powers = np.empty(soft.shape), abs(alphabet.gains) ** 2
        soft, weights = soft / alphabet.gains, weights * powers
        for member, own in alphabet.parts():
            heard, trust = soft.copy(), weights.copy()
            found = _variances(heard, trust, frame.data_mask & own, member, phase_only)
            variance[own] = (found * powers)[own]
        soft, weights = heard * alphabet.gains, trust / powers
    else:
        variance = _variances(soft, weights, frame.data_mask, alphabet, phase_only)
    # A receiver locked to the neighbouring carrier looks clean, and only the pilots show it.
    pilots = np.flatnonzero(frame.pilot_mask)
    if pilots.size >= _TELLING_PILOTS:
        sent, heard, trust = (a.take(pilots) for a in (frame.symbol_values, soft, weights))
        expected = np.abs(sent) / (1 + variance.take(pilots) / 2 if phase_only else 1)
        match, power = trust @ (heard * sent.conj()).real, trust @ (expected * np.abs(sent))
        if match < power / 2:
            sureness = np.mean(1 / variance[frame.data_mask]) if frame.data_bits else 0.0
            variance *= (1 + sureness) / max(float(match / power), 1e-3)
    return soft, variance
