"""Other views of an array that may be deferred: as a stack, by channel, or shifted."""

import math
from collections.abc import Sequence

from gpuops.backends.dispatch import compact, current_run
from gpuops.backends.evaluation import active_fuser, all_evaluated, evaluated, note_fused
from gpuops.backends.flows import MOST_CHANNELS, channels_of_planes
from gpuops.backends.pointwise import aligned, loop_of
from gpuops.core.arrays import Array, along, namespace
from gpuops.core.layout import Layout
from gpuops.fusion.deferred import Deferred, pending_in
from gpuops.fusion.loops import Loop, Operand, side_by_side


def _may_defer(array: Array) -> bool:
    """Loops only read and write float16 by way of float32, so views of it stay the library's."""
    return current_run().defers and 0 not in array.shape and array.dtype != "float16"


def reshaped(array: Array, shape: tuple[int, ...]) -> Array:
    if type(array) is Deferred and array.channels == 1:
        return Deferred(array.loop, shape)
    array = evaluated(array)
    return namespace(array).reshape(array, shape)


def each_image(values: Array, stack: Array) -> Array:
    """`per_image`, for values that may be deferred."""
    return reshaped(values, (stack.shape[0],) + (1,) * (stack.ndim - 1))


def _interleaved_channels(layout: Layout) -> int | None:
    """The length of a short batch axis at the end, if all other axes are in order."""
    last = len(layout.order) - 1
    batch = last - len(layout.axes)
    if layout.order != (*range(batch), last, *range(batch, last)):
        return None
    return layout.batch_shape[-1] if layout.batch_shape[-1] <= MOST_CHANNELS else None


def stacked(array: Array, layout: Layout) -> Array:
    """`Layout.stack`, which leaves colours interleaved where it can."""
    if _may_defer(array):
        shape = (math.prod(layout.batch_shape), *layout.image_shape)
        if layout.in_order:
            return reshaped(array, shape)
        if channels := _interleaved_channels(layout):
            return Deferred(loop_of(array), shape, channels)
    return layout.stack(evaluated(array), compact)


def unstacked(stack: Array, layout: Layout) -> Array:
    """`Layout.unstack`. Operators that do not fuse need no such care."""
    if type(stack) is Deferred and 0 not in layout.image_shape:
        if layout.in_order:
            return reshaped(stack, (*layout.batch_shape, *stack.shape[1:]))
        if stack.channels == _interleaved_channels(layout) and stack.ndim == 1 + len(layout.axes):
            shape = (*layout.batch_shape[:-1], *stack.shape[1:], stack.channels)
            return Deferred(stack.loop, shape)
    return layout.unstack(evaluated(stack))


def split_channels(array: Array, axis: int) -> list[Array]:
    """The arrays at each index of one axis."""
    count = array.shape[axis]
    shape = (*array.shape[:axis], *array.shape[axis + 1 :])
    if not _may_defer(array) or not shape:
        array = evaluated(array)
        return [array[(slice(None),) * axis + (index, ...)] for index in range(count)]
    pixels = math.prod(array.shape[axis + 1 :])
    if pixels > 1:
        planes = channels_of_planes(compact(evaluated(array)), count, pixels)
        return [Deferred(plane, shape) for plane in planes]
    grouped = loop_of(array).in_groups_of(count)
    if grouped is None:
        return split_channels(evaluated(array), axis)
    return [Deferred(grouped.output(index), shape) for index in range(count)]


def stack_channels(parts: Sequence[Array], axis: int) -> Array:
    """`xp.stack`."""
    shape = list(parts[0].shape)
    axis %= len(shape) + 1
    pixels = math.prod(shape[axis:])
    shape.insert(axis, len(parts))
    if _may_defer(parts[0]) and len(parts) <= MOST_CHANNELS:
        found, channels = aligned(parts, pixels if pixels > 1 else None)
        loop = side_by_side(found)
        if loop.group == len(parts) and channels == 1 and pixels == 1:
            return Deferred(loop, tuple(shape))
        if loop.group == len(parts) and channels == 1 and not pending_in(loop):
            note_fused(loop)
            return active_fuser().store(loop, pixels).reshape(shape)
    parts = all_evaluated(*parts)
    return namespace(parts[0]).stack(parts, axis=axis)


def neighbouring(stack: Array, axis: int) -> tuple[Array, Array]:
    """All pixels but the last along an axis, and all but the first, as stacks of rows.

    Each image has one row for each index of the filtered axes before `axis`.
    """
    step = math.prod(stack.shape[axis + 1 :])
    shape = (math.prod(stack.shape[:axis]), (stack.shape[axis] - 1) * step)
    if _may_defer(stack) and shape[1]:
        operands = (Operand(stack, shape[1], shape[1] + step, offset) for offset in (0, step))
        before, after = (Loop.reading("element", each, math.prod(shape)) for each in operands)
        return Deferred(before, shape), Deferred(after, shape)
    return reshaped(along(stack, axis, 0, -1), shape), reshaped(along(stack, axis, 1, None), shape)
