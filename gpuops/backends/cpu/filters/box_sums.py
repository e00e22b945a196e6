"""Box sums and means of integers by running sums, which are exact and free of the box's size.

Each column's sum gains a row and loses one. Along the row, a wide box is the difference of two
sums from the row's start. Those may wrap around, as long as the box's own sum fits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import rows
from gpuops.backends.cpu.fusing import FUSER
from gpuops.backends.cpu.jit.parallel_for import Block, parallel_for, unpacked
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import INT32, Memory, Value, Variable
from gpuops.backends.cpu.launching import empty
from gpuops.backends.cpu.rows import Axis, RowRoutine, folded
from gpuops.backends.fusing import FusedStack
from gpuops.core.borders import Border
from gpuops.core.dtypes import FLOAT32, extremes
from gpuops.core.errors import Decline
from gpuops.core.rounding import ceil_div, round_up
from gpuops.core.windows import Factor

# In a box up to this wide, adding the columns is quicker than a running sum along the row.
_SHORT_SIDE = 8
_FEW_LANES = 8  # for the end of a row, which is too short for a full vector
_LEAST_BAND_ROWS = 32


class _Plan(NamedTuple):
    """A unit is a band of rows."""

    rows: Any
    columns: Any
    band_rows: Any
    pitch: Any


def _running(values: Value, before: Value, channels: int) -> Value:
    """Each lane plus all earlier ones of its channel, given those sums for the vector before."""
    lanes = values.lanes
    zeros = values.routine.constant(0, values.dtype, lanes)
    shift = channels
    while shift < lanes:
        values = values + zeros.shuffled(range(lanes - shift, 2 * lanes - shift), values)
        shift *= 2
    return values + before.shuffled([lanes - channels + at % channels for at in range(lanes)])


@functools.cache
def _code(
    sample: np.dtype[Any], channels: int, whole: np.dtype[Any], is_mean: bool, is_short: bool
) -> int:
    """The routine for sums or means. For a mean, the value outside is the weight of a sample."""
    routine = RowRoutine(sample, FLOAT32 if is_mean else whole)
    lanes = REGISTER_BYTES // whole.itemsize
    plan = unpacked(routine.plan, _Plan)
    down, across = unpacked(plan.rows, Axis), unpacked(plan.columns, Axis)
    height, width = down.length, across.length
    padded = Memory(routine.scratch, whole)
    columns = padded + across.before
    totals = padded + (plan.pitch + lanes)  # after some zeros
    results = Memory((padded + 2 * plan.pitch).address, routine.real)
    bands = (height + plan.band_rows - 1) / plan.band_rows

    def add_to_columns(change: Callable[[Value, int], Value]) -> None:
        start: Value | int = 0
        for count in (4 * lanes, _FEW_LANES, 1):
            stop = width - width % count
            with routine.count(start, stop, count) as at:
                columns.store(at, columns.load(at, count) + change(at, count))
            start = stop

    def add_up_row() -> None:
        total = Variable(routine.constant(0, whole, lanes))
        with routine.count(0, across.before + width + across.after, lanes) as at:
            total.set(_running(padded.load(at, lanes), total.get(), channels))
            totals.store(at, total.get())

    def boxes(at: Value, count: int) -> Value:
        last = at + across.before + across.after
        if not is_short:
            return totals.load(last, count) - totals.load(at - channels, count)
        total = Variable(padded.load(last, count))
        with routine.count(at, last, channels) as column:
            total.set(total.get() + padded.load(column, count))
        return total.get()

    with routine.count(routine.first, routine.last) as unit:
        origin = unit / bands * height
        top = unit % bands * plan.band_rows

        def row_at(y: Value) -> Callable[[Value, int], Value]:
            row = routine.source + (origin + folded(down, y)) * width
            return lambda at, count: row.load(at, count).astype(whole)

        with routine.count(0, width, lanes) as at:
            columns.store(at, routine.constant(0, whole, lanes))
        with routine.count(top - down.before, top + down.after + 1) as y:
            add_to_columns(row_at(y))
        with routine.count(top, (top + plan.band_rows).at_most(height)) as y:
            for start, stop in ((-across.before, 0), (width, width + across.after)):
                with routine.count(start, stop) as at:
                    columns.store(at, columns.load(folded(across, at)))
            if not is_short:
                add_up_row()
            with routine.count(0, width, 4 * lanes) as at:
                routine.source.prefetch((origin + y + down.after + 1) * width + at, 4 * lanes)
                routine.ask_for_result((origin + y) * width + at, 4 * lanes)
                box = boxes(at, 4 * lanes)
                results.store(at, box.astype(FLOAT32) * routine.outside if is_mean else box)
            routine.store(results, (origin + y) * width, width)
            gained, lost = row_at(y + down.after + 1), row_at(y - down.before)
            add_to_columns(lambda at, count: gained(at, count) - lost(at, count))
    return routine.finished()


@functools.lru_cache(maxsize=64)
def _planned(
    shape: tuple[int, ...], sides: tuple[int, ...], mode: str, channels: int
) -> tuple[_Plan, Block]:
    down, across = (
        rows.axis_block(length, side // 2, (side - 1) // 2, mode, each)
        for length, side, each in zip(shape, sides, (1, channels), strict=True)
    )
    pitch = round_up((shape[1] + sides[1]) * channels, REGISTER_BYTES) + 2 * REGISTER_BYTES
    plan = _Plan(down, across, max(sides[0], _LEAST_BAND_ROWS), pitch)
    return plan, Block(*plan)


def _run(
    fused: FusedStack,
    samples: NDArray[Any],
    sides: tuple[int, ...],
    mode: str,
    whole: np.dtype[Any],
    weight: np.float32 | None,
) -> NDArray[Any]:
    """The sum of each box, times `weight` if there is one."""
    plan, words = _planned(fused.shape[1:], sides, mode, fused.channels)
    store = fused.storing(whole if weight is None else FLOAT32, fused.size)
    result = empty(samples, fused.array_shape(), store.dtype)
    block = rows.call_block(words, samples, weight or np.float32(0), store, fused.own)
    units = fused.shape[0] * ceil_div(fused.shape[1], plan.band_rows)
    code = _code(samples.dtype, fused.channels, whole, weight is not None, sides[1] <= _SHORT_SIDE)
    room = plan.pitch * (2 * whole.itemsize + max(whole.itemsize, FLOAT32.itemsize))
    parallel_for(code, block, result, units, 2 * fused.size, scratch_bytes=room)
    return result


def box_means(
    fused: FusedStack, factors: tuple[Factor, ...], border: Border
) -> NDArray[Any] | None:
    """The mean of each box from exact sums, or None if the factors or the dtype do not suit."""
    sides = tuple(map(len, factors))
    source = fused.before_conversion().dtype
    if len(sides) != 2 or border.mode == "constant":
        return None
    if source.kind == "f" or source.itemsize > 2 or any(len(set(f)) > 1 for f in factors):
        return None
    largest = math.prod(sides) * (extremes(source)[1] + 1)
    if largest > 2**31:
        return None
    weight = np.float32(factors[0][0] * factors[1][0])
    is_narrow = source.kind != "i" and largest <= 2**16
    whole = np.dtype(np.uint16) if is_narrow else INT32
    return _run(fused, rows.samples_of(fused), sides, border.mode, whole, weight)


def box_sums(
    stack: NDArray[Any] | FusedStack, sides: tuple[int, ...], border: Border, dtype: np.dtype[Any]
) -> NDArray[Any]:
    if len(sides) != 2 or border.mode == "constant":
        raise Decline("running sums are for planes whose border repeats their samples")
    fused = FusedStack.of(stack, FUSER)
    return _run(fused, fused.samples(), sides, border.mode, dtype, None)
