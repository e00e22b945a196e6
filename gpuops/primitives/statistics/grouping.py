"""Stands in for scattering, which the array API lacks, by sorting."""

from collections.abc import Callable

import numpy as np

from gpuops.core.arrays import Array, arange, full, gather, namespace


def by_group(
    values: Array, groups: Array, start: Array, combine: Callable[[Array, Array], Array]
) -> Array:
    """Each row of `start`, combined with the rows of `values` whose group is its index."""
    xp = namespace(values)
    if groups.shape[0] == 0:
        return start

    def by_row(flags: Array) -> Array:
        return xp.reshape(flags, (-1,) + (1,) * (values.ndim - 1))

    order = xp.argsort(groups)
    groups = gather(groups, order)
    values = xp.take(values, order, axis=0)
    # The first row of each group takes in twice as many of the others in each round.
    span = 1
    while span < groups.shape[0] and bool(xp.any(same := groups[:-span] == groups[span:])):
        heads = values[:-span, ...]
        heads = xp.where(by_row(same), combine(heads, values[span:, ...]), heads)
        values = xp.concat([heads, values[-span:, ...]])
        span *= 2
    wanted = xp.astype(arange(start, 0, start.shape[0]), groups.dtype)
    first = xp.searchsorted(groups, wanted)
    first = xp.minimum(first, full(first, groups.shape[0] - 1))
    found = combine(start, xp.take(values, first, axis=0))
    return xp.where(by_row(gather(groups, first) == wanted), found, start)


def followed(pointer: Array) -> Array:
    """Where each chain of flat indices ends, at one that points to itself."""
    xp = namespace(pointer)
    while bool(xp.any((jumped := gather(pointer, pointer)) != pointer)):
        pointer = jumped
    return pointer


def least_linked(count: int, ends: Array, other_ends: Array) -> Array:
    """For each vertex of a graph, the least that its edges lead to."""
    xp = namespace(ends)
    root = arange(ends, 0, count)
    while bool(xp.any(apart := ends != other_ends)):
        ends, other_ends = ends[apart], other_ends[apart]
        lower, higher = xp.minimum(ends, other_ends), xp.maximum(ends, other_ends)
        root = followed(by_group(lower, higher, root, xp.minimum))
        ends, other_ends = gather(root, ends), gather(root, other_ends)
    return root


def is_among(values: Array, rising: Array) -> Array:
    xp = namespace(values)
    if rising.shape[0] == 0:
        return full(values, False, values.shape, np.bool_)
    at = xp.searchsorted(rising, values)
    return gather(rising, xp.minimum(at, full(at, rising.shape[0] - 1))) == values
