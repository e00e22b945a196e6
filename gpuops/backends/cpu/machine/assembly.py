"""Turns a small selection network into machine code that keeps its values in registers.

The code is straight-line, so it is written as LLVM IR and not as Python. That takes a tenth of a
second, and one Numba kernel can call the code of every window and dtype by its address.
"""

import functools
import itertools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from gpuops.backends.cpu.machine.lanes import REGISTER_BYTES
from gpuops.backends.networks import selection_network
from gpuops.core.windows import Window

_BYTES = ir.IntType(8).as_pointer()
_INDEX = ir.IntType(64)
# From samples with their pitches of rows and planes, to outputs with their pitch and their number
# in a row, which must fill a register. The result says whether a pixel's own sample was NaN.
_SIGNATURE = ir.FunctionType(ir.IntType(8), [_BYTES, _INDEX, _INDEX, _BYTES, _INDEX, _INDEX])
_numbers = itertools.count()


def _emit(
    function: Any, window: Window, index: int, rows: int, dtype: np.dtype[Any], suppress: bool
) -> None:
    network = selection_network(window, index, (1, rows, 1))
    builder = ir.IRBuilder(function.append_basic_block())
    source, pitch, plane, result, result_pitch, length = function.args
    is_float = dtype.kind == "f"
    count = REGISTER_BYTES // dtype.itemsize
    element = (
        {4: ir.FloatType(), 8: ir.DoubleType()}[dtype.itemsize]
        if is_float
        else ir.IntType(8 * dtype.itemsize)
    )
    vector = ir.VectorType(element, count)
    flags = ir.VectorType(ir.IntType(1), count)
    compare = {"f": builder.fcmp_ordered, "i": builder.icmp_signed}.get(
        dtype.kind, builder.icmp_unsigned
    )
    saw_nan = cgutils.alloca_once_value(builder, ir.Constant(flags, None))
    source, result = (builder.bitcast(start, element.as_pointer()) for start in (source, result))

    with cgutils.for_range_slice(builder, _INDEX(0), length, _INDEX(count)) as (step, _):
        last = builder.sub(length, _INDEX(count))  # the last register overlaps the one before
        at = builder.select(builder.icmp_signed("<", step, last), step, last)

        def address(start: Any, row: Any, x: int) -> Any:
            return builder.bitcast(
                builder.gep(builder.gep(builder.gep(start, [at]), [row]), [_INDEX(x)]),
                vector.as_pointer(),
            )

        @functools.cache  # each is loaded once, and as late as possible
        def sample(z: int, y: int, x: int) -> Any:
            row = builder.add(builder.mul(plane, _INDEX(z)), builder.mul(pitch, _INDEX(y)))
            return builder.load(address(source, row, x), align=1)

        steps: dict[int, Any] = {}

        def value(number: int) -> Any:
            return steps[number] if number in steps else sample(*network.inputs[number])

        def finish(row: int, output: Any) -> None:
            own = sample(window.before[0], window.before[1] + row, window.before[2])
            if is_float:
                builder.store(
                    builder.or_(builder.load(saw_nan), builder.fcmp_unordered("uno", own, own)),
                    saw_nan,
                )
            if suppress:
                output = builder.select(compare("<", own, output), ir.Constant(vector, None), own)
            builder.store(
                output, address(result, builder.mul(result_pitch, _INDEX(row)), 0), align=1
            )

        for number, (kind, a, b) in enumerate(network.steps, len(network.inputs)):
            takes_a = compare("<" if kind == "min" else ">", value(a), value(b))
            steps[number] = builder.select(takes_a, value(a), value(b))
            for row in (row for row, output in enumerate(network.outputs) if output == number):
                finish(row, steps[number])
    lanes_with_nan = builder.bitcast(builder.load(saw_nan), ir.IntType(count))
    builder.ret(
        builder.zext(
            builder.icmp_unsigned("!=", lanes_with_nan, lanes_with_nan.type(0)), ir.IntType(8)
        )
    )


@functools.cache  # machine code is never freed, so it is never made twice
def assemble(window: Window, index: int, rows: int, dtype: np.dtype[Any], suppress: bool) -> int:
    """The address of code for `rows` rows. The window has three axes, and two taps or more."""
    with global_compiler_lock:
        name = f"gpuops_network_{next(_numbers)}"
        library = cpu_target.target_context.codegen().create_library(name)
        module = library.create_ir_module(name)
        _emit(ir.Function(module, _SIGNATURE, name), window, index, rows, dtype, suppress)
        library.add_ir_module(module)
        return library.get_pointer_to_function(name)


@intrinsic
def run_assembled(
    typing: Any,
    code: Any,
    source: Any,
    pitch: Any,
    plane: Any,
    result: Any,
    result_pitch: Any,
    length: Any,
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = list(values[1:])
        for place, kind in ((0, source), (3, result)):
            arguments[place] = builder.bitcast(
                context.make_array(kind)(context, builder, arguments[place]).data, _BYTES
            )
        return builder.call(builder.inttoptr(values[0], _SIGNATURE.as_pointer()), arguments)

    number = types.int64
    return types.uint8(number, source, number, number, result, number, number), emit
