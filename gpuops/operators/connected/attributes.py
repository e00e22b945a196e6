"""Filters that keep or flatten whole components, by an attribute of their shape."""

import functools
import math
from typing import get_args

from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.borders import IGNORE
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.plans import Tree
from gpuops.graph.rules import Rule, halo_rule, whole_image_rule
from gpuops.operators.connected.area import checked_levels
from gpuops.operators.connected.component_tree import pruned, through_trees
from gpuops.operators.connected.node_attributes import (
    Growing,
    Summed,
    checked_attribute,
    eroded_by_disk,
    node_attribute,
)
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.gaps import as_highest, as_lowest
from gpuops.primitives.connected.areas import remove_small
from gpuops.primitives.connected.components import reconstruct
from gpuops.primitives.connected.trees import TREE_BYTES
from gpuops.primitives.order import above
from gpuops.runtime.operations import opaque

_opening = functools.partial(
    operator,
    "exact",
    takes="levels",
    examples=[{"attribute": "diameter", "threshold": 12}],
    trials={"threshold": (0, 2, 3.5, 4)},
)


def _box_rule(stack: Array, attribute: str, threshold: float, *_: object) -> Rule:
    """A component whose box is too small lies near each of its pixels."""
    if math.isinf(threshold):
        return whole_image_rule(stack, scratch_bytes=TREE_BYTES)
    return halo_rule(stack, math.ceil(threshold) - 1, scratch_bytes=TREE_BYTES)


@opaque(_box_rule)
def _opened_by_box(
    stack: Array, attribute: str, threshold: float, connectivity: int, dark: bool
) -> Array:
    def opened(tree: Tree) -> Array:
        return pruned(tree, above(node_attribute(tree, attribute), threshold, or_equal=True))

    return through_trees(stack, connectivity, dark, False, opened)


@opaque(lambda stack, *_: whole_image_rule(stack, scratch_bytes=TREE_BYTES))
def _thinned(stack: Array, attribute: str, least: float, most: float, connectivity: int) -> Array:
    def thinned(tree: Tree) -> Array:
        values = node_attribute(tree, attribute)
        return pruned(tree, above(values, least, or_equal=True) & ~above(values, most))

    return through_trees(stack, connectivity, False, False, thinned)


def _opened(stack: Array, attribute: str, threshold: float, connectivity: int, dark: bool) -> Array:
    shape = stack.shape[1:]
    checked_attribute("attribute", attribute, get_args(Growing), len(shape))
    threshold = checks.level("threshold", threshold)
    connectivity = checked_levels(stack, connectivity)
    if threshold <= 0 or stack.shape[0] == 0:
        return stack
    if attribute == "area" or (attribute == "inradius" and threshold >= math.hypot(*shape)):
        area = min(threshold if attribute == "area" else math.inf, math.prod(shape))
        return remove_small(stack, math.ceil(area) - 1, connectivity, IGNORE, dark)
    if attribute == "inradius":
        centres = eroded_by_disk(stack, math.ceil(threshold), dark)
        return reconstruct(centres, stack, connectivity, dark)
    return _opened_by_box(stack, attribute, threshold, connectivity, dark)


@_opening(keeps_range=True, around_gaps=as_lowest)
def attribute_opening(
    image: Array, attribute: Growing, threshold: float, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Remove bright details whose `attribute` is under `threshold`, and move no edge.

    Each pixel drops to the highest level at which its connected component passes, or to the image's
    minimum. The cost is nearly linear in the pixels. An attribute is one of:

    - "area": the component's pixels
    - "diameter": the longest side of its bounding box, so that thin lines stay
    - "diagonal": the root of the sum of that box's squared sides
    - "inradius": the largest integer r for which `disk(r)` fits inside it, or outside the image

    Parameters
    ----------
    attribute
        What is measured of each component, as listed above.
    threshold
        The least value at which a component passes.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    attribute_closing, area_opening, component_tree

    Examples
    --------
    >>> gpuops.attribute_opening([[5, 5, 5, 0], [0, 0, 0, 0], [0, 7, 7, 0]], "diameter", 3)
    array([[5, 5, 5, 0],
           [0, 0, 0, 0],
           [0, 0, 0, 0]])
    """
    return _opened(image, attribute, threshold, connectivity, dark=False)


@_opening(keeps_range=True, around_gaps=as_highest)
def attribute_closing(
    image: Array, attribute: Growing, threshold: float, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Fill dark details whose `attribute` is under `threshold`, and move no edge.

    It is the dual of `attribute_opening`, at the same cost.

    Parameters
    ----------
    attribute
        What is measured of each component, as for `attribute_opening`.
    threshold
        The least value at which a component passes.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    attribute_opening, area_closing

    Examples
    --------
    >>> gpuops.attribute_closing([7, 1, 7, 3, 2, 7], "diameter", 2)
    array([7, 7, 7, 3, 3, 7])
    """
    return _opened(image, attribute, threshold, connectivity, dark=True)


@operator(
    "exact",
    takes="levels",
    examples=[{"attribute": "elongation", "low": 1}, {"attribute": "area", "high": 500}],
    trials={"low": (None, 0.2, 0.7, 3), "high": (None, 3, 40)},
    keeps_range=True,
    around_gaps=as_lowest,
)
def attribute_thinning(
    image: Array,
    attribute: Summed,
    *,
    low: float | None = None,
    high: float | None = None,
    connectivity: int = 1,
    axes: Axes = None,
) -> Array:
    """Keep the bright components whose `attribute` lies from `low` to `high`, and flatten the rest.

    Each pixel drops to the highest level at which its connected component passes, or to the image's
    minimum. The cost is that of `component_tree`. Besides "area", "diameter" and "diagonal" there
    are two attributes of shape alone:

    - "rectangularity": the component's area over its bounding box's
    - "elongation": the sum of squared distances to its centroid, over its area squared; planar

    Parameters
    ----------
    attribute
        What is measured of each component, as listed above.
    low
        The least value that passes.
    high
        The greatest value that passes.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    attribute_opening, component_tree

    Examples
    --------
    >>> gpuops.attribute_thinning([[5, 5, 0, 7], [5, 0, 0, 7]], "rectangularity", low=0.9)
    array([[0, 0, 0, 7],
           [0, 0, 0, 7]])
    """
    checked_attribute("attribute", attribute, get_args(Summed), image.ndim - 1)
    least = -math.inf if low is None else checks.level("low", low)
    most = math.inf if high is None else checks.level("high", high)
    if least > most:
        raise BadValue(f"low must not exceed high, but {low} exceeds {high}")
    return _thinned(image, attribute, least, most, checked_levels(image, connectivity))
