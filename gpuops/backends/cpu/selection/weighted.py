"""Weighted medians, found one bit of their key after another, for a vector of pixels at once."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.jit.calling import call
from gpuops.backends.cpu.jit.compiling import Input, Writable, kernel
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import BOOL, INT64, Memory, Routine, Variable
from gpuops.backends.cpu.keys import bits_of, codec_for
from gpuops.backends.cpu.launching import empty, launch
from gpuops.backends.cpu.tile_grids import Grid, tile_grid, with_slack
from gpuops.backends.shared.keys import Codec
from gpuops.core.borders import Border
from gpuops.core.dtypes import neutral_value
from gpuops.core.windows import Weights, Window


@functools.cache
def _selecting(key: np.dtype[Any], weight: np.dtype[Any], omit_nan: bool) -> int:
    """A routine that replaces the key at each window's corner by its median.

    Missing samples have keys that are below no other, and so count only in the total.
    """
    routine = Routine(8)
    tile, inside, count, centre, taps, offsets, weights, highest = routine.arguments
    lanes = 4 * REGISTER_BYTES // max(key.itemsize, weight.itemsize)
    with routine.count(0, count, lanes) as at:
        keys = Memory(tile, key) + at
        total, below = (Variable(routine.constant(0, weight, lanes)) for _ in range(2))
        found, greatest = (Variable(routine.constant(0, key, lanes)) for _ in range(2))
        with routine.count(0, taps) as tap:
            offset, own = Memory(offsets, INT64).load(tap), Memory(weights, weight).load(tap)
            sample, is_inside = (
                keys.load(offset, lanes),
                Memory(inside, BOOL).load(at + offset, lanes),
            )
            is_present = is_inside & (sample <= highest.astype(key))
            total.set(is_present.where(total.get() + own, total.get()))
            greatest.set(greatest.get().at_least(sample))
        with routine.count(0, 8 * key.itemsize) as done:
            trial = found.get() | routine.constant(2 ** (8 * key.itemsize - 1), key) >> done.astype(
                key
            )
            below.set(routine.constant(0, weight, lanes))
            with routine.count(0, taps) as tap:
                offset, own = Memory(offsets, INT64).load(tap), Memory(weights, weight).load(tap)
                below.set((keys.load(offset, lanes) < trial).where(below.get() + own, below.get()))
            found.set((below.get() <= total.get() >> 1).where(trial, found.get()))
        result = (total.get() > 0).where(found.get(), keys.load(centre, lanes))
        if not omit_nan:
            result = (greatest.get() > highest.astype(key)).where(greatest.get(), result)
        keys.store(0, result)
    return routine.finished()


@kernel
def _select(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    codec: Codec,
    code: int,
    outputs: int,
    centre: int,
    offsets: Input,
    weights: Input,
    result: Writable,
    tile: Writable,
    inside: Writable,
) -> None:
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        tiles.gather_keys(source, grid, box, codec, codec.outside, tile)
        inside[:] = 1
        tiles.mark_ignored(grid, box, 0, inside)
        call(code, (tile, inside, outputs, centre, len(offsets), offsets, weights, codec.highest))
        tiles.scatter_keys(tile, source, grid, box, codec, result)


def weighted_median(
    stack: NDArray[Any], weights: Weights, border: Border, omit_nan: bool
) -> NDArray[Any]:
    window, counts = Window.of_mask(weights.values > 0), weights.values[weights.values > 0]
    grid = tile_grid(stack.shape[1:], window, border.mode, stack.itemsize)
    codec = codec_for(stack.dtype, border.ignoring_as(neutral_value(stack, False)).cval)
    key = codec.flip.dtype
    weight = np.promote_types(key, np.min_scalar_type(int(counts.sum())))
    result, size = empty(stack, stack.shape, stack.dtype), with_slack(grid.cells, 1)
    launch(
        _select,
        len(stack) * grid.tiles,
        stack.nbytes * window.taps,
        bits_of(stack),
        grid,
        codec,
        _selecting(key, weight, omit_nan),
        grid.outputs,
        int(grid.offsets(grid.before)[0]),
        grid.offsets(np.argwhere(window.in_three_axes().mask)),
        counts.astype(weight),
        bits_of(result),
        scratch=lambda: (np.zeros(size, key), np.empty(size, np.uint8)),
    )
    return result
