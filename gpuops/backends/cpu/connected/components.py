"""Labels or selects connected components: each run gets a value, and is then painted with it."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.buffers import program_of, when_running
from gpuops.backends.cpu.connected.runs import BITS, LineRuns, each_bit, joined_runs, packed_lines
from gpuops.backends.cpu.jit.parallel_for import ARGUMENTS, Block, parallel_for, unpacked
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import BOOL, INT32, INT64, Memory, Routine, Value, Variable
from gpuops.backends.cpu.launching import empty
from gpuops.graph.rules import ArraySpec

_MOST_PLANNED_PIXELS = 2**18


class _Given(NamedTuple):
    """The arguments of all routines here."""

    runs: Any
    depth: Any
    height: Any
    width: Any
    more: Any


class _OnRuns(Routine):
    def __init__(self) -> None:
        super().__init__(ARGUMENTS)
        block, self.first, self.last, _, self.result = self.arguments
        self.given = unpacked(block, _Given)
        self.runs = LineRuns.at(self.given.runs)


def _launch(
    code: int,
    runs: LineRuns,
    shape: tuple[int, ...],
    more: Any,
    result: NDArray[Any],
    work: int = 0,
) -> NDArray[Any]:
    """A unit is a line. Without `work`, one thread takes all of them in one call."""
    block = Block(*_Given(Block(*runs), *volume_shape(shape[1:]), more))
    parallel_for(code, block, result, len(runs.firsts) - 1, work)
    return result


@functools.cache
def _painting(dtype: np.dtype[Any], stored: np.dtype[Any]) -> int:
    """A routine that paints each run with its value, which `more` holds."""
    routine, lanes = _OnRuns(), REGISTER_BYTES // dtype.itemsize
    runs, width, pixels = routine.runs, routine.given.width, Memory(routine.result, dtype)
    painted = Variable(routine.first * width)

    def paint_up_to(stop: Value, value: Value) -> None:
        """What a vector paints too much is painted over next, unless it is another thread's."""
        at = Variable(painted.get())
        with routine.repeat(lambda: at.get() < stop.at_most(routine.last * width - lanes + 1)):
            pixels.store(at.get(), value.spread(lanes))
            at.set(at.get() + lanes)
        with routine.count(at.get(), stop) as one:
            pixels.store(one, value)
        painted.set(stop)

    zero = routine.constant(0, dtype)
    with routine.count(routine.first, routine.last) as line, runs.of_lines(line, line + 1) as run:
        paint_up_to(line * width + runs.start(run), zero)
        value = Memory(routine.given.more, stored).load(run).astype(dtype)
        paint_up_to(line * width + runs.stop(run), value)
    paint_up_to(routine.last * width, zero)
    return routine.finished()


def _painted(
    runs: LineRuns, values: NDArray[Any], shape: tuple[int, ...], dtype: np.dtype[Any]
) -> NDArray[Any]:
    result = empty(values, shape, dtype)
    work = result.size + result.nbytes // 4
    return _launch(_painting(dtype, values.dtype), runs, shape, values, result, work)


@functools.cache
def _numbering() -> int:
    """A routine that replaces each run's parent by its label."""
    routine = _OnRuns()
    parent, lines = routine.runs.parent, routine.given.depth * routine.given.height
    with routine.count(routine.first, routine.last, lines) as line:
        count = Variable(routine.constant(0, INT64))
        with routine.runs.of_lines(line, line + lines) as run:
            is_root = parent.load(run) == run
            count.set(count.get() + is_root.astype(INT64))
            parent.store(run, is_root.where(count.get(), parent.load(parent.load(run))))
    return routine.finished()


def labels_of(runs: LineRuns, shape: tuple[int, ...]) -> NDArray[np.int32]:
    _launch(_numbering(), runs, shape, 0, runs.parent)
    return _painted(runs, runs.parent, shape, INT32)


def _is_too_large_to_plan(mask: NDArray[np.bool_]) -> bool:
    """Then its runs are counted before they get their memory."""
    return program_of(mask) is not None and mask.size > _MOST_PLANNED_PIXELS


def label(mask: NDArray[np.bool_], connectivity: int) -> NDArray[np.int32]:
    volume_shape(mask.shape[1:])  # declines more than three axes
    if _is_too_large_to_plan(mask):
        return when_running(label, mask, connectivity, result=ArraySpec.of(mask, INT32))
    return labels_of(joined_runs(mask, connectivity)[0], mask.shape)


@functools.cache
def _choosing() -> int:
    """A routine that replaces each run's worth by whether its whole component's reaches `more`."""
    routine = _OnRuns()
    parent, worth = routine.runs.parent, Memory(routine.result, INT32)
    count = routine.runs.firsts.load(routine.last)
    with routine.count(1, count + 1) as from_end:
        run = count - from_end
        above = parent.load(run)
        worth.store(above, worth.load(above) + (above != run).where(worth.load(run), 0))
    with routine.count(0, count) as run:
        above, is_enough = parent.load(run), worth.load(run).astype(INT64) >= routine.given.more
        worth.store(run, (above == run).where(is_enough.astype(INT32), worth.load(above)))
    return routine.finished()


def _chosen(runs: LineRuns, worth: NDArray[np.int32], least: int, shape: tuple[int, ...]) -> Any:
    return _painted(runs, _launch(_choosing(), runs, shape, least, worth), shape, BOOL)


def large_components(mask: NDArray[np.bool_], area: int, connectivity: int) -> NDArray[np.bool_]:
    runs, _ = joined_runs(mask, connectivity)
    return _chosen(runs, runs.bounds[1::2] - runs.bounds[::2], area, mask.shape)


@functools.cache
def _marking() -> int:
    """A routine that marks runs.

    `more` is a block of the packed lines of the mask and the marker.
    """
    routine = _OnRuns()
    runs, count = routine.runs, routine.given.width / BITS + 1
    members, marks = (Memory(Memory(routine.given.more, INT64).load(at), INT64) for at in range(2))
    marked = Memory(routine.result, INT32)
    with runs.of_lines(routine.first, routine.last) as each:
        marked.store(each, routine.constant(0, INT32))
    with routine.count(routine.first, routine.last) as line:
        run = Variable(runs.firsts.load(line))
        with routine.count(0, count) as number:
            word = members.load(line * count + number) & marks.load(line * count + number)
            with each_bit(word & ~(word << 1)) as bit:
                with routine.repeat(lambda: runs.stop(run.get()) <= number * BITS + bit):
                    run.set(run.get() + 1)
                marked.store(run.get(), routine.constant(1, INT32))
    return routine.finished()


@functools.cache
def _marking_border() -> int:
    """A routine that marks the runs at the border. `more` is the number of axes."""
    routine = _OnRuns()
    runs, (_, depth, height, width, axes) = routine.runs, routine.given
    with routine.count(routine.first, routine.last) as line:
        z, y = line / height % depth, line % height
        is_end_plane = (axes > 2) & ((z == 0) | (z == depth - 1))
        is_end_row = (axes > 1) & ((y == 0) | (y == height - 1))
        with runs.of_lines(line, line + 1) as run:
            is_at_end = (runs.start(run) == 0) | (runs.stop(run) == width)
            Memory(routine.result, INT32).store(run, is_end_plane | is_end_row | is_at_end)
    return routine.finished()


def _marked(mask: NDArray[np.bool_], marker: NDArray[np.bool_] | None, connectivity: int) -> Any:
    """The components that hold a pixel of the marker, or without one, that touch the border."""
    volume_shape(mask.shape[1:])  # declines more than three axes
    if _is_too_large_to_plan(mask):
        return when_running(_marked, mask, marker, connectivity, result=ArraySpec.of(mask))
    runs, members = joined_runs(mask, connectivity)
    marked = empty(mask, len(runs.parent), np.int32)
    if marker is None:
        _launch(_marking_border(), runs, mask.shape, mask.ndim - 1, marked)
    else:
        words = Block(members, packed_lines(marker))
        _launch(_marking(), runs, mask.shape, words, marked, mask.size // 2)
    return _chosen(runs, marked, 1, mask.shape)


def select_components(
    mask: NDArray[np.bool_], marker: NDArray[np.bool_], connectivity: int
) -> NDArray[np.bool_]:
    return _marked(mask, marker, connectivity)


def border_components(mask: NDArray[np.bool_], connectivity: int) -> NDArray[np.bool_]:
    return _marked(mask, None, connectivity)
