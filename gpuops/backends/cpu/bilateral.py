"""The bilateral filter, with both weights in one polynomial power of two."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.machine import lanes
from gpuops.backends.cpu.machine.compiling import Buffer, Input, flat_input, inlined, kernel
from gpuops.backends.cpu.machine.threads import in_parallel
from gpuops.backends.cpu.tiles import Box, Grid
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.plans import BilateralPlan, far_value


class _Taps(NamedTuple):
    offsets: NDArray[np.int64]
    spatial: NDArray[Any]
    centre: int
    lorentzian: bool


class _Scaling(NamedTuple):
    scale: Any
    far: Any
    nan: Any  # what NaN becomes: itself, or a value so far away that it weighs nothing


def _power_of_two(dtype: type[np.floating[Any]], degree: int) -> Callable[[Any], Any]:
    """2**x for lanes with x <= 0, well within the tolerance of `dtype`; 0 if subnormal."""
    # 2**f = 1 + f * p(f) on [0, 1], with p interpolated at Chebyshev points.
    nodes = (1 + np.cos(np.pi * (np.arange(degree) + 0.5) / degree)) / 2
    fit = np.linalg.solve(np.vander(nodes), np.expm1(nodes * math.log(2)) / nodes)
    highest = dtype(fit[0])
    second = dtype(fit[1])
    coefficients = tuple(map(dtype, [*fit[2:], 1]))
    mantissa = int(np.finfo(dtype).nmant)
    bias = int(np.finfo(dtype).maxexp) - 1
    # Adding this leaves the biased exponent in the lowest bits.
    to_exponent = dtype(2**mantissa + bias)

    @inlined
    def power(x: Any) -> Any:
        x = lanes.maximum(x, -bias)
        whole = lanes.floor(x)
        fraction = x - whole
        total = highest * fraction + second
        for coefficient in coefficients:
            total = total * fraction + coefficient
        return total * lanes.shifted_bits(whole + to_exponent, mantissa)

    return power


_power32 = _power_of_two(np.float32, 4)
_power64 = _power_of_two(np.float64, 11)


@inlined
def _scaled(sample: Any, scaling: _Scaling) -> Any:
    value = type(scaling.scale)(sample) * scaling.scale
    return min(max(value, -scaling.far), scaling.far) if value == value else scaling.nan


_gather = tiles.gatherer(_scaled)
_scatter = tiles.scatterer(
    inlined(lambda shift, own, unscale: type(unscale)(own) + shift * unscale)
)


@inlined
def _gaussian(spatial: Any, distance: Any, tile: Buffer) -> Any:
    return _power32(spatial - distance) if tile.itemsize == 4 else _power64(spatial - distance)


@inlined
def _divisor(weights: Any, centre: Any, far: Any) -> Any:
    """A pixel with nothing to weigh stays as it is, and one that is missing becomes NaN."""
    return lanes.if_above(centre, far, np.nan, lanes.if_above(weights, 0, weights, 1))


@inlined
def _shift_grey(at: int, tile: Buffer, taps: _Taps, far: Any) -> None:
    """Replace the samples at some windows' corners by how far those windows' centres move."""
    centre = lanes.load(tile, at + taps.centre)
    total = lanes.zeros(tile)
    weights = lanes.zeros(tile)
    # One loop for each kind of weight, since a choice inside would cost registers.
    for i in range(0 if taps.lorentzian else len(taps.offsets)):
        difference = lanes.load(tile, at + taps.offsets[i]) - centre
        weight = _gaussian(taps.spatial[i], difference * difference, tile)
        total = total + weight * difference
        weights = weights + weight
    for i in range(len(taps.offsets) if taps.lorentzian else 0):
        difference = lanes.load(tile, at + taps.offsets[i]) - centre
        weight = taps.spatial[i] / (1 + difference * difference)
        total = total + weight * difference
        weights = weights + weight
    lanes.store(tile, at, total / _divisor(weights, centre, far))


@inlined
def _shift_colours(
    at: int, tile: Buffer, channels: int, stride: int, taps: _Taps, far: Any
) -> None:
    """Like `_shift_grey`, with each channel's total and difference kept after the last channel."""
    count = lanes.lane_count(tile)
    weights = lanes.zeros(tile)
    sums = tile[channels * stride :]
    for channel in range(channels):
        lanes.store(sums, 2 * channel * count, lanes.zeros(tile))
    for i in range(len(taps.offsets)):
        distance = lanes.zeros(tile)
        for channel in range(channels):
            start = at + channel * stride
            difference = lanes.load(tile, start + taps.offsets[i]) - lanes.load(
                tile, start + taps.centre
            )
            lanes.store(sums, (2 * channel + 1) * count, difference)
            distance = distance + difference * difference
        spatial = taps.spatial[i]
        weight = spatial / (1 + distance) if taps.lorentzian else _gaussian(spatial, distance, tile)
        weights = weights + weight
        for own in range(0, 2 * channels * count, 2 * count):
            lanes.store(sums, own, lanes.load(sums, own) + weight * lanes.load(sums, own + count))
    highest = lanes.zeros(tile)
    for channel in range(channels):
        highest = lanes.maximum(highest, lanes.load(tile, at + channel * stride + taps.centre))
    divisor = _divisor(weights, highest, far)
    for channel in range(channels):
        lanes.store(tile, at + channel * stride, lanes.load(sums, 2 * channel * count) / divisor)


@kernel
def _bilateral(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    channels: int,
    stride: int,
    taps: _Taps,
    scaling: _Scaling,
    outside: Any,
    unscale: Any,
    result: Buffer,
    scratch: Buffer,
) -> None:
    tile = scratch[lanes.to_cache_line(scratch) :]
    for number in range(first, last):
        image, corner, size = tiles.box_of(grid, number)
        for channel in range(channels):
            box = Box(image * channels + channel, corner, size)
            _gather(source, grid, box, scaling, outside, tile[channel * stride :])
        at = 0
        for z in range(size[0]):
            at = max(at, z * grid.plane)  # the last lanes may have reached into this plane
            while at < z * grid.plane + (size[1] - 1) * grid.pitch + size[2]:
                if channels == 1:
                    _shift_grey(at, tile, taps, scaling.far)
                else:
                    _shift_colours(at, tile, channels, stride, taps, scaling.far)
                at += lanes.lane_count(tile)
        for channel in range(channels):
            box = Box(image * channels + channel, corner, size)
            _scatter(tile[channel * stride :], source, grid, box, unscale, result)


@functools.lru_cache(maxsize=64)
def _plan(
    shape: tuple[int, ...], plan: BilateralPlan, border: Border, dtype: np.dtype[Any]
) -> tuple[Any, ...]:
    channels = shape[0]
    far = far_value(dtype.itemsize)
    grid = tiles.tile_grid(
        shape[1:],
        plan.window,
        border.mode,
        dtype.itemsize,
        tile_bytes=tiles.TILE_BYTES // channels,
        row_bytes=2**12,
    )
    offsets = grid.offsets(np.argwhere(plan.window.in_three_axes().mask))
    taps = _Taps(
        offsets,
        plan.spatial_terms().astype(dtype),
        int(grid.offsets(grid.before)[0]),
        plan.lorentzian,
    )
    scaling = _Scaling(*map(dtype.type, (plan.scale, far, 3 * far if plan.omit_nan else math.nan)))
    return (
        grid,
        channels,
        tiles.with_slack(grid.cells, dtype.itemsize),
        taps,
        scaling,
        dtype.type(plan.scaled_outside(border, far)),
        dtype.type(1 / plan.scale),
    )


def bilateral(stack: NDArray[Any], plan: BilateralPlan, border: Border) -> NDArray[Any]:
    dtype = computed_dtype(stack.dtype)
    grid, channels, stride, *_ = setting = _plan(stack.shape[1:], plan, border, dtype)
    result = np.empty(stack.shape, dtype)
    size = channels * (stride + lanes.LANE_BYTES)
    in_parallel(
        _bilateral,
        len(stack) * grid.tiles,
        2 * stack.size * plan.window.taps,
        flat_input(stack),
        *setting,
        result.ravel(),
        scratch=lambda: (np.zeros(size, dtype),),
    )
    return result
