"""The filter bank of P-FFT, F-FFT and PS-FFT."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..compiled import compiled
from ..sync.blocks import Blocks


@lru_cache(maxsize=32)
def _shifters(shifts: int, offset: float, period: int, width: int) -> NDArray[np.complex64]:
    steps = np.arange(-shifts, shifts + 1) * offset / (shifts + 1)
    return (np.exp(-2j * np.pi * np.outer(steps, np.arange(width) / period)) / period).astype(
        np.complex64
    )


@compiled
def _fold(
    samples: NDArray[np.complex64],
    shifters: NDArray[np.complex64],
    intervals: int,
    period: int,
    lead: int,
) -> NDArray[np.complex64]:
    blocks, width = samples.shape
    out = np.zeros((blocks, intervals * len(shifters), period), np.complex64)
    for block in range(blocks):
        for output in range(out.shape[1]):
            interval, shift = divmod(output, len(shifters))
            start = (2 * interval * width + intervals) // (2 * intervals)
            stop = (2 * (interval + 1) * width + intervals) // (2 * intervals)
            while start < stop:
                place = (start - lead) % period
                count = min(stop - start, period - place)
                target = out[block, output, place : place + count]
                values = samples[block, start : start + count]
                turns = shifters[shift, start : start + count]
                for i in range(count):
                    target[i] += values[i] * turns[i]
                start += count
    return out


def filter_bank(
    blocks: Blocks, intervals: int = 1, shifts: int = 0, offset: float = 0.0
) -> NDArray[np.complex64]:
    """[N, A·(2L+1), period] the outputs z; carrier k is at index k of the last axis.

    Output a·(2L+1) + l + L is the mean over a block of v(t)·exp(-j2π(k + l·offset/(L+1))·t/T)
    within interval a of A. ``offset`` is the paper's fe in carrier spacings. Shifts come before
    the overlap-add of a zero-padded block, since a shifted tail does not match a shifted head.
    """
    shifters = _shifters(shifts, offset, blocks.period, blocks.samples.shape[1])
    folded = _fold(blocks.samples, shifters, intervals, blocks.period, blocks.lead)
    return fft.fft(folded, overwrite_x=True)
