"""The compiled loops over a constellation: the decision rule, and each bit's likelihood."""

import math

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled, compiled_in_place, within_loops
from .geometry import PSK, SQUARE


@within_loops
def nearest_point(real: float, imag: float, points: NDArray[np.complex128], geometry: int) -> int:
    """The index of the point nearest to real + j·imag; the last two are a `Constellation`'s."""
    order = points.size
    if geometry == PSK:
        if order == 2:
            return 1 if real < 0 else 0
        if order == 4:
            below, left = real + imag < 0, real - imag < 0
            return 2 * below + (below ^ left)
        return math.floor(math.atan2(imag, real) * (order / (2 * math.pi)) + 0.5) & (order - 1)
    if geometry == SQUARE:
        if order == 4:
            return 2 * (real < 0) + (imag < 0)
        last, corner = math.sqrt(order) - 1, points[0].real
        column = min(max(0.0, (corner - real) * last / (2 * corner)), last)
        row = min(max(0.0, (corner - imag) * last / (2 * corner)), last)
        return (math.floor(column + 0.5) * math.floor(last + 1.5) + math.floor(row + 0.5)) & (
            order - 1
        )
    best, least = 0, np.inf
    for index in range(order):
        distance = (real - points[index].real) ** 2 + (imag - points[index].imag) ** 2
        if distance < least:
            best, least = index, distance
    return best


@within_loops
def nearest_loaded(
    value: complex, gain: complex, points: NDArray[np.complex128], first: int, stop: int
) -> complex:
    """The nearest to ``value`` of ``gain`` times the ``points`` from ``first`` to ``stop``."""
    best, least = 0j, np.inf
    for index in range(first, stop):
        point = gain * points[index]
        distance = (value.real - point.real) ** 2 + (value.imag - point.imag) ** 2
        if distance < least:
            best, least = point, distance
    return best


@compiled_in_place
def nearest_points(
    soft: NDArray[np.complex128],
    points: NDArray[np.complex128],
    geometry: int,
    out: NDArray[np.int16],
) -> None:
    """Fill ``out`` [n] with the `nearest_point` to each of ``soft`` [n]."""
    for i in range(soft.size):
        out[i] = nearest_point(soft[i].real, soft[i].imag, points, geometry)


@compiled
def bit_llrs(
    soft: NDArray[np.complex128],
    variance: NDArray[np.float64],
    points: NDArray[np.complex128],
    labels: NDArray[np.uint8],
) -> NDArray[np.float64]:
    """[n, bits] log P(0)/P(1) for ``soft`` [n] in circular Gaussian noise of ``variance`` [n]."""
    llrs = np.empty((soft.size, labels.shape[1]))
    costs, likelihoods = np.empty(points.size), np.empty(points.size)
    for i in range(soft.size):
        for q in range(points.size):
            miss = soft[i] - points[q]
            costs[q] = (miss.real**2 + miss.imag**2) / variance[i]
        least = costs.min()
        for q in range(points.size):
            likelihoods[q] = np.exp(least - costs[q])
        for bit in range(labels.shape[1]):
            zero, one, zero_cost, one_cost = 0.0, 0.0, np.inf, np.inf
            for q in range(points.size):
                if labels[q, bit]:
                    one, one_cost = one + likelihoods[q], min(one_cost, costs[q])
                else:
                    zero, zero_cost = zero + likelihoods[q], min(zero_cost, costs[q])
            # Where a sum underflows, its largest term alone gives the ratio.
            llrs[i, bit] = np.log(zero / one) if min(zero, one) > 1e-300 else one_cost - zero_cost
    return llrs


@compiled_in_place
def axis_llrs(
    soft: NDArray[np.complex128],
    variance: NDArray[np.float64],
    axes: NDArray[np.float64],
    out: NDArray[np.float64],
) -> None:
    """`bit_llrs` into ``out``, where each bit's is linear in ``soft``, with gradients [2, bits]."""
    for bit in range(axes.shape[1]):
        along, across = axes[0, bit], axes[1, bit]
        for i in range(soft.size):
            out[i, bit] = (soft[i].real * along + soft[i].imag * across) / variance[i]
