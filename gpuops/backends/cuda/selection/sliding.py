"""Launches the sliding histograms, on as many tiles at a time as a modest scratch holds."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cuda.device.arguments import (
    codec_for,
    divisor,
    extent,
    pointer,
    struct,
    volume,
)
from gpuops.backends.cuda.device.launching import THREADS, Kernel, groups, pixels
from gpuops.backends.cuda.device.memory import empty, table
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.errors import Decline
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import Window, edges, flat_offsets

_LANES = 16  # as in sliding.cu
_LEAST_CHUNK, _MOST_CHUNKS = 4096, 256  # of a segment that is sorted
_BINS = np.dtype(np.uint16)
_MOST_ROUNDS = 20
_STRETCH = 256
# A small image may take more scratch for its size, or it would need many launches.
_SMALL_BYTES, _SMALL_BYTES_PER_PIXEL = 2**24, 64
_MOST_CELLS = 2**30


class _Plan(NamedTuple):
    size: tuple[int, ...]  # a tile's outputs
    cells: tuple[int, ...]
    stretch: int
    shift: int
    taps: NDArray[np.uint32]
    edges: NDArray[np.uint32]


def _tile(shape: tuple[int, ...], sides: tuple[int, ...], room: int) -> list[int]:
    """The largest in proportion to the window whose cells fit, and then evened out."""
    tile = [1, 1, 1]
    while True:
        for axis in sorted(range(3), key=lambda at: tile[at] / sides[at]):
            grown = [n + (at == axis) * (1 + n // 16) for at, n in enumerate(tile)]
            cells = math.prod(n + side - 1 for n, side in zip(grown, sides, strict=True))
            if tile[axis] < shape[axis] and cells <= room:
                tile = grown
                break
        else:
            return [ceil_div(n, ceil_div(n, side)) for n, side in zip(shape, tile, strict=True)]


@functools.lru_cache(maxsize=64)
def _plan(shape: tuple[int, ...], window: Window, is_sorted: bool) -> _Plan:
    # Bytes can afford larger tiles, whose longer stretches spread the cost of the first window.
    room = max(2**14 if is_sorted else 2**18, 1 << (4 * math.prod(window.shape)).bit_length())
    depth, height, width = _tile(shape, window.shape, room)
    stretch = height // ceil_div(height, max(_STRETCH, window.shape[1]))
    size = depth, height - height % stretch, width
    cells = tuple(n + side - 1 for n, side in zip(size, window.shape, strict=True))
    shift = max((math.prod(cells) - 1).bit_length(), (256 * _LANES - 1).bit_length())
    pairs = np.column_stack([flat_offsets(side, cells) for side in edges(window.mask, 1)])
    taps = flat_offsets(np.argwhere(window.mask), cells)
    return _Plan(
        size,
        cells,
        stretch,
        shift,
        *((_BINS.itemsize * each).astype(np.uint32) for each in (taps, pairs)),
    )


def _sort(entries: Array, spare: Array, count: int, segment: int, key_bytes: int) -> None:
    """Keys have an even number of bytes, so the entries end up where they were."""
    chunk = max(_LEAST_CHUNK, segment // _MOST_CHUNKS)
    counts, template = empty(entries, (count // chunk, THREADS), np.int32), (entries.dtype,)
    for shift in range(0, 8 * key_bytes, 8):
        fields = struct(chunk, divisor(segment // chunk), shift)
        Kernel("sliding.cu", "count_digits", template).on_blocks(
            len(counts), entries, fields, counts
        )
        Kernel("sliding.cu", "move_by_digit", template).on_blocks(
            len(counts), entries, fields, counts, spare
        )
        entries, spare = spare, entries


def by_sliding(
    stack: Array, window: Window, index: int, border: Border, omit_nan: bool, result: Array
) -> None:
    shape = volume_shape(stack.shape[1:])
    if shape[1] == window.shape[1] == 1:  # windows slide down columns, so stand a row upright
        shape = (shape[0], shape[2], 1)
        window = window.upright()
    is_sorted = stack.itemsize > 1
    plan = _plan(shape, window, is_sorted)
    room = 1 << plan.shift
    if room > _MOST_CELLS:
        raise Decline("the window is too large for 32-bit places")
    codec, key = codec_for(stack.dtype, border.cval), np.dtype(f"u{max(stack.itemsize, 4)}")
    counts = tuple(map(ceil_div, shape, plan.size))
    columns = plan.size[0], plan.size[1] // plan.stretch, plan.size[2]
    blocks = ceil_div(math.prod(columns) * _LANES, THREADS)

    budget = max(4 * stack.nbytes, min(_SMALL_BYTES_PER_PIXEL * stack.size, _SMALL_BYTES))
    affordable = budget // (_BINS.itemsize + 4 * key.itemsize * is_sorted)
    at_once = min(max(min(affordable, _MOST_CELLS) // room, 1), len(stack) * math.prod(counts))
    bins = empty(stack, at_once * room, _BINS)
    entries, spare = (empty(stack, (at_once * room * is_sorted, 2), key) for _ in range(2))
    tables = table(plan.taps), table(plan.edges), None if window.is_box else table(window.mask)
    cells = struct(*map(pointer, tables), len(plan.taps), len(plan.edges))
    rounds = ceil_div(window.shape[2], _LANES)
    if not (window.is_box and window.shape[0] == 1 and rounds <= _MOST_ROUNDS):
        rounds = 0

    for source, target in groups(pixels(stack), stack, result):
        extents = extent(len(source), *counts), extent(1, *columns), extent(1, *plan.cells)
        tiling = struct(
            *extents, *plan.size, *window.shape, *window.before, plan.stretch, plan.shift
        )
        total = len(source) * math.prod(counts)
        for first in range(0, total, at_once):
            tiles = min(at_once, total - first)
            start = source, volume(shape, border.mode), tiling, first
            Kernel("sliding.cu", "gather_tiles", (codec.name,))(
                tiles * room, *start, codec.fields, omit_nan, entries, bins
            )
            if is_sorted:
                _sort(entries, spare, tiles * room, room, stack.itemsize)
                Kernel("sliding.cu", "bin_by_order", (codec.name,))(
                    tiles * room, entries, plan.shift, bins
                )
            Kernel("sliding.cu", "select_by_sliding", (codec.name, rounds)).on_blocks(
                tiles * blocks,
                *start,
                divisor(blocks),
                cells,
                index,
                codec.fields,
                entries,
                bins,
                target,
            )
