"""Finds the runs in each line of a mask, and unites those that touch.

Runs are numbered in raster order, and a root is always the first run of its component.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.buffers import program_of
from gpuops.backends.cpu.jit.parallel_for import ARGUMENTS, Block, parallel_for, unpacked
from gpuops.backends.cpu.jit.vectors import BOOL, INT32, INT64, Memory, Routine, Value, Variable
from gpuops.backends.cpu.launching import empty
from gpuops.core.windows import neighbours

BITS = 64
_WORK_PER_RUN, _WORK_PER_PIXEL = 100, 3
_WORK_PER_RANGE, _MOST_RANGES = 2**18, 64


class LineRuns(NamedTuple):
    """The runs of all lines. Its fields are arrays, or within a routine their `Memory`."""

    firsts: Any  # int64: for each line, its first run; then the number of runs
    bounds: Any  # int32: start and stop of each run in turn
    parent: Any  # int64

    @staticmethod
    def at(address: Value) -> "LineRuns":
        """The runs whose arrays are listed in the block at this address."""
        return LineRuns(*map(Memory, unpacked(address, LineRuns), (INT64, INT32, INT64)))

    def of_lines(self, first: Value, last: Value) -> contextlib.AbstractContextManager[Value]:
        return first.routine.count(self.firsts.load(first), self.firsts.load(last))

    def start(self, run: Value) -> Value:
        return self.bounds.load(2 * run).astype(INT64)

    def stop(self, run: Value) -> Value:
        return self.bounds.load(2 * run + 1).astype(INT64)


def changes(word: Value, earlier: Value) -> Value:
    """The bits that differ from the one before, which are where runs start and stop."""
    return word ^ word.intrinsic("fshl", earlier, 1)


@contextlib.contextmanager
def each_bit(word: Value) -> Iterator[Value]:
    """A loop over the places of the bits that are set."""
    rest = Variable(word)
    with word.routine.repeat(lambda: rest.get() != 0):
        below_lowest = ~rest.get() & (rest.get() - 1)
        rest.set(rest.get() & (rest.get() - 1))
        yield below_lowest.intrinsic("ctpop")


class _Packing(NamedTuple):
    mask: Any
    size: Any
    width: Any
    counts: Any  # of each line's runs


@functools.cache
def _packing() -> int:
    routine = Routine(ARGUMENTS)
    block, first, last, _, result = routine.arguments
    given, zero = unpacked(block, _Packing), routine.constant(0, INT64)
    pixels, whole_words, rest = Memory(given.mask, BOOL), given.width / BITS, given.width % BITS
    with routine.count(first, last) as line:
        words, start = Memory(result, INT64) + line * (whole_words + 1), line * given.width
        earlier, count, tail = (Variable(zero) for _ in range(3))

        def add(number: Value, word: Value) -> None:
            words.store(number, word)
            count.set(count.get() + changes(word, earlier.get()).intrinsic("ctpop"))
            earlier.set(word)

        with routine.count(0, whole_words) as number:
            add(number, pixels.load(start + number * BITS, BITS).bits())
        at = start + whole_words * BITS
        with routine.when(at + BITS <= given.size):
            tail.set(pixels.load(at, BITS).bits() & ~(~zero << rest))
        with routine.when(at + BITS > given.size), routine.count(0, rest) as x:
            tail.set(tail.get() | pixels.load(at + x).astype(INT64) << x)
        add(whole_words, tail.get())
        Memory(given.counts, INT64).store(line, count.get() >> 1)
    return routine.finished()


def packed_lines(mask: NDArray[np.bool_], counts: NDArray[np.int64] | None = None) -> NDArray[Any]:
    """Each line as bits, with at least one 0 after its end. `counts` gets its number of runs."""
    lines, width = mask.size // mask.shape[-1], mask.shape[-1]
    words = empty(mask, (lines, width // BITS + 1), np.uint64)
    counts = empty(mask, lines, np.int64) if counts is None else counts
    block = Block(*_Packing(mask.ravel(), mask.size, width, counts))
    parallel_for(_packing(), block, words, lines, mask.size // 8)
    return words


def _root(parent: Memory, run: Value) -> Value:
    """The root of a run. It halves the way for the next search."""
    at = Variable(run)
    with run.routine.repeat(lambda: parent.load(at.get()) != at.get()):
        further = parent.load(parent.load(at.get()))
        parent.store(at.get(), further)
        at.set(further)
    return at.get()


def _find_runs(runs: LineRuns, line: Value, words: Memory, count: Value) -> None:
    routine = line.routine
    at, earlier = Variable(2 * runs.firsts.load(line)), Variable(routine.constant(0, INT64))
    with routine.count(0, count) as number:
        with each_bit(changes(words.load(number), earlier.get())) as bit:
            runs.bounds.store(at.get(), number * BITS + bit)
            at.set(at.get() + 1)
        earlier.set(words.load(number))
    with runs.of_lines(line, line + 1) as run:
        runs.parent.store(run, run)


def _join_lines(runs: LineRuns, line: Value, other: Value, slack: Value) -> None:
    """Unite the runs of two lines that overlap, or with a `slack` of 1 meet at a corner."""
    routine = line.routine
    a, b = (Variable(runs.firsts.load(each)) for each in (line, other))
    ends = [runs.firsts.load(each + 1) for each in (line, other)]
    with routine.repeat(lambda: (a.get() < ends[0]) & (b.get() < ends[1])):
        a_stop, b_stop = runs.stop(a.get()), runs.stop(b.get())
        later_start = runs.start(a.get()).at_least(runs.start(b.get()))
        with routine.when(later_start < a_stop.at_most(b_stop) + slack):
            one, two = _root(runs.parent, a.get()), _root(runs.parent, b.get())
            runs.parent.store(one.at_least(two), one.at_most(two))
        a.set(a.get() + (a_stop <= b_stop).astype(INT64))
        b.set(b.get() + (b_stop <= a_stop).astype(INT64))


class _Joining(NamedTuple):
    """A unit is one of some equal ranges of the lines."""

    runs: Any
    words: Any
    words_per_line: Any
    lines: Any
    ranges: Any
    depth: Any
    height: Any
    earlier: Any
    earlier_count: Any
    at_seams: Any  # whether to join across each range's start, after all have been done within


@functools.cache
def _joining() -> int:
    routine = Routine(ARGUMENTS)
    block, first, last, *_ = routine.arguments
    given = unpacked(block, _Joining)
    runs, at_seams, height = LineRuns.at(given.runs), given.at_seams != 0, given.height
    with routine.count(first, last) as number:
        start, stop = (given.lines * at / given.ranges for at in (number, number + 1))
        seam = (given.depth > 1).where(height + 1, 1)
        with routine.count(start, at_seams.where(stop.at_most(start + seam), stop)) as line:
            with routine.when(~at_seams):
                words = Memory(given.words, INT64) + line * given.words_per_line
                _find_runs(runs, line, words, given.words_per_line)
            z, y = line / height % given.depth, line % height
            with routine.count(0, given.earlier_count) as step:
                dz, dy, slack = (
                    Memory(given.earlier, INT64).load(3 * step + at) for at in range(3)
                )
                other = line + dz * height + dy
                exists = (z + dz >= 0) & (y + dy >= 0) & (y + dy < height)
                with routine.when(exists & ((other < start) == at_seams)):
                    _join_lines(runs, line, other, slack)
    return routine.finished()


@functools.cache
def earlier_lines(connectivity: int) -> NDArray[np.int64]:
    """The steps in z and y to a line's earlier neighbours, and whether runs join at a corner."""
    steps = [step for step in neighbours(2, connectivity) if step < (0, 0)]
    return np.array([(z, y, abs(z) + abs(y) < connectivity) for z, y in steps], np.int64)


@functools.cache
def _accumulating() -> int:
    """A routine that turns counts, stored from place 1 on, into their running sums from 0."""
    routine = Routine(ARGUMENTS)
    _, first, last, _, result = routine.arguments
    sums, total = Memory(result, INT64), Variable(routine.constant(0, INT64))
    sums.store(0, total.get())
    with routine.count(first + 1, last + 1) as at:
        total.set(total.get() + sums.load(at))
        sums.store(at, total.get())
    return routine.finished()


def joined_runs(mask: NDArray[np.bool_], connectivity: int) -> tuple[LineRuns, NDArray[Any]]:
    """A mask's joined runs and its packed lines.

    A plan does not know the pixels yet, and so makes room for all the runs there could be.
    """
    depth, height, width = volume_shape(mask.shape[1:])
    firsts = empty(mask, mask.size // width + 1, np.int64)
    words, earlier = packed_lines(mask, firsts[1:]), earlier_lines(connectivity)
    parallel_for(_accumulating(), Block(), firsts, len(words), 0)
    if program_of(mask):
        count, work = len(words) * ((width + 1) // 2), _WORK_PER_PIXEL * mask.size
    else:
        count, work = int(firsts[-1]), _WORK_PER_RUN * int(firsts[-1])
    runs = LineRuns(firsts, empty(mask, 2 * count, np.int32), empty(mask, count, np.int64))
    seam = height if depth > 1 else 1  # lines, which one thread joins at the end
    ranges = max(min(work // _WORK_PER_RANGE, _MOST_RANGES, len(words) // (8 * seam)), 1)
    sizes = words.shape[1], len(words), ranges, depth, height
    within = _Joining(Block(*runs), words, *sizes, earlier, len(earlier), at_seams=0)
    parallel_for(_joining(), Block(*within), runs.parent, ranges, work)
    if ranges > 1:
        parallel_for(_joining(), Block(*within._replace(at_seams=1)), runs.parent, ranges, 0)
    return runs, words
