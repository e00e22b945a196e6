"""Compiles an expression into a loop of vector instructions.

The routine is called as (block, first, last, own, result), and does positions `first` to `last`.
`block` holds the length of a row, then two words for each operand: its address and pitch, or a
number's bits. `own` and `result` are addresses of position 0, so that a window kernel can aim them
at a row of its tile.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.buffers import Buffer, known, when_running
from gpuops.backends.cpu.jit import elementary
from gpuops.backends.cpu.jit.parallel_for import ARGUMENTS, bits_as_word
from gpuops.backends.cpu.jit.permutes import byte_entries
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import (
    INT32,
    INT64,
    Memory,
    Routine,
    Value,
    Variable,
    interleaved,
)
from gpuops.core.dtypes import extremes
from gpuops.graph.expressions.expression import Expression, Term
from gpuops.graph.rules import ArraySpec

# A row is reduced in pieces of this length, so that its sum does not depend on the threads. Each
# lane can then add up 16-bit values in 32 bits.
PIECE = 2**16
_TABLE_SLACK = 256
# The processor's own prefetching stops at the end of each page.
_BYTES_AHEAD = 2048
_FEW_LANES = 16  # for rows that are too short for the usual number

_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "abs": abs,
    "add": operator.add,
    "atan2": elementary.atan2,
    "bitwise_and": operator.and_,
    "bitwise_invert": operator.invert,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "copysign": lambda a, b: a.intrinsic("copysign", b),
    "divide": operator.truediv,
    "equal": operator.eq,
    "exp": elementary.exp,
    "floor": lambda a: a.intrinsic("floor"),
    "less": operator.lt,
    "less_equal": operator.le,
    "log": elementary.log,
    "log10": elementary.log10,
    "multiply": operator.mul,
    "not_equal": operator.ne,
    "pow": elementary.power,
    "round": lambda a: a.intrinsic("rint"),
    "sqrt": lambda a: a.intrinsic("sqrt"),
    "subtract": operator.sub,
    "where": Value.where,
}
_COMBINED: dict[str, Callable[[Value, Value], Value]] = {
    "sum": operator.add,
    "min": Value.at_most,
    "max": Value.at_least,
}


def _ask_ahead(memory: Memory, index: Value, count: int) -> None:
    memory.prefetch(index + _BYTES_AHEAD // memory.dtype.itemsize, count)


def _padded(table: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate([table.ravel(), np.zeros(_TABLE_SLACK, table.dtype)])


def operand_words(value: Any, read: Term, pitch: int) -> tuple[Any, int]:
    """An operand's two words of a block."""
    if read.kind == "number":
        return value if isinstance(value, Buffer) else bits_as_word(value), 0
    if read.kind == "table" and value.itemsize < 4:  # lookups read past a narrow entry
        spec = ArraySpec((value.size + _TABLE_SLACK,), value.dtype)
        value = when_running(_padded, known(value), result=spec)
    return value, pitch


class _Row:
    """The operands of one row, from which the expression is computed at any position."""

    def __init__(
        self, routine: Routine, expression: Expression, row: Value, own: int | None
    ) -> None:
        self.routine = routine
        self.expression = expression
        block = Memory(routine.arguments[0], INT64)
        self._operands: list[Memory] = []
        self._scalars: dict[int, Value] = {}
        for number, read in enumerate(expression.reads):
            place = block + (1 + 2 * number)
            if read.kind == "number":
                memory = Memory(place.address, read.dtype)
            else:
                start = routine.arguments[3] if number == own else place.load(0)
                memory = Memory(start, read.dtype) + row * place.load(1)
            self._operands.append(memory)
            if read.kind in ("number", "uniform"):
                self._scalars[number] = memory.load(0)
        self._own = own

    def _element(self, node: Term, at: Value, lanes: int) -> Value:
        memory, count = self._operands[node.operand], lanes * node.channels
        if lanes > _FEW_LANES and node.channel == 0 and node.operand != self._own:
            _ask_ahead(memory, at * node.channels, count)
        loaded = memory.load(at * node.channels, count)
        return loaded.shuffled(range(node.channel, count, node.channels))

    def _looked_up(self, node: Term, values: dict[int, Value]) -> Value:
        table, position = (self.expression.nodes[argument] for argument in node.arguments)
        memory, index = self._operands[table.operand], values[node.arguments[1]]
        if index.lanes == 1:
            return memory.load(index[0].astype(INT64), 1)
        origin = values[position.arguments[0]] if position.kind == "cast" else index
        is_small = node.dtype.itemsize == 1 and origin.dtype == np.uint8
        return (byte_entries(memory, origin) if is_small else None) or memory.gather(index)

    def values(self, wanted: Sequence[int], at: Value, lanes: int) -> list[Value]:
        values: dict[int, Value] = {}
        for number, node in enumerate(self.expression.nodes):
            if node.kind == "element":
                values[number] = self._element(node, at, lanes)
            elif node.kind in ("number", "uniform"):
                values[number] = self._scalars[node.operand].spread(lanes)
            elif node.kind == "constant":
                values[number] = self.routine.constant(node.constant, node.dtype, lanes)
            elif node.kind == "cast":
                values[number] = values[node.arguments[0]].astype(node.dtype)
            elif node.kind == "lookup":
                values[number] = self._looked_up(node, values)
            elif node.kind != "table":
                values[number] = _FUNCTIONS[node.kind](*(values[a] for a in node.arguments))
        return [values[output] for output in wanted]


def _lanes(expression: Expression) -> int:
    """Four registers of the widest dtype, whose chains of steps hide each other's latency."""
    sizes = [node.dtype.itemsize for node in expression.nodes]
    return 4 * REGISTER_BYTES // max(*sizes, 2)


def _for_each_row(routine: Routine, emit: Callable[[Value, Value, Value, Value], None]) -> None:
    """Calls `emit(row, length, start, stop)`, where the last two count within the row."""
    block, first, last, *_ = routine.arguments
    length = Memory(block, INT64).load(0)
    row = Variable(routine.constant(0, INT64))
    with routine.when(first >= length):  # spares window kernels a division for each of their rows
        row.set(first / length)
    with routine.repeat(lambda: row.get() * length < last):
        origin = row.get() * length
        emit(row.get(), length, (first - origin).at_least(0), (last - origin).at_most(length))
        row.set(row.get() + 1)


@functools.cache
def storing(expression: Expression, own: int | None = None, in_planes: bool = False) -> int:
    """The address of a loop that stores its outputs interleaved, or a row of each in turn."""
    routine = Routine(ARGUMENTS)
    group, lanes = len(expression.outputs), _lanes(expression)

    def emit(number: Value, length: Value, start: Value, stop: Value) -> None:
        row = _Row(routine, expression, number, own)
        result = Memory(routine.arguments[4], expression.dtypes[0]) + number * length * group

        def store(at: Value, count: int) -> None:
            outputs = row.values(expression.outputs, at, count)
            if in_planes:
                for plane, output in enumerate(outputs):
                    result.store(length * plane + at, output)
            else:
                if count > _FEW_LANES:
                    _ask_ahead(result, at * group, count * group)
                result.store(at * group, interleaved(outputs))

        longer = None
        for count in sorted({lanes, _FEW_LANES, 1}, reverse=True):
            is_long_enough = stop - start >= count
            suits = is_long_enough if longer is None else is_long_enough & ~longer
            with routine.when(suits), routine.cover(start, stop, count) as at:
                store(at, count)
            longer = is_long_enough

    _for_each_row(routine, emit)
    return routine.finished()


def _folded(vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
    while vector.lanes > 1:
        half = vector.lanes // 2
        vector = combine(vector.shuffled(range(half)), vector.shuffled(range(half, 2 * half)))
    return vector


def _summand(expression: Expression, kind: str, output: int) -> tuple[int, np.dtype[np.generic]]:
    """The node to reduce, and in what dtype. Narrow integers add up faster in 32 bits."""
    node = expression.nodes[output]
    if kind == "sum" and node.kind == "cast":
        (source,) = node.arguments
        if expression.nodes[source].dtype in (np.bool_, np.uint8, np.uint16):
            return source, np.dtype(np.uint32)
    return output, node.dtype


@functools.cache
def reducing(expression: Expression, kinds: Sequence[str]) -> int:
    """The address of a loop that stores a value for each piece and output.

    It counts pieces, and not positions. The block ends in the address of each output's values.
    """
    routine = Routine(ARGUMENTS)
    pairs = zip(kinds, expression.outputs, strict=True)
    nodes, dtypes = zip(*(_summand(expression, *pair) for pair in pairs), strict=True)
    lanes = max(4 * REGISTER_BYTES // max(dtype.itemsize for dtype in dtypes), 16)
    combines = [_COMBINED[kind] for kind in kinds]

    def neutral(kind: str, dtype: np.dtype[np.generic]) -> Value:
        lowest, highest = extremes(dtype)
        return routine.constant({"sum": 0, "min": highest, "max": lowest}[kind], dtype, lanes)

    block, first, last, *_ = routine.arguments
    length = Memory(block, INT64).load(0)
    pieces = (length + PIECE - 1) / PIECE
    with routine.count(first, last) as number:
        row = _Row(routine, expression, number / pieces, None)
        start = number % pieces * PIECE
        stop = (start + PIECE).at_most(length)
        totals = [Variable(neutral(*pair)) for pair in zip(kinds, dtypes, strict=True)]

        def take_in(at: Value, count: int, is_new: Value | None = None) -> None:
            for place, value in enumerate(row.values(nodes, at, count)):
                before = totals[place].get()
                after = combines[place](before, value.astype(before.dtype))
                totals[place].set(after if is_new is None else is_new.where(after, before))

        left_over = (stop - start) & (lanes - 1)
        with routine.count(start, stop - left_over, lanes) as at:
            take_in(at, lanes)
        with routine.when((stop - start > lanes) & (left_over > 0)):  # overlaps the one before
            take_in(
                stop - lanes,
                lanes,
                routine.lane_numbers(INT32, lanes) >= (lanes - left_over).astype(INT32),
            )
        for place, (combine, dtype) in enumerate(zip(combines, expression.dtypes, strict=True)):
            totals[place] = Variable(_folded(totals[place].get().astype(dtype), combine))
        with routine.when(stop - start < lanes), routine.count(start, stop) as at:
            take_in(at, 1)
        targets = Memory(block, INT64) + (1 + 2 * len(expression.reads))
        for place, total in enumerate(totals):
            Memory(targets.load(place), total.get().dtype).store(number, total.get())
    return routine.finished()
