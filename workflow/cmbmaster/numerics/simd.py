"""Sixteen float32 values as one Numba value, for kernels that carry a batch of realisations.

Numba vectorises a loop over the batch only behind checks that cost more than the arithmetic. LLVM splits
these vectors into whatever the processor has.

A *vector* is such a value, and its *lanes* are its WIDTH numbers. A *quarter* is four neighbouring lanes. But for
`aligned`, the public functions are Numba intrinsics: only a kernel can call them, and it leaves out the first
argument. An `offset` counts elements of the flattened, C-contiguous array, and is not checked against its size.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

WIDTH = 16  # lanes in a vector, which then fills one cache line of 64 bytes
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic  # callers do not pass the first argument
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


def aligned(shape: tuple[int, ...], dtype: type = np.float32, *, zeroed: bool = True) -> NDArray:
    """Return a new array that starts on a cache line, so that none of its vectors straddles two.

    The array holds zeros, or is left uninitialised if `zeroed` is false.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    line_bytes = 4 * WIDTH
    allocate = np.zeros if zeroed else np.empty
    raw = allocate(size + line_bytes, np.uint8)
    return np.ndarray(shape, dtype, raw.data, -raw.ctypes.data % line_bytes)


class Vector(types.Type):
    """Numba's type for WIDTH float32 values."""

    def __init__(self) -> None:
        super().__init__(name=f"float32x{WIDTH}")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    """Tells Numba that a `Vector` is held as one LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_vector = Vector()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a pointer to the vector that an intrinsic's first two arguments, an array and an offset, select."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    """Emit a vector whose lane i is lane `order[i]` of `vector`."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(cgutils.int32_t, len(order)), order))


def _check(array: Any) -> None:
    """Refuse, while a kernel is compiled, a type of array that cannot hold vectors."""
    if array.dtype != types.float32 or array.layout != "C":
        raise TypeError("vectors live in contiguous float32 arrays")


@_intrinsic
def zeros(_: Any) -> Any:
    """Return a vector of zeros."""
    return _vector(), lambda *_: ir.Constant(_VECTOR, None)


@_intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Return the WIDTH values from `offset` on in the flattened array, as a vector."""
    _check(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _vector(array, offset), generate


@_intrinsic
def store(_: Any, array: Any, offset: Any, values: Any) -> Any:
    """Write the vector `values` from `offset` on in the flattened array."""
    _check(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, _vector), generate


@_intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring the vector at `offset` in the flattened array into the cache."""
    _check(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # to read, to keep, as data
        return context.get_dummy_value()

    return types.none(array, offset), generate


@_intrinsic
def add_scaled(_: Any, total: Any, factor: Any, values: Any) -> Any:
    """Return total + factor · values, for two vectors and a float32 `factor`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[1], cgutils.int32_t(0))
        spread = _shuffled(builder, first, [0] * WIDTH)
        product = builder.fmul(spread, arguments[2], flags=("contract",))
        return builder.fadd(arguments[0], product, flags=("contract",))

    return _vector(_vector, types.float32, _vector), generate


@_intrinsic
def add_first(_: Any, total: Any, values: Any, count: Any) -> Any:
    """Return the vector `total` with `values` added in its first `count` lanes, which may be none or all."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positions = ir.Constant(ir.VectorType(cgutils.int32_t, WIDTH), list(range(WIDTH)))
        limit = context.cast(builder, arguments[2], signature.args[2], types.int32)
        limits = _shuffled(builder, builder.insert_element(positions, limit, cgutils.int32_t(0)), [0] * WIDTH)
        kept = builder.select(builder.icmp_signed("<", positions, limits), arguments[1], ir.Constant(_VECTOR, None))
        return builder.fadd(arguments[0], kept)

    return _vector(_vector, _vector, count), generate


def _adding_to_doubles(array: Any, size: int) -> Callable[..., Any]:
    """Return a generator of code that folds a vector to `size` sums, and adds a factor times these to an array."""
    if array.dtype != types.float64 or array.layout != "C":
        raise TypeError("the sums live in a contiguous float64 array")
    doubles = ir.VectorType(ir.DoubleType(), size)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = arguments[3]
        for half in (8, 4):
            if half >= size:
                lower = _shuffled(builder, total, list(range(half)))
                upper = _shuffled(builder, total, list(range(half, 2 * half)))
                total = builder.fadd(lower, upper)

        first = builder.insert_element(ir.Constant(doubles, None), arguments[2], cgutils.int32_t(0))
        scaled = builder.fmul(_shuffled(builder, first, [0] * size), builder.fpext(total, doubles))
        address = builder.bitcast(_address(context, builder, signature, arguments), doubles.as_pointer())
        builder.store(builder.fadd(builder.load(address, align=8, typ=doubles), scaled), address, align=8)
        return context.get_dummy_value()

    return generate


@_intrinsic
def add_quarters(_: Any, array: Any, offset: Any, factor: Any, values: Any) -> Any:
    """Add factor · the sum of the vector's four quarters to four values of a contiguous float64 array."""
    return types.none(array, offset, types.float64, _vector), _adding_to_doubles(array, 4)


@_intrinsic
def scale_quarters(_: Any, array: Any, offset: Any, values: Any) -> Any:
    """Return the vector `values` with its quarter i multiplied by element `offset` + i of the flattened array."""
    _check(array)
    four = ir.VectorType(ir.FloatType(), 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), four.as_pointer())
        factors = _shuffled(builder, builder.load(address, align=4, typ=four), [lane // 4 for lane in range(WIDTH)])
        return builder.fmul(factors, arguments[2])

    return _vector(array, offset, _vector), generate


@_intrinsic
def add_to_doubles(_: Any, array: Any, offset: Any, factor: Any, values: Any) -> Any:
    """Add factor · values to WIDTH elements of a contiguous float64 array, from `offset` on."""
    return types.none(array, offset, types.float64, _vector), _adding_to_doubles(array, WIDTH)
