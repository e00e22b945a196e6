"""Rounds of Chambolle's method, several for each tile while that is in the cache.

A tile with its halo is treated as an image of its own. Its false borders spoil one more pixel in
each round, and so only the halo. In the tile, rows and planes end in a cell that stays 0.
"""

import functools
from collections.abc import Sequence
from operator import add
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.jit import lanes
from gpuops.backends.cpu.jit.calling import call
from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, kernel
from gpuops.backends.cpu.jit.target import LANE_BYTES, REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import Memory, Routine
from gpuops.backends.cpu.launching import empty, launch
from gpuops.backends.cpu.tile_grids import Grid, Triple, tile_grid
from gpuops.backends.cpu.tiles import Box
from gpuops.core.rounding import round_up
from gpuops.core.windows import Window

Pair: TypeAlias = tuple[int, int]
Parts: TypeAlias = tuple[Writable, ...]
_ROOM_BYTES = 3 * 2**18  # for all arrays of a tile
_ROW_BYTES = 2**11


class _Layout(NamedTuple):
    """The layout of a tile's arrays: the image, its denoised form and the field's parts."""

    size: int  # of each, with a plane of zeros at its end for the next to read
    plane: int
    pitch: int


@functools.cache
def _improving(dtype: np.dtype[Any], ndim: int) -> int:
    """A routine for one round."""
    routine, count = Routine(8), REGISTER_BYTES // dtype.itemsize
    room, size, plane, pitch, depth, height, width, numbers = routine.arguments
    image, denoised, *field = (Memory(room, dtype) + size * at for at in range(2 + ndim))
    weight, step = (Memory(numbers, dtype).load(at) for at in range(2))
    with routine.count(0, depth) as z, routine.count(0, height) as y:
        row = z * plane + y * pitch
        with routine.count(row, row + width, count) as at:
            behind = zip(field, (plane, pitch, 1)[3 - ndim :], strict=True)
            changes = (part.load(at, count) - part.load(at - back, count) for part, back in behind)
            denoised.store(at, image.load(at, count) - weight * functools.reduce(add, changes))
        denoised.store(row + width, denoised.load(row + width - 1))
    with routine.count(0, depth) as z, routine.count(0, height) as y:
        row = z * plane + y * pitch
        ahead = ((z + 1 < depth).where(plane, 0), (y + 1 < height).where(pitch, 0), 1)[3 - ndim :]
        with routine.count(row, row + width, count) as at:
            own = denoised.load(at, count)
            slopes = [(denoised.load(at + stride, count) - own) * step for stride in ahead]
            squares = functools.reduce(add, (slope * slope for slope in slopes))
            shrinking = 1 / (1 + squares.intrinsic("sqrt"))
            for part, slope in zip(field, slopes, strict=True):
                part.store(at, (part.load(at, count) - slope) * shrinking)
    return routine.finished()


@helper
def _copy(source: Any, steps: Pair, target: Writable, target_steps: Pair, size: Triple) -> None:
    for z in range(size[0]):
        for y in range(size[1]):
            row = source[z * steps[0] + y * steps[1] :]
            line = target[z * target_steps[0] + y * target_steps[1] :]
            for x in range(size[2]):
                line[x] = row[x]


@inlined
def _with_halo(grid: Grid, box: Box, axis: int) -> Pair:
    """How much halo lies before the box, and how long both are. None lies outside the image."""
    before = min(grid.before[axis], box.corner[axis])
    rest = min(box.size[axis] + grid.before[axis], grid.shape[axis] - box.corner[axis])
    return before, before + rest


@kernel
def _rounds(
    first: int,
    last: int,
    image: Input,
    field: Parts,
    ndim: int,
    grid: Grid,
    layout: _Layout,
    code: int,
    rounds: int,
    numbers: Input,
    results: Parts,
    scratch: Writable,
) -> None:
    room = scratch[lanes.to_cache_line(scratch) + layout.plane :]
    in_image, in_tile = (grid.shape[1] * grid.shape[2], grid.shape[2]), (layout.plane, layout.pitch)
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        z, depth = _with_halo(grid, box, 0)
        y, height = _with_halo(grid, box, 1)
        x, width = _with_halo(grid, box, 2)
        own = tiles.row_start(grid, box.image, box.corner[0], box.corner[1]) + box.corner[2]
        start, size = own - z * in_image[0] - y * in_image[1] - x, (depth, height, width)
        _copy(image[start:], in_image, room, in_tile, size)
        for axis in range(ndim):
            _copy(field[axis][start:], in_image, room[(2 + axis) * layout.size :], in_tile, size)
        for _ in range(rounds):
            call(code, (room, layout.size, *in_tile, *size, numbers))
        for axis in range(ndim):
            part = room[(2 + axis) * layout.size + z * layout.plane + y * layout.pitch + x :]
            _copy(part, in_tile, results[axis][own:], in_image, box.size)


def _as_three(parts: Sequence[NDArray[Any]]) -> Parts:
    """The field with three parts, so that one kernel serves any number of axes."""
    return tuple(parts[axis % len(parts)].ravel() for axis in range(3))


def chambolle_rounds(
    stack: NDArray[Any], weight: float, rounds: int, *field: NDArray[Any]
) -> list[NDArray[Any]]:
    ndim, dtype, window = len(field), stack.dtype, Window.box((2 * rounds + 1,) * len(field))
    grid = tile_grid(
        stack.shape[1:],
        window,
        "ignore",
        dtype.itemsize,
        tile_bytes=_ROOM_BYTES // (2 + ndim),
        row_bytes=_ROW_BYTES,
    )
    depth, height, width = np.minimum(np.add(grid.tile, grid.halo), grid.shape).tolist()
    count = REGISTER_BYTES // dtype.itemsize
    pitch = round_up(width + 1, count) + count  # no vector reaches the row's last cell
    plane = pitch * (height + 1) if ndim == 3 else pitch
    layout = _Layout(plane + depth * (height + 1) * pitch, plane, pitch)
    results = [empty(stack, stack.shape, dtype) for _ in field]
    launch(
        _rounds,
        len(stack) * grid.tiles,
        4 * rounds * stack.size,
        stack.ravel(),
        _as_three(field),
        ndim,
        grid,
        layout,
        _improving(dtype, ndim),
        rounds,
        np.array([weight, 1 / (2 * ndim * weight)], dtype),
        _as_three(results),
        scratch=lambda: (np.zeros((2 + ndim) * layout.size + LANE_BYTES, dtype),),
    )
    return results
