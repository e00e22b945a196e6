"""Connected components, and the area filters and the reconstruction that are built on them."""

from collections.abc import Callable, Sequence

import numpy as np

from gpuops.backends.dispatch import refuse_traced
from gpuops.backends.primitive import primitive
from gpuops.core.arrays import Array, arange, astype, crop, flat, full, gather, namespace, rows
from gpuops.core.borders import Border, extended
from gpuops.core.windows import neighbours
from gpuops.primitives.grouping import followed
from gpuops.primitives.order import dense_ranks

Steps = Sequence[Sequence[int]]
# Working memory for each pixel, with room to spare, for operators to declare.
SELECTION_BYTES = 56


def around(stack: Array, steps: Steps) -> list[Array]:
    """For each step, every pixel's neighbour that way, or 0 beyond the image."""
    ones = (1,) * (stack.ndim - 1)
    padded = extended(stack, ones, ones, Border("constant", 0))
    return [crop(padded, np.add(step, 1), stack.shape[1:]) for step in steps]


def component_roots(classes: Array, steps: Steps) -> Array:
    """For each pixel, the flat index of the first pixel of its component.

    Neighbours join if they have the same nonzero class. Each round hooks every root to the lowest
    root that it touches, so even a spiral takes logarithmically many rounds.
    """
    refuse_traced()
    xp = namespace(classes)
    size = flat(classes).shape[0]
    pixels = arange(classes, 0, size)
    joins = [(other == classes) & (other != 0) for other in around(classes, steps)]
    root = xp.reshape(pixels, classes.shape)
    while True:
        lowest = root
        for join, other in zip(joins, around(root, steps), strict=True):
            lowest = xp.where(join & (other < lowest), other, lowest)
        if bool(xp.all(lowest == root)):
            return root
        # The array API cannot scatter. Sorting (root, offer) pairs puts each root's best first.
        offers = xp.sort(flat(root * size + lowest), stable=False)
        first = xp.minimum(xp.searchsorted(offers, pixels * size), full(pixels, size - 1))
        root = followed(gather(gather(offers, first) % size, root))


def _count_in_component(root: Array, counted: Array) -> Array:
    """For each pixel, how many pixels of its component are `counted`."""
    xp = namespace(root)
    members = xp.sort(flat(xp.where(counted, root, full(root, -1))), stable=False)
    start, stop = (xp.searchsorted(members, flat(root), side=side) for side in ("left", "right"))
    return xp.reshape(stop - start, root.shape)


def numbered(root: Array, mask: Array) -> Array:
    """Labels from 1 in each image, given `component_roots`."""
    xp = namespace(root)
    is_first = mask & (root == xp.reshape(arange(root, 0, flat(root).shape[0]), root.shape))
    numbers = xp.cumulative_sum(astype(rows(is_first), np.int32), axis=1)
    return astype(xp.where(mask, gather(numbers, root), full(numbers, 0)), np.int32)


@primitive(if_empty=lambda mask, _: astype(mask, np.int32))
def label(mask: Array, connectivity: int) -> Array:
    """Number the components of a boolean stack in raster order."""
    steps = neighbours(mask.ndim - 1, connectivity)
    return numbered(component_roots(astype(mask, np.uint8), steps), mask)


@primitive()
def select_components(mask: Array, marker: Array, connectivity: int) -> Array:
    """The components of `mask` that hold a pixel of `marker`."""
    root = component_roots(astype(mask, np.uint8), neighbours(mask.ndim - 1, connectivity))
    return mask & (_count_in_component(root, marker) > 0)


def _bisected(
    ranks: Array, top: int, connectivity: int, passes: Callable[[Array, Array], Array]
) -> Array:
    """The highest rank at which each pixel's component passes, one bit at a time from the top.

    Pixels that reach the trial rank join if they agree on the bits so far. A component keeps the
    bit if `passes` says so of its root and that rank, or if it touches a pixel that stands higher.
    """
    xp = namespace(ranks)
    steps = neighbours(ranks.ndim - 1, connectivity)
    found = xp.zeros_like(ranks)
    for bit in reversed(range(top.bit_length())):
        trial = found + (1 << bit)
        active = ranks >= trial
        root = component_roots(xp.where(active, trial, full(trial, 0)), steps)
        anchored = xp.zeros_like(active)
        for other in around(found, steps):
            anchored = anchored | (other > found)
        keeps = passes(root, trial) | (_count_in_component(root, anchored) > 0)
        found = xp.where(active & keeps, trial, found)
    return found


@primitive()
def area_filter(stack: Array, area: int, connectivity: int, closing: bool) -> Array:
    """Area opening, or closing. `area` is at most the pixels of an image, and none is NaN."""
    refuse_traced()
    ranks, levels = dense_ranks(flat(stack))
    top = levels.shape[0] - 1
    ranks = namespace(stack).reshape(top - ranks if closing else ranks, stack.shape)

    def is_large(root: Array, trial: Array) -> Array:
        return _count_in_component(root, ranks >= trial) >= area

    found = _bisected(ranks, top, connectivity, is_large)
    return gather(levels, top - found if closing else found)


@primitive()
def reconstruct(marker: Array, mask: Array, connectivity: int, by_erosion: bool) -> Array:
    """The two have one dtype and no NaN. The marker may lie beyond the mask."""
    refuse_traced()
    xp = namespace(mask)
    ranks, levels = dense_ranks(xp.concat([flat(marker), flat(mask)]))
    top = levels.shape[0] - 1
    marks, ranks = xp.unstack(xp.reshape(top - ranks if by_erosion else ranks, (2, *mask.shape)))

    def is_marked(root: Array, trial: Array) -> Array:
        return _count_in_component(root, marks >= trial) > 0

    found = _bisected(ranks, top, connectivity, is_marked)
    return gather(levels, top - found if by_erosion else found)
