"""Local maxima, and the plateaus that they lie on."""

import math

import numpy as np

from gpuops.core.arrays import (
    Array,
    astype,
    flat,
    full,
    gather,
    namespace,
)
from gpuops.core.borders import IGNORE, Border
from gpuops.core.dtypes import is_float, neutral_value
from gpuops.core.windows import Window, neighbour_window
from gpuops.graph.rules import (
    dynamic_rule,
)
from gpuops.primitives.connected.components import label, select_components
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.order import ordered
from gpuops.runtime.operations import primitive
from gpuops.runtime.pointwise import converted, pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.views import each_image


@pointwise
def _reaches(stack: Array, end: Array, largest: bool) -> Array:
    reaches = ordered(stack) >= ordered(end) if largest else ordered(stack) <= ordered(end)
    return reaches & ~namespace(stack).isnan(end) if is_float(stack) else reaches


def unbeaten(stack: Array, window: Window, border: Border, largest: bool = True) -> Array:
    """Where nothing in the window is higher, or else lower, or NaN."""
    return _reaches(stack, extremum(stack, window, border, largest), largest)


@pointwise
def _unless(stack: Array, is_left_out: Array, largest: bool) -> Array:
    return namespace(stack).where(is_left_out, full(stack, neutral_value(stack, largest)), stack)


@pointwise
def _is_level_with(stack: Array, other: Array) -> Array:
    return ordered(stack) == ordered(other)


@pointwise
def _true_tops(top: Array, shoulders: Array, is_all_top: Array) -> Array:
    return top & ~shoulders & (is_all_top == 0)


def plateau_extrema(stack: Array, connectivity: int, largest: bool) -> Array:
    """The flat zones that are higher, or else lower, than all their neighbours, and have some."""
    ndim = stack.ndim - 1
    mask = neighbour_window(ndim, connectivity).mask.copy()
    mask[(1,) * ndim] = True
    around = Window.of_mask(mask)
    top = unbeaten(stack, around, IGNORE, largest)
    # A plateau is a mere shoulder if it goes on into pixels that have a higher neighbour.
    rest = extremum(_unless(stack, top, largest), around, IGNORE, largest)
    shoulders = select_components(top, _is_level_with(stack, rest), connectivity)
    (is_all_top,) = reduced(("min", converted(top, np.dtype(np.uint8))))
    return _true_tops(top, shoulders, each_image(is_all_top, top))


@primitive(dynamic_rule, composed=True)
def first_of_peaks(stack: Array, wanted: Array) -> Array:
    """The flat index of the first `wanted` pixel in each regional maximum, in raster order."""
    xp = namespace(stack)
    ndim = stack.ndim - 1
    top = plateau_extrema(stack, ndim, True)
    (found,) = xp.nonzero(flat(wanted & top))
    found = astype(found, np.int64)
    if found.shape[0] == 0:
        return found
    pixels = math.prod(stack.shape[1:])
    plateau = found // pixels * (pixels + 1) + astype(gather(label(top, ndim), found), np.int64)
    order = xp.argsort(plateau, stable=True)
    plateau = gather(plateau, order)
    is_first = xp.concat([full(top, True, (1,)), plateau[1:] != plateau[:-1]])
    return xp.sort(gather(found, order[is_first]))
