"""Local maxima, and the plateaus that they lie on."""

import math

import numpy as np

from gpuops.backends.pointwise import pointwise
from gpuops.backends.primitive import primitive
from gpuops.core.arrays import (
    Array,
    astype,
    flat,
    full,
    gather,
    namespace,
)
from gpuops.core.borders import IGNORE, Border
from gpuops.core.dtypes import is_float, loser
from gpuops.core.windows import Window
from gpuops.primitives.components import label, select_components
from gpuops.primitives.order import ordered
from gpuops.primitives.selection import extremum


@pointwise
def _reaches(stack: Array, highest: Array) -> Array:
    reaches = ordered(stack) >= ordered(highest)
    return reaches & ~namespace(stack).isnan(highest) if is_float(stack) else reaches


def unbeaten(stack: Array, window: Window, border: Border) -> Array:
    """Where nothing in the window is higher, or NaN."""
    return _reaches(stack, extremum(stack, window, border, True))


@primitive(composed=True)
def first_of_peaks(stack: Array, wanted: Array) -> Array:
    """The flat index of the first `wanted` pixel in each regional maximum, in raster order."""
    xp = namespace(stack)
    ndim = stack.ndim - 1
    around = Window.box((3,) * ndim)
    top = unbeaten(stack, around, IGNORE)
    # A plateau is a mere shoulder if it goes on into pixels that have a higher neighbour.
    rest = extremum(xp.where(top, full(stack, loser(stack, True)), stack), around, IGNORE, True)
    shoulders = select_components(top, ordered(rest) == ordered(stack), ndim)
    constant = xp.all(top, axis=tuple(range(1, stack.ndim)), keepdims=True)
    (found,) = xp.nonzero(flat(wanted & top & ~shoulders & ~constant))
    found = astype(found, np.int64)
    if found.shape[0] == 0:
        return found
    pixels = math.prod(stack.shape[1:])
    plateau = found // pixels * (pixels + 1) + astype(gather(label(top, ndim), found), np.int64)
    order = xp.argsort(plateau, stable=True)
    plateau = gather(plateau, order)
    is_first = xp.concat([full(top, True, (1,)), plateau[1:] != plateau[:-1]])
    return xp.sort(gather(found, order[is_first]))
