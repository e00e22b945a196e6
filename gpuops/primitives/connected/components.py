"""Connected components, and the area filters and the reconstruction that are built on them."""

from collections.abc import Callable, Sequence

import numpy as np

from gpuops.core.arrays import (
    Array,
    arange,
    astype,
    crop,
    dtype_of,
    flat,
    full,
    gather,
    namespace,
    rows,
)
from gpuops.core.borders import IGNORE, Border, extended
from gpuops.core.windows import neighbours
from gpuops.graph.rules import (
    ArraySpec,
    Components,
    Rule,
    halo_rule,
    whole_image_rule,
)
from gpuops.primitives.order import dense_ranks
from gpuops.primitives.statistics.grouping import followed
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import opaque, primitive

Steps = Sequence[Sequence[int]]
# The most scratch for each pixel: of union-find on a mask, and of the trees of grey levels.
_UNION_BYTES = 10
LEVEL_SET_BYTES = 40
_WIDEST_AREA_HALO = 8  # beyond it, joining the components of a mask's tiles takes less memory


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


def _labelling(mask: Array, connectivity: int) -> Rule:
    return Rule(ArraySpec.of(mask, np.int32), Components(connectivity, outcome=None), _UNION_BYTES)


@primitive(_labelling)
def label(mask: Array, connectivity: int) -> Array:
    """Number the components of a boolean stack in raster order."""
    steps = neighbours(mask.ndim - 1, connectivity)
    return numbered(component_roots(astype(mask, np.uint8), steps), mask)


def _labelling_values(classes: Array, connectivity: int) -> Rule:
    region = Components(connectivity, outcome=None, by_value=True)
    return Rule(ArraySpec.of(classes, np.int32), region, _UNION_BYTES + dtype_of(classes).itemsize)


@primitive(_labelling_values)
def label_values(classes: Array, connectivity: int) -> Array:
    """Number the components of equal nonzero integers in raster order."""
    steps = neighbours(classes.ndim - 1, connectivity)
    return numbered(component_roots(classes, steps), classes != 0)


def _selecting(mask: Array, marker: Array, connectivity: int) -> Rule:
    return Rule(ArraySpec.of(mask), Components(connectivity), _UNION_BYTES)


@primitive(_selecting)
def select_components(mask: Array, marker: Array, connectivity: int) -> Array:
    """The components of `mask` that hold a pixel of `marker`."""
    root = component_roots(astype(mask, np.uint8), neighbours(mask.ndim - 1, connectivity))
    return mask & (_count_in_component(root, marker) > 0)


def _at_border(mask: Array, connectivity: int) -> Rule:
    return Rule(ArraySpec.of(mask), Components(connectivity, touches_border=True), _UNION_BYTES)


@opaque(lambda stack: whole_image_rule(stack, np.bool_))
def rim(stack: Array) -> Array:
    """True at the border of each image."""
    shape = stack.shape[1:]
    ones = (1,) * len(shape)
    inner = full(stack, False, (stack.shape[0], *(max(side - 2, 0) for side in shape)), np.bool_)
    if 0 in inner.shape:
        return full(inner, True, stack.shape)
    return extended(inner, ones, ones, Border("constant", True))


@primitive(_at_border, composed=True)
def border_components(mask: Array, connectivity: int) -> Array:
    """The components of `mask` that touch the border of their image."""
    return select_components(mask, rim(mask), connectivity)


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


def area_rule(
    stack: Array, area: int, connectivity: int, closing: bool, border: Border = IGNORE
) -> Rule:
    """A component that is too small lies within `area - 1` of each of its pixels."""
    if dtype_of(stack).kind != "b" or area - 1 <= _WIDEST_AREA_HALO:
        return halo_rule(stack, area - 1, scratch_bytes=LEVEL_SET_BYTES)
    large = Components(
        connectivity,
        of_background=closing,
        touches_border=border.mode == "constant" and bool(border.cval) != closing,
        least_area=area,
        outcome=(closing, not closing, closing),
    )
    return Rule(ArraySpec.of(stack), large, LEVEL_SET_BYTES)


@primitive(area_rule)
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


@primitive(lambda marker, mask, *_: whole_image_rule(mask, scratch_bytes=LEVEL_SET_BYTES))
def reconstruct(marker: Array, mask: Array, connectivity: int, by_erosion: bool) -> Array:
    """Grey reconstruction. Both have one dtype and no NaN; the marker may lie beyond the mask."""
    refuse_traced()
    xp = namespace(mask)
    ranks, levels = dense_ranks(xp.concat([flat(marker), flat(mask)]))
    top = levels.shape[0] - 1
    marks, ranks = xp.unstack(xp.reshape(top - ranks if by_erosion else ranks, (2, *mask.shape)))

    def is_marked(root: Array, trial: Array) -> Array:
        return _count_in_component(root, marks >= trial) > 0

    found = _bisected(ranks, top, connectivity, is_marked)
    return gather(levels, top - found if by_erosion else found)
