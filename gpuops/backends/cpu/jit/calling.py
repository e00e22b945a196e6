"""Lets a Numba kernel call a routine of `vectors` by its address."""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from gpuops.backends.cpu.jit.lanes import Intrinsic, Values

_WORD = ir.IntType(64)


@intrinsic
def call(typing: TypingContext, address: types.Integer, arguments: types.BaseTuple) -> Intrinsic:
    """The arguments are integers, and arrays, which stand for their addresses."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
        def word(value: ir.Value, kind: types.Type) -> ir.Value:
            if isinstance(kind, types.Array):
                return builder.ptrtoint(
                    context.make_array(kind)(context, builder, value).data, _WORD
                )
            return context.cast(builder, value, kind, types.int64)

        words = list(map(word, cgutils.unpack_tuple(builder, values[1]), arguments))
        routine = ir.FunctionType(_WORD, [_WORD] * len(words)).as_pointer()
        return builder.call(builder.inttoptr(values[0], routine), words)

    return types.int64(types.int64, arguments), emit


@intrinsic
def address_of(typing: TypingContext, array: types.Array, index: types.Integer) -> Intrinsic:
    """The address of an element, which may lie beyond the array."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.ptrtoint(builder.gep(data, [values[1]]), _WORD)

    return types.int64(array, types.intp), emit
