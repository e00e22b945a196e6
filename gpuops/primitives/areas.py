"""Area filters with their borders and short cuts, and their composition over sizes."""

import math

from gpuops.backends.dispatch import (
    active_backend,
    refuse_traced,
)
from gpuops.backends.evaluation import evaluated
from gpuops.backends.placement import is_traced
from gpuops.backends.primitive import primitive
from gpuops.core.arrays import (
    Array,
    crop,
    namespace,
)
from gpuops.core.borders import IGNORE, Border, extended
from gpuops.core.dtypes import is_float, loser
from gpuops.core.errors import BadValue
from gpuops.core.plans import Schedule
from gpuops.core.windows import Window, neighbour_window
from gpuops.primitives.components import area_filter
from gpuops.primitives.order import extreme
from gpuops.primitives.selection import extremum

# Working memory for each pixel, with room to spare, for operators to declare.
AREA_BYTES = 64
PULSE_BYTES = 200

_LONGEST_FLAT_OPENING = 4096


def refuse_nan(stack: Array, border: Border) -> None:
    if is_float(stack) or is_traced(active_backend()):
        refuse_traced()
    if border.cval != border.cval:
        raise BadValue("cval must not be NaN, which has no place in the order of levels")
    xp = namespace(stack)
    if is_float(stack) and bool(xp.any(xp.isnan(stack))):
        raise BadValue("image holds NaN, which has no place in the order of levels; fill it first")


def remove_small(stack: Array, n: int, connectivity: int, border: Border, pits: bool) -> Array:
    """U_n if `pits`, else L_n."""
    shape = stack.shape[1:]
    pixels = math.prod(shape)
    n = min(n, pixels if border.mode == "constant" else pixels - 1)
    if n == 0:
        return stack
    if n == 1:
        nearest = extremum(stack, neighbour_window(len(shape), connectivity), border, not pits)
        return extreme(stack, nearest, pits)
    if border.mode == "constant":
        # Stand in for the endless plane by a frame of more than n pixels.
        before = (-(-(n + 1) // math.prod(shape[1:])), *(1,) * (len(shape) - 1))
        after = before if len(shape) == 1 else (1,) * len(shape)
        framed = remove_small(extended(stack, before, after, border), n, connectivity, IGNORE, pits)
        return crop(evaluated(framed), before, shape)
    if len(shape) == 1 and n < _LONGEST_FLAT_OPENING:
        # On a line, components are intervals. Those that would stick out of it must not count.
        line = Window.box((n + 1,))
        walls = Border("constant", loser(stack, not pits))
        return extremum(extremum(stack, line, walls, pits), line.mirrored(), IGNORE, not pits)
    return area_filter(stack, n + 1, connectivity, pits)


def remove_both(stack: Array, n: int, connectivity: int, border: Border, pits_first: bool) -> Array:
    """LU at size n if `pits_first`, else UL."""
    stack = remove_small(stack, n, connectivity, border, pits_first)
    return remove_small(stack, n, connectivity, border, not pits_first)


@primitive(composed=True)
def peel(stack: Array, n: int, schedule: Schedule, connectivity: int, border: Border) -> Array:
    """Remove the pits and peaks of sizes 1 to n, one size after another."""
    for size in range(1, min(n, math.prod(stack.shape[1:])) + 1):
        stack = remove_both(stack, size, connectivity, border, schedule.pits_first_at(size))
    return stack
