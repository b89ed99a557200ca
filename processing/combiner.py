"""The adaptive combiner: differential detection with weights found by stochastic gradient.

For one hydrophone, with p the carrier before k in the sweep and d the pilot or the decision:

    x_k = wᴴ·z_k      e = d - x_k/x_p      g = (z_k·x_p - x_k·z_p)·e* / x_p²      w += μ·|x_p|·g
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .compiled import compiled
from .frame import Frame
from .symbols import UNKNOWN, constellation

# A hydrophone's weight in the sum follows its error power over about this many symbols.
_MEMORY = 64.0


@compiled
def _nearest(value: complex, points: NDArray[np.complex128]) -> complex:
    best, closeness = 0, -np.inf
    for q in range(points.size):
        projection = value.real * points[q].real + value.imag * points[q].imag
        if projection > closeness:
            best, closeness = q, projection
    return complex(points[best])


@compiled
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@compiled
def _sweep(
    z: NDArray[np.complex64],
    scales: NDArray[np.float64],
    weights: NDArray[np.complex128],
    errors: NDArray[np.float64],
    known: NDArray[np.int8],
    points: NDArray[np.complex128],
    step: float,
    max_error: float,
    max_gradient: float,
) -> NDArray[np.complex128]:
    hydrophones, blocks, outputs, _ = z.shape
    carriers = known.shape[1] + 1
    soft = np.zeros(known.shape, np.complex128)
    x = np.zeros(hydrophones, np.complex128)
    previous = np.zeros(hydrophones, np.complex128)
    levels = np.full(hydrophones, 2.0)
    direction = np.zeros(outputs, np.complex128)
    for n in range(blocks):
        up = n % 2 == 0
        for i in range(carriers):
            k = i if up else carriers - 1 - i
            p = k - 1 if up else k + 1
            product, power = 0j, 0.0
            for h in range(hydrophones):
                total = 0j
                for j in range(outputs):
                    total += np.conj(weights[h, j]) * z[h, n, j, k]
                previous[h], x[h] = x[h], total * scales[h]
                trust = 1.0
                if hydrophones > 1:
                    # The likelihood's weight, for carriers that are this much alike.
                    alike = max(1 - errors[h] / levels[h], 0.02)
                    trust = alike / ((1 + alike) * errors[h])
                product += x[h] * np.conj(previous[h]) * trust
                power += _power(previous[h]) * trust
            if i == 0 or not 0 < power < np.inf:
                continue
            # Going down, x_k/x_p estimates the conjugate of the symbol that carrier p bears.
            column = min(k, p)
            estimate = product * (1 / power)
            soft[n, column] = estimate if up else np.conj(estimate)
            training = known[n, column] != UNKNOWN
            if training:
                target = points[known[n, column]] if up else np.conj(points[known[n, column]])
            else:
                target = _nearest(product, points)
            for h in range(hydrophones):
                miss = target * previous[h] - x[h]
                if hydrophones > 1:
                    errors[h] += (_power(miss) + 1e-9 - errors[h]) / _MEMORY
                    levels[h] += (_power(x[h]) + _power(previous[h]) + 1e-9 - levels[h]) / _MEMORY
                size = _power(previous[h])
                if outputs == 1 or size == 0:
                    continue
                error_power = _power(miss) / size
                if not (training or error_power < max_error**2):
                    continue
                length = 0.0
                for j in range(outputs):
                    direction[j] = z[h, n, j, k] * previous[h] - x[h] * z[h, n, j, p]
                    length += _power(direction[j])
                if length * scales[h] ** 2 * error_power < max_gradient * size * size:
                    # μ·|x_p|·e*/x_p², with e = miss/x_p
                    gain = np.conj(miss * previous[h]) * (step * scales[h] / (size * np.sqrt(size)))
                    for j in range(outputs):
                        weights[h, j] += gain * direction[j]
    return soft


def combine(
    outputs: NDArray[np.complex64],
    frame: Frame,
    first_weights: NDArray[np.float64],
    snrs: Sequence[float],
    step: float,
    max_error: float,
    max_gradient: float,
) -> NDArray[np.complex128]:
    """[N, K-1] soft symbols from filter-bank ``outputs`` [hydrophones, N, J, at least K].

    Each hydrophone is scaled so that its ``first_weights`` [hydrophones, J] give unit power, and
    adapts its own. Their differential products are summed by maximum ratio, each over its error
    power, which starts from its linear SNR. ``max_error`` does not apply during the pilots.
    """
    power = np.empty(len(outputs))
    for h, start in enumerate(first_weights):
        x = sum(outputs[h, :, j, : frame.carriers] * float(start[j]) for j in np.flatnonzero(start))
        power[h] = np.mean(np.abs(x) ** 2, dtype=np.float64)
    scales = 1 / np.sqrt(np.where(power > 0, power, np.inf))
    weights = first_weights.astype(np.complex128)
    errors = 2 / (1 + np.clip(np.nan_to_num(snrs, nan=10.0), 0, 1000))
    known = np.where(frame.pilot_mask, frame.sent, np.int8(UNKNOWN))
    points = constellation(frame.psk_order)
    return _sweep(outputs, scales, weights, errors, known, points, step, max_error, max_gradient)
