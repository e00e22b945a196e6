"""The fused loops that load the rows of a tile, and store them.

Both are called by address, so one compiled kernel serves every dtype and every chain of steps.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.fusing import Bound, bound
from gpuops.backends.cpu.jit.calling import address_of, call
from gpuops.backends.cpu.jit.compiling import Writable, inlined
from gpuops.backends.cpu.jit.lanes import prefetch_address
from gpuops.backends.cpu.jit.target import CACHE_LINE
from gpuops.backends.cpu.tile_grids import Grid
from gpuops.backends.cpu.tiles import Box
from gpuops.backends.fusing import FusedStack


class LoadAndStore(NamedTuple):
    """Addresses, and the bytes for each position in the first image that the load reads."""

    source: int
    source_step: int
    load: int
    load_block: int
    store: int
    store_block: int
    result: int


class Opened(NamedTuple):
    loops: LoadAndStore
    result: NDArray[Any]
    kept: tuple[Bound, Bound]  # for as long as `loops` points into them


def opened(
    fused: FusedStack, real: np.dtype[Any], image_shape: tuple[int, ...] | None = None
) -> Opened:
    """The loads and stores for a kernel that computes in `real` and gives `image_shape`."""
    result = np.empty(fused.array_shape(image_shape), fused.stored_dtype(real))
    load = bound(fused.load.converted(real))
    store = bound(fused.storing(real, result.size), fused.own)
    addresses = (load.block.address, store.code, store.block.address, result.ctypes.data)
    read = next(read for read in fused.load.expression.reads if read.kind == "element")
    source = (
        fused.load.operands[read.operand].value.ctypes.data,
        read.dtype.itemsize * read.channels,
    )
    return Opened(LoadAndStore(*source, load.code, *addresses), result, (load, store))


@inlined
def load(loops: LoadAndStore, first: int, count: int, row: Writable) -> None:
    call(loops.load, (loops.load_block, first, first + count, 0, address_of(row, -first)))


@inlined
def store(loops: LoadAndStore, first: int, count: int, row: Writable) -> None:
    call(
        loops.store,
        (loops.store_block, first, first + count, address_of(row, -first), loops.result),
    )


@inlined
def _ask_for(loops: LoadAndStore, first: int, count: int) -> None:
    for at in range(0, count * loops.source_step, CACHE_LINE):
        prefetch_address(loops.source + first * loops.source_step + at)


_fill = tiles.filler(
    inlined(lambda loops, _, first, count, row: load(loops, first, count, row)), _ask_for
)


@inlined
def load_tile(loops: LoadAndStore, grid: Grid, box: Box, outside: Any, tile: Writable) -> None:
    _fill(loops, grid, box, None, outside, tile)


@inlined
def store_row(loops: LoadAndStore, grid: Grid, box: Box, k: int, j: int, row: Writable) -> None:
    line = tiles.row_start(grid, box.image, box.corner[0] + k, box.corner[1] + j)
    store(loops, line + box.corner[2], box.size[2], row)
