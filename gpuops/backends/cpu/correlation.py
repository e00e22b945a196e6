"""Correlation, as weighted sums that pass over a tile in place."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.machine import lanes
from gpuops.backends.cpu.machine.compiling import Buffer, Input, flat_input, helper, inlined, kernel
from gpuops.backends.cpu.machine.threads import in_parallel
from gpuops.backends.cpu.tiles import Grid
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.windows import IDENTITY, Factor, Weights, Window, border_after, is_long_derivative

_ROW_BYTES = 2**11  # so that the rows under a tall window stay in the first cache


class _Program(NamedTuple):
    passes: NDArray[np.int64]  # rows of (length, centre to subtract or -1, first tap, last tap)
    offsets: NDArray[np.int64]
    weights: NDArray[Any]


@functools.lru_cache(maxsize=256)
def _plan_general(
    shape: tuple[int, ...], weights: Weights, mode: str, dtype: np.dtype[Any]
) -> tuple[Grid, _Program]:
    window = Window.box(weights.shape)
    grid = tiles.tile_grid(shape, window, mode, dtype.itemsize, row_bytes=_ROW_BYTES)
    values = weights.values.reshape(window.in_three_axes().shape)
    offsets = grid.offsets(np.argwhere(values))
    passes = np.array([[grid.outputs, -1, 0, len(offsets)]])
    return grid, _Program(passes, offsets, values[values != 0].astype(dtype))


@functools.lru_cache(maxsize=256)
def _plan_separable(
    shape: tuple[int, ...], factors: tuple[Factor, ...], mode: str, dtype: np.dtype[Any]
) -> tuple[Grid, _Program]:
    window = Window.box(tuple(map(len, factors)))
    grid = tiles.tile_grid(shape, window, mode, dtype.itemsize, row_bytes=_ROW_BYTES)
    taps: list[tuple[int, float]] = []
    passes = []
    length = grid.cells
    for factor, stride in zip(factors, (grid.plane, grid.pitch, 1)[-len(factors) :], strict=True):
        if factor != IDENTITY:
            first = len(taps)
            length = length - (len(factor) - 1) * stride
            taps += [(tap * stride, weight) for tap, weight in enumerate(factor) if weight]
            centre = len(factor) // 2 * stride if is_long_derivative(factor) else -1
            passes.append((length, centre, first, len(taps)))
    offsets, weights = np.array(taps).reshape(-1, 2).T
    return grid, _Program(
        np.array(passes, np.int64).reshape(-1, 4), offsets.astype(np.int64), weights.astype(dtype)
    )


@helper
def _sum_in_place(length: int, centre: int, offsets: Input, weights: Input, tile: Buffer) -> None:
    for at in range(0, length, lanes.lane_count(tile)):
        total = lanes.zeros(tile)
        if centre < 0:
            for i in range(len(offsets)):
                total = total + weights[i] * lanes.load(tile, at + offsets[i])
        else:
            middle = lanes.load(tile, at + centre)
            for i in range(len(offsets)):
                total = total + weights[i] * (lanes.load(tile, at + offsets[i]) - middle)
        lanes.store(tile, at, total)


_scatter = tiles.scatterer(inlined(lambda total, own, _: total))


@kernel
def _correlate(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    passes: Input,
    offsets: Input,
    weights: Input,
    outside: Any,
    result: Buffer,
    scratch: Buffer,
) -> None:
    tile = scratch[lanes.to_cache_line(scratch) :]
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        tiles.gather_as_is(source, grid, box, None, outside, tile)
        for i in range(len(passes)):
            start, stop = passes[i, 2], passes[i, 3]
            _sum_in_place(
                passes[i, 0], passes[i, 1], offsets[start:stop], weights[start:stop], tile
            )
        _scatter(tile, source, grid, box, None, result)


def _run(stack: NDArray[Any], grid: Grid, program: _Program, border: Border) -> NDArray[Any]:
    dtype = program.weights.dtype
    result = np.empty(stack.shape, dtype)
    size = tiles.with_slack(grid.cells, dtype.itemsize)
    in_parallel(
        _correlate,
        len(stack) * grid.tiles,
        stack.size * (4 + len(program.offsets) // 4),
        flat_input(stack),
        grid,
        *program,
        dtype.type(border.cval),
        result.ravel(),
        scratch=lambda: (np.zeros(size, dtype),),
    )
    return result


def correlate(stack: NDArray[Any], weights: Weights, border: Border) -> NDArray[Any]:
    return _run(
        stack,
        *_plan_general(stack.shape[1:], weights, border.mode, computed_dtype(stack.dtype)),
        border,
    )


def correlate_separable(
    stack: NDArray[Any], factors: tuple[Factor, ...], border: Border
) -> NDArray[Any]:
    grid, program = _plan_separable(
        stack.shape[1:], factors, border.mode, computed_dtype(stack.dtype)
    )
    if not grid.is_mostly_halo:
        return _run(stack, grid, program, border)
    for axis, factor in enumerate(factors):
        alone = tuple(factor if at == axis else IDENTITY for at in range(len(factors)))
        stack = correlate_separable(stack, alone, border)
        border = border_after(factor, border)
    return stack
