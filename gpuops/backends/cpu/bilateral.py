"""The bilateral filter, with both weights in one polynomial power of two."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import lanes, tiles
from gpuops.backends.cpu.compiling import Buffer, Input, flat_input, helper, inlined, kernel
from gpuops.backends.cpu.threads import in_parallel
from gpuops.backends.cpu.tiles import Box, Grid
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.plans import BilateralPlan, far_value


class _Scaling(NamedTuple):
    scale: Any
    far: Any
    nan: Any  # what NaN becomes: itself, or a value so far away that it weighs nothing


def _power_of_two(dtype: type[np.floating[Any]], degree: int) -> Callable[[Any], Any]:
    """2**x for lanes with x <= 0, to about the precision of `dtype`; 0 if that would be subnormal."""
    # 2**f = 1 + f * p(f) on [0, 1], with p interpolated at Chebyshev points.
    nodes = (1 + np.cos(np.pi * (np.arange(degree) + 0.5) / degree)) / 2
    fit = np.linalg.solve(np.vander(nodes), np.expm1(nodes * math.log(2)) / nodes)
    highest, coefficients = dtype(fit[0]), tuple(map(dtype, fit[1:]))
    mantissa, bias = int(np.finfo(dtype).nmant), int(np.finfo(dtype).maxexp) - 1
    # Adding this leaves the biased exponent in the lowest bits.
    to_exponent = dtype(2**mantissa + bias)

    @inlined
    def power(x: Any) -> Any:
        x = lanes.maximum(x, -bias)
        whole = lanes.floor(x)
        fraction = x - whole
        total = highest * fraction
        for coefficient in coefficients:
            total = (total + coefficient) * fraction
        return (total + 1) * lanes.shifted_bits(whole + to_exponent, mantissa)

    return power


_power32, _power64 = _power_of_two(np.float32, 5), _power_of_two(np.float64, 11)


@inlined
def _scaled(sample: Any, scaling: _Scaling) -> Any:
    value = type(scaling.scale)(sample) * scaling.scale
    return min(max(value, -scaling.far), scaling.far) if value == value else scaling.nan


_gather = tiles.gatherer(_scaled)
_scatter = tiles.scatterer(
    inlined(lambda shift, own, unscale: type(unscale)(own) + shift * unscale)
)


@helper
def _shifts(
    at: int,
    tile: Buffer,
    channels: int,
    stride: int,
    centre: int,
    offsets: Input,
    spatial: Input,
    lorentzian: bool,
    far: Any,
    sums: Buffer,
) -> None:
    """Replace the samples at some windows' corners by how far those windows' centres move."""
    count, weights = lanes.lane_count(tile), lanes.zeros(tile)
    for channel in range(channels):
        lanes.store(sums, channel * count, lanes.zeros(tile))
    first_centre, first_total = lanes.load(tile, at + centre), lanes.zeros(tile)
    for i in range(len(offsets)):
        first_difference = lanes.load(tile, at + offsets[i]) - first_centre
        distance = first_difference * first_difference
        for channel in range(1, channels):
            start = at + channel * stride
            difference = lanes.load(tile, start + offsets[i]) - lanes.load(tile, start + centre)
            distance = distance + difference * difference
        if lorentzian:
            weight = spatial[i] / (1 + distance)
        elif tile.itemsize == 4:
            weight = _power32(spatial[i] - distance)
        else:
            weight = _power64(spatial[i] - distance)
        weights, first_total = weights + weight, first_total + weight * first_difference
        for channel in range(1, channels):
            start = at + channel * stride
            difference = lanes.load(tile, start + offsets[i]) - lanes.load(tile, start + centre)
            lanes.store(
                sums, channel * count, lanes.load(sums, channel * count) + weight * difference
            )
    lanes.store(sums, 0, first_total)
    weights = lanes.if_above(weights, 0, weights, weights + 1)
    for channel in range(channels):  # a pixel that is itself missing stays so
        weights = lanes.if_above(
            lanes.load(tile, at + channel * stride + centre), far, np.nan, weights
        )
    for channel in range(channels):
        lanes.store(tile, at + channel * stride, lanes.load(sums, channel * count) / weights)


@kernel
def _bilateral(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    channels: int,
    stride: int,
    offsets: Input,
    spatial: Input,
    lorentzian: bool,
    scaling: _Scaling,
    outside: Any,
    unscale: Any,
    result: Buffer,
    scratch: Buffer,
) -> None:
    tile = scratch[lanes.to_cache_line(scratch) :]
    centre = grid.before[0] * grid.plane + grid.before[1] * grid.pitch + grid.before[2]
    sums = tile[channels * stride :]
    for number in range(first, last):
        image, corner, size = tiles.box_of(grid, number)
        for channel in range(channels):
            box = Box(image * channels + channel, corner, size)
            _gather(source, grid, box, scaling, outside, tile[channel * stride :])
        for z in range(size[0]):
            start = z * grid.plane
            for at in range(
                start, start + (size[1] - 1) * grid.pitch + size[2], lanes.lane_count(tile)
            ):
                _shifts(
                    at,
                    tile,
                    channels,
                    stride,
                    centre,
                    offsets,
                    spatial,
                    lorentzian,
                    scaling.far,
                    sums,
                )
        for channel in range(channels):
            box = Box(image * channels + channel, corner, size)
            _scatter(tile[channel * stride :], source, grid, box, unscale, result)


@functools.lru_cache(maxsize=64)
def _plan(
    shape: tuple[int, ...], plan: BilateralPlan, border: Border, dtype: np.dtype[Any]
) -> tuple[Any, ...]:
    channels, far = shape[0], far_value(dtype.itemsize)
    grid = tiles.tile_grid(
        shape[1:],
        plan.window,
        border.mode,
        dtype.itemsize,
        tile_bytes=tiles.TILE_BYTES // channels,
        row_bytes=2**11,
    )
    offsets = grid.offsets(np.argwhere(plan.window.in_three_axes().mask))
    scaling = _Scaling(*map(dtype.type, (plan.scale, far, 3 * far if plan.omit_nan else math.nan)))
    return (
        grid, channels, tiles.with_slack(grid.cells, dtype.itemsize), offsets,
        plan.spatial_terms().astype(dtype), plan.lorentzian, scaling,
        dtype.type(plan.scaled_outside(border, far)), dtype.type(1 / plan.scale),
    )  # fmt: skip


def bilateral(stack: NDArray[Any], plan: BilateralPlan, border: Border) -> NDArray[Any]:
    dtype = computed_dtype(stack.dtype)
    grid, channels, stride, *_ = setting = _plan(stack.shape[1:], plan, border, dtype)
    result, size = np.empty(stack.shape, dtype), channels * (stride + lanes.LANE_BYTES)
    in_parallel(
        _bilateral, len(stack) * grid.tiles, 2 * stack.size * plan.window.taps, flat_input(stack),
        *setting, result.ravel(), scratch=lambda: (np.zeros(size, dtype),),
    )  # fmt: skip
    return result
