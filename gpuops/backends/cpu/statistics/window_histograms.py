"""The entropy and the commonest value of each window, from a histogram that slides along rows.

Each sample of a tile is first replaced by the number of its bin. Keys of up to 16 bits are their
own. Wider ones get the slots of a hash table. The last bin counts what lies outside and is ignored.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, kernel, unsigned
from gpuops.backends.cpu.keys import bits_of, codec_for, decode
from gpuops.backends.cpu.launching import empty, launch
from gpuops.backends.cpu.tile_grids import Grid, tile_grid
from gpuops.backends.cpu.tiles import Box
from gpuops.backends.shared.keys import Codec
from gpuops.core.borders import Border
from gpuops.core.information import count_information, information_unit
from gpuops.core.windows import Window, edges

_TILE_BYTES = 2**17
_GOLDEN_RATIO = 0x9E3779B97F4A7C15  # times 2**64; multiplying by it scatters keys


class _Taps(NamedTuple):
    """Offsets from a window's corner: of all, and of those that change as it moves on."""

    every: NDArray[np.uint64]
    entering: NDArray[np.uint64]
    leaving: NDArray[np.uint64]


class _Room(NamedTuple):
    tile: NDArray[Any]
    bins: NDArray[np.uint32]  # of each cell
    keys: NDArray[Any]  # of each bin
    counts: NDArray[np.uint32]


@helper
def _hash(tile: Writable, bins: Writable, keys: Writable, is_taken: Writable) -> None:
    last, slot = unsigned(len(keys) - 2), unsigned(0)
    for at in range(len(tile)):
        key = tile[at]
        if at == 0 or key != tile[at - 1]:
            slot = (unsigned(key) * unsigned(_GOLDEN_RATIO) >> unsigned(32)) & last
            while is_taken[slot] and keys[slot] != key:
                slot = (slot + unsigned(1)) & last
            is_taken[slot], keys[slot] = 1, key
        bins[at] = slot
    is_taken[:] = 0


@helper
def _gather_bins(source: Input, grid: Grid, box: Box, codec: Codec, room: _Room) -> None:
    tile, bins, keys, counts = room
    tiles.gather_keys(source, grid, box, codec, codec.outside, tile)
    if tile.itemsize > 2:
        _hash(tile, bins, keys, counts)
    else:
        for at in range(len(tile)):
            bins[at] = tile[at]
    tiles.mark_ignored(grid, box, len(counts) - 1, bins)


@inlined
def _row(grid: Grid, box: Box, row: int) -> tuple[int, int]:
    """Where a row starts in the tile, and in the stack."""
    z, y = divmod(row, box.size[1])
    start = tiles.row_start(grid, box.image, box.corner[0] + z, box.corner[1] + y)
    return z * grid.plane + y * grid.pitch, start + box.corner[2]


@inlined
def _clear(window: Writable, taps: _Taps, counts: Writable) -> None:
    for tap in taps.every:
        counts[window[tap]] = 0


@kernel
def _entropy(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    codec: Codec,
    taps: _Taps,
    information: Input,
    increments: Input,
    unit: float,
    result: Writable,
    room: _Room,
) -> None:
    _, bins, _, counts = room
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        _gather_bins(source, grid, box, codec, room)
        for row in range(box.size[0] * box.size[1]):
            cell, start = _row(grid, box, row)
            total = 0
            for x in range(box.size[2]):
                at = unsigned(cell + x)
                for tap in taps.leaving if x else taps.leaving[:0]:
                    own = bins[at + tap - unsigned(1)]
                    count = counts[own] = np.uint32(counts[own] - 1)
                    total -= increments[count]
                for tap in taps.entering if x else taps.every:
                    own = bins[at + tap]
                    total += increments[counts[own]]
                    counts[own] += 1
                ignored = counts[-1]
                present = len(taps.every) - ignored
                between = information[present] - (total - information[ignored])
                result[start + x] = between / (max(present, 1) * unit)
            _clear(bins[cell + box.size[2] - 1 :], taps, counts)


@inlined
def _best_of(window: Writable, taps: Input, best: Any, keys: Writable, counts: Writable) -> Any:
    most, least_key = counts[best], keys[best]
    for tap in taps:
        own = window[tap]
        is_better = (counts[own] > most) | ((counts[own] == most) & (keys[own] < least_key))
        if is_better:
            best, most, least_key = own, counts[own], keys[own]
    return best


@kernel
def _commonest(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    codec: Codec,
    taps: _Taps,
    result: Writable,
    room: _Room,
) -> None:
    _, bins, keys, counts = room
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        _gather_bins(source, grid, box, codec, room)
        for row in range(box.size[0] * box.size[1]):
            cell, start = _row(grid, box, row)
            best = bins[cell]
            for x in range(box.size[2]):
                at, window = unsigned(cell + x), bins[cell + x :]
                most_before, key_before = counts[best], keys[best]
                for tap in taps.leaving if x else taps.leaving[:0]:
                    counts[bins[at + tap - unsigned(1)]] -= 1
                for tap in taps.entering if x else taps.every:
                    counts[window[tap]] += 1
                counts[-1] = 0
                best = _best_of(window, taps.entering if x else taps.every, best, keys, counts)
                # No value that has not just entered can beat the best of the window before.
                most = counts[best]
                holds = most > most_before or (most == most_before and keys[best] <= key_before)
                if not holds and 2 * most <= len(taps.every):
                    best = _best_of(window, taps.every, best, keys, counts)
                result[start + x] = decode(keys[best], codec) if counts[best] else source[start + x]
            _clear(bins[cell + box.size[2] - 1 :], taps, counts)


def _slide(task: kernel, stack: NDArray[Any], window: Window, border: Border, *rest: Any) -> None:
    grid = tile_grid(stack.shape[1:], window, border.mode, 4, tile_bytes=_TILE_BYTES)
    mask, codec = window.in_three_axes().mask, codec_for(stack.dtype, border.cval)
    entering, leaving = edges(mask, 2)
    places = np.argwhere(mask), entering - (0, 0, 1), leaving
    taps = _Taps(*(grid.offsets(each).astype(np.uint64) for each in places))
    bins = 256**stack.itemsize if stack.itemsize <= 2 else 2 << grid.cells.bit_length()

    def scratch() -> tuple[_Room]:
        cells = np.zeros(grid.cells, codec.flip.dtype), np.zeros(grid.cells, np.uint32)
        keys = np.arange(bins + 1).astype(codec.flip.dtype)
        return (_Room(*cells, keys, np.zeros(bins + 1, np.uint32)),)

    units, work = len(stack) * grid.tiles, 16 * stack.size * len(entering)
    launch(task, units, work, bits_of(stack), grid, codec, taps, *rest, scratch=scratch)


def entropy(
    stack: NDArray[Any], window: Window, border: Border, dtype: np.dtype[Any]
) -> NDArray[Any]:
    result, information = empty(stack, stack.shape, dtype), count_information(window.taps)
    tables = information, np.diff(information), information_unit(window.taps)
    _slide(_entropy, stack, window, border, *tables, result.ravel())
    return result


def commonest(stack: NDArray[Any], window: Window, border: Border) -> NDArray[Any]:
    result = empty(stack, stack.shape, stack.dtype)
    _slide(_commonest, stack, window, border, bits_of(result))
    return result
