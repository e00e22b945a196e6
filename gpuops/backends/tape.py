"""Records the kernels and loops that a call ran on NumPy arrays, for a like call to replay.

Checking arguments, tracing and scheduling take longer than filtering a small image. A tape holds
only what is left. It is sound if each array that it read was an input or an earlier result; one
that was made in any other way may depend on the pixels, and spoils the tape.
"""

import weakref
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.flows import Flow
from gpuops.fusion.loops import Loop, Operand

T = TypeVar("T")
# The inputs, and then each result in turn. Those that are no longer needed are None.
Slots: TypeAlias = list[Any]
Template: TypeAlias = Callable[[Slots], Any]


class _Entry(NamedTuple):
    function: Callable[..., Any]
    arguments: list[Any]
    templates: list[tuple[int, Template]]  # for those arguments that hold arrays
    spent: list[int]  # the slots that nothing later reads


class Tape(NamedTuple):
    entries: list[_Entry]
    result: Template

    def __call__(self, *inputs: NDArray[Any]) -> Any:
        """A kernel may decline other pixels, and then raises `Decline`."""
        slots: Slots = list(inputs)
        for function, arguments, templates, spent in self.entries:
            arguments = arguments.copy()
            for at, template in templates:
                arguments[at] = template(slots)
            result = function(*arguments)
            slots += result if type(result) is list else [result]
            for slot in spent:
                slots[slot] = None
        return self.result(slots)


class _Spoilt(Exception):
    """The call cannot be replayed."""


def _owner(array: NDArray[Any]) -> NDArray[Any]:
    return array.base if isinstance(array.base, np.ndarray) else array


class Recorder:
    def __init__(self, inputs: Sequence[NDArray[Any]]) -> None:
        self._entries: list[_Entry] = []
        # For each slot its memory, by a weak reference so that recording keeps nothing alive.
        self._memory: list[tuple[weakref.ref[NDArray[Any]], int, int]] = []
        self._last_reader: dict[int, int] = {}
        self.is_sound = True
        for array in inputs:
            self._add_slot(array)

    def _add_slot(self, array: object) -> None:
        if not isinstance(array, np.ndarray) or not array.flags.c_contiguous:
            self.is_sound = False
            return
        start = array.ctypes.data
        self._memory.append((weakref.ref(_owner(array)), start, start + array.nbytes))

    def _view(self, array: NDArray[Any]) -> Template:
        first = array.ctypes.data
        slots = [
            slot
            for slot, (owner, start, stop) in enumerate(self._memory)
            if owner() is not None and start <= first and first + array.nbytes <= stop
        ]
        if len(slots) != 1 or not array.flags.c_contiguous:
            raise _Spoilt
        (slot,) = slots
        self._last_reader[slot] = len(self._entries)
        shape, dtype, offset = array.shape, array.dtype, first - self._memory[slot][1]
        return lambda slots: np.ndarray(shape, dtype, slots[slot], offset)

    def _loop(self, loop: Loop, own: int | None = None) -> Template:
        operands: list[Operand] = []
        views: list[tuple[int, Template]] = []
        for at, (operand, read) in enumerate(
            zip(loop.operands, loop.expression.reads, strict=True)
        ):
            if at == own:
                operand = Operand(np.empty(0))  # a pending call would keep its input alive
            elif read.kind == "table" and not operand.length:  # it comes from an argument
                operand = Operand(operand.value.copy())
            elif read.kind != "number":
                views.append((at, self._view(operand.value)))
                operand = operand._replace(value=None)
            operands.append(operand)
        expression, positions = loop.expression, loop.positions

        def filled(slots: Slots) -> Loop:
            found = operands.copy()
            for at, view in views:
                found[at] = Operand(view(slots), *operands[at][1:])
            return Loop(expression, tuple(found), positions)

        return filled

    def _flow(self, flow: Flow) -> Template:
        load = self._loop(flow.load)
        store = self._loop(flow.store, flow.own) if flow.store else lambda _: None
        head, own = flow[:3], flow.own
        return lambda slots: Flow(*head, load(slots), store(slots), own)

    def _template(self, value: object) -> Template | None:
        if isinstance(value, np.ndarray):
            return self._view(value)
        if isinstance(value, Loop):
            return self._loop(value)
        return self._flow(value) if isinstance(value, Flow) else None

    def add(
        self, function: Callable[..., Any], arguments: Sequence[object], result: object
    ) -> None:
        try:
            found = [self._template(argument) for argument in arguments]
        except _Spoilt:
            self.is_sound = False
            return
        plain = [
            None if template else each for each, template in zip(arguments, found, strict=True)
        ]
        templates = [(at, template) for at, template in enumerate(found) if template]
        self._entries.append(_Entry(function, plain, templates, []))
        for array in result if type(result) is list else [result]:
            self._add_slot(array)

    def finished(self, results: Sequence[object]) -> Tape | None:
        """A tape that gives a list like `results`, if there can be one."""
        if not (self.is_sound and all(isinstance(each, np.ndarray) for each in results)):
            return None
        try:
            views = [self._view(each) for each in results]  # type: ignore[arg-type]
        except _Spoilt:
            return None
        for slot, reader in self._last_reader.items():
            if reader < len(self._entries):
                self._entries[reader].spent.append(slot)
        return Tape(self._entries, lambda slots: [view(slots) for view in views])


recording: ContextVar[Recorder | None] = ContextVar("gpuops_recording", default=None)


def taped(function: Callable[..., T], *arguments: object) -> T:
    """Call something whose result depends on its arguments alone, and record that if wanted."""
    recorder = recording.get()
    if recorder is None or not recorder.is_sound:
        return function(*arguments)
    token = recording.set(None)  # what it calls in turn is part of it
    try:
        result = function(*arguments)
    finally:
        recording.reset(token)
    recorder.add(function, arguments, result)
    return result


def spoil() -> None:
    """For a step that was chosen by the pixel values, or ran outside of `taped`."""
    if recorder := recording.get():
        recorder.is_sound = False
