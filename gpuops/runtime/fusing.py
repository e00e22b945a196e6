"""Fuses operations: pointwise functions and views become loops, which join the kernels beside them.

`Fusion` has a method for each kind of node that can be fused. Such a method gives None if it cannot
take the arguments, and the node's own function must then run.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuops.backends.buffers import Buffer
from gpuops.backends.fusing import MOST_CHANNELS, Reduction, channels_of_planes
from gpuops.core.arrays import Array, Table
from gpuops.graph.expressions import loops
from gpuops.graph.expressions.expression import selected
from gpuops.graph.expressions.loops import Loop, Operand, side_by_side
from gpuops.graph.expressions.namespace import Formula
from gpuops.graph.expressions.tracing import arrays_among, is_number, trace_of
from gpuops.graph.parameters import derived
from gpuops.graph.passes.scheduling import Pending, pending_in
from gpuops.runtime.context import Target
from gpuops.runtime.explaining import note_step

# Longer expressions take long to compile, and more operands than this run out of registers.
_MOST_NODES = 400
_MOST_ARRAYS = 12
_SHORTEST_REPEATED = 256  # a loop would spend its time on starting shorter rows


@dataclass(frozen=True, slots=True, eq=False)
class Unstored:
    """An array that is not in memory, as the loop that gives its elements.

    With `channels`, that many planes of `pixels` in a row lie interleaved, as the caller's colours
    do, so that no pass is spent on parting them.
    """

    loop: Loop
    shape: tuple[int, ...]
    channels: int = 1
    pixels: int = 0

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.loop.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)


def _is_per_image(array: Array, shape: tuple[int, ...]) -> bool:
    return array.shape != shape and array.shape == (shape[0],) + (1,) * (len(shape) - 1)


def _is_repeated(array: Array, shape: tuple[int, ...]) -> bool:
    """Whether the shape is the array's own, once or several times one after another."""
    ones = next((at for at, length in enumerate(array.shape) if length != 1), array.ndim)
    size = math.prod(array.shape)
    suits_rows = size in (1, math.prod(shape)) or size >= _SHORTEST_REPEATED
    return suits_rows and array.ndim == len(shape) and tuple(array.shape[ones:]) == shape[ones:]


def _is_too_long(found: Sequence[Loop]) -> bool:
    arrays = {
        id(operand.value)
        for loop in found
        for operand, read in zip(loop.operands, loop.expression.reads, strict=True)
        if read.kind != "number"
    }
    longest = max(len(loop.expression.nodes) for loop in found)
    return len(arrays) > _MOST_ARRAYS or longest > _MOST_NODES


def _number(formula: Formula, dtype: np.dtype[Any], *given: Any) -> np.generic:
    return dtype.type(formula(given))


def _suits_loops(array: Array) -> bool:
    """Loops only read and write float16 by way of float32, so views of it stay the library's."""
    return 0 not in array.shape and array.dtype != np.float16


class Fusion:
    """Fuses arrays and launches each loop at once. `Planner` does the same for buffers, ahead."""

    def __init__(self, target: Target) -> None:
        assert target.fuser is not None
        self.backend = target.backend
        self.fuser = target.fuser
        self._in_memory: dict[Unstored, Array] = {}

    def note(self, name: str, implementation: str, reason: str = "") -> None:
        note_step(name, self.backend.name, implementation, reason)

    def note_fused(self, loop: Loop, where: str = "") -> None:
        if loop.names:
            self.note(" + ".join(loop.names), "fused", where)

    def number(self, value: Any) -> Any:
        """The operand for a NumPy scalar, or for a parameter that stands for one."""
        return value

    def store_all(self, waiting: Sequence[Loop]) -> list[Array]:
        for loop in waiting:
            self.note_fused(loop)
        return [self.fuser.store(loop) for loop in waiting]

    def elements(self, wanted: Sequence[Loop]) -> list[Array]:
        """The elements of each loop, computed together.

        A loop that only reads an array gives it.
        """
        is_ready = [loop.is_copy and not pending_in(loop) for loop in wanted]
        waiting = [loop for loop, ready in zip(wanted, is_ready, strict=True) if not ready]
        results = iter(self.store_all(waiting) if waiting else ())
        pairs = zip(wanted, is_ready, strict=True)
        return [loop.operands[0].value if ready else next(results) for loop, ready in pairs]

    def stored(self, *values: Unstored) -> list[Unstored]:
        """The same values, read from memory. Their channels stay interleaved."""
        found = self.elements([value.loop for value in values])
        return [
            Unstored(Loop.over(array), value.shape, value.channels, value.pixels)
            for array, value in zip(found, values, strict=True)
        ]

    def in_memory(self, *values: Any) -> list[Any]:
        """Each unstored array as one in memory, in C order. Any other value comes back as it is."""
        unstored = dict.fromkeys(value for value in values if type(value) is Unstored)
        waiting = [value for value in unstored if value not in self._in_memory]
        for value, array in zip(
            waiting, self.elements([each.loop for each in waiting]), strict=True
        ):
            if value.channels > 1:
                array = self.fuser.planes(Loop.over(array), value.channels, value.pixels)
            self._in_memory[value] = array.reshape(value.shape)
        return [self._in_memory[value] if type(value) is Unstored else value for value in values]

    def _compact(self, array: Array) -> Array:
        (array,) = self.in_memory(array)
        return array if isinstance(array, Buffer) else self.backend.compact(array)

    def unstored(self, array: Array, pixels: int | None = None) -> Unstored:
        """An array as a loop.

        With `pixels`, channels stay interleaved only in planes of that size.
        """
        if type(array) is Unstored and (array.channels == 1 or pixels in (None, array.pixels)):
            return array
        return Unstored(Loop.over(self._compact(array)), tuple(array.shape))

    def _planar(self, array: Array) -> Unstored:
        return self.unstored(array, pixels=-1)

    def _aligned(self, arrays: Sequence[Array], pixels: int | None = None) -> list[Unstored]:
        """Arrays of one shape, as loops that can share their positions.

        With `pixels`, a position is a pixel with its channels, and a row has that many. Arrays that
        do not agree in the order of their elements or in their rows, or that have grown too long,
        are computed first.
        """
        found = [self.unstored(array, pixels) for array in arrays]
        group = max(each.channels if pixels else each.loop.group for each in found)
        grouped = [loop for each in found if (loop := each.loop.in_groups_of(group))]
        lengths = {length for loop in grouped for length in loop.row_lengths} | {pixels}
        orders = {(each.channels, each.pixels) for each in found}
        agree = len(grouped) == len(found) and len(orders) == 1 and len(lengths - {None}) <= 1
        if not agree or _is_too_long(grouped):
            return [self.unstored(array) for array in self.in_memory(*found)]
        return [Unstored(loop, found[0].shape, *min(orders)) for loop in grouped]

    def _by_image(self, kind: str, values: Array, pixels: int, channels: int) -> Loop:
        """A loop that reads an array with a value, or a row of values, for each image."""
        values = self._compact(values)
        each = values.size // len(values)
        operands = (Operand(values, pixels, channels * each, at * each) for at in range(channels))
        return side_by_side([Loop.reading(kind, operand, 0) for operand in operands])

    def _repeated(self, array: Array, shape: tuple[int, ...]) -> Unstored:
        """An array that is broadcast to `shape`: each row of the loop reads all of it again."""
        array, size = self._compact(array), math.prod(shape)
        if array.size == 1:
            return Unstored(Loop.reading("uniform", Operand(array, size), size), shape)
        return Unstored(Loop.reading("element", Operand(array, array.size), size), shape)

    def pointwise(
        self, function: Callable[..., Any], given: Sequence[Any]
    ) -> list[Unstored] | None:
        arrays = arrays_among(given)
        shape = max((array.shape for array in arrays), key=math.prod)
        if 0 in shape or not all(
            _is_per_image(each, shape) or _is_repeated(each, shape) for each in arrays
        ):
            return None
        trace = trace_of(function, given)
        if trace.computes_in_half:
            return None

        operands: dict[int, Loop] = {}
        by_image: dict[int, tuple[str, Array]] = {}
        images: dict[int, Array] = {}
        numbers = [value if is_number(value) else None for value in given]
        for at, source in enumerate(trace.operands):
            if not isinstance(source, int):
                number = self.number(derived(functools.partial(_number, *source), *numbers))
                operands[at] = Loop.reading("number", Operand(number), 0)
            elif type(value := given[source]) is Table and value.entries.ndim == 1:
                operands[at] = Loop.reading("table", Operand(self._compact(value.entries)), 0)
            elif type(value) is Table:
                by_image[at] = "table", value.entries
            elif _is_per_image(value, shape):
                by_image[at] = "uniform", value
            else:
                images[at] = value if value.shape == shape else self._repeated(value, shape)
        pixels = math.prod(shape[1:])
        found = self._aligned(list(images.values()), pixels if by_image else None)
        channels = found[0].channels
        operands |= {at: each.loop for at, each in zip(images, found, strict=True)}
        operands |= {at: self._by_image(*each, pixels, channels) for at, each in by_image.items()}

        def output(number: int) -> Unstored:
            expression, used = selected(trace.expression, number)
            name = function.__name__.lstrip("_")
            loop = loops.applied(expression, name, [operands[at] for at in used])
            return Unstored(loop, shape, channels, found[0].pixels)

        return [output(number) for number in range(len(trace.expression.outputs))]

    def reduce(self, kinds: Sequence[Reduction], *stacks: Array) -> list[Array] | None:
        if not all(map(_suits_loops, stacks)):
            return None
        pixels = math.prod(stacks[0].shape[1:])
        found = self._aligned(stacks, pixels)
        loop, channels = side_by_side([each.loop for each in found]), found[0].channels
        pending: list[Pending] = pending_in(loop)
        values = self.elements([Loop.over(each) for each in pending])
        self.note_fused(loop._replace(names=(*loop.names, *kinds)))
        loop = loop.with_values(dict(zip(map(id, pending), values, strict=True)))
        results = self.fuser.reduce(loop, pixels, [kind for kind in kinds for _ in range(channels)])
        if channels == 1:
            return results
        by_kind = (results[at : at + channels] for at in range(0, len(results), channels))
        return [self.fuser.store(side_by_side(list(map(Loop.over, parts)))) for parts in by_kind]

    def reshape(self, array: Array, shape: tuple[int, ...]) -> list[Unstored]:
        value = self.unstored(array)
        return [Unstored(value.loop, shape, value.channels, value.pixels)]

    def permute(self, array: Array, order: tuple[int, ...]) -> list[Unstored] | None:
        """Fuse a short axis's move to or from the last place, for which no element has to move."""
        shape, last = tuple(array.shape[axis] for axis in order), len(order) - 1
        moved = [axis for axis in order if array.shape[axis] > 1]
        if moved == sorted(moved):
            return self.reshape(array, shape)
        if not _suits_loops(array):
            return None
        at = order.index(last)
        if order == (*range(at), last, *range(at, last)) and shape[at] <= MOST_CHANNELS:
            pixels = math.prod(shape[at + 1 :])
            return [Unstored(self._planar(array).loop, shape, shape[at], pixels)]
        at = order[last]
        if order == (*range(at), *range(at + 1, last + 1), at) and shape[last] <= MOST_CHANNELS:
            value = self.unstored(array, math.prod(shape[at:last]))
            if value.channels == shape[last]:
                return [Unstored(value.loop, shape)]
            planes = channels_of_planes(
                self._compact(value), shape[last], math.prod(shape[at:last])
            )
            return [Unstored(side_by_side(planes), shape)]
        return None

    def split_channels(self, array: Array, axis: int) -> list[Array] | None:
        if not _suits_loops(array):
            return None
        count, pixels = array.shape[axis], math.prod(array.shape[axis + 1 :])
        shape = (*array.shape[:axis], *array.shape[axis + 1 :])
        if type(array) is Buffer and math.prod(array.shape[:axis]) == 1:  # each is one stretch
            return [array.reshape(count, *shape)[index] for index in range(count)]
        if pixels > 1:
            planes = channels_of_planes(self._compact(array), count, pixels)
            return [Unstored(plane, shape) for plane in planes]
        grouped = self._planar(array).loop.in_groups_of(count)
        if grouped is None:
            return self.split_channels(self._compact(array), axis)
        return [Unstored(grouped.output(index), shape) for index in range(count)]

    def stack_channels(self, axis: int, *parts: Array) -> list[Array] | None:
        if not _suits_loops(parts[0]) or len(parts) > MOST_CHANNELS:
            return None
        shape = (*parts[0].shape[:axis], len(parts), *parts[0].shape[axis:])
        pixels = math.prod(shape[axis + 1 :])
        found = self._aligned(parts, pixels if pixels > 1 else None)
        loop = side_by_side([each.loop for each in found])
        if loop.group != len(parts) or found[0].channels > 1 or (pixels > 1 and pending_in(loop)):
            loop = side_by_side([Loop.over(part) for part in self.in_memory(*parts)])
        if pixels == 1:
            return [Unstored(loop, shape)]
        self.note_fused(loop)
        return [self.fuser.store(loop, pixels).reshape(shape)]

    def neighbouring(self, stack: Array, axis: int) -> list[Unstored] | None:
        step = math.prod(stack.shape[axis + 1 :])
        shape = (math.prod(stack.shape[:axis]), (stack.shape[axis] - 1) * step)
        if not (_suits_loops(stack) and shape[1]):
            return None
        array = self._compact(stack)
        operands = (Operand(array, shape[1], shape[1] + step, offset) for offset in (0, step))
        return [
            Unstored(Loop.reading("element", each, math.prod(shape)), shape) for each in operands
        ]
