"""Correlation: by sweeps, with both axes of a plane in one launch where its tile fits."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuops.backends.base import volume_shape
from gpuops.backends.cuda.device.arguments import c_type, divisor, extent, pointer, struct, volume
from gpuops.backends.cuda.device.launching import SHARED_BYTES, WARP
from gpuops.backends.cuda.device.memory import empty, table
from gpuops.backends.cuda.fusing import FUSER
from gpuops.backends.cuda.loads_and_stores import FusedLaunch, converted
from gpuops.backends.cuda.sweeps import SPAN, Filter, around, sweep_axis, sweep_columns, turned
from gpuops.backends.fusing import FusedStack
from gpuops.backends.shared.long_factors import Waves, as_waves
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import IDENTITY, Factor, Weights, Window, border_after, is_long_derivative

# A tile of a plane is this many spans high and about this many wide, with a thread for each.
_SPANS_DOWN, _SPANS_ACROSS = 4, 8
_BOX_FROM, _OTHERS_FROM = 64, 128  # taps from which waves take fewer instructions


def _in_floats(stack: Array | FusedStack) -> FusedStack:
    fused = FusedStack.of(stack, FUSER)
    return converted(fused, computed_dtype(fused.dtype))


def _weighted_sum(
    real: np.dtype[Any], weights: ArrayLike, border: Border, centred: bool = False
) -> Filter:
    on_device = table(np.asarray(weights, real))
    fields = struct(pointer(on_device), real.type(border.cval), int(centred))
    return Filter(f"WeightedSum<{c_type(real)}>", fields, real)


def _along(real: np.dtype[Any], factor: Factor, border: Border) -> Filter:
    return _weighted_sum(real, factor, border, is_long_derivative(factor))


def correlate(stack: Array | FusedStack, weights: Weights, border: Border) -> Array:
    fused = _in_floats(stack)
    values = weights.values.reshape(volume_shape(weights.shape))
    by_column = values.swapaxes(1, 2)
    sweep = _weighted_sum(fused.dtype, by_column[by_column != 0], border)
    return sweep_columns(
        fused, volume_shape(fused.shape[1:]), Window.of_mask(values != 0), border.mode, sweep
    )


def _plane_tile(fused: FusedStack, down: Factor, across: Factor) -> tuple[int, int, int]:
    """A tile's width in pixels, the pitch of its staged rows, and its bytes of shared memory."""
    width = SPAN * ceil_div(_SPANS_ACROSS, fused.channels)
    pitch = (width + len(across) - 1) * fused.channels
    cells = (2 * SPAN * _SPANS_DOWN + len(down) - 1) * pitch + len(down) + len(across)
    return width, pitch, cells * fused.dtype.itemsize


def _sweep_planes(fused: FusedStack, down: Factor, across: Factor, border: Border) -> Array:
    *leading, height, width = fused.shape[1:]
    tile_width, pitch, shared = _plane_tile(fused, down, across)
    sweeps = [_along(fused.dtype, factor, border) for factor in (down, across)]
    tiles = math.prod(leading), ceil_div(height, SPAN * _SPANS_DOWN), ceil_div(width, tile_width)
    launch = FusedLaunch(fused, fused.dtype)
    for part in launch.parts():
        launch.kernel(
            "sweeps.cu", "sweep_planes", sweeps[0].name, _SPANS_DOWN, tile_width, fused.channels
        ).on_blocks(
            part.image_count * math.prod(tiles),
            part.load,
            volume((tiles[0], height, width), border.mode),
            extent(part.image_count, *tiles),
            divisor(pitch),
            len(down),
            len(across),
            *(sweep.fields for sweep in sweeps),
            part.store,
            threads=SPAN * _SPANS_DOWN * _SPANS_ACROSS,
            shared=shared,
        )
    return launch.result


def _long_sum(
    fused: FusedStack, shape: tuple[int, int, int], factor: Factor, waves: Waves, border: Border
) -> Array:
    """Sum a long factor along the height of images that are taken to have `shape`."""
    rows, length, inner = shape
    if inner < WARP <= rows:
        columns = fused.without_store().continued(
            turned(fused.without_store(), rows, length * inner, fused.dtype)
        )
        sums = _long_sum(columns, (1, length, inner * rows), factor, waves, border)
        return turned(fused.continued(sums), length * inner, rows, fused.dtype)
    wide = waves.collect.dtype
    tables = [table(values) for values in (*waves, np.array(factor, wide))]
    fields = struct(*map(pointer, tables), len(factor))
    spans = rows, ceil_div(length, len(factor)), inner
    launch = FusedLaunch(fused, fused.dtype)
    for part in launch.parts():
        launch.kernel("long_sums.cu", "long_sum", wide, waves.terms)(
            part.image_count * math.prod(spans),
            part.load,
            volume(shape, border.mode),
            extent(part.image_count, *spans),
            fields,
            fused.dtype.type(border.cval),
            empty(fused, (part.image_count, *shape), fused.dtype),
            part.store,
        )
    return launch.result


def correlate_separable(
    stack: Array | FusedStack, factors: tuple[Factor, ...], border: Border
) -> Array:
    fused = _in_floats(stack)
    axes = [axis for axis, factor in enumerate(factors, 1) if factor != IDENTITY] or [1]
    waves = [as_waves(factor, fused.dtype, _BOX_FROM, _OTHERS_FROM) for factor in factors]
    has_plane = (
        axes[-2:] == [len(factors) - 1, len(factors)]
        and not any(waves[-2:])
        and _plane_tile(fused, *factors[-2:])[2] <= SHARED_BYTES
    )
    for axis in axes[:-2] if has_plane else axes:
        factor = factors[axis - 1]
        this_pass = fused.without_store() if has_plane or axis != axes[-1] else fused
        if found := waves[axis - 1]:
            result = _long_sum(this_pass, around(fused, axis), factor, found, border)
        else:
            sweep = _along(fused.dtype, factor, border)
            result = sweep_axis(this_pass, axis, len(factor), len(factor) // 2, border.mode, sweep)
        fused = fused.continued(result)
        border = border_after(factor, border)
    return _sweep_planes(fused, factors[-2], factors[-1], border) if has_plane else result


def box_sums(
    stack: Array | FusedStack, sides: tuple[int, ...], border: Border, dtype: np.dtype[Any]
) -> Array:
    fused, outside = converted(FusedStack.of(stack, FUSER), dtype), int(border.cval)
    axes = [axis for axis, side in enumerate(sides, 1) if side > 1] or [1]
    for axis in axes:
        this_pass, side = fused if axis == axes[-1] else fused.without_store(), sides[axis - 1]
        sweep = Filter(f"Total<{c_type(dtype)}>", struct(dtype.type(outside)), dtype)
        result = sweep_axis(this_pass, axis, side, side // 2, border.mode, sweep)
        fused, outside = fused.continued(result), outside * side
    return result
