"""The adaptive combiner: differential detection with weights found by stochastic gradient.

For one hydrophone, with p the carrier before k in the sweep and d the pilot or the decision:

    x_k = wᴴ·z_k      e = d - x_k/x_p      g = (z_k·x_p - x_k·z_p)·e* / x_p²      w += μ·|x_p|·g
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled
from ..errors import ConfigError
from ..waveform.decision import nearest_point
from ..waveform.frame import Frame
from ..waveform.symbols import UNKNOWN

# A hydrophone's weight in the sum follows its error power over about this many symbols.
_MEMORY = 64.0


@compiled
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@compiled
def _times(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


@compiled
def _unit_scales(
    z: NDArray[np.complex64], weights: NDArray[np.float64], carriers: int
) -> NDArray[np.float64]:
    """For each hydrophone, the factor that gives its weighted outputs unit power."""
    scales, x = np.zeros(len(z)), np.empty(carriers, np.complex128)
    for h in range(len(z)):
        energy = 0.0
        for n in range(z.shape[1]):
            x[:] = 0
            for j in range(z.shape[2]):
                for k in range(carriers if weights[h, j] else 0):
                    x[k] += _times(z[h, n, j, k], weights[h, j])
            for k in range(carriers):
                energy += _power(x[k])
        scales[h] = np.sqrt(z.shape[1] * carriers / energy) if energy > 0 else 0.0
    return scales


@compiled
def _sweep(
    z: NDArray[np.complex64],
    first_weights: NDArray[np.float64],
    errors: NDArray[np.float64],
    known: NDArray[np.int8],
    points: NDArray[np.complex128],
    geometry: int,
    step: float,
    max_error: float,
    max_gradient: float,
) -> NDArray[np.complex128]:
    hydrophones, blocks, outputs, _ = z.shape
    carriers = known.shape[1] + 1
    scales = _unit_scales(z, first_weights, carriers)
    weights = first_weights.astype(np.complex128)
    soft = np.zeros(known.shape, np.complex128)
    x = np.zeros(hydrophones, np.complex128)
    previous = np.zeros(hydrophones, np.complex128)
    levels = np.full(hydrophones, 2.0)
    direction = np.zeros(outputs, np.complex128)
    block = np.empty((carriers, hydrophones, outputs), np.complex64)  # a carrier's side by side
    for n in range(blocks):
        up = n % 2 == 0
        for h in range(hydrophones):
            for j in range(outputs):
                for i in range(carriers):
                    block[i, h, j] = z[h, n, j, i]
        for i in range(carriers):
            # Unsigned indices spare the checks for negative ones.
            k = np.uint64(i if up else carriers - 1 - i)
            p = np.uint64(i - 1 if up else carriers - i)
            product, power = 0j, 0.0
            for h in range(hydrophones):
                total = 0j
                for j in range(outputs):
                    total += np.conj(weights[h, j]) * block[k, h, j]
                before, now = x[h], _times(total, scales[h])
                previous[h], x[h] = before, now
                trust = 1.0
                if hydrophones > 1:
                    # The likelihood's weight, for carriers that are this much alike.
                    alike = max(1 - errors[h] / levels[h], 0.02)
                    trust = alike / ((1 + alike) * errors[h])
                product += now * _times(np.conj(before), trust)
                power += _power(before) * trust
            if i == 0 or not 0 < power < np.inf:
                continue
            # Going down, x_k/x_p estimates the conjugate of the symbol that carrier p bears.
            column = min(k, p)
            estimate = _times(product, 1 / power)
            soft[n, column] = estimate if up else np.conj(estimate)
            training = known[n, column] != UNKNOWN
            if training:
                target = points[known[n, column]] if up else np.conj(points[known[n, column]])
            else:
                target = points[
                    np.uint64(nearest_point(product.real, product.imag, points, geometry))
                ]
            for h in range(hydrophones):
                before, now = previous[h], x[h]
                miss, size = target * before - now, _power(before)
                if hydrophones > 1:
                    errors[h] += (_power(miss) + 1e-9 - errors[h]) / _MEMORY
                    levels[h] += (_power(now) + size + 1e-9 - levels[h]) / _MEMORY
                # With e = miss/x_p, the tests and μ·|x_p|·e*/x_p² need only one division.
                if (
                    outputs == 1
                    or size == 0
                    or not (training or _power(miss) < max_error**2 * size)
                ):
                    continue
                length = 0.0
                for j in range(outputs):
                    direction[j] = block[k, h, j] * before - now * block[p, h, j]
                    length += _power(direction[j])
                if length * scales[h] ** 2 * _power(miss) < max_gradient * size**3:
                    gain = _times(np.conj(miss * before), step * scales[h] / (size * np.sqrt(size)))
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
    outputs, first_weights = (
        np.asarray(outputs, np.complex64),
        np.asarray(first_weights, np.float64),
    )
    hydrophones, count = first_weights.shape
    shape = len(snrs), frame.blocks, count
    if (
        outputs.shape[:-1] != shape
        or len(snrs) != hydrophones
        or outputs.shape[-1] < frame.carriers
    ):
        raise ConfigError(
            f"outputs has shape {outputs.shape}; it must be {(*shape, frame.carriers)}."
        )
    errors = np.array([2 / (1 + (10 if math.isnan(snr) else min(snr, 1000))) for snr in snrs])
    known = frame.pilot_symbols
    limits = float(step), float(max_error), float(max_gradient)
    return _sweep(
        outputs,
        first_weights,
        errors,
        known,
        frame.alphabet.points,
        frame.alphabet.geometry,
        *limits,
    )
