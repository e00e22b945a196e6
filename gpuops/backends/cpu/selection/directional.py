"""Suppression along a direction."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, kernel, unsigned
from gpuops.backends.cpu.keys import bits_of, codec_for
from gpuops.backends.cpu.launching import empty, launch
from gpuops.backends.cpu.tile_grids import Grid, tile_grid
from gpuops.backends.shared.keys import Codec
from gpuops.core.borders import Border
from gpuops.core.plans import SECTOR_STEPS, SECTORS_PER_RADIAN, TAN_SECTOR_EDGE, square_scaling
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import Window

_ROWS_PER_BAND = 64


@kernel
def _suppress_along(
    first: int,
    last: int,
    source: Input,
    direction: Input,
    grid: Grid,
    codec: Codec,
    result: Writable,
    tile: Writable,
) -> None:
    _, height, width = grid.shape
    ignores = grid.mode == tiles.IGNORE
    per_radian = direction.dtype.type(SECTORS_PER_RADIAN)
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        tiles.gather_keys(source, grid, box, codec, codec.outside, tile)
        for j in range(box.size[1]):
            y = box.corner[1] + j
            for i in range(box.size[2]):
                x = box.corner[2] + i
                cell = (j + 1) * grid.pitch + i + 1
                pixel = unsigned(tiles.row_start(grid, box.image, 0, y) + x)
                turns = np.rint(direction[pixel] * per_radian)
                if not np.isfinite(turns):
                    result[pixel] = codec.magnitude  # NaN for a float, else 0
                    continue
                down, right = SECTOR_STEPS[int(turns) & 3 if abs(turns) < 2.0**62 else 0]
                step = down * grid.pitch + right
                earlier = tile[unsigned(cell - step)]
                own = tile[unsigned(cell)]
                later = tile[unsigned(cell + step)]
                beats_earlier = (own > earlier) | (
                    ignores and not (y >= down and 0 <= x - right < width)
                )
                beats_later = (own >= later) | (
                    ignores and not (y + down < height and 0 <= x + right < width)
                )
                kept = source[pixel] if beats_earlier & beats_later else unsigned(0)
                is_nan = max(earlier, own, later) > codec.highest
                result[pixel] = codec.magnitude if is_nan else kept


def suppress_along(
    magnitude: NDArray[Any], direction: NDArray[Any], border: Border
) -> NDArray[Any]:
    grid = tile_grid(magnitude.shape[1:], Window.box((3, 3)), border.mode, magnitude.itemsize)
    source = bits_of(magnitude)
    result = empty(magnitude, magnitude.shape, magnitude.dtype)
    launch(
        _suppress_along,
        len(result) * grid.tiles,
        20 * result.size,
        source,
        direction.ravel(),
        grid,
        codec_for(result.dtype, border.cval),
        bits_of(result),
        scratch=lambda: (np.empty(grid.cells, source.dtype),),
    )
    return result


@helper
def _fill_lengths(down: Input, right: Input, row: int, scaling: Input, lengths: Writable) -> None:
    """One row's gradient lengths, framed by -1, which every length beats."""
    inner = lengths[1:]
    if 0 <= row < len(down):
        large, small, up, back, one = scaling[0], scaling[1], scaling[2], scaling[3], scaling[4]
        for x in range(down.shape[1]):
            size = abs(down[row, x]) + abs(right[row, x])
            scale = unscale = one
            if size > large:
                scale, unscale = back, up
            if size < small:
                scale, unscale = up, back
            d, r = down[row, x] * scale, right[row, x] * scale
            inner[x] = np.sqrt(d * d + r * r) * unscale
    else:
        for x in range(down.shape[1]):
            inner[x] = -1


@kernel
def _ridges(
    first: int,
    last: int,
    down: Input,
    right: Input,
    scaling: Input,
    result: Writable,
    lengths: Writable,
) -> None:
    _, height, width = down.shape
    bands = -(-height // _ROWS_PER_BAND)
    edge = down.dtype.type(TAN_SECTOR_EDGE)
    zero = down.dtype.type(0)
    for number in range(first, last):
        image = number // bands
        top = number % bands * _ROWS_PER_BAND
        for y in range(top - 2, min(top + _ROWS_PER_BAND, height)):
            _fill_lengths(down[image], right[image], y + 1, scaling, lengths[(y + 1) % 3])
            if y < top:
                continue
            above, level, below = lengths[(y - 1) % 3], lengths[y % 3], lengths[(y + 1) % 3]
            downs, rights, line = down[image, y], right[image, y], result[image, y]
            for x in range(width):
                # Every comparison is made and one chosen, without a branch, so that this
                # vectorises.
                own, d, r = level[x + 1], downs[x], rights[x]
                along_row = (own > level[x]) & (own >= level[x + 2])
                along_column = (own > above[x + 1]) & (own >= below[x + 1])
                falling = (own > above[x]) & (own >= below[x + 2])
                rising = (own > above[x + 2]) & (own >= below[x])
                flat = abs(d) <= edge * abs(r)
                steep = abs(r) <= edge * abs(d)
                falls = (d > 0) == (r > 0)
                stays = (falls & falling) | (~falls & rising)
                stays = (steep & along_column) | (~steep & stays)
                line[x] = own if (flat & along_row) | (~flat & stays) else zero


def gradient_ridges(down: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    result = empty(down, down.shape, down.dtype)
    images, height, width = down.shape
    bound, factor = square_scaling(down.dtype)
    launch(
        _ridges,
        images * ceil_div(height, _ROWS_PER_BAND),
        8 * down.size,
        down.ravel().reshape(down.shape),
        right.ravel().reshape(down.shape),
        np.array([bound, 1 / bound, factor, 1 / factor, 1], down.dtype),
        result,
        scratch=lambda: (np.full((3, width + 2), -1, down.dtype),),
    )
    return result
