"""Labelling and the selection of components, on one union-find."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpuops.backends.base import volume_shape
from gpuops.backends.cuda.device.arguments import Struct, divisor, extent, pointer, struct, volume
from gpuops.backends.cuda.device.bodies import value_type
from gpuops.backends.cuda.device.launching import THREADS, WARP, Kernel, groups
from gpuops.backends.cuda.device.memory import contiguous, empty, zeros
from gpuops.backends.shared.grids import possible_moves
from gpuops.core.arrays import Array
from gpuops.core.rounding import ceil_div, round_up
from gpuops.core.windows import flat_offsets

_CELLS_PER_BLOCK = 8 * THREADS  # as in components.cu
_WORD_FIELDS = 3
_MOST_CHUNKS = 1024  # each block adds up the totals of those before its own
_components = functools.partial(Kernel, "components.cu")


class _Frame(NamedTuple):
    """The framed layout of components.cu."""

    shape: tuple[int, ...]
    sides: tuple[int, ...]
    steps_back: tuple[int, ...]

    @property
    def cells_per_image(self) -> int:
        return math.prod(self.sides)

    @property
    def steps(self) -> Struct:
        return struct(*self.steps_back or [0])


@functools.lru_cache(maxsize=64)
def _frame(image_shape: tuple[int, ...], connectivity: int) -> _Frame:
    shape = volume_shape(image_shape)
    sides = (shape[0] + (shape[0] > 1), shape[1] + (shape[1] > 1), shape[2] + 1)
    steps = [step for step in possible_moves(shape, connectivity) if step[:2] > (0, 0)]
    return _Frame(shape, sides, tuple(flat_offsets(steps, sides).tolist()))


class _Runs:
    """The packed cells of a stack, and the union-find over their runs."""

    def __init__(self, stack: Array, frame: _Frame) -> None:
        self._stack, self._frame = stack, frame
        self._fields = struct(extent(len(stack), *frame.sides), volume(frame.shape, "ignore"))
        self._blocks = ceil_div(len(stack) * frame.cells_per_image, _CELLS_PER_BLOCK)
        self._cells = self._blocks * _CELLS_PER_BLOCK
        self._count = self._cells // WARP
        self._words = empty(stack, (self._count, _WORD_FIELDS), np.uint32)
        self._parent = empty(stack, WARP + self._cells, np.int32)[WARP:]  # after that of the mark

    def join_members(self, marks_name: str, marks: Struct) -> None:
        _components("pack_members", (marks_name,)).on_blocks(
            self._blocks, self._stack, self._fields, marks, self._words, self._parent
        )
        _components("join_runs", (len(self._frame.steps_back),))(
            self._count, self._words, self._count, self._frame.steps, self._parent
        )

    def join_equal_values(self) -> None:
        stack, frame, value = self._stack, self._frame, value_type(self._stack.dtype)
        margin = round_up(max(frame.steps_back, default=0) + 1, WARP)
        framed = zeros(stack, margin + self._cells, stack.dtype)[margin:]
        _components("pack_values", (value,)).on_blocks(
            self._blocks, stack, self._fields, framed, self._words, self._parent
        )
        join = _components("join_values", (value, len(frame.steps_back)))
        join(self._cells, framed, frame.steps, self._parent)

    def write_labels(self, target: Array) -> None:
        words, parent, images = self._words, self._parent, len(target)
        length = round_up(ceil_div(self._count, _MOST_CHUNKS), THREADS)
        blocks, chunks = ceil_div(self._count, length), struct(length, self._count)
        totals, before_image = (empty(target, size, np.int32) for size in (blocks, images))
        per_image = divisor(self._frame.cells_per_image)
        _components("count_roots").on_blocks(blocks, words, chunks, parent, totals)
        _components("number_roots").on_blocks(
            blocks, words, chunks, totals, per_image, images, parent, before_image
        )
        _components("write_labels").on_blocks(
            self._blocks, words, parent, self._fields, before_image, target
        )

    def write_marked(self, target: Array) -> None:
        _components("choose_marked")(self._count, self._words, self._count, self._parent)
        _components("write_chosen").on_blocks(self._blocks, self._words, self._fields, target)


def label(mask: Array, connectivity: int) -> Array:
    frame = _frame(mask.shape[1:], connectivity)
    result = empty(mask, mask.shape, np.int32)
    for source, target in groups(frame.cells_per_image, contiguous(mask), result):
        runs = _Runs(source, frame)
        if mask.dtype.kind == "b":
            runs.join_members("Unmarked", struct(0))
        else:
            runs.join_equal_values()
        runs.write_labels(target)
    return result


label_values = label


def _marked(mask: Array, marker: Array | None, connectivity: int) -> Array:
    """The components that hold a pixel of the marker, or without one, that touch the border."""
    frame = _frame(mask.shape[1:], connectivity)
    result = empty(mask, mask.shape, np.bool_)
    masks = [contiguous(each) for each in (mask, marker) if each is not None]
    for source, *marks, target in groups(frame.cells_per_image, *masks, result):
        runs = _Runs(source, frame)
        if marks:
            runs.join_members("ByMarker", struct(pointer(marks[0])))
        else:
            runs.join_members("AtBorder", struct(mask.ndim - 1))
        runs.write_marked(target)
    return result


def select_components(mask: Array, marker: Array, connectivity: int) -> Array:
    return _marked(mask, marker, connectivity)


def border_components(mask: Array, connectivity: int) -> Array:
    return _marked(mask, None, connectivity)
