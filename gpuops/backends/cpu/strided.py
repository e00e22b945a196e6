"""Copies a view into C order. NumPy does that one element at a time, and on one thread."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.fusing import FUSER
from gpuops.backends.cpu.jit.parallel_for import ARGUMENTS, Block, parallel_for, unpacked
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import INT64, Memory, Routine, Value, interleaved
from gpuops.backends.fusing import MOST_CHANNELS
from gpuops.core.rounding import ceil_div
from gpuops.graph.expressions.loops import Loop

_SQUARE = 16  # the side of what is copied at a time, if the view's rows are not the memory's
_SHUFFLED_STEPS = (-1, 1, 2, 3, 4)


class _Plan(NamedTuple):
    """A unit is a band of rows in one plane. Steps count elements."""

    source: Any
    starts: Any  # for each plane, in the source and in the result
    height: Any
    width: Any
    row_step: Any
    column_step: Any
    new_row_step: Any


class _Kind(NamedTuple):
    """All that the code depends on. A pixel is some elements that lie side by side."""

    bits: np.dtype[Any]
    channels: int
    step: int | None  # in pixels along a row, if that is small
    is_transposed: bool

    @property
    def band_rows(self) -> int:
        return 1 if self.step else _SQUARE


def _transposed(rows: list[Value]) -> list[Value]:
    """A square of vectors transposed. Each round interleaves its first half with its second."""
    count = len(rows)
    for _ in range(count.bit_length() - 1):
        pairs = [
            interleaved(pair) for pair in zip(rows[: count // 2], rows[count // 2 :], strict=True)
        ]
        halves = range(count), range(count, 2 * count)
        rows = [pair.shuffled(half) for pair in pairs for half in halves]
    return rows


def _copy_row(kind: _Kind, width: Value, line: Memory, target: Memory) -> None:
    routine, channels, step = width.routine, kind.channels, kind.step
    assert step is not None
    pixels = REGISTER_BYTES // kind.bits.itemsize if channels == 1 else _SQUARE
    lowest = min(step * (pixels - 1), 0)
    order = [(step * x - lowest) * channels + at for x in range(pixels) for at in range(channels)]
    # A vector reads on through the gap after its last pixel, so the row's own last goes alone.
    stop = (width > pixels).where(width - int(step > 1), 0)
    with routine.cover(0, stop, pixels) as x:
        found = line.load((x * step + lowest) * channels, abs(step) * pixels * channels)
        target.store(x * channels, found.shuffled(order))
    with routine.count(stop, width) as x:
        target.store(x * channels, line.load(x * step * channels, channels))


def _copy_band(kind: _Kind, plan: _Plan, rows: Value, source: Memory, target: Memory) -> None:
    routine, channels = rows.routine, kind.channels
    with routine.count(0, plan.width, _SQUARE) as left:
        right = (left + _SQUARE).at_most(plan.width)
        in_registers = (rows == _SQUARE) & (right - left == _SQUARE) & int(kind.is_transposed)
        if kind.is_transposed:
            with routine.when(in_registers):
                columns = [
                    source.load((left + x) * plan.column_step, _SQUARE) for x in range(_SQUARE)
                ]
                for number, row in enumerate(_transposed(columns)):
                    target.store(number * plan.new_row_step + left, row)
        with (
            routine.when(~in_registers),
            routine.count(0, rows) as y,
            routine.count(left, right) as x,
        ):
            pixel = source.load(y * plan.row_step + x * plan.column_step, channels)
            target.store(y * plan.new_row_step + x * channels, pixel)


@functools.cache
def _code(kind: _Kind) -> int:
    routine = Routine(ARGUMENTS)
    block, first, last, _, result = routine.arguments
    plan = unpacked(block, _Plan)
    bands = (plan.height + kind.band_rows - 1) / kind.band_rows
    with routine.count(first, last) as unit:
        starts, top = Memory(plan.starts, INT64) + unit / bands * 2, unit % bands * kind.band_rows
        source = Memory(plan.source, kind.bits) + (starts.load(0) + top * plan.row_step)
        target = Memory(result, kind.bits) + (starts.load(1) + top * plan.new_row_step)
        if kind.step:
            _copy_row(kind, plan.width, source, target)
        else:
            _copy_band(kind, plan, (plan.height - top).at_most(_SQUARE), source, target)
    return routine.finished()


class _Axis(NamedTuple):
    length: int
    step: int
    new_step: int


def _merged_axes(shape: tuple[int, ...], steps: list[int]) -> list[_Axis]:
    """Two axes are one where the first goes on just as the second ends."""
    axes: list[_Axis] = []
    for at, (length, step) in enumerate(zip(shape, steps, strict=True)):
        if length > 1:
            earlier = axes.pop().length if axes and axes[-1].step == length * step else 1
            axes.append(_Axis(earlier * length, step, math.prod(shape[at + 1 :])))
    return axes


@functools.lru_cache(maxsize=32)
def _copier(
    shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int
) -> Callable[[NDArray[Any], NDArray[Any]], None]:
    axes = _merged_axes(shape, [stride // itemsize for stride in strides])
    is_pixel = axes[-1].step == 1 and axes[-1].length <= MOST_CHANNELS
    channels = axes.pop().length if is_pixel else 1
    columns = axes.pop()
    step = next((each for each in _SHUFFLED_STEPS if each * channels == columns.step), None)
    nearest = min(axes, key=lambda axis: abs(axis.step), default=_Axis(1, 0, 0))
    others = [axis for axis in axes if axis is not nearest]
    is_transposed = not step and nearest.step == channels == 1
    kind = _Kind(np.dtype(f"u{itemsize}"), channels, step, is_transposed)
    starts = np.zeros((1, 2), np.int64)
    for axis in others:
        starts = (starts[:, None] + np.outer(np.arange(axis.length), axis[1:])).reshape(-1, 2)
    fields = starts, nearest.length, columns.length, nearest.step, columns.step, nearest.new_step
    units = len(starts) * ceil_div(nearest.length, kind.band_rows)

    def copy(view: NDArray[Any], result: NDArray[Any]) -> None:
        work = result.nbytes // 4 if step else result.size
        parallel_for(_code(kind), Block(*_Plan(view, *fields)), result, units, work)

    return copy


def _with_channels_moved(array: NDArray[Any]) -> NDArray[Any] | None:
    """A copy in C order if a short axis has only moved to or from the last place, and else None."""
    last = array.ndim - 1
    for axis in range(last):
        for channel_axis, stored_at in ((axis, last), (last, axis)):
            channels = array.shape[channel_axis]
            if not 2 <= channels <= MOST_CHANNELS:
                continue
            stored = np.moveaxis(array, channel_axis, stored_at)
            if stored.flags.c_contiguous:
                bits = stored.ravel().view(f"u{array.itemsize}")
                pixels = math.prod(array.shape[axis:]) // channels
                if stored_at == last:
                    moved = FUSER.planes(Loop.over(bits), channels, pixels)
                else:
                    moved = FUSER.interleaved(bits, channels, pixels)
                return moved.view(array.dtype).reshape(array.shape)
    return None


def in_c_order(array: NDArray[Any]) -> NDArray[Any]:
    """A copy of a view that is not in C order."""
    if any(stride % array.itemsize for stride in array.strides):  # a field of a record, say
        return np.ascontiguousarray(array)
    if (moved := _with_channels_moved(array)) is not None:
        return moved
    result = np.empty(array.shape, array.dtype)
    _copier(array.shape, array.strides, array.itemsize)(array, result)
    return result
