"""The filter bank of P-FFT, F-FFT and PS-FFT."""

import itertools
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .. import checks
from ..blocks import Blocks
from ..errors import ConfigError

# Far beyond any useful bank or block; they only stop a slip from exhausting the memory.
_MAX_OUTPUTS = 4096
_MAX_PERIOD = 1 << 26
_INSTANTS = 32  # in an interval, at which a window is sampled
_DISTINCT = 1e-3  # of the largest singular value; a smaller one would only amplify the noise


@lru_cache(maxsize=32)
def _shifters(shifts: int, offset: float, period: int, width: int) -> NDArray[np.complex64]:
    steps = np.arange(-shifts, shifts + 1) * offset / (shifts + 1)
    return (np.exp(-2j * np.pi * np.outer(steps, np.arange(width) / period)) / period).astype(
        np.complex64
    )


def _fold(
    samples: NDArray[np.complex64],
    shifters: NDArray[np.complex64],
    intervals: int,
    period: int,
    lead: int,
) -> NDArray[np.complex64]:
    """[N, intervals·shifts, period] each interval at each shift, overlap-added to one period."""
    blocks, width = samples.shape
    out = np.zeros((blocks, intervals, len(shifters), period), np.complex64)
    edges = [(2 * n * width + intervals) // (2 * intervals) for n in range(intervals + 1)]
    for interval, (start, stop) in enumerate(itertools.pairwise(edges)):
        while start < stop:
            place = (start - lead) % period
            part = slice(start, min(stop, start + period - place))
            target = out[:, interval, :, place : place + part.stop - start]
            if part.stop <= edges[interval] + period:  # nothing lies there yet
                np.multiply(samples[:, None, part], shifters[:, part], out=target)
            else:
                target += samples[:, None, part] * shifters[:, part]
            start = part.stop
    return out.reshape(blocks, intervals * len(shifters), period)


@lru_cache(maxsize=32)
def shift_derivative(
    intervals: int, shifts: int, offset: float, length: float
) -> NDArray[np.complex128]:
    """[J, J] the matrix that gives dw/dε from weights w, for a window of ``length`` blocks.

    Weights apply a window to a block. ε shifts it in frequency, in spacings, as far as the bank
    can: the change is that window times -j2πt, projected onto the bank's own windows.
    """
    places = (np.arange(_INSTANTS * intervals) + 0.5) / (_INSTANTS * intervals)
    steps = np.arange(-shifts, shifts + 1) * offset / (shifts + 1)
    inside = np.repeat(np.eye(intervals), _INSTANTS, axis=1)
    tones = np.exp(2j * np.pi * np.outer(steps, places * length))
    windows = (inside[:, None] * tones).reshape(-1, places.size).T
    ramp = 2j * np.pi * length * (places - 0.5)
    return np.asarray(np.linalg.pinv(windows, _DISTINCT) @ (ramp[:, None] * windows), complex)


def filter_bank(
    blocks: Blocks, intervals: int = 1, shifts: int = 0, offset: float = 0.0
) -> NDArray[np.complex64]:
    """Cut each block into intervals, shift each in frequency, and take the FFTs.

    Output a·(2L+1) + l + L is the mean over a block of v(t)·exp(-j2π(k + l·offset/(L+1))·t/T)
    within interval a of A. Shifts come before the overlap-add of a zero-padded block, since a
    shifted tail does not match a shifted head.

    Parameters
    ----------
    blocks : Blocks
        One hydrophone's, from a `Reception`.
    intervals, shifts : int
        The paper's A and L. The defaults give the single FFT.
    offset : float
        The paper's fe, in carrier spacings.

    Returns
    -------
    complex64 array [N, A·(2L+1), period]
        The outputs z. Carrier k is at index k of the last axis.

    Examples
    --------
    >>> carrier_2 = np.exp(2j * np.pi * 2 * np.arange(12) / 12)
    >>> z = filter_bank(Blocks(carrier_2[None], period=12, lead=0), intervals=3)
    >>> z.shape, round(float(abs(z[0, :, 2].sum())), 3)
    ((1, 3, 12), 1.0)
    """
    if not all(hasattr(blocks, name) for name in ("samples", "period", "lead")):
        raise ConfigError("blocks must be a Blocks, such as reception.hydrophones[0].blocks.")
    intervals = checks.integer("intervals", intervals, 1, _MAX_OUTPUTS)
    shifts = checks.integer("shifts", shifts, 0, _MAX_OUTPUTS // intervals // 2)
    offset = checks.number("offset", offset, -_MAX_PERIOD, _MAX_PERIOD)
    period = checks.integer("blocks.period", blocks.period, 1, _MAX_PERIOD)
    lead = checks.integer("blocks.lead", blocks.lead, -_MAX_PERIOD, _MAX_PERIOD)
    samples = np.asarray(blocks.samples)
    if samples.ndim != 2 or samples.dtype.kind not in "iufc":
        raise ConfigError("blocks.samples must be an array of numbers, [blocks, samples].")
    samples = np.ascontiguousarray(samples, np.complex64)
    shifters = _shifters(shifts, offset, period, samples.shape[1])
    folded = _fold(samples, shifters, intervals, period, lead)
    return fft.fft(folded, overwrite_x=True)
