"""Explicit SIMD for Numba: a value that fills several vector registers.

Numba vectorises only innermost loops, so a sum over a window would go through memory at each tap.
With lanes the taps are the innermost loop, and the sum stays in registers. Lanes add, subtract,
multiply and divide, with each other or with a number.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gpuops.backends.cpu.jit.compiling import Writable, inlined
from gpuops.backends.cpu.jit.target import CACHE_LINE, LANE_BYTES

Values: TypeAlias = Sequence[ir.Value]
# What an intrinsic returns: its signature, and the function that emits its code.
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: types.Number) -> None:
        self.dtype, self.count = dtype, 8 * LANE_BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _spread(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
) -> list[ir.Value]:
    """The arguments as vectors of the result's type; a number goes into every lane."""
    lanes = signature.return_type
    blank = ir.Constant(context.get_value_type(lanes), None)
    first = ir.Constant(ir.VectorType(cgutils.int32_t, lanes.count), None)

    def vector(value: ir.Value, kind: types.Type) -> ir.Value:
        if kind == lanes:
            return value
        number = context.cast(builder, value, kind, lanes.dtype)
        return builder.shuffle_vector(
            builder.insert_element(blank, number, cgutils.int32_t(0)), blank, first
        )

    return [vector(value, kind) for value, kind in zip(values, signature.args, strict=True)]


def _define_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result_type(context: TypingContext) -> Callable[..., _Lanes | None]:
        return lambda a, b: next((kind for kind in (a, b) if isinstance(kind, _Lanes)), None)

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, _Lanes, types.Number)
    @lower_builtin(operation, types.Number, _Lanes)
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        operands = _spread(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=("contract",))


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
) -> ir.Value:
    kind = signature.args[0]
    lanes = _Lanes(signature.args[0].dtype)
    array = context.make_array(kind)(context, builder, values[0])
    start = values[1]
    if context.enable_boundscheck:
        for index in (start, builder.add(start, start.type(lanes.count - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(
        builder.gep(array.data, [start]), context.get_value_type(lanes).as_pointer()
    )


@intrinsic
def load(typing: TypingContext, array: types.Array, start: types.Integer) -> Intrinsic:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, values), align=1)

    return _Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def store(
    typing: TypingContext, array: types.Array, start: types.Integer, lanes: _Lanes
) -> Intrinsic:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        builder.store(values[2], _address(context, builder, signature, values), align=1)

    return types.void(array, types.intp, _Lanes(array.dtype)), emit


@intrinsic
def zeros(typing: TypingContext, like: types.Array) -> Intrinsic:
    lanes = _Lanes(like.dtype)
    return lanes(like), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def if_above(typing: TypingContext, a: Any, b: Any, then: Any, otherwise: Any) -> Intrinsic:
    """`then if a > b else otherwise`, for floats or unsigned integers."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        left, right, *choices = _spread(context, builder, signature, values)
        compare = (
            builder.fcmp_ordered if isinstance(a.dtype, types.Float) else builder.icmp_unsigned
        )
        return builder.select(compare(">", left, right), *choices)

    return a(a, b, then, otherwise), emit


@intrinsic
def prefetch_address(typing: TypingContext, address: types.Integer) -> Intrinsic:
    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        hints = map(cgutils.int32_t, (0, 2, 1))  # to read, into the second cache, as data
        builder.call(function, [builder.inttoptr(values[0], cgutils.voidptr_t), *hints])

    return types.void(types.int64), emit


@inlined
def prefetch_line(array: Writable, index: int) -> None:
    prefetch_address(np.intp(array.ctypes.data) + index * array.itemsize)


@inlined
def prefetch(array: Writable, start: int, count: int) -> None:
    """Ask for elements that will be needed soon. Those beyond the array do no harm."""
    for index in range(start, start + count, CACHE_LINE // array.itemsize):
        prefetch_line(array, index)


@intrinsic
def count_bits(typing: TypingContext, word: types.Integer) -> Intrinsic:
    return types.int64(types.uint64), lambda context, builder, _, values: builder.ctpop(values[0])


@inlined
def maximum(a: Any, b: Any) -> Any:
    return if_above(a, b, a, b)


@inlined
def minimum(a: Any, b: Any) -> Any:
    return if_above(a, b, b, a)


@inlined
def lane_count(array: Writable) -> int:
    return LANE_BYTES // array.itemsize


@inlined
def to_cache_line(scratch: Writable) -> int:
    """How many elements to skip to get to the start of a cache line."""
    return int(-np.intp(scratch.ctypes.data) % CACHE_LINE // scratch.itemsize)
