"""Window extrema and suppression: by a network, by chords, or by sweeps."""

import math
from typing import Any

import numpy as np

from gpuops.backends.base import volume_shape
from gpuops.backends.cuda.device.arguments import Codec, codec_for, extent, volume
from gpuops.backends.cuda.device.launching import WARP
from gpuops.backends.cuda.device.memory import empty
from gpuops.backends.cuda.fusing import FUSER
from gpuops.backends.cuda.loads_and_stores import FusedLaunch, as_bits
from gpuops.backends.cuda.selection.chords import by_chords, suits_chords
from gpuops.backends.cuda.selection.networks import by_network, suits_network
from gpuops.backends.cuda.sweeps import Filter, around, sweep_axis, sweep_columns, turned
from gpuops.backends.fusing import FusedStack
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.dtypes import neutral_value
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import Window

_LONG_MAXIMUM_FROM, _LONG_ALONG_ROWS_FROM = 128, 1024


def _long_maximum(
    fused: FusedStack,
    shape: tuple[int, int, int],
    length: int,
    before: int,
    mode: str,
    codec: Codec,
    dtype: np.dtype[Any],
) -> Array:
    """A long window's maximum along the height of images that are taken to have `shape`."""
    rows, height, inner = shape
    if inner < WARP <= rows:  # or each lane would read a sector of its own
        bare = fused.without_store()
        columns = bare.continued(turned(bare, rows, height * inner, fused.dtype))
        found = _long_maximum(
            columns, (1, height, inner * rows), length, before, mode, codec, fused.dtype
        )
        return turned(fused.continued(found), height * inner, rows, dtype)
    spans = (shape[0], ceil_div(shape[1], length), shape[2])
    launch = FusedLaunch(fused, dtype)
    for part in launch.parts():
        launch.kernel("sweeps.cu", "long_maximum", codec.name)(
            part.image_count * math.prod(spans),
            part.load,
            volume(shape, mode),
            extent(part.image_count, *spans),
            before,
            length,
            codec.fields,
            empty(fused, (part.image_count, *shape), dtype),
            part.store,
        )
    return launch.result


def _fits_network(window: Window) -> bool:
    return len(window.shape) <= 3 and suits_network(window)


def _without_ignore(fused: FusedStack, window: Window, border: Border, largest: bool) -> Border:
    if border.mode == "ignore" and window.is_box and _fits_network(window):
        return Border("nearest")  # cheapest there, and it only repeats what the box holds
    return border.ignoring_as(neutral_value(fused, largest))


def extremum(stack: Array | FusedStack, window: Window, border: Border, largest: bool) -> Array:
    fused = FusedStack.of(stack, FUSER)
    border = _without_ignore(fused, window, border, largest)
    if _fits_network(window):
        return by_network(fused, window, window.taps - 1, border, reverse=not largest)
    dtype = fused.dtype
    codec = codec_for(dtype, border.cval, not largest)
    sweep = Filter(f"Maximum<{codec.name}>", codec.fields, dtype)
    if not window.is_box:
        shape, window = volume_shape(fused.shape[1:]), window.in_three_axes()
        if suits_chords(shape, window):
            return by_chords(as_bits(fused), window, border.mode, codec, dtype)
        return sweep_columns(as_bits(fused), shape, window, border.mode, sweep)
    axes = [axis for axis, length in enumerate(window.shape, 1) if length > 1] or [1]
    for axis in axes:
        this_pass = as_bits(fused if axis == axes[-1] else fused.without_store())
        line = window.shape[axis - 1], window.before[axis - 1], border.mode
        seen = around(fused, axis)
        if line[0] >= (_LONG_MAXIMUM_FROM if seen[2] > 1 else _LONG_ALONG_ROWS_FROM):
            result = _long_maximum(this_pass, seen, *line, codec, dtype)
        else:
            result = sweep_axis(this_pass, axis, *line, sweep)
        fused = fused.continued(result)
    return result


def suppress(stack: Array | FusedStack, window: Window, border: Border) -> Array:
    fused = FusedStack.of(stack, FUSER)
    border = _without_ignore(fused, window, border, True)
    if _fits_network(window):
        return by_network(fused, window, window.taps - 1, border, suppress=True)
    fused = fused.continued(fused.samples())
    highest = extremum(fused.without_store(), window, border, True)
    codec = codec_for(fused.dtype)
    launch = FusedLaunch(as_bits(fused), fused.dtype)
    for part in launch.parts():
        count = highest[part.images].size
        launch.kernel("sweeps.cu", "keep_unbeaten", codec.name)(
            count, part.load, highest[part.images], count, codec.fields, part.store
        )
    return launch.result
