"""Resizing and picking: old rows are combined by weights, and their samples by a table of places.

Several new rows are made at once, so that they share the reading of that table. To pick is to
resize with one tap and no arithmetic, on the bits of the samples.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import rows
from gpuops.backends.cpu.fusing import FUSER
from gpuops.backends.cpu.geometry.copying import copied, runs_to_copy
from gpuops.backends.cpu.geometry.halving import halved
from gpuops.backends.cpu.jit.parallel_for import Block, parallel_for, unpacked
from gpuops.backends.cpu.jit.permutes import PERMUTED_ENTRIES, WORD_LANES, picked
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import INT32, INT64, Memory, Value, Variable, interleaved
from gpuops.backends.cpu.launching import empty
from gpuops.backends.cpu.rows import RowRoutine
from gpuops.backends.fusing import FusedStack
from gpuops.backends.shared import resizing
from gpuops.core.borders import OUTSIDE, Border
from gpuops.core.dtypes import Number
from gpuops.core.errors import Decline
from gpuops.core.plans import Interpolating, Part, Resizing
from gpuops.core.rounding import ceil_div
from gpuops.core.taps import Picks, Taps
from gpuops.graph.expressions.loops import Loop
from gpuops.graph.passes.scheduling import Stored

_ROWS = 4
_LINE_BYTES = 2**12
_LANES_DOWN = 4 * WORD_LANES
# Samples that lie within this many runs of PERMUTED_ENTRIES are picked from registers.
_MOST_RUNS = 10


class _Kind(NamedTuple):
    """All that the code depends on."""

    sample: np.dtype[Any]
    real: np.dtype[Any]  # an unsigned integer for picking
    rows: int
    runs: int | None  # 0 to gather the samples, and None if rows keep their length
    has_outside: bool


class _Plan(NamedTuple):
    """A unit is a few new rows of one image. Widths count elements."""

    height: Any
    width: Any
    new_height: Any
    new_width: Any
    pitch: Any
    taps_down: Any
    sources: Any
    weights_down: Any
    taps_across: Any
    starts: Any  # each vector's places count from its start
    places: Any  # by vector of outputs, then tap, then lane
    weights_across: Any


def _lanes(real: np.dtype[Any]) -> int:
    return REGISTER_BYTES // real.itemsize


class _Resizing(RowRoutine):
    def __init__(self, kind: _Kind) -> None:
        super().__init__(kind.sample, kind.real)
        self.kind = kind
        self.shape = unpacked(self.plan, _Plan)
        self.weighs = kind.real.kind == "f"

    def _combine_down(self, image: Memory, y: Value, line: Memory) -> None:
        plan = self.shape
        sources = Memory(plan.sources, INT64) + y * plan.taps_down
        next_y = (y + 1).at_most(plan.new_height - 1)
        following = Memory(plan.sources, INT64) + next_y * plan.taps_down

        def sample(tap: Value | int, at: Value, lanes: int) -> Value:
            source = sources.load(tap)
            row = image + source.at_least(0) * plan.width
            unread = following.load(tap).at_least(source + plan.taps_down)
            image.prefetch(unread * plan.width + at, lanes * (lanes > 1))
            found = row.load(at, lanes).astype(self.real)
            return (
                (source != OUTSIDE).where(found, self.outside) if self.kind.has_outside else found
            )

        def combined(at: Value, lanes: int) -> Value:
            total = Variable(self.constant(0, self.real, lanes))
            with self.count(0, plan.taps_down) as tap:
                weight = Memory(plan.weights_down, self.real).load(y * plan.taps_down + tap)
                with self.when(weight != 0):
                    total.set(sample(tap, at, lanes).multiply_add(weight, total.get()))
            return total.get()

        is_wide = plan.width >= _LANES_DOWN
        for suits, lanes in ((is_wide, _LANES_DOWN), (~is_wide, 1)):
            with self.when(suits), self.cover(0, plan.width, lanes) as at:
                line.store(at, combined(at, lanes) if self.weighs else sample(0, at, lanes))
        line.store(plan.width, self.outside.spread(WORD_LANES))

    def _runs_of_words(self, line: Memory) -> list[Value]:
        words, count = Memory(line.address, INT32), self.kind.runs or 0
        return [words.load(run * PERMUTED_ENTRIES, PERMUTED_ENTRIES) for run in range(count)]

    def _combine_across(self, lines: list[Memory], position: Value, results: list[Memory]) -> None:
        plan, lanes = self.shape, _lanes(self.real)
        with self.count(0, plan.new_width, lanes) as at:
            start = Memory(plan.starts, INT64).load(at / lanes)
            near = [self._runs_of_words(line + start) for line in lines]
            totals = [Variable(self.constant(0, self.real, lanes)) for _ in lines]
            first = at * plan.taps_across
            with self.count(first, first + plan.taps_across * lanes, lanes) as tap:
                place = Memory(plan.places, INT32).load(tap, lanes)
                words = place if lanes == WORD_LANES else interleaved([2 * place, 2 * place + 1])
                for line, runs, total in zip(lines, near, totals, strict=True):
                    sample = (
                        picked(runs, words).view(self.real)
                        if runs
                        else (line + start).gather(place)
                    )
                    if self.weighs:
                        weight = Memory(plan.weights_across, self.real).load(tap, lanes)
                        sample = (weight != 0).where(
                            sample.multiply_add(weight, total.get()), total.get()
                        )
                    total.set(sample)
            for result, total in zip(results, totals, strict=True):
                result.store(at, total.get())
            self.ask_for_result(position + at * len(lines), lanes * len(lines))

    def emit(self) -> None:
        plan, count = self.shape, self.kind.rows
        lines = Memory(self.scratch, self.real)
        results = lines if self.kind.runs is None else lines + plan.pitch * count
        blocks = (plan.new_height + count - 1) / count
        with self.count(self.first, self.last) as unit:
            image = self.source + unit / blocks * plan.height * plan.width
            top = unit % blocks * count
            present = (plan.new_height - top).at_most(count)
            position = (unit / blocks * plan.new_height + top) * plan.new_width
            with self.count(0, present) as row:
                self._combine_down(image, top + row, lines + row * plan.pitch)
            if self.kind.runs is not None:
                steps = [plan.pitch * row for row in range(count)]
                self._combine_across(
                    [lines + step for step in steps], position, [results + step for step in steps]
                )
            with self.count(0, present) as row:
                start = position + row * plan.new_width
                self.store(results + row * plan.pitch, start, plan.new_width)


@functools.cache
def _code(kind: _Kind) -> int:
    routine = _Resizing(kind)
    routine.emit()
    return routine.finished()


def _by_vector(table: NDArray[Any], channels: int, lanes: int) -> NDArray[Any]:
    """A table by pixel, channel and tap, rearranged by vector, tap and lane."""
    elements = np.broadcast_to(table, (len(table), channels, table.shape[2]))
    elements = elements.reshape(-1, table.shape[2])
    padded = np.pad(elements, ((0, -len(elements) % lanes), (0, 0)), "edge")
    return padded.reshape(-1, lanes, table.shape[2]).swapaxes(1, 2).copy()


def _tables_across(
    taps: Taps, width: int, channels: int, real: np.dtype[Any]
) -> tuple[int, tuple[int | NDArray[Any], ...]]:
    """The runs for the code, and the last fields of the plan."""
    lanes = _lanes(real)
    sources = np.where(taps.sources == OUTSIDE, width, taps.sources)  # a line ends in that value
    places = _by_vector(sources[:, None] * channels + np.arange(channels)[:, None], channels, lanes)
    starts = places.min(axis=(1, 2))
    places -= starts[:, None, None]
    if places.max() >= 2**31:
        raise Decline("a row is too long for 32-bit places")
    words = (int(places.max()) + 1) * real.itemsize // INT32.itemsize
    runs = ceil_div(words, PERMUTED_ENTRIES) if PERMUTED_ENTRIES else 0
    weights = (
        _by_vector(taps.weights[:, None].astype(real), channels, lanes) if real.kind == "f" else 0
    )
    tables = sources.shape[1], starts, places.astype(np.int32), weights
    return (runs if runs <= _MOST_RUNS else 0), tables


@functools.lru_cache(maxsize=16)
def _planned(
    shape: tuple[int, ...],
    channels: int,
    down: Taps,
    across: Taps | None,
    sample: np.dtype[Any],
    real: np.dtype[Any],
) -> tuple[_Kind, _Plan, Block]:
    height, width = shape
    runs, tables = _tables_across(across, width, channels, real) if across else (None, (0,) * 4)
    widths = width * channels, (len(across.sources) if across else width) * channels
    slack = _MOST_RUNS * PERMUTED_ENTRIES + 2 * WORD_LANES
    plan = _Plan(
        height,
        widths[0],
        len(down.sources),
        widths[1],
        ((max(widths) + slack) // WORD_LANES | 1) * WORD_LANES,
        down.sources.shape[1],
        np.ascontiguousarray(down.sources),
        down.weights.astype(real, order="C"),
        *tables,
    )
    # Long rows that shrink much go one at a time, since several would not fit the first cache.
    shrinks_much = widths[0] >= 4 * widths[1] and widths[0] * real.itemsize > _LINE_BYTES
    count = _ROWS if across and len(down.sources) >= _ROWS and not shrinks_much else 1
    return _Kind(sample, real, count, runs, OUTSIDE in down.sources), plan, Block(*plan)


def _run(
    samples: NDArray[Any],
    fused: FusedStack,
    taps: tuple[Taps, Taps | None],
    outside: np.generic,
    store: Loop,
) -> NDArray[Any]:
    """`fused` gives the shape of the planes, and `outside` the dtype of the lines."""
    kind, plan, words = _planned(
        fused.shape[1:], fused.channels, *taps, samples.dtype, outside.dtype
    )
    result = empty(
        samples, fused.array_shape((plan.new_height, plan.new_width // fused.channels)), store.dtype
    )
    block = rows.call_block(
        words, samples, outside, store._replace(positions=result.size), fused.own
    )
    units = fused.shape[0] * ceil_div(plan.new_height, kind.rows)
    room = 2 * kind.rows * plan.pitch * outside.itemsize
    parallel_for(
        _code(kind), block, result, units, fused.size // 2 + result.size, scratch_bytes=room
    )
    return result


def _resize_planes(fused: FusedStack, down: Taps, across: Taps | None, cval: float) -> NDArray[Any]:
    if (halves := halved(fused, down, across)) is not None:
        return halves
    store = fused.storing(fused.dtype, 0)
    return _run(rows.samples_of(fused), fused, (down, across), fused.dtype.type(cval), store)


def resample(
    stack: NDArray[Any], axis: int, sources: NDArray[np.int64], weights: NDArray[np.float64]
) -> NDArray[Any]:
    return resizing.along(
        _resize_planes, FusedStack.of(stack, FUSER), axis, Taps(sources, weights), 0
    )


def resize(
    stack: NDArray[Any] | FusedStack, plan: Resizing | Interpolating, border: Border
) -> NDArray[Any]:
    return resize_part(stack, plan, border, Part.everything(stack.shape[1:], plan.shape))


interpolate = resize


def resize_part(
    stack: NDArray[Any] | FusedStack, plan: Resizing | Interpolating, border: Border, part: Part
) -> NDArray[Any]:
    return resizing.resized(_resize_planes, FusedStack.of(stack, FUSER), plan, border, part)


@functools.lru_cache(maxsize=16)
def _as_taps(picks: Picks, shape: tuple[int, ...]) -> tuple[Taps, Taps]:
    def taps(sources: NDArray[np.int64]) -> Taps:
        return Taps(sources[:, None], np.broadcast_to(1.0, (len(sources), 1)))

    return taps(resizing.as_one_axis(picks.sources[:-1], shape[:-1])), taps(picks.sources[-1])


def pick(stack: NDArray[Any] | FusedStack, picks: Picks, cval: Number) -> NDArray[Any]:
    fused = FusedStack.of(stack, FUSER)
    taps, pixel_bytes = _as_taps(picks, fused.shape[1:]), fused.dtype.itemsize * fused.channels
    channels = 1 if pixel_bytes in (2, 4, 8) else fused.channels  # such a pixel moves as one word
    bits = np.dtype(f"u{pixel_bytes // channels}")
    samples = fused.samples().ravel().view(bits)
    outside = np.full(fused.channels, cval, fused.dtype).view(bits)[0]
    shape = fused.shape[0], math.prod(fused.shape[1:-1]), fused.shape[-1]
    runs = runs_to_copy(taps[1], shape[-1], bits.itemsize, channels)
    if runs is not None:
        result = copied(samples.reshape(*shape, channels), taps, runs, outside)
    else:
        outside = outside.astype(np.promote_types(bits, np.uint32))
        store = Loop.over(Stored(outside.dtype, 0)).converted(bits)
        planes = fused.without_store()._replace(shape=shape, channels=channels)
        result = _run(samples, planes, taps, outside, store)
    return fused.finished(result.view(fused.dtype).reshape(fused.array_shape(picks.shape)))
