"""Sums over a few complex numbers in vector instructions, for use within compiled loops.

Numba leaves such short loops scalar, and several times slower. Every array here is one contiguous
row of complex64, whose length is a multiple of ``LANES``. No bounds are checked.
"""

from typing import Any, cast

from numba import types
from numba.core import cgutils
from numba.core.cgutils import ir
from numba.extending import intrinsic

LANES = 4  # complex numbers in a 256-bit register
TAPS = 16

_FLOATS = ir.VectorType(ir.FloatType(), 2 * LANES)
_SIGNS = ir.Constant(_FLOATS, [-1.0, 1.0] * LANES)
_FUSED = {"flags": ["contract"]}
_intrinsic = cast(Any, intrinsic)


def _are_rows(*arrays: Any, dtype: Any = types.complex64) -> bool:
    return all((one.dtype, one.ndim, one.layout) == (dtype, 1, "C") for one in arrays)


class _Emitter:
    """Writes the instructions of one call, whose arguments it knows by their positions."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.values = context, builder, values
        self._types = signature.args

    def _array(self, argument: int) -> Any:
        return self.context.make_array(self._types[argument])(
            self.context, self.builder, self.values[argument]
        )

    def each_vector(self, argument: int) -> Any:
        """A loop through a row, which gives the index at which each vector begins."""
        size = self._array(argument).nitems
        return cgutils.for_range_slice(self.builder, size.type(0), size, size.type(LANES))

    def address(self, argument: int, index: Any, kind: Any = _FLOATS) -> Any:
        item = self.builder.gep(self._array(argument).data, [index])
        return self.builder.bitcast(item, kind.as_pointer())

    def load(self, argument: int, index: Any, kind: Any = _FLOATS) -> Any:
        return self.builder.load(self.address(argument, index, kind), align=4, typ=kind)

    def pick(self, vector: Any, lanes: Any) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        return self.builder.shuffle_vector(vector, vector, mask)

    def times_j(self, vector: Any) -> Any:
        return self.builder.fmul(self.pick(vector, [n ^ 1 for n in range(2 * LANES)]), _SIGNS)

    def sum_of_products(self, *pairs: tuple[Any, Any]) -> Any:
        total, *rest = (self.builder.fmul(*pair, **_FUSED) for pair in pairs)
        for term in rest:
            total = self.builder.fadd(total, term, **_FUSED)
        return total

    def parts(self, argument: int) -> list[Any]:
        """The real and the imaginary part of a complex argument, each in every lane."""
        value, lane = self.values[argument], ir.IntType(32)(0)
        parts = (self.builder.extract_value(value, n) for n in (0, 1))
        vectors = (self.builder.insert_element(_FLOATS(None), part, lane) for part in parts)
        return [self.pick(vector, [0] * 2 * LANES) for vector in vectors]

    def total(self, terms: Any) -> Any:
        """The sum of a vector's complex numbers."""
        while (count := terms.type.count) > 2:
            halves = range(count // 2), range(count // 2, count)
            terms = self.builder.fadd(*(self.pick(terms, half) for half in halves))
        parts = [self.builder.extract_element(terms, ir.IntType(32)(n)) for n in (0, 1)]
        return cgutils.pack_struct(self.builder, parts)


@_intrinsic
def weighted_sum(_: Any, samples: Any, start: Any, taps: Any, first: Any) -> Any:
    """``samples[start : start + TAPS] @ taps[first : first + TAPS]``, for float32 ``taps``."""

    def build(*call: Any) -> Any:
        emit = _Emitter(*call)
        weights = emit.load(2, emit.values[3], ir.VectorType(ir.FloatType(), TAPS))
        values = emit.load(0, emit.values[1], ir.VectorType(ir.FloatType(), 2 * TAPS))
        doubled = emit.pick(weights, [n // 2 for n in range(2 * TAPS)])
        return emit.total(emit.builder.fmul(doubled, values))

    if not (_are_rows(samples) and _are_rows(taps, dtype=types.float32)):
        return None
    return types.complex64(samples, types.int64, taps, types.int64), build


@_intrinsic
def inner(_: Any, left: Any, right: Any) -> Any:
    """``conj(left) @ right``."""

    def build(*call: Any) -> Any:
        emit = _Emitter(*call)
        total = cgutils.alloca_once_value(emit.builder, _FLOATS(None))
        with emit.each_vector(0) as (index, _):
            a, b = emit.load(0, index), emit.load(1, index)
            real, imag = (
                emit.pick(a, [n & ~1 | part for n in range(2 * LANES)]) for part in (0, 1)
            )
            term = emit.sum_of_products((real, b), (imag, emit.builder.fneg(emit.times_j(b))))
            emit.builder.store(emit.builder.fadd(emit.builder.load(total), term), total)
        return emit.total(emit.builder.load(total))

    return (types.complex64(left, right), build) if _are_rows(left, right) else None


@_intrinsic
def set_sum(_: Any, out: Any, a: Any, left: Any, b: Any, right: Any) -> Any:
    """``out[:] = a * left + b * right``, for complex numbers a and b."""

    def build(*call: Any) -> Any:
        emit = _Emitter(*call)
        with emit.each_vector(0) as (index, _):
            x, y = emit.load(2, index), emit.load(4, index)
            vectors = x, emit.times_j(x), y, emit.times_j(y)
            total = emit.sum_of_products(*zip(emit.parts(1) + emit.parts(3), vectors, strict=True))
            emit.builder.store(total, emit.address(0, index), align=4)
        return emit.context.get_dummy_value()

    if not _are_rows(out, left, right):
        return None
    return types.none(out, types.complex64, left, types.complex64, right), build
