"""Sixteen float32 values as one Numba value, for kernels that carry a batch of realisations.

Numba vectorises a loop over the batch only behind checks that cost more than the arithmetic. LLVM splits
these vectors into whatever the processor has.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 16
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic  # callers do not pass the first argument
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{WIDTH}")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_vector = Vector()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _check(array: Any) -> None:
    if array.dtype != types.float32 or array.layout != "C":
        raise TypeError("vectors live in contiguous float32 arrays")


@_intrinsic
def zeros(_: Any) -> Any:
    return _vector(), lambda *_: ir.Constant(_VECTOR, None)


@_intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The values from `offset` on in the flattened array."""
    _check(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _vector(array, offset), generate


@_intrinsic
def store(_: Any, array: Any, offset: Any, values: Any) -> Any:
    _check(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, _vector), generate


@_intrinsic
def add_scaled(_: Any, total: Any, factor: Any, values: Any) -> Any:
    """total + factor · values."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[1], cgutils.int32_t(0))
        spread = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(cgutils.int32_t, WIDTH), None))
        product = builder.fmul(spread, arguments[2], flags=("contract",))
        return builder.fadd(arguments[0], product, flags=("contract",))

    return _vector(_vector, types.float32, _vector), generate
