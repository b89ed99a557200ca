"""What is heard besides the frame and even noise: impulses, and the distortion of clipping."""

import dataclasses

import numpy as np
from scipy import fft

from ...sync.reception import Reception
from .numerics import TINY, Level, Signal, median, power

# Over the mean power. Gaussian samples pass the first once in 10⁷, and the second once in 400.
_BLANK = 16.0
_OUTLIER = 6.0
_RINGING = 2  # samples on either side over which the band's filter spreads an impulse
_MIN_SAMPLES = 64  # fewer do not tell the mean power
_GAUSSIAN_EXCESS = 0.02  # of the power, ten times what Gaussian noise has above _OUTLIER


def blanked(reception: Reception) -> Reception:
    """The reception with zeros where an impulse dwarfs its blocks."""
    baseband, frame = reception.baseband, reception.frame
    samples = baseband.samples
    on_s = frame.block_s + frame.guard_s * (frame.guard == "cp")
    for one in reception.hydrophones:
        span_s = one.start_s + np.array(frame.payload_span_s) / (1 + reception.measured_doppler)
        first, last = np.maximum(span_s * baseband.rate_hz, 0).astype(int)
        powers = power(samples[one.row, first:last])
        if powers.size < _MIN_SAMPLES:
            continue
        # A tenth of the time for which the blocks are on, they exceed ln 10 times their mean.
        rank = int(powers.size * (1 - on_s / frame.block_period_s / 10))
        level = np.partition(powers, rank)[rank] / np.log(10)
        loud = powers > _BLANK * level
        if loud.any():
            near = np.convolve(loud, np.ones(2 * _RINGING + 1), "same") > 0
            samples = samples.copy() if samples is baseband.samples else samples
            samples[one.row, first:last][near & (powers > _BLANK / 4 * level)] = 0
    if samples is baseband.samples:
        return reception
    return dataclasses.replace(reception, baseband=dataclasses.replace(baseband, samples=samples))


def impulses(residual: Signal) -> tuple[Signal, Level]:
    """The part of ``residual`` [hydrophones, blocks, K] that is brief and loud, and its duty."""
    samples = fft.ifft(residual)
    powers = power(samples) + np.float32(TINY)
    limit = median(powers) * np.float32(_OUTLIER / np.log(2))
    removed = np.maximum(1 - limit / powers, 0)
    chance = 4 * limit + _GAUSSIAN_EXCESS * powers.sum(axis=2, keepdims=True)
    removed *= (removed * powers).sum(axis=2, keepdims=True) > chance
    duty = removed.mean(axis=2, keepdims=True)
    return fft.fft(samples * removed) if duty.any() else np.zeros_like(residual), duty
