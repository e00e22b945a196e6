"""The component tree, and passes up and down it."""

import math

import numpy as np

from gpuops.core.arrays import Array, arange, astype, dtype_of, flat, full, gather, namespace
from gpuops.core.plans import Tree
from gpuops.core.windows import neighbours
from gpuops.graph.rules import (
    WHOLE_STACK,
    ArraySpec,
    Rule,
    dynamic_rule,
)
from gpuops.primitives.connected.components import around
from gpuops.primitives.order import dense_ranks
from gpuops.primitives.statistics.grouping import by_group, followed, least_linked
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import primitive

# Scratch for each pixel, with room to spare.
TREE_BYTES = 200


def _edges(number: Array, connectivity: int) -> tuple[Array, Array]:
    """For each pair of neighbours, the higher and the lower of their numbers."""
    xp = namespace(number)
    others = around(number + 1, neighbours(number.ndim - 1, connectivity))
    lower = xp.concat([flat(other) - 1 for other in others])
    higher = xp.concat([flat(number)] * len(others))
    is_edge = (lower >= 0) & (lower < higher)
    return higher[is_edge], lower[is_edge]


@primitive(dynamic_rule)
def grow_tree(stack: Array, connectivity: int, dark: bool, in_order: bool) -> Tree:
    """The max-tree, or if `dark` the min-tree, of a stack without NaN and under 2**31 pixels.

    If `in_order`, nodes go by image, by level and by their first own pixel. Otherwise they may go
    in any order that the same backend's `total_up` and `nearest_kept` take.

    Levels are halved one bit at a time, from the top. The parent of a component of the upper half
    holds its highest neighbour in the lower half, which then takes over its other edges.
    """
    refuse_traced()
    xp = namespace(stack)
    size = math.prod(stack.shape)
    ranks, levels = dense_ranks(flat(stack))
    ranks = astype(levels.shape[0] - 1 - ranks if dark else ranks, np.int64)
    vertices = arange(stack, 0, size)
    order = xp.argsort(vertices // (size // stack.shape[0]) * levels.shape[0] + ranks, stable=True)
    ranks = gather(ranks, order)
    number = xp.reshape(astype(xp.argsort(order), np.int64), stack.shape)
    higher, lower = _edges(number, connectivity)
    below = full(vertices, -1, (size,))
    for bit in reversed(range((levels.shape[0] - 1).bit_length())):
        is_upper = (ranks >> bit) & 1 == 1
        is_inner = gather(is_upper, lower)
        crosses = gather(is_upper, higher) & ~is_inner
        root = gather(least_linked(size, higher[is_inner], lower[is_inner]), higher)
        below = by_group(lower[crosses], root[crosses], below, xp.maximum)
        higher = xp.where(crosses, gather(below, root), higher)
    first = least_linked(size, higher, lower)
    is_first = first == vertices
    node = astype(gather(xp.cumulative_sum(astype(is_first, np.int64)) - 1, first), np.int32)
    below = below[is_first]
    parent = xp.where(below < 0, full(node, -1), gather(node, below % size))
    return Tree(gather(node, number), parent, gather(stack, order[is_first]))


@primitive(lambda values, *_: Rule(ArraySpec.of(values), WHOLE_STACK))
def total_up(values: Array, parent: Array, largest: bool) -> Array:
    """For rows of a table, each node's sum with its descendants', or their int32 maximum."""
    refuse_traced()
    xp = namespace(values)
    ancestor = parent
    while bool(xp.any(has_one := ancestor >= 0)):
        givers = xp.take(values, xp.nonzero(has_one)[0], axis=0)
        values = by_group(givers, ancestor[has_one], values, xp.maximum if largest else xp.add)
        ancestor = xp.where(has_one, gather(ancestor, xp.abs(ancestor)), ancestor)
    return values


@primitive(lambda keep, parent: Rule(ArraySpec.of(parent), WHOLE_STACK), composed=True)
def nearest_kept(keep: Array, parent: Array) -> Array:
    """Each node if it is kept, or else its nearest ancestor that is. Roots are always kept."""
    refuse_traced()
    own = astype(arange(parent, 0, parent.shape[0]), np.int32)
    return followed(namespace(parent).where(keep | (parent < 0), own, parent))


@primitive(
    lambda node, values: Rule(ArraySpec.of(node, dtype_of(values)), WHOLE_STACK), composed=True
)
def paint(node: Array, values: Array) -> Array:
    """Give each pixel its node's value."""
    return gather(values, node)
