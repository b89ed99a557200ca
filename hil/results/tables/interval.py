"""A 95% interval for a pooled bit error rate whose errors cluster by frame."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]


def ber_interval(
    errors: Floats, bits: Floats, group: NDArray[np.intp], count: int
) -> tuple[Floats, Floats]:
    """The lower and upper limits for each of ``count`` groups, from each frame's counts.

    This is Korn and Graubard's method for clustered samples: a Clopper-Pearson interval on the
    number of independent bits that would scatter as much as the frames do, made smaller still when
    few frames show that scatter. With no errors there is no scatter to measure, and the upper limit
    is the one-sided bound for independent bits, about 3/bits.
    """
    frames = np.bincount(group, bits > 0, count)
    total = np.bincount(group, bits, count)
    with np.errstate(divide="ignore", invalid="ignore"):
        rate = np.bincount(group, errors, count) / total
        scatter = np.bincount(group, (errors - rate[group] * bits) ** 2, count)
        variance = np.where(frames > 1, scatter * frames / (frames - 1) / total**2, np.nan)
        shrink = (special.ndtri(0.975) / special.stdtrit(np.maximum(frames - 1, 1), 0.975)) ** 2
        # One noisy carrier spoils two differential symbols, so even a lone frame errs in pairs.
        effective = np.fmin(total / 2, rate * (1 - rate) / variance)
        effective *= np.where(frames > 1, shrink, 1)
        wrong, right = rate * effective, (1 - rate) * effective
        low = np.where(rate == 0, 0.0, special.betaincinv(wrong, right + 1, 0.025))
        high = np.where(rate == 1, 1.0, special.betaincinv(wrong + 1, right, 0.975))
        return low, np.where(rate == 0, -np.expm1(np.log(0.05) / total), high)
