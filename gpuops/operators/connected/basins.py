"""Regional extrema, and the watershed that grows from them."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import Array, arange, astype, dtype_of, full, namespace
from gpuops.core.borders import IGNORE
from gpuops.core.dtypes import FLOAT64, Number, is_float, neutral_value
from gpuops.core.errors import BadType, BadValue
from gpuops.core.layout import Axes
from gpuops.core.plans import BESIDE_SOURCE, OPEN, SOURCE, WALL, Tree
from gpuops.core.windows import neighbour_window
from gpuops.graph.rules import whole_image_rule
from gpuops.operators.connected.area import checked_levels
from gpuops.operators.connected.component_tree import through_trees
from gpuops.operators.connected.geodesic import kept_or_highest
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import tone
from gpuops.operators.declaration.gaps import Body, as_highest, as_lowest, filled, filled_with_end
from gpuops.primitives.connected.areas import refuse_nan
from gpuops.primitives.connected.components import label, reconstruct
from gpuops.primitives.connected.paths import count_steps, drain
from gpuops.primitives.connected.peaks import plateau_extrema
from gpuops.primitives.connected.trees import TREE_BYTES, nearest_kept, paint, total_up
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.order import above, excess, extreme, nonzero, ordered
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import complement, converted, pointwise
from gpuops.runtime.reductions import check_values

_INT32 = np.dtype(np.int32)


def _prominent(tree: Tree, depth: Number, largest: bool) -> Array:
    """The pixels of the leaves that stand out by `depth` from where a higher one joins them."""
    node, parent, level = tree
    xp = namespace(node)
    own = astype(arange(node, 0, parent.shape[0]), _INT32)
    summit = total_up(own[:, None], parent, True)[:, 0]  # later nodes lie further from the root
    height = ordered(paint(summit, level))
    below = xp.where(parent < 0, own, parent)
    branch = nearest_kept(height != paint(below, height), parent)
    saddle = paint(paint(branch, below), level)
    ends = [converted(end, FLOAT64) if is_float(end) else end for end in (level, saddle)]
    rise = excess(*ends) if largest else excess(*reversed(ends))
    is_deep = above(rise, depth, or_equal=True)
    is_highest = paint(branch, parent) < 0
    return paint(node, (summit == own) & (parent >= 0) & (is_deep | is_highest))


@opaque(lambda stack, *_: whole_image_rule(stack, np.bool_, TREE_BYTES))
def _deep_extrema(stack: Array, depth: Number, connectivity: int, largest: bool) -> Array:
    prominent = functools.partial(_prominent, depth=depth, largest=largest)
    return through_trees(stack, connectivity, not largest, True, prominent)


def _extrema(stack: Array, depth: Number, connectivity: int, largest: bool) -> Array:
    depth = checks.level("depth", depth)
    if depth < 0:
        raise BadValue(f"depth must be at least 0, not {depth}")
    connectivity = checked_levels(stack, connectivity)
    if depth <= (0 if is_float(stack) else 1) or stack.shape[0] == 0:
        return plateau_extrema(stack, connectivity, largest)
    return _deep_extrema(stack, depth, connectivity, largest)


_extrema_operator = functools.partial(
    operator,
    "exact",
    takes="levels",
    units="mask",
    examples=[{}, {"depth": tone(0.1)}],
    trials={"depth": (0, 20, 45.5)},
)


@_extrema_operator(around_gaps=as_lowest)
def regional_maxima(
    image: Array, *, depth: Number = 0, connectivity: int = 1, axes: Axes = None
) -> Array:
    """The mask of the plateaus that are higher than all their neighbours.

    With a `depth`, every path from one to a higher pixel must first descend by that much. A
    constant image has none. It costs one labelling, or with a depth one `component_tree`.

    Parameters
    ----------
    depth
        How far a maximum must stand out, in pixel units. The highest ones always do.

    Returns
    -------
    array
        A boolean mask in the image's shape.

    See Also
    --------
    regional_minima, find_peaks, non_maximum_suppression

    Examples
    --------
    >>> gpuops.regional_maxima([0, 5, 5, 4, 9, 0, 3], depth=2).astype(int)
    array([0, 0, 0, 0, 1, 0, 1])
    """
    return _extrema(image, depth, connectivity, largest=True)


@_extrema_operator(around_gaps=as_highest)
def regional_minima(
    image: Array, *, depth: Number = 0, connectivity: int = 1, axes: Axes = None
) -> Array:
    """The mask of the plateaus that are lower than all their neighbours.

    It is the dual of `regional_maxima`, at the same cost.

    Parameters
    ----------
    depth
        How deep a minimum must be, in pixel units. The lowest ones always are.

    Returns
    -------
    array
        A boolean mask in the image's shape.

    See Also
    --------
    regional_maxima, watershed

    Examples
    --------
    >>> gpuops.regional_minima([3, 1, 1, 2, 2, 5, 4]).astype(int)
    array([0, 1, 1, 0, 0, 0, 1])
    """
    return _extrema(image, depth, connectivity, largest=False)


def _judge_markers(least: NDArray[Any], most: NDArray[Any]) -> None:
    if least.min() < 0:
        raise BadValue(f"markers must not be negative, but one is {least.min()}")
    if int(most.max()) >= 2**31:
        raise BadValue(f"markers must fit int32, but one is {most.max()}")


def _checked_markers(markers: Array) -> Array:
    dtype = dtype_of(markers)
    if dtype.kind == "f":
        raise BadType(f"markers must be integers, as from label, not {dtype}")
    if dtype.kind == "i" or dtype.itemsize >= 4:
        check_values(_judge_markers, ("min", markers), ("max", markers))
    return converted(markers, _INT32)


@pointwise
def _flood_from(markers: Array, ground: Array) -> Array:
    return kept_or_highest(markers != 0, ground)


@pointwise
def _start(markers: Array, level: Array, lowest_neighbour: Array, inside: Array) -> Array:
    xp = namespace(level)
    source, beside, is_open, wall = (
        full(level, code, dtype=np.uint8) for code in (SOURCE, BESIDE_SOURCE, OPEN, WALL)
    )
    unmarked = xp.where(ordered(lowest_neighbour) < ordered(level), beside, is_open)
    start = xp.where(markers != 0, source, unmarked)
    return start if inside is None else xp.where(inside, start, wall)


def basins_of(level: Array, markers: Array, mask: Array | None, connectivity: int) -> Array:
    """The basins, given the `level` at which the flood reaches each pixel, highest outside `mask`.

    Within a plateau, a pixel's steps count from its rim.
    """
    lowest = extremum(level, neighbour_window(level.ndim - 1, connectivity), IGNORE, False)
    steps = count_steps(_start(markers, level, lowest, mask), level, connectivity)
    return drain(markers, level, steps, connectivity)


@pointwise
def _rivals(basins: Array, markers: Array) -> tuple[Array, Array, Array]:
    """The labels of all basins and of the markers, among which a neighbour may be lower."""
    xp, none = namespace(basins), full(basins, neutral_value(basins, False))
    marked = xp.where(markers != 0, basins, full(basins, 0))
    return xp.where(basins != 0, basins, none), xp.where(marked != 0, marked, none), marked


@pointwise
def _unless_outranked(
    basins: Array, markers: Array, lowest: Array, lowest_marker: Array, highest_marker: Array
) -> Array:
    yields = (lowest_marker < basins) | (
        (markers == 0) & ((lowest < basins) | (highest_marker > basins))
    )
    return namespace(basins).where(yields, full(basins, 0), basins)


def _parted(basins: Array, markers: Array, connectivity: int) -> Array:
    """Put lines between basins. Of two neighbours, a marker stays, and else the lower label."""
    window = neighbour_window(basins.ndim - 1, connectivity)
    pairs = zip(_rivals(basins, markers), (False, False, True), strict=True)
    around = (extremum(each, window, IGNORE, largest) for each, largest in pairs)
    return _unless_outranked(basins, markers, *around)


def _outside_mask(body: Body, image: Array, gaps: Array, **arguments: Any) -> Array:
    mask = arguments.get("mask")
    arguments["mask"] = complement(gaps) if mask is None else filled(mask, gaps, 0)
    return body(filled_with_end(image, gaps, True), **arguments)


@operator(
    "exact",
    takes="levels",
    extra_inputs={"markers": "markers", "mask": "mask"},
    units="labels",
    around_gaps=_outside_mask,
)
def watershed(
    image: Array,
    markers: Array = None,
    *,
    mask: Array = None,
    connectivity: int = 1,
    lines: bool = False,
    axes: Axes = None,
) -> Array:
    """Flood the image from labelled `markers`, by default its regional minima, into int32 labels.

    Each pixel has a key (level, steps). A marker's is (its value, 0). A neighbour with the key
    (L, D) offers a pixel of value v the key (v, 1) if v > L, and else (L, D + 1). The pixel keeps
    the least offer, and takes the label of its neighbour with the least key, the first in raster
    order among equals. So plateaus are parted evenly. Pixels outside `mask`, and those that no
    marker reaches, get 0. The cost is nearly linear in the pixels.

    With `lines`, no two basins are neighbours. Where they meet, the pixel with the higher label
    becomes 0, or the other one if that saves a marker.

    Parameters
    ----------
    markers
        Labels where the flood starts, and 0 elsewhere.
    mask
        The pixels that may be flooded, by default all.
    lines
        Whether to leave a line of zeros between basins.

    Returns
    -------
    array
        The int32 label of each pixel's basin.

    See Also
    --------
    split_objects, regional_minima, expand_labels

    Examples
    --------
    >>> gpuops.watershed([0, 0, 0, 0, 0], [2, 0, 0, 0, 1])
    array([2, 2, 2, 1, 1], dtype=int32)
    """
    connectivity = checked_levels(image, connectivity)
    if mask is not None:
        refuse_nan(mask, "mask")
        mask = nonzero(mask)
    if markers is None:
        minima = plateau_extrema(image, connectivity, largest=False)
        markers = label(minima if mask is None else extreme(minima, mask, False), connectivity)
    else:
        markers = _checked_markers(markers)
    ground = image if mask is None else kept_or_highest(mask, image)
    level = reconstruct(_flood_from(markers, ground), ground, connectivity, True)
    basins = basins_of(level, markers, mask, connectivity)
    return _parted(basins, markers, connectivity) if checks.flag("lines", lines) else basins
