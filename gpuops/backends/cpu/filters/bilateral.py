"""The bilateral filter, with both weights in one polynomial power of two."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.jit import lanes
from gpuops.backends.cpu.jit.calling import call
from gpuops.backends.cpu.jit.compiling import Input, Writable, flat_input, inlined, kernel
from gpuops.backends.cpu.jit.elementary import decay
from gpuops.backends.cpu.jit.target import HAS_AVX512, LANE_BYTES, REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import Memory, Routine, Variable
from gpuops.backends.cpu.launching import empty, launch
from gpuops.backends.cpu.tile_grids import TILE_BYTES, Grid, tile_grid, with_slack
from gpuops.backends.cpu.tiles import Box
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.errors import Decline
from gpuops.core.plans import BilateralPlan, far_value

_MOST_CHANNELS = 1024


class _Scaling(NamedTuple):
    scale: Any
    far: Any
    nan: Any  # what NaN becomes: itself, or a value so far away that it weighs nothing


def _lanes(dtype: np.dtype[Any], channels: int) -> int:
    """As many registers as leave room for each channel's centre, difference and total."""
    registers = 4 if channels == 1 else 1 + HAS_AVX512
    return registers * REGISTER_BYTES // dtype.itemsize


@functools.cache
def _shifting(dtype: np.dtype[Any], channels: int, lorentzian: bool) -> int:
    """A routine that replaces the samples at windows' corners by how far their centres move.

    It goes from `start` to `stop` or a little beyond, and returns how far.
    """
    routine = Routine(8)
    tile, start, stop, stride, centre, taps, offsets, terms = routine.arguments
    count = _lanes(dtype, channels)
    zeros = routine.constant(0, dtype, count)
    with routine.count(start, stop, count) as at:
        planes = [Memory(tile, dtype) + (at + stride * channel) for channel in range(channels)]
        centres = [plane.load(centre, count) for plane in planes]
        totals = [Variable(zeros) for _ in planes]
        weights = Variable(zeros)
        with routine.count(0, taps) as tap:
            offset = Memory(offsets, np.int64).load(tap)
            spatial = Memory(terms, dtype).load(tap)
            differences = [p.load(offset, count) - c for p, c in zip(planes, centres, strict=True)]
            term = zeros + 1 if lorentzian else spatial
            for difference in differences:
                term = difference.multiply_add(difference if lorentzian else -difference, term)
            weight = spatial / term if lorentzian else decay(term)
            weights.set(weights.get() + weight)
            for total, difference in zip(totals, differences, strict=True):
                total.set(weight.multiply_add(difference, total.get()))
        # A pixel with nothing to weigh stays as it is, and one that is missing becomes NaN.
        divisor = (weights.get() > 0).where(weights.get(), 1)
        for own in centres:
            divisor = (own > far_value(dtype.itemsize)).where(zeros + math.nan, divisor)
        for plane, total in zip(planes, totals, strict=True):
            plane.store(0, total.get() / divisor)
    return routine.finished(start + (stop - start + count - 1).at_least(0) / count * count)


class _Taps(NamedTuple):
    code: int
    centre: int
    offsets: NDArray[np.int64]
    spatial: NDArray[Any]


@inlined
def _scaled(sample: Any, scaling: _Scaling) -> Any:
    value = type(scaling.scale)(sample) * scaling.scale
    return min(max(value, -scaling.far), scaling.far) if value == value else scaling.nan


_gather = tiles.gatherer(_scaled)
_scatter = tiles.scatterer(
    inlined(lambda shift, own, unscale: type(unscale)(own) + shift * unscale)
)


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
    result: Writable,
    scratch: Writable,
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
            stop = z * grid.plane + (size[1] - 1) * grid.pitch + size[2]
            window = taps.centre, len(taps.offsets), taps.offsets, taps.spatial
            at = call(taps.code, (tile, at, stop, stride, *window))
        for channel in range(channels):
            box = Box(image * channels + channel, corner, size)
            _scatter(tile[channel * stride :], source, grid, box, unscale, result)


@functools.lru_cache(maxsize=64)
def _plan(
    shape: tuple[int, ...], plan: BilateralPlan, border: Border, dtype: np.dtype[Any]
) -> tuple[Any, ...]:
    channels = shape[0]
    far = far_value(dtype.itemsize)
    grid = tile_grid(
        shape[1:],
        plan.window,
        border.mode,
        dtype.itemsize,
        tile_bytes=TILE_BYTES // channels,
        row_bytes=2**12,
    )
    offsets = grid.offsets(np.argwhere(plan.window.in_three_axes().mask))
    code = _shifting(dtype, channels, plan.lorentzian)
    taps = _Taps(
        code, int(grid.offsets(grid.before)[0]), offsets, plan.spatial_terms().astype(dtype)
    )
    scaling = _Scaling(*map(dtype.type, (plan.scale, far, 3 * far if plan.omit_nan else math.nan)))
    return (
        grid,
        channels,
        with_slack(grid.cells, dtype.itemsize),
        taps,
        scaling,
        dtype.type(plan.scaled_outside(border, far)),
        dtype.type(1 / plan.scale),
    )


def bilateral(stack: NDArray[Any], plan: BilateralPlan, border: Border) -> NDArray[Any]:
    if stack.shape[1] > _MOST_CHANNELS:
        raise Decline(f"the kernel is written out for up to {_MOST_CHANNELS} channels")
    dtype = computed_dtype(stack.dtype)
    grid, channels, stride, *_ = setting = _plan(stack.shape[1:], plan, border, dtype)
    result = empty(stack, stack.shape, dtype)
    size = channels * stride + LANE_BYTES
    launch(
        _bilateral,
        len(stack) * grid.tiles,
        2 * stack.size * plan.window.taps,
        flat_input(stack),
        *setting,
        result.ravel(),
        scratch=lambda: (np.zeros(size, dtype),),
    )
    return result
