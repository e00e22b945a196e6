"""A costly function of one 8- or 16-bit image as a table of its values."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.buffers import known, program_of, when_running
from gpuops.backends.cpu.jit import loop_code
from gpuops.backends.cpu.jit.loop_code import operand_words
from gpuops.backends.cpu.jit.parallel_for import Block, parallel_for
from gpuops.graph.expressions.expression import Builder, Expression, Term
from gpuops.graph.expressions.interpreting import interpreted
from gpuops.graph.expressions.loops import Loop, Operand
from gpuops.graph.rules import ArraySpec

# By the size of the image's items, what takes longer than a lookup.
_COSTLY = {1: {"divide", "sqrt", "pow", "exp", "log", "round", "lookup"}, 2: {"pow"}}
_WORTH_FILLING = 2**17  # pixels, that take as long as the Python around a new table


@functools.cache
def _image_read(expression: Expression) -> Term | None:
    """The node by which a costly expression reads its image, if it reads only one."""
    elements = [node for node in expression.nodes if node.kind == "element"]
    if len(elements) != 1 or elements[0].channels != 1:
        return None
    size = elements[0].dtype.itemsize
    has_rows = bool(expression.kinds & {"uniform", "table"})
    is_costly = expression.kinds & _COSTLY.get(size, set())
    # A table of 16 bits for each of many images could be larger than the images.
    return elements[0] if is_costly and not (has_rows and size == 2) else None


@functools.cache
def _looking_up(itemsize: int, dtypes: tuple[np.dtype[Any], ...]) -> Expression:
    builder = Builder()
    bits = builder.add(Term("element", np.dtype(f"u{itemsize}"), operand=0))
    index = builder.cast(bits, np.dtype(np.int32))
    outputs = []
    for operand, dtype in enumerate(dtypes, 1):
        table = builder.add(Term("table", dtype, operand=operand))
        outputs.append(builder.add(Term("lookup", dtype, (table, index))))
    return builder.finished(outputs).expression


def _filled(expression: Expression, image: Term, *others: NDArray[Any]) -> list[NDArray[Any]]:
    """The expression's tables, for all values of the image. `others` have a row for each table."""
    bits = np.arange(256**image.dtype.itemsize, dtype=f"u{image.dtype.itemsize}")[None]
    values = bits != 0 if image.dtype.kind == "b" else bits.view(image.dtype)
    operands = [*others[: image.operand], values, *others[image.operand :]]
    rows = max(map(len, operands))
    if "lookup" in expression.kinds:  # values that the image lacks may point beyond a table
        found = interpreted(expression, operands)
        return [np.broadcast_to(each, (rows, bits.size)).copy() for each in found]
    words: list[int | NDArray[Any]] = [bits.size]
    for operand, read in zip(operands, expression.reads, strict=True):
        words += operand_words(operand, read, operand.shape[1] * (len(operand) > 1))
    result = np.empty((rows, len(expression.outputs), bits.size), expression.dtypes[0])
    parallel_for(
        loop_code.storing(expression, None, True), Block(*words), result, rows * bits.size, 0
    )
    return [np.ascontiguousarray(result[:, output]) for output in range(result.shape[1])]


@functools.lru_cache(maxsize=32)
def _filled_once(
    expression: Expression, image: Term, numbers: tuple[bytes, ...]
) -> list[NDArray[Any]]:
    reads = (read for read in expression.reads if read.kind == "number")
    pairs = zip(numbers, reads, strict=True)
    return _filled(
        expression, image, *(np.frombuffer(bits, read.dtype)[None] for bits, read in pairs)
    )


def _filled_for(expression: Expression, image: Term, *values: Any) -> list[NDArray[Any]]:
    """The tables for the other operands, which are numbers or have a row for each table."""
    if not expression.kinds & {"uniform", "table"}:
        return _filled_once(expression, image, tuple([value.tobytes() for value in values]))
    with np.errstate(all="ignore"):
        return _filled(expression, image, *map(np.atleast_2d, values))


def tabled(loop: Loop, length: int) -> Loop:
    """The loop as a lookup in a table, if that pays. Its rows have `length` positions."""
    image = _image_read(loop.expression)
    if image is None:
        return loop
    others = loop.operands[: image.operand] + loop.operands[image.operand + 1 :]
    values = [
        known(each.value).reshape(-1, each.pitch or each.value.size)
        if each.value.ndim
        else each.value
        for each in others
    ]
    rows, entries = (
        max([len(each) for each in values if each.ndim], default=1),
        256**image.dtype.itemsize,
    )
    # A table that is filled in each call must serve more pixels than it has entries.
    if (rows > 1 or program_of(*values)) and length < 2 * entries:
        return loop
    if program_of(*(each for each in values if each.ndim)) and loop.positions < _WORTH_FILLING:
        return loop
    specs = [ArraySpec((rows, entries), dtype) for dtype in loop.expression.dtypes]
    filled = when_running(_filled_for, loop.expression, image, *values, result=specs)
    tables = (
        Operand(each, length, each.shape[1]) if len(each) > 1 else Operand(each) for each in filled
    )
    expression = _looking_up(image.dtype.itemsize, loop.expression.dtypes)
    return Loop(expression, (loop.operands[image.operand], *tables), loop.positions)
