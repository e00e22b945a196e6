"""Non-local means, as passes over a tile for each offset of the search box (Darbon 2008).

A pixel weighs another as that weighs it, so one set of passes serves an offset and its opposite.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.jit import lanes
from gpuops.backends.cpu.jit.calling import call
from gpuops.backends.cpu.jit.compiling import Input, Writable, flat_input, inlined, kernel
from gpuops.backends.cpu.jit.elementary import decay
from gpuops.backends.cpu.jit.target import LANE_BYTES
from gpuops.backends.cpu.jit.vectors import INT64, Memory, Routine, Value, Variable
from gpuops.backends.cpu.launching import empty, launch
from gpuops.backends.cpu.tile_grids import Grid, tile_grid, with_slack
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.plans import PatchSearch

_TILE_BYTES, _ROW_BYTES = 2**17, 2**11
_ARRAYS = 4  # of a tile's size: samples, their weights at one offset, and two running sums

_scatter = tiles.scatterer(inlined(lambda shift, own, one: type(one)(own) + shift))


@functools.cache
def _searching(dtype: np.dtype[Any], passes: int) -> int:
    """A routine that leaves, at the windows' corners, how far their centres move.

    `lines` has a stride and a side for each of the passes that sum a patch.
    """
    routine, count = Routine(9), LANE_BYTES // dtype.itemsize
    room, size, outputs, centre, patch_centre, offsets, pairs, lines, scales = routine.arguments
    samples, weights, totals, masses = (Memory(room, dtype) + size * at for at in range(_ARRAYS))
    scale, zeros = Memory(scales, dtype).load(0), routine.constant(0, dtype, count)
    with routine.count(0, outputs, count) as at:
        totals.store(at, zeros)
        masses.store(at, zeros + 1)

    def sum_along(number: int, start: Value, stop: Value) -> None:
        stride, side = (Memory(lines, INT64).load(2 * number + column) for column in range(2))
        with routine.count(start, stop, count) as at:
            total = Variable(weights.load(at, count))
            with routine.count(stride, side * stride, stride) as tap:
                total.set(total.get() + weights.load(at + tap, count))
            found = total.get()
            if number == passes - 1:
                found = (found == found).where(decay(-found), found)
            weights.store(at, found)

    corner = centre - patch_centre  # of the first output's patch
    with routine.count(0, pairs) as number:
        offset = Memory(offsets, INT64).load(number)
        start = (corner - offset) & -count
        with routine.count(start, outputs + centre + patch_centre, count) as at:
            difference = (samples.load(at + offset, count) - samples.load(at, count)) * scale
            weights.store(at, difference * difference)
        for each in range(passes):
            sum_along(
                each, start, outputs + (corner if each == passes - 1 else centre + patch_centre)
            )
        with routine.count(0, outputs, count) as at:
            own, total = samples.load(at + centre, count), totals.load(at, count)
            ahead, behind = (weights.load(at + corner - back, count) for back in (0, offset))
            total = ahead.multiply_add(samples.load(at + centre + offset, count) - own, total)
            total = behind.multiply_add(samples.load(at + centre - offset, count) - own, total)
            totals.store(at, total)
            masses.store(at, masses.load(at, count) + (ahead + behind))
    with routine.count(0, outputs, count) as at:
        samples.store(at, totals.load(at, count) / masses.load(at, count))
    return routine.finished()


@kernel
def _patch_means(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    code: int,
    places: tuple[int, int, int, int],
    offsets: Input,
    lines: Input,
    numbers: Input,
    result: Writable,
    scratch: Writable,
) -> None:
    room = scratch[lanes.to_cache_line(scratch) :]
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        tiles.gather_as_is(source, grid, box, 0, numbers[1], room)
        call(code, (room, *places, offsets, len(offsets), lines, numbers))
        _scatter(room, source, grid, box, numbers[0], result)


def patch_means(stack: NDArray[Any], plan: PatchSearch, border: Border) -> NDArray[Any]:
    dtype = computed_dtype(stack.dtype)
    grid = tile_grid(
        stack.shape[1:],
        plan.window,
        border.mode,
        dtype.itemsize,
        tile_bytes=_TILE_BYTES,
        row_bytes=_ROW_BYTES,
    )
    patch, search = volume_shape(plan.patch), volume_shape(plan.search)
    offsets = grid.offsets(np.subtract(list(np.ndindex(search)), np.floor_divide(search, 2)))
    lines = [line for line in zip(grid.strides, patch, strict=True) if line[1] > 1] or [(1, 1)]
    centres = grid.offsets([grid.before, [side // 2 for side in patch]]).tolist()
    size = with_slack(grid.cells + 2 * centres[1], dtype.itemsize)  # passes read ahead
    result = empty(stack, stack.shape, dtype)
    launch(
        _patch_means,
        len(stack) * grid.tiles,
        stack.size * len(offsets),
        flat_input(stack),
        grid,
        _searching(dtype, len(lines)),
        (size, grid.outputs, *centres),
        offsets[offsets > 0],
        np.array(lines),
        np.array([plan.scale, border.cval], dtype),
        result.ravel(),
        scratch=lambda: (np.zeros(_ARRAYS * size + LANE_BYTES, dtype),),
    )
    return result
