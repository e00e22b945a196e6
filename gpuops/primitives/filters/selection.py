"""Primitives that pick one sample from each window."""

import math
from collections.abc import Callable

import numpy as np

from gpuops.core.arrays import (
    Array,
    along,
    arange,
    astype,
    beside,
    copied,
    crop,
    dtype_of,
    flat,
    full,
    gather,
    namespace,
)
from gpuops.core.borders import IGNORE, Border, extended
from gpuops.core.dtypes import is_float, neutral_value
from gpuops.core.windows import Window, flat_offsets
from gpuops.graph.rules import (
    ArraySpec,
    Neighbourhood,
    Rule,
)
from gpuops.primitives.order import extreme, ordered
from gpuops.runtime.operations import primitive

# How many samples are gathered at a time: the image's size, within these bounds.
_STRIP_SAMPLES = (2**16, 2**22)
_ONE_PASS_TAPS = 49


def _rule(stack: Array, window: Window, border: Border, *_: object) -> Rule:
    """Long windows take a pass for each axis."""
    copies = 0 if window.taps <= _ONE_PASS_TAPS else 2
    scratch_bytes = copies * dtype_of(stack).itemsize
    return Rule(ArraySpec.of(stack), Neighbourhood.of(window, border), scratch_bytes)


@primitive(_rule, fused_inputs=1)
def extremum(stack: Array, window: Window, border: Border, largest: bool) -> Array:
    """The maximum or minimum of each window; of an empty one, the dtype's opposite extreme."""
    border = border.ignoring_as(neutral_value(stack, largest))
    if window.is_box:
        for axis in range(len(window.shape)):
            line = window.along(axis)
            stack = extended(stack, line.before, line.after, border)
            stack = _by_doubling(stack, axis + 1, window.shape[axis], largest)
        return stack
    padded = extended(stack, window.before, window.after, border)
    first, *rest = np.argwhere(window.mask)
    result = crop(padded, first, stack.shape[1:])
    for tap in rest:
        result = extreme(result, crop(padded, tap, stack.shape[1:]), largest)
    return result


def _by_doubling(padded: Array, axis: int, side: int, largest: bool) -> Array:
    covered = 1
    while covered < side:
        step = min(covered, side - covered)
        padded = extreme(along(padded, axis, 0, -step), along(padded, axis, step, None), largest)
        covered += step
    return padded


@primitive(_rule, fused_inputs=1)
def suppress(stack: Array, window: Window, border: Border) -> Array:
    """Each pixel if nothing in its window is greater, NaN if it or the window is, else 0."""
    xp = namespace(stack)
    highest = extremum(stack, window, border, True)
    result = xp.where(ordered(stack) >= ordered(highest), stack, xp.zeros_like(stack))
    if is_float(stack):
        result = xp.where(xp.isnan(highest) | xp.isnan(stack), full(stack, math.nan), result)
    return result


@primitive(lambda stack, window, index, border, _: _rule(stack, window, border), fused_inputs=1)
def rank(stack: Array, window: Window, index: int, border: Border, omit_nan: bool) -> Array:
    """Element `index` of each sorted window. A pixel whose window is empty keeps its value."""

    def of_rows(samples: Array, present: Array | None, own: Array) -> Array:
        return _pick(samples, present, index, omit_nan, own)

    return astype(over_windows(of_rows, stack, window, border), dtype_of(stack))


def over_windows(
    of_rows: Callable[[Array, Array | None, Array], Array],
    stack: Array,
    window: Window,
    border: Border,
) -> Array:
    """Apply a function to strips of pixels, of which bool ones become bytes.

    It gets a row of samples for each pixel, which of those are not ignored, and the pixels.
    """
    xp = namespace(stack)
    values = astype(stack, np.uint8) if dtype_of(stack).kind == "b" else stack
    padded = flat(extended(values, window.before, window.after, border))
    inside = None
    if border.mode == "ignore":
        everywhere = full(stack, True, stack.shape, np.bool_)
        inside = flat(extended(everywhere, window.before, window.after, IGNORE))
    shape = tuple(n + side - 1 for n, side in zip(stack.shape, (1, *window.shape), strict=True))
    taps = beside(stack, flat_offsets(np.argwhere(window.mask), shape[1:])[None])
    pixels = flat(values)
    count = max(int(np.clip(pixels.shape[0], *_STRIP_SAMPLES)) // window.taps, 1)
    strips = []
    for start in range(0, pixels.shape[0], count):
        stop = min(start + count, pixels.shape[0])
        positions = _padded_positions(arange(stack, start, stop), stack.shape, shape)
        where = positions[:, None] + taps
        present = None if inside is None else gather(inside, where)
        strips.append(of_rows(gather(padded, where), present, pixels[start:stop]))
    return xp.reshape(xp.concat(strips), stack.shape)


def _padded_positions(pixel: Array, shape: tuple[int, ...], padded: tuple[int, ...]) -> Array:
    position = pixel * 0
    stride = 1
    for length, padded_length in zip(shape[::-1], padded[::-1], strict=True):
        position = position + pixel % length * stride
        pixel = pixel // length
        stride *= padded_length
    return position


def _pick(samples: Array, present: Array | None, index: int, omit_nan: bool, own: Array) -> Array:
    """One rank from each row of `samples`."""
    xp = namespace(samples)
    taps = samples.shape[1]
    nan = xp.isnan(samples) if is_float(samples) else None
    if nan is not None and omit_nan:
        present = ~nan if present is None else present & ~nan
    if present is None:
        result = copied(xp.sort(samples, axis=1, stable=False)[:, index])  # frees the strip
    else:
        rising = xp.sort(
            xp.where(present, samples, full(own, neutral_value(own, False))), axis=1, stable=False
        )
        count = xp.sum(astype(present, np.int32), axis=1)
        picked = arange(own, 0, own.shape[0]) * taps + (2 * index + 1) * count // (2 * taps)
        result = xp.where(count > 0, gather(rising, picked), own)
    if nan is not None and not omit_nan:
        result = xp.where(xp.any(nan, axis=1), full(own, math.nan), result)
    return result
