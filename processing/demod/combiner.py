"""The adaptive combiner: a sweep over the carriers, with weights found by stochastic gradient.

Each symbol is estimated as x_k/r, where x_k = wᴴ·z_k and the reference r is what a symbol of 1
would give. With d the pilot or the decision, for one hydrophone:

frequency-differential, as in the paper; r is x_p, of the carrier before k in the sweep:

    e = d - x_k/x_p      g = (z_k·x_p - x_k·z_p)·e* / x_p²      w += μ·|x_p|·g

coherent or time-differential; r is the channel, or the block before, and does not follow w:

    e = d - x_k/r        g = z_k·(e·r)* / P                     w += μ·g

P is the power of the carriers nearby. Hydrophones adapt their own weights on common decisions
(Aval and Stojanovic, 2015). That fails at the low SNR for which an array is built: each gradient is
mostly noise, and draws the weights to where that noise is alike on neighbouring carriers. So on an
array, a hydrophone's step shrinks with its SNR. What the hydrophones share, a shift in frequency,
is followed by one loop for all of them, which changes only the phase of the window that the weights
apply to a block. That leaves the noise as it was.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import checks
from ..compiled import compiled_in_place, within_loops
from ..dsp.arrays import squared
from ..dsp.vectors import LANES, inner, set_sum
from ..errors import ConfigError
from ..estimate.cells import KnownSymbols, decided, known_symbols
from ..waveform.frame import Frame
from ..waveform.grid import NULL, PILOT, UNSCORED
from ..waveform.scheme import FREQUENCY_DIFFERENTIAL
from .result import Demodulation

# A hydrophone's weight in the sum follows its error power over about this many symbols.
_MEMORY = 64.0
# Keeps the running powers above zero through digital silence; outputs have unit power.
_FLOOR = 1e-9
# The least likeness of neighbouring cells that is assumed, so that a hydrophone can recover.
_MIN_LIKENESS = 0.02
# The linear SNR that a sweep starts from if none was measured, and the most that it believes.
_TYPICAL_SNR, _MAX_SNR = 10.0, 1000.0
# A hydrophone's step is scaled by its signal's share of its power, raised to this: by a half at
# 10 dB, where its own weights begin to gain more than their noise costs.
_OWN_POWER = 8
# The loop's time constant, in carriers, at a high SNR. Noise lengthens it by itself.
_LOOP_CARRIERS = 64
_LOOP_STRIDE = 16  # carriers between the loop's updates, which each cost as much as a few carriers
_HELD = 4  # carriers: the one before, the present one and the next, rounded up to a power of two
NO_SHIFTER = np.zeros((0, 0), np.complex128)


class Adaptation(NamedTuple):
    """The step μ, and the sizes of e and |g|² from which the weights are not updated."""

    step: float
    max_error: float
    max_gradient: float


def noise_shares(snrs: Sequence[float]) -> NDArray[np.float64]:
    """[hydrophones] the share of the outputs' power that is noise, at linear ``snrs``."""
    return 1 / (1 + np.array([_TYPICAL_SNR if math.isnan(s) else min(s, _MAX_SNR) for s in snrs]))


@within_loops
def _times(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


def _unit_scale(z: NDArray[np.complex64], weights: NDArray[np.float64]) -> float:
    """The factor that gives wᵀ·z unit power, for one hydrophone's ``z`` [N, J, K]."""
    used = weights != 0
    x = (weights[used].astype(np.float32) @ z[:, used].view(np.float32)).astype(float).ravel()
    return math.sqrt(x.size / 2 / energy) if (energy := x @ x) > 0 else 0.0


@within_loops
def _shift(
    weights: NDArray[np.complex64],
    slopes: NDArray[np.complex64],
    shifter: NDArray[np.complex64],
    spacings: float,
) -> None:
    """Move ``weights`` [H, J] by so many ``spacings``, to second order; renew their ``slopes``."""
    for h in range(len(weights)):
        for j in range(len(shifter)):
            bend = inner(shifter[j], slopes[h])
            weights[h, j] += (slopes[h, j] + bend * (spacings / 2)) * spacings
        for j in range(len(shifter)):
            slopes[h, j] = inner(shifter[j], weights[h])


class _Workspace(NamedTuple):
    """What a sweep works on. Rows over the outputs are padded with zeros to whole vectors.

    ``held`` [_HELD, H, J] are the latest carriers' outputs, and ``direction`` [J] the gradient's.
    ``slopes`` [H, J] are dw/dε, which the conjugated ``shifter`` [J, J] gives from the ``weights``.
    ``x`` and ``r`` [H] are those of the equations above.
    """

    weights: NDArray[np.complex64]
    slopes: NDArray[np.complex64]
    shifter: NDArray[np.complex64]
    held: NDArray[np.complex64]
    direction: NDArray[np.complex64]
    x: NDArray[np.complex128]
    r: NDArray[np.complex128]


def sweep(
    z: NDArray[np.complex64],
    scales: NDArray[np.float64],
    weights: NDArray[np.complex128],
    errors: NDArray[np.float64],
    levels: NDArray[np.float64],
    symbols: KnownSymbols,
    adaptation: Adaptation,
    shifter: NDArray[np.complex128],
    first_up: bool,
    references: NDArray[np.complex128] | None,
    differential: bool,
) -> tuple[NDArray[np.complex128], NDArray[np.float64], NDArray[np.complex64]]:
    """Go up and down the blocks of ``z`` [H, N, J, at least K] by turns, deciding and adapting.

    ``references`` is r [H, N, K], or None to use the carrier before. ``weights`` [H, J] and the
    running powers of the ``errors`` and ``levels`` [H] are updated in place. ``shifter`` [J, J]
    is the bank's `shift_derivative` for an array, or else empty. Returns the soft symbols, their
    weights for reliability and, with ``references``, the last block's w [H, J, K].
    """
    (hydrophones, outputs), shape = weights.shape, symbols.roles.shape
    carriers, width = shape[1] + (references is None), LANES * -(-outputs // LANES)
    space = _Workspace(
        weights=np.zeros((hydrophones, width), np.complex64),
        slopes=np.zeros((hydrophones, width), np.complex64),
        shifter=np.zeros((len(shifter), width), np.complex64),
        held=np.zeros((_HELD, hydrophones, width), np.complex64),
        direction=np.zeros(width, np.complex64),
        x=np.zeros(hydrophones, complex),
        r=np.zeros(hydrophones, complex),
    )
    space.weights[:, :outputs], space.shifter[:, : len(shifter)] = weights, shifter.conj()
    course = np.empty((*weights.shape, 0 if references is None else carriers), np.complex64)
    out = np.zeros(shape, complex), np.zeros(shape), course
    _sweep(
        z,
        scales,
        space,
        errors,
        levels,
        symbols,
        adaptation,
        first_up,
        references,
        differential,
        *out,
    )
    weights[:] = space.weights[:, :outputs]
    return out


@compiled_in_place
def _sweep(
    z: NDArray[np.complex64],
    scales: NDArray[np.float64],
    space: _Workspace,
    errors: NDArray[np.float64],
    levels: NDArray[np.float64],
    symbols: KnownSymbols,
    adaptation: Adaptation,
    first_up: bool,
    references: NDArray[np.complex128] | None,
    differential: bool,
    soft: NDArray[np.complex128],
    reliability: NDArray[np.float64],
    course: NDArray[np.complex64],
) -> None:
    hydrophones, blocks, outputs, _ = z.shape
    weights, slopes, shifter, held, direction, x, r = space
    step, max_error, max_gradient = adaptation
    carriers, shared = soft.shape[1] + (references is None), len(shifter) > 1
    # For the array's loop: the sums of its gradient and curvature, and their carriers.
    pull, stiffness, gathered = 0.0, 0.0, 0
    _shift(weights, slopes, shifter, 0.0)
    for n in range(blocks):
        up = (n % 2 == 0) == first_up
        # Going down, x_k/x_p estimates the conjugate of the symbol that carrier p bears.
        mirrored = references is None and not up
        for i in range(-1, carriers):
            # Each carrier's outputs are gathered a step early, so that they are ready when needed.
            ahead = np.uint64(i + 1 if up else carriers - 2 - i)
            for h in range(hydrophones if i + 1 < carriers else 0):
                for j in range(outputs):
                    held[(i + 1) % _HELD, h, j] = _times(z[h, n, j, ahead], scales[h])
            if i < 0:
                continue
            # Unsigned indices spare the checks for negative ones.
            k = np.uint64(i if up else carriers - 1 - i)
            p = np.uint64(i - 1 if up else carriers - i)
            z_k, z_p = held[i % _HELD], held[(i - 1) % _HELD]
            product, total = 0j, 0.0
            for h in range(hydrophones):
                before, now = x[h], np.complex128(inner(weights[h], z_k[h]))
                if references is not None:
                    before = references[h, n, k]
                    for j in range(outputs):
                        course[h, j, k] = weights[h, j]
                r[h], x[h] = before, now
                trust = 1.0
                if hydrophones > 1 and differential:
                    # The likelihood's weight, for cells that are this much alike.
                    alike = max(1 - errors[h] / levels[h], _MIN_LIKENESS)
                    trust = alike / ((1 + alike) * errors[h])
                elif hydrophones > 1:
                    trust = 1 / errors[h]
                product += now * _times(before.conjugate(), trust)
                total += squared(before) * trust
            if (references is None and i == 0) or not 0 < total < math.inf:
                continue
            column = p if references is None and up else k
            role = symbols.roles[n, column]
            if role == NULL:
                continue
            estimate = _times(product.conjugate() if mirrored else product, 1 / total)
            soft[n, column], reliability[n, column] = estimate, total
            if outputs * hydrophones == 1 or role == UNSCORED:  # there is nothing to learn
                continue
            target = decided(symbols, n, column, estimate)
            target = target.conjugate() if mirrored else target
            for h in range(hydrophones):
                before, now = r[h], x[h]
                miss, size = target * before - now, squared(before)
                if hydrophones > 1 or references is not None:
                    errors[h] += (squared(miss) + _FLOOR - errors[h]) / _MEMORY
                    levels[h] += (squared(now) + size + _FLOOR - levels[h]) / _MEMORY
                own_step = step
                if shared:
                    slope = np.complex128(inner(slopes[h], z_k[h]))
                    if references is None:
                        slope -= target * inner(slopes[h], z_p[h])
                    noise = errors[h] / levels[h] * (1 if differential else 2)
                    share = max(1 - noise, _MIN_LIKENESS)
                    pull += (miss * slope.conjugate()).real * share / errors[h]
                    stiffness += squared(slope) * share / errors[h]
                    own_step = step * share**_OWN_POWER
                # With e = miss/r, the tests and μ·|x_p|·e*/x_p² need only one division.
                trusted = role == PILOT or squared(miss) < max_error * max_error * size
                if outputs == 1 or size == 0 or not trusted:
                    continue
                if references is None:
                    set_sum(direction, before, z_k[h], -now, z_p[h])
                    length = inner(direction, direction).real
                    limit = max_gradient * size * size * size
                    gain = _times((miss * before).conjugate(), own_step / (size * math.sqrt(size)))
                else:  # the term in `length` keeps any step stable
                    set_sum(direction, 1, z_k[h], 0, z_k[h])
                    length = inner(direction, direction).real
                    limit = max_gradient * (levels[h] / 2) ** 2
                    gain = _times(miss.conjugate(), own_step / (levels[h] / 2 + own_step * length))
                if length * squared(miss) < limit:
                    set_sum(weights[h], 1, weights[h], gain, direction)
            gathered += shared
            if gathered == _LOOP_STRIDE:
                if 0 < stiffness < math.inf:
                    _shift(weights, slopes, shifter, pull / stiffness * gathered / _LOOP_CARRIERS)
                pull, stiffness, gathered = 0.0, 0.0, 0


@compiled_in_place
def _ratios(
    x: NDArray[np.complex64],
    scale: float,
    roles: NDArray[np.int8],
    soft: NDArray[np.complex128],
    reliability: NDArray[np.float64],
) -> None:
    """What `sweep` gives for one output ``x`` [N, at least K], which leaves nothing to adapt."""
    for n in range(len(roles)):
        for k in range(roles.shape[1]):
            below, above = _times(x[n, k], scale), _times(x[n, k + 1], scale)
            power = squared(above if n % 2 else below)
            if roles[n, k] != NULL and 0 < power < math.inf:
                soft[n, k], reliability[n, k] = _times(above * below.conjugate(), 1 / power), power


def detect_across_carriers(
    outputs: NDArray[np.complex64],
    frame: Frame,
    first_weights: NDArray[np.float64],
    snrs: Sequence[float],
    adaptation: Adaptation,
    shifter: NDArray[np.complex128] = NO_SHIFTER,
) -> Demodulation:
    """`combine` on arguments that are known to be right, with each symbol's reliability."""
    rows = zip(outputs[..., : frame.carriers], first_weights, strict=True)
    scales = np.array([_unit_scale(*row) for row in rows])
    scales *= math.sqrt(np.count_nonzero(frame.cells.roles) / frame.cells.roles.size)  # not nulls
    weights, symbols = first_weights.astype(np.complex128), known_symbols(frame)
    if weights.size == 1:
        soft, weight = np.zeros(symbols.roles.shape, complex), np.zeros(symbols.roles.shape)
        _ratios(outputs[0, :, 0], scales[0] * first_weights[0, 0], symbols.roles, soft, weight)
        return Demodulation(soft, weight=weight)
    errors, levels = 2 * noise_shares(snrs), np.full(len(snrs), 2.0)
    soft, weight, _ = sweep(
        outputs, scales, weights, errors, levels, symbols, adaptation, shifter, True, None, True
    )
    return Demodulation(soft, weight=weight)


def combine(
    outputs: NDArray[np.complex64],
    frame: Frame,
    first_weights: NDArray[np.float64],
    snrs: Sequence[float],
    step: float,
    max_error: float,
    max_gradient: float,
) -> NDArray[np.complex128]:
    """The paper's combiner and detector alone, for a frequency-differential frame.

    The hydrophones' differential products are summed by maximum ratio, each over its error power.

    Parameters
    ----------
    outputs : complex array [hydrophones, N, J, at least K]
        Each hydrophone's `filter_bank`.
    frame : Frame
        Only its pilots are used.
    first_weights : float array [hydrophones, J]
        Where the weights start. Each hydrophone is scaled so that they give unit power.
    snrs : sequence of float [hydrophones]
        Linear SNRs, from which the error powers start; NaN if unknown.
    step, max_error, max_gradient : float
        As in `Combiner`. ``max_error`` does not apply during the pilots.

    Returns
    -------
    complex array [N, K-1]
        The soft symbols.
    """
    if checks.instance("frame", frame, Frame).scheme != FREQUENCY_DIFFERENTIAL:
        raise ConfigError(
            f"combine takes frequency-differential frames; for a {frame.scheme} one, which needs "
            "the whole reception, use demodulate."
        )
    z = checks.array("outputs", outputs, None).astype(np.complex64, "C")
    first, ratios = checks.array("first_weights", first_weights), checks.array("snrs", snrs)
    if first.ndim != 2 or ratios.shape != first.shape[:1] or not np.isfinite(first).all():
        raise ConfigError(
            f"first_weights has shape {first.shape} and snrs {ratios.shape}; give finite weights "
            "[hydrophones, J], and one SNR for each hydrophone."
        )
    if (ratios < 0).any():
        raise ConfigError("snrs holds a negative value; give ratios of power, not dB.")
    shape = len(first), frame.blocks, first.shape[1]
    if z.shape[:-1] != shape or z.shape[-1] < frame.carriers:
        raise ConfigError(f"outputs has shape {z.shape}; it must be {(*shape, frame.carriers)}.")
    given = zip(Adaptation._fields, (step, max_error, max_gradient), strict=True)
    adaptation = Adaptation(*(checks.number(name, value, 0, math.inf) for name, value in given))
    return detect_across_carriers(z, frame, first.copy(), ratios.tolist(), adaptation).soft
