"""Operators that spread from markers or from the border, and stay within a mask."""

import math
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.borders import IGNORE
from gpuops.core.dtypes import DTypeLike, neutral_value, working_dtype
from gpuops.core.layout import Axes
from gpuops.core.plans import OPEN, SOURCE, UNREACHED, WALL
from gpuops.core.windows import checked_connectivity, neighbour_window
from gpuops.operators.connected.area import checked_levels
from gpuops.operators.connected.by_value import goes_by_value, with_own_holes, without_border_labels
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.gaps import Body, filled, filled_with_end
from gpuops.primitives.connected.areas import refuse_nan
from gpuops.primitives.connected.components import (
    border_components,
    reconstruct,
    rim,
    select_components,
)
from gpuops.primitives.connected.paths import count_steps
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.order import excess, nonzero
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.pointwise import complement, converted, pointwise

Method: TypeAlias = Literal["dilation", "erosion"]


def _reconstructed(marker: Array, mask: Array, connectivity: int, by_erosion: bool) -> Array:
    if dtype_of(mask).kind != "b":
        return reconstruct(marker, mask, connectivity, by_erosion)
    if by_erosion:
        return complement(select_components(complement(mask), complement(marker), connectivity))
    return select_components(mask, marker, connectivity)


def _as_walls(body: Body, marker: Array, gaps: Array, mask: Array, **arguments: Any) -> Array:
    by_erosion = arguments.get("method") == "erosion"
    return body(*(filled_with_end(each, gaps, by_erosion) for each in (marker, mask)), **arguments)


@operator(
    "exact",
    takes="levels",
    extra_inputs={"mask": "levels"},
    keeps_range=True,
    around_gaps=_as_walls,
)
def reconstruction(
    marker: Array,
    mask: Array,
    *,
    method: Method = "dilation",
    connectivity: int = 1,
    axes: Axes = None,
) -> Array:
    """Let `marker` spread sideways as far as it can under `mask`, or for "erosion" above it.

    A pixel gets the highest t at which its component of {mask >= t} holds a marker of at least t.
    A marker beyond the mask is clipped to it. Two dtypes give the one that NumPy promotes them to.
    The cost is nearly linear in the pixels, however the paths wind.

    Parameters
    ----------
    marker
        The image that spreads.
    mask
        The image that bounds it, in the same shape.
    method
        "dilation" spreads high values under the mask, and "erosion" low ones above it.

    Returns
    -------
    array
        The marker once it has spread, in the dtype of both.

    See Also
    --------
    fill_holes, select_components, regional_maxima

    Examples
    --------
    >>> gpuops.reconstruction([0, 4, 0, 0, 0, 0], [3, 9, 5, 1, 8, 8])
    array([3, 4, 4, 1, 1, 1])
    """
    by_erosion = checks.choice("method", method, get_args(Method)) == "erosion"
    connectivity = checked_levels(marker, connectivity, "marker")
    refuse_nan(mask, "mask")
    dtype = np.promote_types(dtype_of(marker), dtype_of(mask))
    return _reconstructed(
        converted(marker, dtype), converted(mask, dtype), connectivity, by_erosion
    )


@pointwise
def kept_or_highest(is_kept: Array, stack: Array) -> Array:
    return namespace(stack).where(is_kept, stack, full(stack, neutral_value(stack, False)))


def _unreached(members: Array, gaps: Array | None, connectivity: int) -> Array:
    """The components that touch neither the border nor a gap."""
    members = members if gaps is None else filled(members, gaps, True)
    inner = excess(members, border_components(members, connectivity))
    return inner if gaps is None else excess(inner, select_components(inner, gaps, connectivity))


def _filled_holes(
    image: Array, gaps: Array | None, connectivity: int, by_value: bool | None
) -> Array:
    connectivity = checked_levels(image, connectivity)
    if goes_by_value(image, by_value):
        holes = _unreached(complement(nonzero(image)), gaps, connectivity)
        return with_own_holes(image, holes, connectivity)
    if dtype_of(image).kind == "b" and gaps is None:
        return complement(border_components(complement(image), connectivity))
    if dtype_of(image).kind == "b":
        return filled(image, _unreached(complement(image), gaps, connectivity), True)
    drains = rim(image) if gaps is None else filled(rim(image), gaps, True)
    return reconstruct(kept_or_highest(drains, image), image, connectivity, True)


def _draining_into_gaps(
    _: Body,
    image: Array,
    gaps: Array,
    connectivity: int = 1,
    by_value: bool | None = None,
    **__: Any,
) -> Array:
    return _filled_holes(filled_with_end(image, gaps, False), gaps, connectivity, by_value)


@operator("exact", takes="levels", keeps_range=True, around_gaps=_draining_into_gaps)
def fill_holes(
    image: Array, *, connectivity: int = 1, by_value: bool | None = None, axes: Axes = None
) -> Array:
    """Raise each pit that does not reach the border to its brim. In a mask, fill the holes.

    `connectivity` is that of the pits. It costs one `reconstruction`, or for a mask one labelling.
    With `by_value`, a hole that touches only one label takes it, and no label changes.

    Returns
    -------
    array
        The image or the mask without its holes, in its own dtype.

    See Also
    --------
    reconstruction, area_closing, clear_border

    Examples
    --------
    >>> gpuops.fill_holes([0, 5, 1, 2, 7, 3])
    array([0, 5, 5, 5, 7, 3])
    """
    return _filled_holes(image, None, connectivity, by_value)


@pointwise
def _start_within(mask: Array, marker: Array) -> Array:
    xp = namespace(mask)
    source, is_open, wall = (full(mask, code, dtype=np.uint8) for code in (SOURCE, OPEN, WALL))
    return xp.where(mask, xp.where(marker, source, is_open), wall)


@pointwise
def _unless_reached(stack: Array, steps: Array) -> Array:
    return namespace(stack).where(steps == UNREACHED, stack, full(stack, 0))


def _cleared(image: Array, gaps: Array | None, connectivity: int, by_value: bool | None) -> Array:
    connectivity = checked_levels(image, connectivity)
    window = neighbour_window(image.ndim - 1, connectivity)
    beside_gaps = None if gaps is None else extremum(gaps, window, IGNORE, True)
    if goes_by_value(image, by_value):
        return without_border_labels(image, beside_gaps)
    if dtype_of(image).kind == "b":
        return _unreached(image, gaps, connectivity)
    edges = rim(image) if gaps is None else filled(rim(image), beside_gaps, True)
    steps = count_steps(_start_within(nonzero(image), edges), image, connectivity)
    return _unless_reached(image, steps)


def _clearing_at_gaps(
    _: Body,
    image: Array,
    gaps: Array,
    connectivity: int = 1,
    by_value: bool | None = None,
    **__: Any,
) -> Array:
    return _cleared(filled(image, gaps, 0), gaps, connectivity, by_value)


@operator(
    "exact", takes="levels", keeps_range=True, keeps_labels=True, around_gaps=_clearing_at_gaps
)
def clear_border(
    image: Array, *, connectivity: int = 1, by_value: bool | None = None, axes: Axes = None
) -> Array:
    """Set to 0 each region of one value that touches the border, in a mask or in labels.

    With `by_value`, all pixels of a label that touches it go, connected or not. The cost is nearly
    linear in the pixels.

    Returns
    -------
    array
        The mask or the labels without those regions, in their own dtype.

    See Also
    --------
    fill_holes, filter_labels

    Examples
    --------
    >>> gpuops.clear_border([1, 1, 2, 2, 0, 1, 0, 3])
    array([0, 0, 2, 2, 0, 1, 0, 0])
    """
    return _cleared(image, None, connectivity, by_value)


@pointwise
def _as_distances(steps: Array, dtype: np.dtype[np.generic]) -> Array:
    distances = astype(steps, dtype)
    return namespace(steps).where(steps == UNREACHED, full(distances, math.inf), distances)


@operator(
    "exact",
    takes="mask",
    extra_inputs={"marker": "seeds"},
    units="distances",
)
def geodesic_distance(
    mask: Array,
    marker: Array,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """The fewest steps within `mask` to a marker within it, or infinity if there is no path.

    The cost is linear in the pixels.

    Parameters
    ----------
    marker
        The nonzero pixels are where the paths start.

    Returns
    -------
    array
        The steps for each pixel, in floats.

    See Also
    --------
    distance_transform, select_components

    Examples
    --------
    >>> gpuops.geodesic_distance([1, 1, 1, 0, 1], [1, 0, 0, 0, 0])
    array([ 0.,  1.,  2., inf, inf])
    """
    refuse_traced()
    connectivity = checked_connectivity(connectivity, mask.ndim - 1)
    refuse_nan(mask, "mask")
    refuse_nan(marker, "marker")
    inside = nonzero(mask)
    steps = count_steps(_start_within(inside, nonzero(marker)), inside, connectivity)
    return _as_distances(steps, working_dtype(dtype_of(mask), dtype))
