"""What the kernels that go through an image row by row share: its source, borders and store.

They read the image's own dtype, work on a few rows in the first cache, and hand each finished row
to the fused loop that stores it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.fusing import bound
from gpuops.backends.cpu.jit.parallel_for import ARGUMENTS, Block, bits_as_word, unpacked
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import BYTE, INT64, Memory, Routine, Value
from gpuops.backends.fusing import FusedStack
from gpuops.core.borders import OUTSIDE, fold
from gpuops.core.dtypes import computed_dtype
from gpuops.core.windows import Window
from gpuops.graph.expressions.loops import Loop


class Axis(NamedTuple):
    """One axis, in elements.

    The table tells what each position before and after the image copies.
    """

    length: Any
    before: Any
    after: Any
    table: Any


def axis_block(length: int, before: int, after: int, mode: str, channels: int = 1) -> Block:
    pixels = fold(np.r_[-before:0, length : length + after + 1], length, mode)[:, None]
    table = np.where(pixels == OUTSIDE, OUTSIDE, pixels * channels + np.arange(channels))
    return Block(*Axis(length * channels, before * channels, after * channels, table))


def axis_blocks(shape: tuple[int, ...], window: Window, mode: str, channels: int) -> list[Block]:
    """An `Axis` each for the planes, the rows and the columns, as blocks."""
    window = window.in_three_axes()
    axes = zip(volume_shape(shape), window.before, window.after, (1, 1, channels), strict=True)
    return [axis_block(length, before, after, mode, each) for length, before, after, each in axes]


def row_start(axes: Sequence[Axis], image: Value, z: Value, y: Value) -> Value:
    """Where the row begins that a position copies, or OUTSIDE."""
    planes, rows, columns = axes
    z, y = folded(planes, z), folded(rows, y)
    start = ((image * planes.length + z) * rows.length + y) * columns.length
    return ((z != OUTSIDE) & (y != OUTSIDE)).where(start, OUTSIDE)


def folded(axis: Axis, index: Value) -> Value:
    """The index that a position copies, or OUTSIDE."""
    place = (index < 0).where(index, index - axis.length) + axis.before
    is_inside = (index >= 0) & (index < axis.length)
    return is_inside.where(index, Memory(axis.table, INT64).load(place.at_least(0)))


def copy_extended(
    axis: Axis,
    row: Memory,
    is_outside: Value,
    span: tuple[Value, Value],
    target: Memory,
    outside: Value | None,
    convert: Callable[[Value], Value] = lambda samples: samples,
) -> None:
    """Copy a span of a row with its border, and perhaps write a register beyond that.

    The span holds some of the row itself. `outside` is None unless the border is constant.
    """
    routine, (start, stop) = is_outside.routine, span
    lanes, target = REGISTER_BYTES // row.dtype.itemsize, target + -start
    first, last = start.at_least(0), stop.at_most(axis.length)
    if outside is not None:
        with routine.count(start, is_outside.where(stop, 0), lanes) as at:
            target.store(at, outside.spread(lanes))
    with routine.when(~is_outside):
        is_long = last - first >= lanes
        for suits, count in ((is_long, lanes), (~is_long, 1)):
            with routine.when(suits), routine.cover(first, last, count) as at:
                target.store(at, convert(row.load(at, count)))
        if outside is not None:
            with routine.count(last, stop, lanes) as at:
                target.store(at, outside.spread(lanes))
            return
        sources = Memory(axis.table, INT64) + axis.before
        for begin, end, shift in ((start, first, 0), (last, stop, axis.length)):
            with routine.count(begin, end) as at:
                target.store(at, convert(row.load(sources.load(at - shift))))


def samples_of(fused: FusedStack) -> NDArray[Any]:
    """The stack's samples, for a kernel that converts them to the computed dtype."""
    if fused.dtype == np.float16:
        fused = fused._replace(load=fused.load.converted(computed_dtype(fused.dtype)))
    return fused.before_conversion().samples()


class _Call(NamedTuple):
    plan: Any
    source: Any
    size: Any
    outside: Any
    store: Any
    store_block: Any
    result_itemsize: Any


def call_block(
    plan: Block, samples: NDArray[Any], outside: np.generic, store: Loop, own: int
) -> Block:
    code, block = bound(store, own)
    bits = bits_as_word(outside)
    return Block(*_Call(plan, samples, samples.size, bits, code, block, store.dtype.itemsize))


class RowRoutine(Routine):
    """A routine for `parallel_for`, whose block comes from `call_block`."""

    def __init__(self, sample: np.dtype[Any], real: np.dtype[Any]) -> None:
        super().__init__(ARGUMENTS)
        block, self.first, self.last, self.scratch, self._result = self.arguments
        self._call = unpacked(block, _Call)
        self.plan: Value = self._call.plan
        self.source = Memory(self._call.source, sample)
        self.size: Value = self._call.size
        self.real = real
        self.outside = Memory(block + _Call._fields.index("outside") * INT64.itemsize, real).load(0)

    def ask_for_result(self, position: Value, count: int) -> None:
        """Prefetch the result's memory, so that writing overlaps with computing."""
        start = Memory(self._result + position * self._call.result_itemsize, BYTE)
        start.prefetch(self.constant(0, INT64), count)
        with self.when(self._call.result_itemsize > 1):
            start.prefetch(self.constant(count, INT64), count)
        with self.when(self._call.result_itemsize > 2):
            start.prefetch(self.constant(2 * count, INT64), 2 * count)

    def store(self, row: Memory, position: Value, count: Value) -> None:
        own = (row + -position).address
        call = self._call
        self.call_at(call.store, call.store_block, position, position + count, own, self._result)
