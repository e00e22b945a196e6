"""Area filters with their borders and short cuts, and their composition over sizes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit import require_numba
from gpuops.core.arrays import (
    Array,
    astype,
    crop,
    namespace,
)
from gpuops.core.borders import IGNORE, Border, extended
from gpuops.core.dtypes import is_float, neutral_value
from gpuops.core.errors import BadValue
from gpuops.core.host.forking import loading
from gpuops.core.plans import Forest, Schedule
from gpuops.core.rounding import ceil_div
from gpuops.core.taps import border_picks, range_picks
from gpuops.core.windows import Window, neighbour_window
from gpuops.graph.rules import (
    Rule,
    dynamic_rule,
    halo_rule,
    whole_image_rule,
)
from gpuops.primitives.connected.components import area_filter, area_rule
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.geometry.sampling import pick
from gpuops.primitives.order import extreme
from gpuops.runtime.context import active_backend, refuse_traced
from gpuops.runtime.operations import opaque, primitive
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.reductions import check_values

# Scratch for each pixel, with room to spare.
PULSE_BYTES = 200

_LONGEST_FLAT_OPENING = 4096


@pointwise
def _is_nan(stack: Array) -> Array:
    return astype(namespace(stack).isnan(stack), np.uint8)


def _judge_nan(name: str, has_nan: NDArray[Any]) -> None:
    if has_nan.any():
        raise BadValue(
            f"{name} holds NaN, which has no place in the order of levels; fill it first"
        )


def refuse_nan(stack: Array, name: str = "image") -> None:
    refuse_traced()
    if is_float(stack):
        check_values(functools.partial(_judge_nan, name), ("max", _is_nan(stack)))


def _on_plane_rule(stack: Array, n: int, connectivity: int, border: Border, pits: bool) -> Rule:
    return area_rule(stack, n + 1, connectivity, pits, border)


@opaque(_on_plane_rule)
def _on_plane(stack: Array, n: int, connectivity: int, border: Border, pits: bool) -> Array:
    """A frame of more than n pixels stands in for the endless plane of a constant border."""
    shape = stack.shape[1:]
    before = (ceil_div(n + 1, math.prod(shape[1:])), *(1,) * (len(shape) - 1))
    after = before if len(shape) == 1 else (1,) * len(shape)
    framed = remove_small(extended(stack, before, after, border), n, connectivity, IGNORE, pits)
    return crop(framed, before, shape)


def _remove_on_line(stack: Array, n: int, border: Border, pits: bool) -> Array:
    """`remove_small` for a signal that goes on beyond its ends.

    It is an opening or a closing by n + 1 samples.
    """
    line = Window.box((n + 1,))
    if border.mode == "wrap":
        return extremum(extremum(stack, line, border, pits), line.mirrored(), border, not pits)
    return _with_long_ends(stack, n, lambda longer: remove_small(longer, n, 1, IGNORE, pits))


def _with_long_ends(stack: Array, n: int, smoother: Callable[[Array], Array]) -> Array:
    """A signal's ends are replicated until they are longer than any pulse that is removed."""
    length = stack.shape[1]
    longer = pick(stack, border_picks((length,), ((n, n),), "nearest"), 0)
    return pick(smoother(longer), range_picks((range(n, n + length),)), 0)


def remove_small(stack: Array, n: int, connectivity: int, border: Border, pits: bool) -> Array:
    """Remove the pits (U_n) or else the peaks (L_n) of up to n pixels."""
    shape = stack.shape[1:]
    pixels = math.prod(shape)
    n = min(n, pixels if border.mode == "constant" else pixels - 1)
    if n == 0:
        return stack
    if border.mode in ("nearest", "wrap"):
        return _remove_on_line(stack, n, border, pits)
    if n == 1:
        nearest = extremum(stack, neighbour_window(len(shape), connectivity), border, not pits)
        return extreme(stack, nearest, pits)
    if border.mode == "constant":
        return _on_plane(stack, n, connectivity, border, pits)
    if len(shape) == 1 and n < _LONGEST_FLAT_OPENING:
        # On a line, components are intervals. Those that would stick out of it must not count.
        line = Window.box((n + 1,))
        walls = Border("constant", neutral_value(stack, not pits))
        return extremum(extremum(stack, line, walls, pits), line.mirrored(), IGNORE, not pits)
    return area_filter(stack, n + 1, connectivity, pits)


def remove_both(stack: Array, n: int, connectivity: int, border: Border, pits_first: bool) -> Array:
    """LU at size n if `pits_first`, else UL."""
    stack = remove_small(stack, n, connectivity, border, pits_first)
    return remove_small(stack, n, connectivity, border, not pits_first)


def _size_by_size(
    stack: Array, n: int, schedule: Schedule, connectivity: int, border: Border
) -> Array:
    for size in range(1, min(n, math.prod(stack.shape[1:])) + 1):
        stack = remove_both(stack, size, connectivity, border, schedule.pits_first_at(size))
    return stack


def _removal_rule(stack: Array, n: int, *_: object) -> Rule:
    return halo_rule(stack, n * (n + 1), scratch_bytes=PULSE_BYTES)


@primitive(_removal_rule, composed=True)
def peel(stack: Array, n: int, schedule: Schedule, connectivity: int, border: Border) -> Array:
    """Remove the pits and peaks of sizes 1 to n, one size after another."""
    return _size_by_size(stack, n, schedule, connectivity, border)


@opaque(lambda stack, *_: whole_image_rule(stack, scratch_bytes=PULSE_BYTES))
def _remove_on_circle(stack: Array, n: int, schedule: Schedule) -> Array:
    return _size_by_size(stack, n, schedule, 1, Border("wrap"))


def remove_pulses_up_to(
    stack: Array, n: int, schedule: Schedule, connectivity: int, border: Border
) -> Array:
    """`peel`, also for the borders that only signals have."""
    if border.mode == "wrap":
        return _remove_on_circle(stack, n, schedule)
    if border.mode == "nearest":
        n = min(n, stack.shape[1])
        return _with_long_ends(stack, n, lambda longer: peel(longer, n, schedule, 1, IGNORE))
    return peel(stack, n, schedule, connectivity, border)


@primitive(dynamic_rule, composed=True)
def decompose(stack: Array, schedule: Schedule, connectivity: int, border: Border) -> list[Forest]:
    """The pulses of each image. Without a kernel they are found on the host, and stay there."""
    require_numba("the pulse transform")
    with loading():
        from gpuops.backends.cpu.connected import pulses

    return pulses.decompose(active_backend().download(stack), schedule, connectivity, border)
