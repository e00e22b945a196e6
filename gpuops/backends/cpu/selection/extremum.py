"""Window maxima, as passes over a tile that each widen the run which a cell stands for.

A minimum is the maximum of reversed keys.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.buffers import when_running
from gpuops.backends.cpu.fusing import FUSER
from gpuops.backends.cpu.jit.parallel_for import (
    ARGUMENTS,
    Block,
    bits_as_word,
    parallel_for,
    unpacked,
)
from gpuops.backends.cpu.jit.target import LANE_BYTES, REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import INT64, Memory, Routine, Value
from gpuops.backends.cpu.launching import empty
from gpuops.backends.cpu.rows import Axis, axis_blocks, copy_extended, row_start
from gpuops.backends.cpu.selection.small_windows import select_in_registers
from gpuops.backends.cpu.tile_grids import Grid, tile_grid, with_slack
from gpuops.backends.fusing import FusedStack
from gpuops.backends.shared.keys import Codec, codec_of
from gpuops.core.borders import OUTSIDE, Border
from gpuops.core.dtypes import neutral_value
from gpuops.core.windows import Window, runs

# A pass reads five cells, or three. Fixed numbers keep their offsets in registers.
_MOST_OPERANDS, _FEW_OPERANDS = 5, 3
_MOST_TAPS_OF_BOX_NETWORKS = 16  # larger boxes are quicker by passes


class _Program(NamedTuple):
    passes: NDArray[np.int64]  # rows of (target, length, whether all five count, five offsets)
    answer: int  # where the last pass leaves the outputs


def _widening(covered: int, wanted: int) -> Iterator[list[int]]:
    """For each pass, the shifts that take runs of `covered` cells towards runs of `wanted`."""
    while covered < wanted:
        grown = min(covered * _MOST_OPERANDS, wanted)
        yield [*range(0, grown - covered, covered), grown - covered]
        covered = grown


@functools.lru_cache(maxsize=256)
def _plan(
    shape: tuple[int, ...], window: Window, mode: str, channels: int, itemsize: int
) -> tuple[Grid, _Program]:
    grid = tile_grid(shape, window, mode, itemsize, channels=channels)
    window = window.in_three_axes()
    passes: list[list[int]] = []
    length = grid.cells

    def add(target: int, count: int, sources: list[int]) -> None:
        while sources:
            read, rest = sources[:_MOST_OPERANDS], sources[_MOST_OPERANDS:]
            passes.append(
                [target, count, len(read) > _FEW_OPERANDS, *np.resize(read, _MOST_OPERANDS)]
            )
            sources = rest and [target, *rest]

    def widen(covered: int, wanted: int, stride: int) -> None:
        nonlocal length
        for shifts in _widening(covered, wanted):
            length -= shifts[-1] * stride
            add(0, length, [shift * stride for shift in shifts])

    answer = 0
    if window.is_box:
        for side, stride in zip(window.shape, grid.strides, strict=True):
            widen(1, side, stride)
    else:
        answer = with_slack(grid.cells, itemsize)
        found = runs(window.mask)
        covered = 1
        for number, run in enumerate(np.unique(found[:, 3]).tolist()):
            widen(covered, run, channels)
            starts = grid.offsets(found[found[:, 3] == run, :3]).tolist()
            covered = run
            add(answer, grid.outputs, [answer, *starts] if number else starts)
    return grid, _Program(np.array(passes, np.int64).reshape(-1, 3 + _MOST_OPERANDS), answer)


class _Plan(NamedTuple):
    """A unit is a tile. `axes`, `tile` and `counts` have a word for each of three axes."""

    source: Any
    axes: Any
    tile: Any
    counts: Any
    pitch: Any
    plane: Any
    passes: Any
    pass_count: Any
    answer: Any
    codec: Any


class _Maxima(Routine):
    def __init__(self, bits: np.dtype[Any], is_float: bool) -> None:
        super().__init__(ARGUMENTS)
        block, self.first, self.last, scratch, result = self.arguments
        self.plan = plan = unpacked(block, _Plan)
        self.source, self.arena, self.result = (
            Memory(at, bits) for at in (plan.source, scratch, result)
        )
        self.axes = [unpacked(Memory(plan.axes, INT64).load(at), Axis) for at in range(3)]
        self.codec = Codec(*(word.astype(bits) for word in unpacked(plan.codec, Codec)))
        self.is_float = is_float

    def _straightened(self, bits: Value) -> Value:
        """Negative floats fall as their bits rise. Its own inverse."""
        signs = bits.astype(f"i{bits.dtype.itemsize}") >> (8 * bits.dtype.itemsize - 1)
        return bits ^ (signs.astype(bits.dtype) & self.codec.magnitude)

    def _encoded(self, bits: Value) -> Value:
        flipped = bits ^ self.codec.flip
        return self._straightened(flipped) + self.codec.shift if self.is_float else flipped

    def _decoded(self, keys: Value) -> Value:
        flipped = self._straightened(keys - self.codec.shift) if self.is_float else keys
        return flipped ^ self.codec.flip

    def _gather(
        self, image: Value, corner: list[Value], size: list[Value], is_constant: bool
    ) -> None:
        firsts = [at - axis.before for at, axis in zip(corner, self.axes, strict=True)]
        sides = [n + axis.before + axis.after for n, axis in zip(size, self.axes, strict=True)]
        span, outside = (
            (firsts[2], firsts[2] + sides[2]),
            self.codec.outside if is_constant else None,
        )
        with self.count(0, sides[0]) as k, self.count(0, sides[1]) as j:
            start = row_start(self.axes, image, firsts[0] + k, firsts[1] + j)
            cells = self.arena + (k * self.plan.plane + j * self.plan.pitch)
            row = self.source + start
            copy_extended(self.axes[2], row, start == OUTSIDE, span, cells, outside, self._encoded)

    def _run_passes(self) -> None:
        """A pass may work in place, since it reads nothing before the cell that it writes."""
        lanes = LANE_BYTES // self.arena.dtype.itemsize
        with self.count(0, self.plan.pass_count) as number:
            row = Memory(self.plan.passes, INT64) + number * (3 + _MOST_OPERANDS)
            target, length, reads_all, *offsets = map(row.load, range(3 + _MOST_OPERANDS))
            for suits, read in (
                (reads_all != 0, offsets),
                (reads_all == 0, offsets[:_FEW_OPERANDS]),
            ):
                with self.when(suits), self.count(0, length, lanes) as at:
                    cells = (self.arena.load(at + offset, lanes) for offset in read)
                    self.arena.store(target + at, functools.reduce(Value.at_least, cells))

    def _suppressed(self, highest: Value, own: Value) -> Value:
        is_nan = highest > self.codec.highest
        beaten = is_nan.where(self.codec.magnitude.spread(own.lanes), 0)
        return (self._encoded(own) >= highest).where(own, beaten)

    def _scatter(
        self, image: Value, corner: list[Value], size: list[Value], suppress: bool
    ) -> None:
        lanes = REGISTER_BYTES // self.arena.dtype.itemsize
        with self.count(0, size[0]) as k, self.count(0, size[1]) as j:
            start = row_start(self.axes, image, corner[0] + k, corner[1] + j) + corner[2]
            cells = self.arena + (self.plan.answer + k * self.plan.plane + j * self.plan.pitch)
            for suits, count in ((size[2] >= lanes, lanes), (size[2] < lanes, 1)):
                with self.when(suits), self.cover(0, size[2], count) as at:
                    highest, own = cells.load(at, count), self.source.load(start + at, count)
                    found = self._suppressed(highest, own) if suppress else self._decoded(highest)
                    self.result.store(start + at, found)

    def emit(self, is_constant: bool, suppress: bool) -> None:
        with self.count(self.first, self.last) as number:
            corner: list[Value] = []
            size: list[Value] = []
            for at in (2, 1, 0):
                side, count = (
                    Memory(each, INT64).load(at) for each in (self.plan.tile, self.plan.counts)
                )
                corner.insert(0, number % count * side)
                size.insert(0, side.at_most(self.axes[at].length - corner[0]))
                number = number / count
            self._gather(number, corner, size, is_constant)
            self._run_passes()
            self._scatter(number, corner, size, suppress)


@functools.cache
def _code(itemsize: int, is_float: bool, is_constant: bool, suppress: bool) -> int:
    routine = _Maxima(np.dtype(f"u{itemsize}"), is_float)
    routine.emit(is_constant, suppress)
    return routine.finished()


def _keep_unbeaten(stack: NDArray[Any], highest: NDArray[Any]) -> None:
    highest[stack < highest] = 0


def _only_repeats(window: Window, mode: str) -> bool:
    """Whether all that a window sees beyond the border is within it anyway."""
    lopsided = max(abs(a - b) for a, b in zip(window.before, window.after, strict=True))
    return window.is_box and (
        mode == "nearest" or lopsided <= {"reflect": 1, "mirror": 0}.get(mode, -1)
    )


def extremes(
    stack: NDArray[Any],
    channels: int,
    window: Window,
    border: Border,
    largest: bool,
    suppress: bool = False,
) -> NDArray[Any]:
    if _only_repeats(window, border.mode):
        border = Border("ignore")  # a constant is quicker to fill in than a copy
    border = border.ignoring_as(neutral_value(stack, largest))

    def again_by_keys(stack: NDArray[Any], result: NDArray[Any]) -> None:
        result[...] = _by_keys(stack, channels, window, border, largest, suppress)

    if not window.is_box or window.taps <= _MOST_TAPS_OF_BOX_NETWORKS:
        index = (window.taps - 1) * largest
        if selected := select_in_registers(stack, channels, window, index, border, suppress):
            return selected.mended(again_by_keys, stack)
    return _by_keys(stack, channels, window, border, largest, suppress)


def _by_keys(
    stack: NDArray[Any],
    channels: int,
    window: Window,
    border: Border,
    largest: bool,
    suppress: bool,
) -> NDArray[Any]:
    shape = stack.shape[1 : 1 + len(window.shape)]
    grid, program = _plan(shape, window, border.mode, channels, stack.itemsize)
    if window.is_box and grid.is_mostly_halo:
        result = stack
        for axis in range(len(window.shape)):
            result = extremes(result, channels, window.along(axis), border, largest)
        if suppress:
            when_running(_keep_unbeaten, stack, result)
        return result
    plan = _Plan(
        source=stack.ravel(),
        axes=Block(*axis_blocks(shape, window, border.mode, channels)),
        tile=Block(*grid.tile),
        counts=Block(*grid.counts),
        pitch=grid.pitch,
        plane=grid.plane,
        passes=program.passes,
        pass_count=len(program.passes),
        answer=program.answer,
        codec=Block(*map(bits_as_word, codec_of(stack.dtype, border.cval, not largest))),
    )
    code = _code(stack.itemsize, stack.dtype.kind == "f", border.mode == "constant", suppress)
    result = empty(stack, stack.shape, stack.dtype)
    room = (program.answer + with_slack(grid.cells, stack.itemsize)) * stack.itemsize
    parallel_for(
        code, Block(*plan), result, len(stack) * grid.tiles, stack.nbytes, scratch_bytes=room
    )
    return result


def extremum(
    stack: NDArray[Any] | FusedStack, window: Window, border: Border, largest: bool
) -> NDArray[Any]:
    fused = FusedStack.of(stack, FUSER)
    return fused.finished(extremes(fused.samples(), fused.channels, window, border, largest))


def suppress(stack: NDArray[Any] | FusedStack, window: Window, border: Border) -> NDArray[Any]:
    fused = FusedStack.of(stack, FUSER)
    return fused.finished(extremes(fused.samples(), fused.channels, window, border, True, True))
