"""Constellations: the points that a symbol can take, and the bits that each one carries."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import checks
from ..errors import ConfigError
from .geometry import ARBITRARY, PSK, SQUARE

PSK_NAMES = {2: "bpsk", 4: "qpsk", 8: "8psk", 16: "16psk"}
ORDERS = {name: order for order, name in PSK_NAMES.items()} | {f"{q}qam": q for q in (16, 64, 256)}
MAX_POINTS = 1024
# Keeps log-likelihood ratios finite for a noiseless symbol.
_MIN_VARIANCE = 1e-12
# How far a value may lie from its point, as a share of the distance between points. It allows for
# values typed with two decimals, and is far from any neighbouring constellation.
SAME_POINT = 0.1


@dataclass(frozen=True, eq=False)
class Constellation:
    """Points of unit mean power, and their labels.

    Attributes
    ----------
    name : str
        Such as "16qam", or "custom".
    points : complex array [Q]
    words : int array [Q]
        Each point's label as a number; its top bit is sent first.
    geometry : int
        How the points lie, for ``decision.nearest_point``.
    scale : float
        The RMS of the points as the user gave them.

    Examples
    --------
    >>> qpsk = named("qpsk")
    >>> qpsk.to_bits(qpsk.nearest([0.9 - 0.6j])).tolist()
    [[0, 1]]
    """

    name: str
    points: NDArray[np.complex128]
    words: NDArray[np.int64]
    geometry: int = ARBITRARY
    scale: float = 1.0

    @property
    def bits_per_symbol(self) -> int:
        """log2 Q."""
        return self.richest.points.size.bit_length() - 1

    # What follows is the same for all symbols here, and differs in a `LoadedConstellation`.

    @property
    def gains(self) -> Any:
        """The known factor on each symbol's point."""
        return 1.0

    @property
    def richest(self) -> Constellation:
        """The most points that any symbol can take."""
        return self

    @property
    def has_bits(self) -> NDArray[np.bool_]:
        """[..., bits] which bits of a label each symbol carries."""
        return np.ones(self.bits_per_symbol, bool)

    @property
    def distances(self) -> Any:
        """Each symbol's `min_distance`."""
        return self.min_distance

    @property
    def moments(self) -> Any:
        """Each symbol's `moment`, without its gain."""
        return self.moment

    def at(self, index: Any) -> Constellation:
        """The constellation of the symbols at ``index``."""
        return self

    def of_symbols(self, scheme: str) -> Constellation:
        """The constellation of the symbols, if this is that of the cells."""
        return self

    def parts(self) -> Iterator[tuple[Constellation, Any]]:
        """Each constellation that is used, with the mask of the symbols that use it."""
        yield self, True

    def values(self, indices: ArrayLike) -> NDArray[np.complex128]:
        """[...] the symbols that are sent for ``indices`` [...]."""
        return self.points.take(np.asarray(indices))

    def indices_of(self, drawn: NDArray[Any]) -> NDArray[np.signedinteger[Any]]:
        """The indices for random ones of the `richest` constellation."""
        return drawn

    # Labels and shape

    @cached_property
    def labels(self) -> NDArray[np.uint8]:
        """[Q, bits] each point's bits, in the order of sending."""
        return (self.words[:, None] >> np.arange(self.bits_per_symbol)[::-1] & 1).astype(np.uint8)

    @cached_property
    def constant_modulus(self) -> bool:
        """Whether all points lie on the unit circle, to the rounding of typed values."""
        return bool(np.allclose(np.abs(self.points), 1, atol=0.01))

    @cached_property
    def min_distance(self) -> float:
        """The distance between the closest two points."""
        distances = np.abs(self.points[:, None] - self.points)
        return float(distances[np.triu_indices(self.points.size, 1)].min())

    @cached_property
    def symmetry(self) -> int:
        """The largest M for which a rotation by 2π/M maps the points onto themselves.

        Raising a symbol's phase to the power M removes its data (Viterbi and Viterbi, 1983).
        """
        for order in range(self.points.size, 1, -1):
            if self.points.size % order <= 1:  # rings of M points, and perhaps one at the origin
                rotated = self.points * np.exp(2j * np.pi / order)
                misses = np.abs(rotated - self.points[self.nearest(rotated)])
                if misses.max() < SAME_POINT * self.min_distance:
                    return order
        return 1

    @cached_property
    def moment(self) -> complex:
        """The mean point, once its phase is multiplied by `symmetry`; of size 1 for even PSK."""
        return self.moment_at(self.symmetry)

    def moment_at(self, order: int) -> complex:
        """The mean point, once its phase is multiplied by ``order``."""
        phases = np.exp(1j * order * np.angle(self.points))
        return complex(np.round(np.mean(np.abs(self.points) * phases), 9))

    @property
    def index_type(self) -> type[np.signedinteger[Any]]:
        """The smallest type that holds every index and -1."""
        return np.int8 if self.points.size <= 128 else np.int16

    def nearest(self, soft: ArrayLike) -> NDArray[np.signedinteger[Any]]:
        """[...] the index of the point nearest to each of ``soft`` [...]."""
        from .decision import nearest_points  # numba loads late

        soft = np.asarray(soft, np.complex128)
        indices = np.empty(soft.shape, np.int16)
        nearest_points(soft.ravel(), self.points, self.geometry, indices.reshape(-1))
        return indices.astype(self.index_type)

    def to_bits(self, indices: ArrayLike) -> NDArray[np.uint8]:
        """[..., bits] the labels of ``indices`` [...]."""
        return np.take(self.labels, np.asarray(indices), axis=0)

    def from_bits(self, bits: ArrayLike) -> NDArray[np.signedinteger[Any]]:
        """[...] the indices whose labels are ``bits`` [..., bits]."""
        words = np.asarray(bits) @ (1 << np.arange(self.bits_per_symbol)[::-1])
        return np.argsort(self.words).astype(self.index_type)[words]

    def llr(self, soft: ArrayLike, variance: ArrayLike) -> NDArray[np.float64]:
        """[..., bits] each bit's log-likelihood ratio, positive for 0.

        ``variance`` is E|soft - sent|², one number or one for each of ``soft`` [...]. The error is
        taken as circular and Gaussian.
        """
        soft = np.asarray(soft, np.complex128, order="C")
        variance = np.broadcast_to(np.maximum(variance, _MIN_VARIANCE, dtype=float), soft.shape)
        shape = (*soft.shape, self.bits_per_symbol)
        from .decision import axis_llrs, bit_llrs

        soft, variance, points, labels = soft.ravel(), variance.flatten(), self.points, self.labels
        if self._axes is not None:
            axis_llrs(soft, variance, self._axes, llrs := np.empty((soft.size, shape[-1])))
            return llrs.reshape(shape)
        if self.geometry == SQUARE and np.array_equal(self.words, named(self.name).words):
            # With its own labels, QAM is two amplitude keyings, and far fewer points to sum over.
            side = math.isqrt(points.size)
            soft, variance = soft.view(float).astype(complex), variance.repeat(2)
            points, labels = (
                points[:side].imag.astype(complex),
                labels[:side, shape[-1] // 2 :].copy(),
            )
        return bit_llrs(soft, variance, points, labels).reshape(shape)

    @cached_property
    def _axes(self) -> NDArray[np.float64] | None:
        """[2, bits] the LLRs' gradients, where each bit has an axis of its own (BPSK, QPSK)."""
        signs = 1.0 - 2 * self.labels
        axes = self.points @ signs / self.points.size
        if not (self.constant_modulus and np.allclose(signs @ axes, self.points)):
            return None
        return 4 * np.array([axes.real, axes.imag])

    def relabelled(self, labels: ArrayLike) -> Constellation:
        """The same points with ``labels`` [Q], which hold each number from 0 to Q-1 once."""
        words, order = checks.array("labels", labels), self.points.size
        if words.shape != (order,) or not np.array_equal(np.sort(words), np.arange(order)):
            raise ConfigError(
                f"labels must hold each number from 0 to {order - 1} once, one for each point."
            )
        return dataclasses.replace(self, words=words.astype(np.int64))


def _gray(count: int) -> NDArray[np.int64]:
    return np.arange(count) ^ np.arange(count) >> 1


@cache
def psk(order: int) -> Constellation:
    """The points exp(j2πq/Q) for Q = ``order``, labelled with the Gray code of q."""
    points = np.exp(2j * np.pi * np.arange(order) / order)
    return Constellation(PSK_NAMES.get(order, "custom"), points, _gray(order), PSK)


@cache
def named(name: str, differential: bool = False) -> Constellation:
    """The constellation called ``name``, with Gray labels.

    Coherent QPSK and QAM run from the top right corner down each column. The first half of a
    label gives the real part and the second half the imaginary part.
    """
    order = ORDERS[name]
    if name.endswith("psk") and (differential or order != 4):
        return psk(order)
    side = math.isqrt(order)
    levels = np.arange(side - 1, -side, -2) / math.sqrt(2 * (order - 1) / 3)
    words = _gray(side)[:, None] * side + _gray(side)
    return Constellation(name, (levels[:, None] + 1j * levels).ravel(), words.ravel(), SQUARE)


def custom(points: ArrayLike) -> Constellation:
    """A user's own ``points`` [Q], at any common scale; point i has the label i."""
    points = checks.array("constellation", points, complex)
    order = points.size
    if points.ndim != 1 or not 2 <= order <= MAX_POINTS or order & (order - 1):
        raise ConfigError(
            f"constellation has shape {points.shape}; give a list of 2, 4, 8, ... or {MAX_POINTS} "
            "complex points."
        )
    if not np.isfinite(points).all() or np.unique(points).size < order:
        raise ConfigError("constellation holds NaN or the same point twice; give distinct points.")
    checks.number("the size of the largest point", np.abs(points).max(), 1e-30, 1e30)
    scale = float(np.sqrt(np.mean(np.abs(points) ** 2)))
    return Constellation("custom", points / scale, np.arange(order), scale=scale)
