"""Correlation in two sweeps over a few rows: sums down the columns, and then along the lines.

The first sweep reads the image in its own dtype, and fills lines that stay in the first cache.
Their borders are copied from their own columns. The second takes any weights on those lines, so a
kernel that is not separable has a first sweep that only converts. Each sweep keeps the sums of
several rows in registers, and adds each output's terms in one order wherever it lies.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu import rows
from gpuops.backends.cpu.jit.parallel_for import Block, parallel_for, unpacked
from gpuops.backends.cpu.jit.target import CACHE_LINE, REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import INT64, Memory, Value, Variable
from gpuops.backends.cpu.launching import empty
from gpuops.backends.cpu.rows import Axis, RowRoutine, folded
from gpuops.backends.fusing import FusedStack
from gpuops.core.borders import OUTSIDE, Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.plans import GROUPED_TAPS
from gpuops.core.rounding import ceil_div, round_up
from gpuops.core.windows import Factor, Weights, is_long_derivative

_ROWS = 4
_SUMS = 8  # registers, which hide each other's latency
_SEGMENT_BYTES = 2**13
_LINES_BYTES = 2**18


class _Kind(NamedTuple):
    """All that the code depends on."""

    sample: np.dtype[Any]
    rows: int
    is_dense: bool  # whether the weights down have no gaps, so that rows can share their samples
    centres_down: bool  # whether to sum differences from the centre
    centres_along: bool
    has_outside: bool
    is_grouped: bool


class _Sum(NamedTuple):
    taps: Any
    offsets: Any
    weights: Any


class _Plan(NamedTuple):
    """A unit is a block of rows, in one segment of one plane."""

    planes: Any  # this and the next two are axes
    rows: Any
    columns: Any
    down: Any  # this and the next are sums
    along: Any
    block_rows: Any
    blocks: Any
    segment: Any
    segments: Any
    lines: Any  # for each plane of the window
    source_rows: Any  # that those lines read
    pitch: Any
    margin: Any  # before a line's first own column
    lines_start: Any  # in the scratch, after the starts of the source rows


class _Sweeps(RowRoutine):
    def __init__(self, kind: _Kind) -> None:
        super().__init__(kind.sample, computed_dtype(kind.sample))
        self.kind = kind
        self.lanes = _SUMS // kind.rows * REGISTER_BYTES // self.real.itemsize
        self.shape = plan = unpacked(self.plan, _Plan)
        self.planes, self.rows, self.columns = (unpacked(axis, Axis) for axis in plan[:3])
        self.down, self.along = (unpacked(each, _Sum) for each in (plan.down, plan.along))
        self.starts = Memory(self.scratch, INT64)
        self.lines = Memory(self.scratch + plan.lines_start, self.real)

    def _zeros(self, lanes: int) -> list[Variable]:
        return [Variable(self.constant(0, self.real, lanes)) for _ in range(self.kind.rows)]

    def _listed_sums(
        self, taps: _Sum, sample: Callable[[int, Value], Value], centres: list[Value], lanes: int
    ) -> list[Value]:
        """The sums for a list of taps, each of which `sample(row, offset)` reads."""
        totals = self._zeros(lanes)

        def add_taps(first: Value | int, last: Value, sums: list[Variable]) -> None:
            with self.count(first, last) as tap:
                offset = Memory(taps.offsets, INT64).load(tap)
                weight = Memory(taps.weights, self.real).load(tap)
                for row, total in enumerate(sums):
                    value = sample(row, offset) - centres[row] if centres else sample(row, offset)
                    total.set(value.multiply_add(weight, total.get()))

        if self.kind.is_grouped:
            with self.count(0, taps.taps, GROUPED_TAPS) as first:
                groups = self._zeros(lanes)
                add_taps(first, (first + GROUPED_TAPS).at_most(taps.taps), groups)
                for total, group in zip(totals, groups, strict=True):
                    total.set(total.get() + group.get())
        else:
            add_taps(0, taps.taps, totals)
        return [total.get() for total in totals]

    def _dense_sums(
        self, sample: Callable[[int, Value], Value], centres: list[Value], lanes: int
    ) -> list[Value]:
        """Each sample is read and converted once, for all rows whose window holds it."""
        totals, taps = self._zeros(lanes), self.down.taps

        def take_in(offset: Value, takers: range) -> None:
            read = sample(0, offset)
            for row in takers:
                weight = Memory(self.down.weights, self.real).load(offset - row)
                value = read - centres[row] if centres else read
                totals[row].set(value.multiply_add(weight, totals[row].get()))

        count = self.kind.rows
        for offset in range(count - 1):
            take_in(self.constant(offset, INT64), range(offset + 1))
        with self.count(count - 1, taps) as middle:
            take_in(middle, range(count))
        for beyond in range(count - 1):
            take_in(taps + beyond, range(beyond + 1, count))
        return [total.get() for total in totals]

    def _sum_down(self, starts: Memory, column: Value, lanes: int, target: Memory) -> None:
        def sample(row: int, offset: Value) -> Value:
            start = starts.load(offset + row)
            if not self.kind.has_outside:
                return self.source.load(start + column, lanes).astype(self.real)
            is_inside = (start != OUTSIDE) & (column != OUTSIDE)
            found = self.source.load(is_inside.where(start + column, 0), lanes)
            return is_inside.where(found.astype(self.real), self.outside)

        centred = range(self.kind.rows * self.kind.centres_down)
        centres = [sample(row, self.rows.before) for row in centred]
        if self.kind.is_dense:
            sums = self._dense_sums(sample, centres, lanes)
        else:
            sums = self._listed_sums(self.down, sample, centres, lanes)
        for row, total in enumerate(sums):
            target.store(self.shape.pitch * row, total)

    def _fill_lines(
        self, starts: Memory, furthest: Value, left: Value, right: Value, lines: Memory
    ) -> None:
        """Fill the lines for the outputs from `left` to `right`.

        Their indices are the image's columns.
        """
        width = self.columns.length
        start = (left - self.shape.margin).at_least(0)
        stop = (right + self.columns.after).at_most(width)
        # Vectors may run on into the next row, but not beyond the array.
        whole = ((self.size - furthest - start) / self.lanes * self.lanes + start).at_most(stop)
        with self.count(start, whole, self.lanes) as column:
            for row in range(self.kind.rows):
                ahead = furthest + width * (row + 1) + column
                self.source.prefetch(ahead, self.lanes)
            self._sum_down(starts, column, self.lanes, lines + column)
        with self.count(whole, stop) as column:
            self._sum_down(starts, column, 1, lines + column)

        before = (self.columns.before - left).at_least(0)
        after = (right + self.columns.after - width).at_least(0)
        previous = Variable(self.constant(0, INT64))
        with self.count(0, before + after) as number:
            column = (number < before).where(number - before, number - before + width)
            source = folded(self.columns, column)
            repeats = (source == OUTSIDE) & (number > 0)
            is_known = repeats | ((source >= start) & (source < stop))
            with self.when(is_known):
                for row in range(self.kind.rows):
                    line = lines + self.shape.pitch * row
                    line.store(column, line.load(repeats.where(previous.get(), source)))
            with self.when(~is_known):
                self._sum_down(starts, source, 1, lines + column)
            previous.set(column)

    def _sweep_down(self, image: Value, z: Value, top: Value, left: Value, right: Value) -> None:
        plan, height = self.shape, self.rows.length
        with self.count(0, self.planes.before + self.planes.after + 1) as k:
            plane = folded(self.planes, z - self.planes.before + k)
            furthest = Variable(self.constant(0, INT64))
            with self.count(0, plan.source_rows) as j:
                y = (top - self.rows.before + j).at_most(height + self.rows.after)
                y = folded(self.rows, y)
                start = ((image * self.planes.length + plane) * height + y) * self.columns.length
                start = ((plane != OUTSIDE) & (y != OUTSIDE)).where(start, OUTSIDE)
                self.starts.store(j, start)
                furthest.set(furthest.get().at_least(start))
            with self.count(0, plan.lines, self.kind.rows) as j:
                lines = self.lines + ((k * plan.lines + j) * plan.pitch + plan.margin - left)
                self._fill_lines(self.starts + j, furthest.get(), left, right, lines)

    def _sweep_along(self, lines: Memory, position: Value, count: Value) -> None:
        """The sums replace what no later output reads, at the start of the lines."""
        pitch = self.shape.pitch
        with self.count(0, count, self.lanes) as at:

            def sample(row: int, offset: Value) -> Value:
                return lines.load(pitch * row + at + offset, self.lanes)

            for row in range(self.kind.rows):
                self.ask_for_result(position + self.columns.length * row + at, self.lanes)
            centred = range(self.kind.rows * self.kind.centres_along)
            centres = [sample(row, self.shape.margin) for row in centred]
            for row, total in enumerate(self._listed_sums(self.along, sample, centres, self.lanes)):
                lines.store(pitch * row + at, total)

    def emit(self) -> None:
        plan, height, width = self.shape, self.rows.length, self.columns.length
        with self.count(self.first, self.last) as unit:
            top = unit % plan.blocks * plan.block_rows
            left = unit / plan.blocks % plan.segments * plan.segment
            right = (left + plan.segment).at_most(width)
            plane = unit / plan.blocks / plan.segments
            self._sweep_down(
                plane / self.planes.length, plane % self.planes.length, top, left, right
            )
            count = (height - top).at_most(plan.block_rows)
            with self.count(0, count, self.kind.rows) as group:
                position = (plane * height + top + group) * width + left
                lines = self.lines + group * plan.pitch
                self._sweep_along(lines, position, right - left)
                with self.count(0, (count - group).at_most(self.kind.rows)) as row:
                    self.store(lines + row * plan.pitch, position + row * width, right - left)


@functools.cache
def _code(kind: _Kind) -> int:
    routine = _Sweeps(kind)
    routine.emit()
    return routine.finished()


class _Planned(NamedTuple):
    code: int
    plan: Block
    units: int  # for each image
    scratch_bytes: int
    taps: int


@functools.lru_cache(maxsize=256)
def _planned(
    shape: tuple[int, ...],
    channels: int,
    down: Factor,
    along: Weights,
    centres_along: bool,
    mode: str,
    sample: np.dtype[Any],
) -> _Planned:
    real = computed_dtype(sample)
    depth, height, width = volume_shape(shape)
    values = along.values.reshape(volume_shape(along.shape))
    sides = (values.shape[0], values.shape[1] + len(down) - 1, values.shape[2])
    planes, window_rows, _ = values.shape
    row_count = _ROWS if height > 2 else 1
    centres_down = is_long_derivative(down)
    is_dense = len(down) > row_count and (centres_down or all(down))
    is_grouped = bool(np.count_nonzero(values) > 2 * GROUPED_TAPS)
    has_outside = mode == "constant"
    kind = _Kind(sample, row_count, is_dense, centres_down, centres_along, has_outside, is_grouped)

    block_rows = round_up(min(2 * window_rows, height) if window_rows > 1 else 1, row_count)
    lines = round_up(block_rows + window_rows - 1, row_count)
    vector = _SUMS * REGISTER_BYTES // real.itemsize
    longest = min(_SEGMENT_BYTES, _LINES_BYTES // (planes * lines)) // real.itemsize
    segments = ceil_div(width * channels, max(longest, vector, 4 * sides[2] * channels))
    segment = round_up(ceil_div(width * channels, segments), vector)
    segments = ceil_div(width * channels, segment)
    line_step = CACHE_LINE // real.itemsize
    margin = round_up(sides[2] // 2 * channels, line_step)
    # An odd number of cache lines, so that the rows of a column use different cache sets.
    pitch = ((2 * margin + segment + vector) // line_step | 1) * line_step

    down_taps = np.arange(len(down)) if is_dense else np.flatnonzero(down)
    offsets = np.argwhere(values) @ np.array([lines * pitch, pitch, channels])
    offsets += margin - sides[2] // 2 * channels
    axes = zip((depth, height, width), sides, (1, 1, channels), strict=True)
    source_rows = lines + len(down) - 1
    plan = _Plan(
        *(rows.axis_block(n, side // 2, (side - 1) // 2, mode, each) for n, side, each in axes),
        Block(len(down_taps), down_taps, np.array(down, real)[down_taps]),
        Block(len(offsets), offsets, values[values != 0].astype(real)),
        block_rows,
        ceil_div(height, block_rows),
        segment,
        segments,
        lines,
        source_rows,
        pitch,
        margin,
        round_up(source_rows * INT64.itemsize, CACHE_LINE),
    )  # type: ignore[call-arg]
    scratch_bytes = plan.lines_start + planes * lines * pitch * real.itemsize
    units = depth * segments * plan.blocks
    return _Planned(_code(kind), Block(*plan), units, scratch_bytes, len(down_taps) + len(offsets))


def swept(
    fused: FusedStack,
    shape: tuple[int, ...],
    down: Factor,
    along: Weights,
    centres: bool,
    border: Border,
) -> NDArray[Any]:
    """Correlate the stack as images of `shape`.

    Of `down` and the rows of `along`, one must be 1.
    """
    samples, real = rows.samples_of(fused), computed_dtype(fused.dtype)
    planned = _planned(shape, fused.channels, down, along, centres, border.mode, samples.dtype)
    store = fused.storing(real, fused.size)
    result = empty(samples, fused.array_shape(), store.dtype)
    block = rows.call_block(planned.plan, samples, real.type(border.cval), store, fused.own)
    units = fused.size // fused.channels // math.prod(shape) * planned.units
    work = fused.size * (2 + planned.taps // 8)
    parallel_for(planned.code, block, result, units, work, scratch_bytes=planned.scratch_bytes)
    return result
