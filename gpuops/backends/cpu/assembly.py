"""Turns a small selection network into machine code that keeps its values in registers.

The code is straight-line, so it is written as LLVM IR and not as Python. That takes a tenth of a
second, and one Numba kernel can call the code of every window by its address.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from gpuops.backends.cpu.lanes import REGISTER_BYTES
from gpuops.backends.networks import Network

_BYTES, _INDEX = ir.IntType(8).as_pointer(), ir.IntType(64)
# A tile, and in bytes: the length to cover, the pitch of its rows and that of its planes.
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_BYTES, _INDEX, _INDEX, _INDEX])


def _emit(function: Any, network: Network, itemsize: int) -> None:
    builder = ir.IRBuilder(function.append_basic_block())
    tile, length, pitch, plane = function.args
    vector = ir.VectorType(ir.IntType(8 * itemsize), REGISTER_BYTES // itemsize)
    with cgutils.for_range_slice(builder, _INDEX(0), length, _INDEX(REGISTER_BYTES)) as (at, _):

        def address(z: int, y: int, x: int) -> Any:
            row = builder.add(builder.mul(plane, _INDEX(z)), builder.mul(pitch, _INDEX(y)))
            start = builder.gep(builder.gep(tile, [at]), [row])
            return builder.bitcast(builder.gep(start, [_INDEX(x * itemsize)]), vector.as_pointer())

        values: dict[int, Any] = {}

        def value(number: int) -> Any:  # samples are loaded as late as possible
            if number not in values:
                values[number] = builder.load(address(*network.inputs[number]), align=1)
            return values[number]

        for number, (kind, a, b) in enumerate(network.steps, len(network.inputs)):
            takes_a = builder.icmp_unsigned("<" if kind == "min" else ">", value(a), value(b))
            values[number] = builder.select(takes_a, value(a), value(b))
        for row, output in enumerate([value(number) for number in network.outputs]):
            builder.store(output, address(0, row, 0), align=1)
    builder.ret_void()


@functools.cache  # machine code is never freed, so it is never made twice
def assemble(network: Network, itemsize: int) -> int:
    """The address of code that runs `network` along a tile, for one column of outputs."""
    with global_compiler_lock:
        name = f"gpuops_network_{hash(network) % 2**64:x}_{itemsize}"
        library = cpu_target.target_context.codegen().create_library(name)
        module = library.create_ir_module(name)
        _emit(ir.Function(module, _SIGNATURE, name), network, itemsize)
        library.add_ir_module(module)
        return library.get_pointer_to_function(name)


@intrinsic
def run_assembled(typing: Any, address: Any, tile: Any, length: Any, pitch: Any, plane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array = context.make_array(tile)(context, builder, values[1])
        sizes = [builder.mul(value, array.itemsize) for value in values[2:]]
        builder.call(
            builder.inttoptr(values[0], _SIGNATURE.as_pointer()),
            [builder.bitcast(array.data, _BYTES), *sizes],
        )

    return types.void(types.int64, tile, types.int64, types.int64, types.int64), emit
