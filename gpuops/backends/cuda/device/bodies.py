"""Writes an expression as CUDA C++: a `Body` of loads_and_stores.cuh, and its fields."""

import functools
import itertools
from typing import Any

import numpy as np

from gpuops.backends.cuda.device.arguments import Struct, c_type, pointer, struct
from gpuops.graph.expressions.expression import Expression, Term
from gpuops.graph.expressions.loops import Loop

# A table of at most this many entries is copied to shared memory by each block.
_STAGED_ENTRIES = 1024
_STAGED_PIXEL_BYTES = 64
_SIGNS = {
    "add": "+",
    "bitwise_and": "&",
    "bitwise_or": "|",
    "bitwise_xor": "^",
    "divide": "/",
    "multiply": "*",
    "subtract": "-",
}
_ROUNDED_ALONE = ("add", "multiply", "subtract")
_C_NAMES = {"round": "rint"}


def value_type(dtype: np.dtype[Any]) -> str:
    """float16 is kept as its bits."""
    if dtype == np.float16:
        return "unsigned short"
    return "bool" if dtype.kind == "b" else c_type(dtype)


def _interleaved(expression: Expression) -> list[Term]:
    """The reads of colours that a loop's warps stage, as many as fit shared memory."""
    reads = [read for read in expression.reads if read.channels > 1]
    sizes = itertools.accumulate(read.channels * read.dtype.itemsize for read in reads)
    return [read for read, size in zip(reads, sizes, strict=True) if size <= _STAGED_PIXEL_BYTES]


def _read(node: Term, expression: Expression, own: int | None) -> str:
    name = f"operand{node.operand}"
    if node.operand == own:
        return "own"
    if node.kind == "number":
        return name
    start = f"{name} + row * pitch{node.operand}"
    if node.kind == "table":
        return start
    place = f" + at * {node.channels} + {node.channel}" if node.kind == "element" else ""
    # There is no __ldg for bool.
    direct = f"__ldg({'(const char*)' * (node.dtype.kind == 'b')}({start}{place}))"
    if node.operand in [read.operand for read in _interleaved(expression)]:
        return f"STAGED ? pixel{node.operand}[{node.channel}] : {direct}"
    return direct


def _formula(node: Term, expression: Expression, own: int | None) -> str:
    values = [f"v{argument}" for argument in node.arguments]
    if node.operand >= 0:
        return _read(node, expression, own)
    if node.kind == "constant":
        bits = int.from_bytes(node.bits, "little")
        unsigned = c_type(np.dtype(f"u{node.dtype.itemsize}"))
        return f"same_bits<{value_type(node.dtype)}>(({unsigned}){bits:#x}ull)"
    if node.kind == "cast":
        source = expression.nodes[node.arguments[0]].dtype
        if source == np.float16:
            return f"from_half({values[0]})"
        if node.dtype == np.float16:
            return f"to_half({values[0]})"
        if source.kind == node.dtype.kind == "f":
            return f"other_float({values[0]})"
        return f"({value_type(node.dtype)}){values[0]}"
    if node.kind == "lookup":
        return "{}[{}]".format(*values)
    if node.kind == "where":
        return "{} ? {} : {}".format(*values)
    if node.kind == "bitwise_invert":
        return ("!" if node.dtype.kind == "b" else "~") + values[0]
    if node.kind in _SIGNS and not (node.dtype.kind == "f" and node.kind in _ROUNDED_ALONE):
        return f" {_SIGNS[node.kind]} ".join(values)
    return f"{_C_NAMES.get(node.kind, node.kind)}({', '.join(values)})"


def _field(read: Term) -> str:
    kind, number = value_type(read.dtype), read.operand
    if read.kind == "number":
        return f"{kind} operand{number};"
    size = f" int size{number};" if read.kind == "table" else ""
    return f"const {kind}* operand{number}; long long pitch{number};{size}"


def _staging(read: Term) -> str:
    kind, number = value_type(read.dtype), read.operand
    return f"""
        __shared__ {kind} staged{number}[{_STAGED_ENTRIES}];
        if (size{number} <= {_STAGED_ENTRIES}) {{
            for (int i = threadIdx.x; i < size{number}; i += blockDim.x)
                staged{number}[i] = operand{number}[row * pitch{number} + i];
            operand{number} = staged{number}, pitch{number} = 0;
        }}
        __syncthreads();"""


@functools.cache
def body_text(name: str, expression: Expression, own: int | None = None) -> str:
    fields = [_field(read) for read in expression.reads if read.operand != own]
    staging = [_staging(read) for read in expression.reads if read.kind == "table"]
    colours = _interleaved(expression)
    pixels = [f"{value_type(read.dtype)} pixel{read.operand}[{read.channels}];" for read in colours]
    fetches = [
        f"if (STAGED) fetch_pixel(operand{at} + row * pitch{at}, at, length, pixel{at});"
        for at in (read.operand for read in colours)
    ]
    steps = [*pixels, *fetches, "if (STAGED && at >= length) return;"]
    for number, node in enumerate(expression.nodes):
        kind = value_type(node.dtype) + "*" * (node.kind == "table")
        steps.append(f"const {kind} v{number} = {_formula(node, expression, own)};")
    steps += [f"out[{at}] = v{output};" for at, output in enumerate(expression.outputs)]
    new_line = "\n    "
    return f"""
struct {name} {{
    using Value = {value_type(expression.dtypes[0])};
    using Own = {"int" if own is None else value_type(expression.reads[own].dtype)};
    static constexpr int OUTPUTS = {len(expression.outputs)};
    long long length;
    {new_line.join(fields)}

    INLINE void stage_tables(long long row) {{{"".join(staging)}
    }}

    template <bool STAGED = false, class Index>
    INLINE void operator()(Index row, Index at, Own own, Value* out) const {{
        {(new_line + "    ").join(steps)}
    }}
}};
"""


def body_fields(loop: Loop, length: int, own: int | None = None) -> Struct:
    """The fields of a loop's struct, for rows of `length` positions."""
    fields: list[Any] = [np.int64(length)]
    for operand, read in zip(loop.operands, loop.expression.reads, strict=True):
        value = operand.value
        if read.kind == "number":
            fields.append(value)
        elif read.operand != own:
            fields.append(pointer(value.ravel()[operand.offset :] if operand.offset else value))
            fields.append(np.int64(operand.pitch_in(read, length)))
            if read.kind == "table":
                fields.append((operand.pitch or value.size) - operand.offset)
    return struct(*fields)
