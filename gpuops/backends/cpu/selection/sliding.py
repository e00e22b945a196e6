"""Rank filters at a cost that grows with the window's side, for any dtype and footprint.

A tile is sorted once, and each sample replaced by its place in that order. The window is then a
set of places, kept as bits. It snakes through the tile; at each step only its edges change, and
the wanted bit lies near the last one (after Weiss 2025).
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, kernel, unsigned
from gpuops.backends.cpu.jit.lanes import count_bits
from gpuops.backends.cpu.keys import DIGIT_BITS, bits_of, codec_for, decode, holds_nan, sort_by_key
from gpuops.backends.cpu.launching import launch
from gpuops.backends.cpu.tile_grids import Grid, Triple, tile_grid
from gpuops.backends.cpu.tiles import Box
from gpuops.backends.shared.keys import Codec
from gpuops.core.borders import Border
from gpuops.core.errors import Decline
from gpuops.core.windows import Window, edges

_ONE = unsigned(1)
_CELLS_PER_TAP = 16  # more make the set sparse, and the walk to the wanted bit long


@functools.lru_cache(maxsize=64)
def _plan(
    shape: tuple[int, ...], window: Window, mode: str, region: tuple[Triple, Triple] | None
) -> tuple[Any, ...]:
    cells = max(_CELLS_PER_TAP * window.taps, 1024)
    grid = tile_grid(shape, window, mode, 1, tile_bytes=cells, row_bytes=32, region=region)
    if grid.cells >= 2**31:
        raise Decline("the window is too large for 32-bit places")
    mask = window.in_three_axes().mask
    across, down = (np.stack([grid.offsets(side) for side in edges(mask, axis)]) for axis in (2, 1))
    return grid, grid.offsets(np.argwhere(mask)), across, down


@inlined
def _is_outside(grid: Grid, box: Box, axis: int, cell: int) -> bool:
    return not 0 <= box.corner[axis] - grid.before[axis] + cell < grid.shape[axis]


@helper
def _list_samples(
    tile: Writable,
    grid: Grid,
    box: Box,
    codec: Codec,
    omit_nan: bool,
    keys: Writable,
    cells: Writable,
) -> tuple[int, int]:
    """List the samples that are present from the front, and the missing ones from the back."""
    present = 0
    missing_from = grid.cells
    ignores = grid.mode == tiles.IGNORE
    for k in range(box.size[0] + grid.halo[0]):
        for j in range(box.size[1] + grid.halo[1]):
            row_outside = _is_outside(grid, box, 0, k) or _is_outside(grid, box, 1, j)
            for i in range(box.size[2] + grid.halo[2]):
                cell = k * grid.plane + j * grid.pitch + i
                key = tile[unsigned(cell)]
                if (ignores and (row_outside or _is_outside(grid, box, 2, i))) or (
                    omit_nan and key > codec.highest
                ):
                    missing_from -= 1
                    cells[missing_from] = cell
                else:
                    keys[unsigned(present)], cells[unsigned(present)] = key, cell
                    present += 1
    return present, missing_from


@inlined
def _toggle(
    members: Writable, places: Writable, offsets: Input, pivot: int, present: int
) -> tuple[int, int]:
    """Flip some samples' membership. Returns how many lie below the pivot, and are present."""
    below = counted = 0
    for i in range(len(offsets)):
        place = places[unsigned(offsets[i])]
        members[unsigned(place) >> unsigned(6)] ^= _ONE << unsigned(place & 63)
        below += place < pivot
        counted += place < present
    return below, counted


@inlined
def _nth_bit(word: Any, n: int) -> int:
    position = 0
    for width in (32, 16, 8, 4, 2, 1):
        lower = count_bits(word >> unsigned(position) & unsigned((1 << width) - 1))
        position, n = (position + width, n - lower) if n >= lower else (position, n)
    return position


@kernel
def _slide(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    taps: Input,
    across: Input,
    down: Input,
    index: int,
    codec: Codec,
    omit_nan: bool,
    only_near_nan: bool,
    result: Writable,
    tile: Writable,
    keys: Writable,
    cells: Writable,
    places: Writable,
    members: Writable,
    bins: Writable,
) -> bool:
    saw_nan = False
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        tiles.gather_keys(source, grid, box, codec, codec.outside, tile)
        if holds_nan(tile, codec):
            saw_nan = True
        elif only_near_nan:
            continue
        present, missing_from = _list_samples(tile, grid, box, codec, omit_nan, keys, cells)
        sort_by_key(present, keys, cells, tile, places, bins)
        for place in range(present + grid.cells - missing_from):
            entry = place if place < present else place - present + missing_from
            places[unsigned(cells[entry])] = place
        for k in range(box.size[0]):
            for word in range(len(members)):
                members[word] = 0
            at = k * grid.plane
            x = 0
            word = 0
            below, count = _toggle(members, places[at:], taps, 0, present)
            for j in range(box.size[1]):
                line = (
                    tiles.row_start(grid, box.image, box.corner[0] + k, box.corner[1] + j)
                    + box.corner[2]
                )
                backwards = j & 1
                for i in range(box.size[2]):
                    if count == 0:
                        result[line + x] = source[line + x]
                    else:
                        wanted = (
                            index
                            if count == len(taps)
                            else (2 * index + 1) * count // (2 * len(taps))
                        )
                        while below > wanted:
                            word -= 1
                            below -= count_bits(members[unsigned(word)])
                        while below + count_bits(members[unsigned(word)]) <= wanted:
                            below += count_bits(members[unsigned(word)])
                            word += 1
                        place = 64 * word + _nth_bit(members[unsigned(word)], wanted - below)
                        result[unsigned(line + x)] = decode(keys[unsigned(place)], codec)
                    if i + 1 < box.size[2]:
                        entering = across[backwards]
                        leaving = across[1 - backwards]
                        origin = at - backwards
                        x = x + 1 - 2 * backwards
                        at = at + 1 - 2 * backwards
                    elif j + 1 < box.size[1]:
                        entering = down[0]
                        leaving = down[1]
                        origin = at
                        at = at + grid.pitch
                    else:
                        break
                    gained = _toggle(members, places[origin:], entering, 64 * word, present)
                    lost = _toggle(members, places[origin:], leaving, 64 * word, present)
                    below = below + gained[0] - lost[0]
                    count = count + gained[1] - lost[1]
    return saw_nan


def slide(
    stack: NDArray[Any],
    window: Window,
    index: int,
    border: Border,
    omit_nan: bool,
    result: NDArray[Any],
    region: tuple[Triple, Triple] | None = None,
    only_near_nan: bool = False,
) -> Any:
    """Fill `result`, or a region of each of its images. Returns which parts saw a NaN."""
    grid, *offsets = _plan(stack.shape[1:], window, border.mode, region)
    source = bits_of(stack)
    codec = codec_for(stack.dtype, border.cval)

    def scratch() -> tuple[NDArray[Any], ...]:
        buffers = (
            np.zeros(grid.cells, dtype)
            for dtype in (source.dtype, source.dtype, np.int32, np.int32)
        )
        return (
            *buffers,
            np.empty(grid.cells // 64 + 1, np.uint64),
            np.empty(2**DIGIT_BITS, np.int32),
        )

    units = len(result) * grid.tiles
    return launch(
        _slide,
        units,
        100 * units * grid.cells,
        source,
        grid,
        *offsets,
        index,
        codec,
        omit_nan,
        only_near_nan,
        bits_of(result),
        scratch=scratch,
    )
