"""Impulsive noise: blank what dwarfs the signal, and later what stands out of the residual."""

import dataclasses

import numpy as np
from scipy import fft

from ...sync.reception import Reception
from .numerics import TINY, Level, Signal, median, power

# Over the mean power. Gaussian samples pass the first once in 10⁷, and the second once in 400.
_BLANK = 16.0
_OUTLIER = 6.0


def blanked(reception: Reception) -> Reception:
    """The reception with zeros where an impulse falls among its blocks."""
    baseband, frame = reception.baseband, reception.frame
    samples = baseband.samples
    for one in reception.hydrophones:
        span_s = one.start_s + np.array(frame.payload_span_s) / (1 + reception.measured_doppler)
        first, last = np.maximum(span_s * baseband.rate_hz, 0).astype(int)
        powers = power(samples[one.row, first:last])
        if powers.size < 64:
            continue
        # The top tenth of the time for which the blocks are on: 2.3 times their mean power.
        duty = frame.block_s / (frame.block_s + frame.guard_s) if frame.guard == "zp" else 1.0
        rank = int(powers.size * (1 - 0.1 * duty))
        level = np.partition(powers, rank)[rank] / 2.3
        loud = powers > _BLANK * level
        if loud.any():
            near = np.convolve(loud, np.ones(5), "same") > 0
            samples = samples.copy() if samples is baseband.samples else samples
            samples[one.row, first:last][near & (powers > 4 * level)] = 0
    if samples is baseband.samples:
        return reception
    return dataclasses.replace(reception, baseband=dataclasses.replace(baseband, samples=samples))


def outliers(residual: Signal) -> tuple[Signal, Level]:
    """The part of ``residual`` [hydrophones, blocks, K] that is brief and loud, and its duty."""
    samples = fft.ifft(residual)
    powers = power(samples) + np.float32(TINY)
    limit = median(powers) * np.float32(_OUTLIER / np.log(2))
    removed = np.maximum(1 - limit / powers, 0)
    # Leave Gaussian noise alone.
    removed *= (removed * powers).sum(axis=2, keepdims=True) > 4 * limit + 0.02 * powers.sum(
        axis=2, keepdims=True
    )
    duty = removed.mean(axis=2, keepdims=True)
    return fft.fft(samples * removed) if duty.any() else np.zeros_like(residual), duty
