"""Ranks of bytes in large boxes, at a cost free of the size (Perreault and Hébert 2007).

Each column of a tile keeps a histogram of the window's rows, and the window's own is the running
sum of those. A histogram has two levels of 16 bins, each held as one vector of running totals, so
that a comparison and a count of bits find the wanted bin. The window's fine bins are brought up to
date only when they are looked into.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.jit.calling import call
from gpuops.backends.cpu.jit.compiling import Input, Writable, kernel
from gpuops.backends.cpu.jit.threads import threads_for
from gpuops.backends.cpu.jit.vectors import BYTE, INT64, Memory, Routine, Value, Variable
from gpuops.backends.cpu.keys import bits_of, codec_for
from gpuops.backends.cpu.launching import launch
from gpuops.backends.cpu.tile_grids import Grid, grid_of
from gpuops.backends.shared.keys import Codec
from gpuops.core.borders import Border
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import Window

_BINS = 16
_LEAST_TILE_WIDTH = 512
_TALLEST_TILE = 2048
_LEAST_TAPS = 14 * 14
# Row b is what one sample in bin b adds to the running totals.
_STEPS = np.triu(np.ones((_BINS, _BINS), np.uint8))


def suits(stack: NDArray[Any], window: Window) -> bool:
    depth, height, _ = window.in_three_axes().shape
    return (
        stack.itemsize == 1
        and window.is_box
        and window.taps >= _LEAST_TAPS
        and depth == 1
        and height < 2**16
    )


@functools.cache
def _counting(short: np.dtype[Any], total: np.dtype[Any]) -> int:
    """A routine that replaces the corner of each window of a tile by its wanted key.

    `short` holds a column's counts, and `total` a window's.
    """
    routine = Routine(10)
    tile, pitch, rows, columns, height, width, index, steps, room, state = routine.arguments
    span = columns + width - 1
    coarse = Memory(room, short)
    fine = coarse + span * _BINS  # by coarse bin, then column
    updated = Memory(state, INT64)  # for each coarse bin, the window that `kept` is of
    kept = Memory((updated + _BINS).address, total)
    totals = kept + (_BINS * _BINS + 1)  # with a 0 before it
    zeros = routine.constant(0, total, _BINS)

    def count(key: Value, x: Value, change: Any) -> None:
        key = key.astype(INT64)
        places = (coarse + x * _BINS, key >> 4), (fine + ((key >> 4) * span + x) * _BINS, key & 15)
        for histogram, own in places:
            step = Memory(steps, BYTE).load(own * _BINS, _BINS).astype(short)
            histogram.store(0, change(histogram.load(0, _BINS), step))

    def column(histograms: Memory, x: Value) -> Value:
        return histograms.load(x * _BINS, _BINS).astype(total)

    def bin_of(running: Value, rank: Value) -> Value:
        return (running <= rank).bits().intrinsic("ctpop")

    def fine_totals(top: Value, x: Value) -> Value:
        histograms, since = fine + top * span * _BINS, updated.load(top)
        running = Variable(kept.load(top * _BINS, _BINS))
        is_recent = 2 * (x - since) < width
        with routine.when(is_recent), routine.count(since, x) as gone:
            running.set(running.get() + column(histograms, gone + width) - column(histograms, gone))
        with routine.when(~is_recent):
            running.set(zeros)
            with routine.count(x, x + width) as each:
                running.set(running.get() + column(histograms, each))
        kept.store(top * _BINS, running.get())
        updated.store(top, x)
        return running.get()

    with routine.count(0, span * (_BINS + 1)) as at:
        coarse.store(at * _BINS, zeros.astype(short))
    totals.store(-1, zeros[0])
    with routine.count(0, height - 1) as y, routine.count(0, span) as x:
        count(Memory(tile, BYTE).load(y * pitch + x), x, Value.__add__)
    with routine.count(0, rows) as y:
        leaving = Memory(tile, BYTE) + y * pitch
        entering = leaving + (height - 1) * pitch
        running = Variable(zeros)
        updated.store(0, (0 - width).spread(_BINS))
        with routine.count(0, width - 1) as x:
            count(entering.load(x), x, Value.__add__)
            running.set(running.get() + column(coarse, x))
        with routine.count(width - 1, span) as x:
            count(entering.load(x), x, Value.__add__)
        results = Memory(tile, BYTE) + (y - 1) * pitch  # a row that no later window reads
        with routine.count(0, columns) as x:
            window = running.get() + column(coarse, x + width - 1)
            running.set(window - column(coarse, x))
            top = bin_of(window, index.astype(total))
            totals.store(0, window)
            low = bin_of(fine_totals(top, x), index.astype(total) - totals.load(top - 1))
            results.store(x, (top * _BINS + low).astype(BYTE))
        with routine.count(0, span) as x:
            count(leaving.load(x), x, Value.__sub__)
    return routine.finished()


@kernel
def _select(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    index: int,
    codec: Codec,
    code: int,
    steps: Input,
    result: Writable,
    tile: Writable,
    histograms: Writable,
    state: Writable,
) -> None:
    samples = tile[grid.pitch :]  # results go one row above their windows' corners
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        tiles.gather_keys(source, grid, box, codec, codec.outside, samples)
        sizes = box.size[1], box.size[2], grid.halo[1] + 1, grid.halo[2] + 1
        call(code, (samples, grid.pitch, *sizes, index, steps, histograms, state))
        tiles.scatter_keys(tile, source, grid, box, codec, result)


def select_by_counting(
    stack: NDArray[Any], window: Window, index: int, border: Border, result: NDArray[Any]
) -> None:
    """Select ranks by counting values. Under "ignore", pixels at the rim are left wrong."""
    depth, height, width = volume_shape(stack.shape[1:])
    _, tall, wide = window.in_three_axes().shape
    work = 40 * stack.size
    across = max(width // max(_LEAST_TILE_WIDTH, 3 * wide), 1)
    down = max(
        ceil_div(threads_for(work), len(stack) * depth * across),
        ceil_div(height, max(_TALLEST_TILE, 3 * tall)),
    )
    tile = (1, ceil_div(height, down), ceil_div(width, across))
    grid = grid_of(stack.shape[1:], window, border.mode, 1, tile)
    short = np.min_scalar_type(tall)
    code = _counting(short, np.promote_types(np.min_scalar_type(window.taps), np.uint16))

    def scratch() -> tuple[NDArray[Any], ...]:
        histograms = np.empty(grid.pitch * (_BINS + 1) * _BINS * short.itemsize, np.uint8)
        return (
            np.empty(grid.cells + grid.pitch, np.uint8),
            histograms,
            np.empty(2 * _BINS**2, np.int64),
        )

    arguments = bits_of(stack), grid, index, codec_for(stack.dtype, border.cval), code, _STEPS
    launch(_select, len(stack) * grid.tiles, work, *arguments, bits_of(result), scratch=scratch)
