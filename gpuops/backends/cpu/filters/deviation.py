"""The deviation of each window, as passes over a tile that each pool means and variances."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.jit import lanes
from gpuops.backends.cpu.jit.compiling import Input, Writable, flat_input, helper, inlined, kernel
from gpuops.backends.cpu.launching import empty, launch
from gpuops.backends.cpu.tile_grids import Grid, tile_grid, with_slack
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.windows import Window

_ITEMSIZE = 8
_scatter = tiles.scatterer(inlined(lambda variance, own, _: math.sqrt(abs(variance))))


@helper
def _pool(
    offsets: Input, length: int, is_first: bool, means: Writable, variances: Writable
) -> None:
    """Pool means and variances in place, which is safe as it reads only ahead of its writes."""
    share = 1 / len(offsets)
    for at in range(0, length, lanes.lane_count(means)):
        first = lanes.load(means, at + offsets[0])
        total = squares = lanes.zeros(means)
        for offset in offsets:
            difference = lanes.load(means, at + offset) - first
            total = total + difference
            squares = squares + difference * difference
            if not is_first:
                squares = squares + lanes.load(variances, at + offset)
        shift = total * share
        lanes.store(means, at, first + shift)
        lanes.store(variances, at, squares * share - shift * shift)


@kernel
def _deviation(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    offsets: Input,
    starts: Input,
    outside: float,
    result: Writable,
    means: Writable,
    variances: Writable,
) -> None:
    for number in range(first, last):
        box, length = tiles.box_of(grid, number), grid.cells
        tiles.gather_as_is(source, grid, box, 0, outside, means)
        for part in range(len(starts) - 1):
            own = offsets[starts[part] : starts[part + 1]]
            length -= own[-1]
            _pool(own, length, part == 0, means, variances)
        _scatter(variances, source, grid, box, 0, result)


def deviation(stack: NDArray[Any], window: Window, border: Border) -> NDArray[Any]:
    grid = tile_grid(stack.shape[1:], window, border.mode, _ITEMSIZE)
    parts = [grid.offsets(np.argwhere(part.in_three_axes().mask)) for part in window.parts()]
    offsets, starts = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
    result = empty(stack, stack.shape, computed_dtype(stack.dtype))
    size = with_slack(grid.cells, _ITEMSIZE)
    launch(
        _deviation,
        len(stack) * grid.tiles,
        stack.size * len(offsets),
        flat_input(stack),
        grid,
        offsets,
        starts,
        float(border.cval),
        result.ravel(),
        scratch=lambda: (np.zeros(size), np.zeros(size)),
    )
    return result
