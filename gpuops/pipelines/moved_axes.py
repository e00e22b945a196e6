"""Follows the filtered axes through a user's function that drops or adds axes."""

import itertools
from collections.abc import Iterator, Sequence

from gpuops.core.errors import BadValue

# For each axis of an array, the axis that it has become, or None if it has gone.
Places = tuple[int | None, ...]


def _ways(ndim: int, new_ndim: int) -> Iterator[Places]:
    """All ways to drop or add axes that keep their order."""
    if new_ndim > ndim:
        yield from itertools.combinations(range(new_ndim), ndim)
        return
    for kept in itertools.combinations(range(ndim), new_ndim):
        yield tuple(kept.index(axis) if axis in kept else None for axis in range(ndim))


def axes_by_shape(
    name: str, axes: Sequence[int], shape: Sequence[int], new_shape: Sequence[int]
) -> tuple[int, ...]:
    """Where the filtered axes went, by the way that keeps most lengths and then most of them.

    A tie is refused.
    """

    def likelihood(places: Places) -> tuple[int, int]:
        pairs = zip(shape, places, strict=True)
        same_lengths = sum(at is not None and new_shape[at] == length for length, at in pairs)
        return same_lengths, sum(places[axis] is not None for axis in axes)

    ways = list(_ways(len(shape), len(new_shape)))
    best = max(map(likelihood, ways))
    found = {
        tuple(at for axis in axes if (at := places[axis]) is not None)
        for places in ways
        if likelihood(places) == best
    }
    if len(found) > 1:
        raise BadValue(
            f"the step {name} turned shape {tuple(shape)} into {tuple(new_shape)}, which does not "
            "show where the filtered axes went; give each later step its own axes="
        )
    return found.pop()
