"""Long boxes and Gaussians along one axis, by the waves of `long_factors`.

The sums run down columns, a register of columns at a time. For the last axis, that many rows are
first turned into columns.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.filters import loads_and_stores
from gpuops.backends.cpu.filters.loads_and_stores import LoadAndStore
from gpuops.backends.cpu.jit import lanes
from gpuops.backends.cpu.jit.calling import call
from gpuops.backends.cpu.jit.compiling import Input, Writable, inlined, kernel
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.backends.cpu.jit.vectors import Memory, Routine, Value, Variable
from gpuops.backends.cpu.tile_grids import Grid, grid_of, with_slack
from gpuops.backends.fusing import FusedStack
from gpuops.backends.shared.long_factors import Waves
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.rounding import ceil_div, round_up
from gpuops.core.windows import Factor, Window

_TILE_BYTES = 2**19
_LONGEST_ROW = 2**12


@functools.cache
def _summing(real: np.dtype[Any], wide: np.dtype[Any], terms: int) -> int:
    """A routine for one block of outputs, in a register of columns."""
    routine = Routine(8)
    start, target, pitch, outputs, length, *tables = routine.arguments
    collect, combine, weights = (Memory(table, wide) for table in tables)
    count = REGISTER_BYTES // wide.itemsize
    zeros = routine.constant(0, wide, count)

    with routine.count(0, REGISTER_BYTES // real.itemsize, count) as column:
        samples, results = (Memory(address, real) + column for address in (start, target))
        sums = [Variable(zeros) for _ in range(terms)]

        def take_in(j: Value) -> None:
            sample = samples.load(j * pitch, count).astype(wide)
            for term, total in enumerate(sums):
                total.set(sample.multiply_add(collect.load(j * terms + term), total.get()))

        def combined(i: Value) -> Value:
            chains = [zeros] * min(terms, 3)  # side by side, to hide each one's latency
            for term, total in enumerate(sums):
                factor = combine.load(i * terms + term)
                chains[term % 3] = total.get().multiply_add(factor, chains[term % 3])
            return functools.reduce(Value.__add__, chains)

        with routine.count(0, length) as back:
            take_in(j := length - 1 - back)
            with routine.when(j < outputs):
                results.store(j * pitch, combined(j).astype(real))
        for total in sums:
            total.set(zeros)
        with routine.count(0, outputs) as i:
            result = Variable(results.load(i * pitch, count).astype(wide) + combined(i))
            with routine.when(i + 1 < outputs):
                take_in(length + i)
            if terms > 1:  # waves turn an infinity into NaN, so such windows are summed directly
                with routine.when((~(abs(result.get()) < math.inf)).bits() != 0):
                    result.set(zeros)
                    with routine.count(0, length) as tap:
                        sample = samples.load((i + tap) * pitch, count).astype(wide)
                        result.set(sample.multiply_add(weights.load(tap), result.get()))
            results.store(i * pitch, result.get().astype(real))
    return routine.finished()


@functools.cache
def _transposing(real: np.dtype[Any]) -> int:
    """A routine that transposes squares of a register's side, each a step after the last."""
    routine = Routine(7)
    source, pitch, step, target, target_pitch, target_step, squares = routine.arguments
    side = REGISTER_BYTES // real.itemsize
    zipped = [lane // 2 + lane % 2 * side for lane in range(2 * side)]
    with routine.count(0, squares) as square:
        rows = [Memory(source, real).load(square * step + pitch * j, side) for j in range(side)]
        for _ in range(side.bit_length() - 1):
            pairs = zip(rows[: side // 2], rows[side // 2 :], strict=True)
            rows = [
                a.shuffled(half, b) for a, b in pairs for half in (zipped[:side], zipped[side:])
            ]
        for j, row in enumerate(rows):
            Memory(target, real).store(square * target_step + target_pitch * j, row)
    return routine.finished()


class _Sums(NamedTuple):
    code: int
    collect: NDArray[Any]
    combine: NDArray[Any]
    weights: NDArray[Any]


@inlined
def _sum_columns(
    sums: _Sums, samples: Writable, pitch: int, outputs: int, results: Writable
) -> None:
    length = len(sums.weights)
    for top in range(0, outputs, length):
        block = samples[top * pitch :], results[top * pitch :], pitch, min(length, outputs - top)
        call(sums.code, (*block, length, sums.collect, sums.combine, sums.weights))


@kernel
def _down(
    first: int,
    last: int,
    fused: LoadAndStore,
    grid: Grid,
    sums: _Sums,
    wide: Input,
    outside: Any,
    tile_room: Writable,
    results_room: Writable,
) -> None:
    tile = tile_room[lanes.to_cache_line(tile_room) :]
    results = results_room[lanes.to_cache_line(results_room) :]
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        loads_and_stores.load_tile(fused, grid, box, outside, tile)
        for x in range(0, box.size[2], REGISTER_BYTES // tile.itemsize):
            _sum_columns(sums, tile[x:], grid.pitch, box.size[1], results[x:])
        for j in range(box.size[1]):
            loads_and_stores.store_row(fused, grid, box, 0, j, results[j * grid.pitch :])


@kernel
def _across(
    first: int,
    last: int,
    fused: LoadAndStore,
    grid: Grid,
    sums: _Sums,
    wide: Input,
    outside: Any,
    turn: int,
    tile_count: int,
    rows_room: Writable,
    columns_room: Writable,
    results_room: Writable,
) -> None:
    """Each tile is a piece of one row, and a unit is a register's worth of tiles."""
    rows = rows_room[lanes.to_cache_line(rows_room) :]
    columns = columns_room[lanes.to_cache_line(columns_room) :]
    results = results_room[lanes.to_cache_line(results_room) :]
    side = REGISTER_BYTES // rows.itemsize
    for unit in range(first, last):
        count = min(side, tile_count - unit * side)
        for j in range(count):
            box = tiles.box_of(grid, unit * side + j)
            loads_and_stores.load_tile(fused, grid, box, outside, rows[j * grid.pitch :])
        squares = -(-(grid.tile[2] + grid.halo[2]) // side)
        call(turn, (rows, grid.pitch, side, columns, side, side * side, squares))
        for at in range(0, grid.channels * side, side):
            pixels = grid.tile[2] // grid.channels
            _sum_columns(sums, columns[at:], grid.channels * side, pixels, results[at:])
        call(turn, (results, side, side * side, rows, grid.pitch, side, -(-grid.tile[2] // side)))
        for j in range(count):
            box = tiles.box_of(grid, unit * side + j)
            loads_and_stores.store_row(fused, grid, box, 0, 0, rows[j * grid.pitch :])


def along(
    fused: FusedStack, axis: int, factor: Factor, waves: Waves, border: Border
) -> NDArray[Any]:
    """Sum a long factor along one axis, which is counted among the filtered ones."""
    real = computed_dtype(fused.dtype)
    wide = waves.collect.dtype
    opened = loads_and_stores.opened(fused, real)
    sums = _Sums(_summing(real, wide, waves.terms), *waves, np.array(factor, wide))
    side = REGISTER_BYTES // real.itemsize
    taps = len(factor)
    outer = math.prod(fused.shape[: axis + 1])
    length = fused.shape[axis + 1]
    inner = math.prod(fused.shape[axis + 2 :])
    work = fused.size * (4 + waves.terms)

    def run(task: kernel, units: int, grid: Grid, sizes: list[int], *more: int) -> None:
        def scratch() -> tuple[NDArray[Any], ...]:
            return tuple(np.zeros(with_slack(size, real.itemsize), real) for size in sizes)

        # A kernel is compiled for the dtypes of its plain array arguments, hence `sums.weights`.
        arguments = opened.loops, grid, sums, sums.weights, real.type(border.cval), *more
        in_parallel(task, units, work, *arguments, scratch=scratch)

    if inner > 1:
        height = min(length, taps * max(2, 256 // taps))
        width = max(_TILE_BYTES // real.itemsize // (height + taps) // side, 1) * side
        shape = (length, inner * fused.channels)
        tile = (1, height, min(width, round_up(shape[1], side)))
        grid = grid_of(shape, Window.box((taps, 1)), border.mode, real.itemsize, tile)
        run(_down, outer * grid.tiles, grid, [grid.cells, height * grid.pitch])
    else:
        pieces = ceil_div(length, max(_LONGEST_ROW, 4 * taps))
        tile = (1, 1, ceil_div(length, pieces) * fused.channels)
        window = Window.box((taps,))
        grid = grid_of((length,), window, border.mode, real.itemsize, tile, fused.channels, side)
        count = outer * grid.tiles
        run(
            _across, ceil_div(count, side), grid, [side * grid.pitch] * 3, _transposing(real), count
        )
    return opened.result
