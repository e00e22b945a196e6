"""Picks pixels that mostly lie side by side, forwards or backwards: to crop, extend and flip."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.parallel_for import (
    ARGUMENTS,
    Block,
    bits_as_word,
    parallel_for,
    unpacked,
)
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import INT64, Memory, Routine
from gpuops.backends.cpu.launching import empty
from gpuops.core.borders import OUTSIDE
from gpuops.core.taps import Taps

_ONE_BY_ONE = 0  # in place of the step of a run, for pixels that are listed
_MOST_RUNS = 8
# Copying one pixel alone takes as long as permuting this many bytes in registers.
_BYTES_FOR_A_LISTED_PIXEL = 32


class _Plan(NamedTuple):
    """A unit is a new row. All but `source` and `outside` count pixels."""

    source: Any
    outside: Any
    height: Any
    width: Any
    new_height: Any
    new_width: Any
    rows: Any
    columns: Any
    runs: Any  # rows of (start, stop, step), which cover a new row
    run_count: Any


def _vector_pixels(pixel_bytes: int) -> int:
    return REGISTER_BYTES // pixel_bytes if pixel_bytes in (1, 2) else 16


@functools.cache
def _code(bits: np.dtype[Any], channels: int) -> int:
    routine, pixels = Routine(ARGUMENTS), _vector_pixels(bits.itemsize * channels)
    block, first, last, _, result = routine.arguments
    plan, lanes = unpacked(block, _Plan), pixels * channels
    outside, columns = plan.outside.astype(bits).spread(channels), Memory(plan.columns, INT64)
    backwards = np.arange(lanes).reshape(pixels, channels)[::-1].ravel().tolist()
    with routine.count(first, last) as unit:
        y = Memory(plan.rows, INT64).load(unit % plan.new_height)
        line = (
            Memory(plan.source, bits)
            + (unit / plan.new_height * plan.height + y) * plan.width * channels
        )
        target = Memory(result, bits) + unit * plan.new_width * channels
        with routine.when(y == OUTSIDE), routine.count(0, plan.new_width) as x:
            target.store(x * channels, outside)
        with routine.when(y != OUTSIDE), routine.count(0, plan.run_count) as run:
            start, stop, step = (Memory(plan.runs, INT64).load(3 * run + at) for at in range(3))
            origin = columns.load(start) - step * start
            with routine.when(step == 1), routine.cover(start, stop, pixels) as x:
                target.store(x * channels, line.load((origin + x) * channels, lanes))
            with routine.when(step == -1), routine.cover(start, stop, pixels) as x:
                found = line.load((origin - x - (pixels - 1)) * channels, lanes)
                target.store(x * channels, found.shuffled(backwards))
            with routine.when(step == _ONE_BY_ONE), routine.count(start, stop) as x:
                column = columns.load(x)
                found = line.load(column.at_least(0) * channels, channels)
                target.store(x * channels, (column == OUTSIDE).where(outside, found))
    return routine.finished()


@functools.lru_cache(maxsize=16)
def runs_to_copy(
    across: Taps, width: int, itemsize: int, channels: int
) -> NDArray[np.int64] | None:
    """The table for `copied`, or None if it is quicker to permute whole rows in registers."""
    columns, pixel_bytes = across.sources[:, 0], itemsize * channels
    is_inside = columns != OUTSIDE
    steps = np.where(is_inside[1:] & is_inside[:-1], np.diff(columns), 0)
    bounds = np.r_[0, np.flatnonzero(np.diff(steps)) + 1, len(steps)]
    is_long = np.diff(bounds) >= _vector_pixels(pixel_bytes)
    if np.count_nonzero(is_long) > _MOST_RUNS:
        return None
    runs, done = [], 0
    for start, last in itertools.compress(itertools.pairwise(bounds.tolist()), is_long):
        if abs(steps[start]) == 1:
            runs += [(done, start, _ONE_BY_ONE), (start, last + 1, steps[start])]
            done = last + 1
    runs.append((done, len(columns), _ONE_BY_ONE))
    table = np.array([run for run in runs if run[0] < run[1]], np.int64)
    listed = sum(stop - start for start, stop, step in table if step == _ONE_BY_ONE)
    permuted_bytes = (width + 2 * len(columns)) * max(itemsize, 4) * channels
    return table if listed * _BYTES_FOR_A_LISTED_PIXEL <= permuted_bytes else None


def copied(
    planes: NDArray[Any], taps: tuple[Taps, Taps], runs: NDArray[np.int64], outside: np.generic
) -> NDArray[Any]:
    """Pick from `planes`, which are raw bits with the axes image, row, column and channel."""
    images, height, width, channels = planes.shape
    rows, columns = (np.ascontiguousarray(each.sources[:, 0]) for each in taps)
    result = empty(planes, (images, len(rows), len(columns), channels), planes.dtype)
    sides = height, width, len(rows), len(columns)
    plan = _Plan(planes, bits_as_word(outside), *sides, rows, columns, runs, len(runs))
    code = _code(planes.dtype, channels)
    parallel_for(code, Block(*plan), result, images * len(rows), result.nbytes // 4)
    return result
