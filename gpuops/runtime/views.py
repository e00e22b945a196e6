"""Other views of an array that may be traced: as a stack, by channel, or shifted."""

import math
from collections.abc import Callable, Sequence

from gpuops.core import limits
from gpuops.core.arrays import Array, along, dtype_of, namespace
from gpuops.core.layout import Axes, Layout, check_output_size
from gpuops.graph.nodes import Traced
from gpuops.graph.rules import WHOLE_STACK, ArraySpec, AxisMap, Reshaping, Rule
from gpuops.runtime.context import compact
from gpuops.runtime.operations import operation

# A result that is made in tiles may exceed the limits, if its input is about as large.
_MOST_TILED_GROWTH = 64


def _is_tiled(array: Array) -> bool:
    return type(array) is Traced and array.graph.is_tiled


def layout_of(array: Array, axes: Axes) -> Layout:
    return (Layout.of_any_size if _is_tiled(array) else Layout.of)(array.shape, axes)


def check_result_size(array: Array, images: int, shape: Sequence[int]) -> None:
    """Refuse a result that is too large: `images` of one shape, which are made from `array`."""
    elements = images * math.prod(shape)
    is_in_proportion = elements <= _MOST_TILED_GROWTH * math.prod(array.shape)
    if not (_is_tiled(array) and is_in_proportion and max(shape) <= limits.IMAGE_PIXELS):
        check_output_size(images, shape)


@operation("reshape", lambda array, shape: Rule(ArraySpec(shape, dtype_of(array)), Reshaping()))
def _reshape(array: Array, shape: tuple[int, ...]) -> Array:
    return namespace(array).reshape(array, shape)


def reshaped(array: Array, shape: tuple[int, ...]) -> Array:
    if type(array) is Traced and array.node and array.node.kind == "reshape":
        array = array.node.inputs[0]
    return array if tuple(array.shape) == shape else _reshape(array, shape)


def _permuting(array: Array, order: tuple[int, ...]) -> Rule:
    shape = tuple(array.shape[axis] for axis in order)
    return Rule(ArraySpec(shape, dtype_of(array)), AxisMap(order))


@operation("permute", _permuting)
def _permute(array: Array, order: tuple[int, ...]) -> Array:
    return namespace(array).permute_dims(array, order)


def permuted(array: Array, order: tuple[int, ...]) -> Array:
    """Reorder axes. Two permutations in a row merge, so a stack is not moved between steps."""
    if type(array) is Traced and array.node and array.node.kind == "permute":
        array, earlier = array.node.arguments
        order = tuple(earlier[axis] for axis in order)
    return array if order == tuple(range(len(order))) else _permute(array, order)


def each_image(values: Array, stack: Array) -> Array:
    """One value for each image, shaped to broadcast against `stack`."""
    return reshaped(values, (stack.shape[0],) + (1,) * (stack.ndim - 1))


def stacked(array: Array, layout: Layout) -> Array:
    if type(array) is not Traced:
        return layout.stack(array, compact)
    shape = (math.prod(layout.batch_shape), *layout.image_shape)
    return reshaped(permuted(array, layout.order), shape)


def unstacked(stack: Array, layout: Layout) -> Array:
    if type(stack) is not Traced:
        return layout.unstack(stack)
    array = reshaped(stack, (*layout.batch_shape, *stack.shape[1:]))
    return permuted(array, layout.order_back(array.ndim))


def unstacked_measure(values: Array, layout: Layout) -> Array:
    if type(values) is not Traced:
        return layout.unstack_measure(values)
    return reshaped(values, (*layout.batch_shape, *values.shape[1:]))


def without_axis(array: Array, axis: int) -> Rule:
    """For a result that takes all of one axis, which it then lacks."""
    kept = tuple(each for each in range(array.ndim) if each != axis)
    shape = tuple(array.shape[each] for each in kept)
    return Rule(ArraySpec(shape, dtype_of(array)), AxisMap(kept))


def _splitting(array: Array, axis: int) -> Rule:
    rule = without_axis(array, axis)
    return rule._replace(result=[ArraySpec(*rule.result)] * array.shape[axis])


@operation("split_channels", _splitting)
def split_channels(array: Array, axis: int) -> list[Array]:
    """The arrays at each index of one axis."""
    return [array[(slice(None),) * axis + (index, ...)] for index in range(array.shape[axis])]


def _joining(axis: int, *parts: Array) -> Rule:
    shape, axes = parts[0].shape, range(parts[0].ndim)
    spec = ArraySpec((*shape[:axis], len(parts), *shape[axis:]), dtype_of(parts[0]))
    return Rule(spec, AxisMap((*axes[:axis], None, *axes[axis:])))


@operation("stack_channels", _joining)
def _stack_channels(axis: int, *parts: Array) -> Array:
    return namespace(parts[0]).stack(parts, axis=axis)


def stack_channels(parts: Sequence[Array], axis: int) -> Array:
    """`xp.stack`, for parts of one dtype."""
    return _stack_channels(axis % (parts[0].ndim + 1), *parts)


def _shifting(stack: Array, axis: int) -> Rule:
    step = math.prod(stack.shape[axis + 1 :])
    shape = (math.prod(stack.shape[:axis]), (stack.shape[axis] - 1) * step)
    return Rule((ArraySpec(shape, dtype_of(stack)),) * 2, WHOLE_STACK)


@operation("neighbouring", _shifting)
def neighbouring(stack: Array, axis: int) -> tuple[Array, Array]:
    """All pixels but the last along an axis, and all but the first, as stacks of rows.

    Each image has one row for each index of the filtered axes before `axis`.
    """
    (shape, _), _ = _shifting(stack, axis).result
    before, after = along(stack, axis, 0, -1), along(stack, axis, 1, None)
    return reshaped(before, shape), reshaped(after, shape)  # type: ignore[arg-type]


def in_groups(function: Callable[[Array], Array], stack: Array, images: int) -> Array:
    """Apply a function to so many images at a time, to bound its memory. Stacks must be arrays."""
    count = stack.shape[0]
    parts = [stack[at : min(at + images, count), ...] for at in range(0, count, images)]
    return namespace(stack).concat([function(part) for part in parts])
