"""Buffers: arrays that a plan will have when it runs. Kernels prepare their launches on them.

A kernel is written once, for arrays and buffers alike. It gets memory from `empty`, and does all
that touches pixels through a launch or `when_running`. On arrays that happens at once. On buffers
it is added to their program, and the kernel's own Python never runs again.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from gpuops.core.arrays import Array
from gpuops.core.dtypes import DTypeLike
from gpuops.graph.rules import DYNAMIC, ArraySpec, each_result, listed

# What a running plan holds: an array for each storage that is in use, by its slot.
Slots: TypeAlias = list[Any]


@dataclass(eq=False, slots=True)
class Storage:
    """One allocation, in C order."""

    slot: int
    spec: ArraySpec
    #: False if an input, a constant or a function's result fills the slot.
    is_allocated: bool


class Buffer:
    """A stretch of a storage, with those methods of an array that need no values."""

    __slots__ = ("dtype", "offset", "program", "shape", "storage")

    def __init__(self, program: "Program", storage: Storage, spec: ArraySpec, offset: int = 0):
        self.program = program
        self.storage = storage
        self.shape, self.dtype = spec
        self.offset = offset  # in bytes

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        return self.size * self.itemsize

    @property
    def fills_storage(self) -> bool:
        shape, dtype = self.storage.spec
        return self.nbytes == math.prod(shape) * dtype.itemsize

    @property
    def constant(self) -> Array | None:
        """Its values, if they are known before the plan runs."""
        constants = self.program.constants
        return self.getter()(constants) if self.storage.slot in constants else None  # type: ignore[arg-type]

    def _part(self, shape: Sequence[int], dtype: np.dtype[Any], offset: int = 0) -> "Buffer":
        spec = ArraySpec(tuple(shape), dtype)
        return Buffer(self.program, self.storage, spec, self.offset + offset)

    def reshape(self, *sides: Any) -> "Buffer":
        shape = sides[0] if isinstance(sides[0], tuple | list) else sides
        rest = self.size // -math.prod(shape) if -1 in shape else 0
        shape = [rest if side == -1 else side for side in shape]
        assert math.prod(shape) == self.size, f"{self.shape} cannot become {sides}"
        return self._part(shape, self.dtype)

    def ravel(self) -> "Buffer":
        return self._part((self.size,), self.dtype)

    def view(self, dtype: DTypeLike) -> "Buffer":
        """As in NumPy, items of another size change the length of the last axis."""
        dtype = np.dtype(dtype)
        last = [length * self.itemsize // dtype.itemsize for length in self.shape[-1:]]
        return self._part((*self.shape[:-1], *last), dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int | slice) -> "Buffer":
        """Along the first axis, so that the part is one stretch."""
        chosen, rest = range(len(self))[index], self.shape[1:]
        step = math.prod(rest) * self.itemsize
        if isinstance(chosen, int):
            return self._part(rest, self.dtype, chosen * step)
        assert chosen.step == 1
        return self._part((len(chosen), *rest), self.dtype, chosen.start * step)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a buffer has no values until its plan runs; see when_running")

    def getter(self) -> Callable[[Slots], Array]:
        """A function that finds it among the slots of a running plan."""
        slot, shape, dtype = self.storage.slot, self.shape, self.dtype
        start, stop = self.offset, self.offset + self.nbytes

        def whole(slots: Slots) -> Array:
            array = slots[slot]
            return array if array.shape == shape else array.reshape(shape)

        if self.storage.spec is DYNAMIC:
            return lambda slots: slots[slot]
        if self.fills_storage and dtype == self.storage.spec.dtype:
            return whole
        if self.fills_storage and self.itemsize == self.storage.spec.dtype.itemsize:
            return lambda slots: slots[slot].view(dtype).reshape(shape)
        return lambda slots: slots[slot].ravel().view("u1")[start:stop].view(dtype).reshape(shape)


class Scalar(Buffer):
    """A NumPy scalar that a plan gets with each call. Launches take it by value."""

    __slots__ = ()


class Instruction(NamedTuple):
    run: Callable[[Slots], None]
    buffers: Sequence[Buffer]  # all that it reads or writes
    scratch_bytes: int = 0  # that it takes besides, while it runs


class Program:
    """The steps of a plan, while they are being prepared."""

    def __init__(self) -> None:
        self.storages: list[Storage] = []
        self.inputs: list[Buffer] = []
        self.constants: dict[int, Array] = {}  # by slot
        self.instructions: list[Instruction] = []
        self.tables: dict[int, Array] = {}  # on a device, that launches point to, by address

    def buffer(self, spec: ArraySpec, is_allocated: bool, kind: type[Buffer] = Buffer) -> Buffer:
        self.storages.append(Storage(len(self.storages), spec, is_allocated))
        return kind(self, self.storages[-1], spec)

    def input(self, spec: ArraySpec, kind: type[Buffer] = Buffer) -> Buffer:
        self.inputs.append(self.buffer(spec, False, kind))
        return self.inputs[-1]

    def constant(self, array: Array) -> Buffer:
        buffer = self.buffer(ArraySpec.of(array), False)
        self.constants[buffer.storage.slot] = array
        return buffer

    def call(
        self,
        function: Callable[..., Any],
        arguments: Sequence[Any],
        result: Any = (),
        scratch_bytes: int = 0,
    ) -> Any:
        """Add a call on arrays. `result` states what it returns, in C order, and gets buffers."""
        filled = _filling(tuple(arguments))
        found = each_result(lambda spec: self.buffer(spec, False), result)
        targets = [buffer.storage.slot for buffer in listed(found)]

        def run_for_one(slots: Slots) -> None:
            slots[targets[0]] = function(*filled(slots))

        def run(slots: Slots) -> None:
            values = function(*filled(slots))
            for slot, value in zip(targets, values if targets else (), strict=True):
                slots[slot] = value

        used = [*buffers_in(arguments), *listed(found)]
        self.instructions.append(
            Instruction(run_for_one if isinstance(found, Buffer) else run, used, scratch_bytes)
        )
        return found


def buffers_in(values: Sequence[Any]) -> Iterator[Buffer]:
    """The buffers among some values, also those within tuples, such as the operands of a loop."""
    for value in values:
        if isinstance(value, Buffer):
            yield value
        elif isinstance(value, tuple):
            yield from buffers_in(value)


def _filling(values: tuple[Any, ...]) -> Callable[[Slots], Any]:
    """A function from the slots to the same values, with an array for each buffer."""
    getters = [
        (at, value.getter() if isinstance(value, Buffer) else _filling(value))
        for at, value in enumerate(values)
        if next(buffers_in([value]), None) is not None
    ]
    # The buffers would keep their whole program alive.
    others = [None if at in dict(getters) else value for at, value in enumerate(values)]
    make = getattr(values, "_make", tuple)

    def filled(slots: Slots) -> Any:
        found = others.copy()
        for at, getter in getters:
            found[at] = getter(slots)
        return make(found)

    return filled


def program_of(*values: Any) -> Program | None:
    """The program that the buffers among the values belong to, or None if there are none."""
    return next((buffer.program for buffer in buffers_in(values)), None)


def when_running(function: Callable[..., Any], *arguments: Any, result: Any = ()) -> Any:
    """Call a function that needs the values of its arguments. See `Program.call`."""
    program = program_of(*arguments)
    return function(*arguments) if program is None else program.call(function, arguments, result)


def allocator(allocate: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap a library's `empty`, so that it gives a buffer beside buffers, and else an array."""

    def empty(beside: Any, shape: int | Sequence[int], dtype: DTypeLike) -> Array:
        program = program_of(beside)
        if program is None:
            return allocate(shape, dtype)
        sides = tuple(map(int, shape)) if isinstance(shape, Sequence) else (int(shape),)
        return program.buffer(ArraySpec(sides, np.dtype(dtype)), True)

    return empty


def known(value: Any) -> Any:
    """A constant as its array, and anything else as it is."""
    values = value.constant if isinstance(value, Buffer) else None
    return value if values is None else values
