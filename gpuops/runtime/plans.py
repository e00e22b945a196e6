"""A plan: prepared launches in their order, with when to take and to give back each buffer."""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuops.backends.base import Backend
from gpuops.backends.buffers import Buffer, Program, Slots, Storage
from gpuops.core.arrays import Array
from gpuops.graph.rules import each_result, listed
from gpuops.runtime.explaining import ExplainedStep, recorded

_LEAST_ALLOCATION = 2**9


class _Step(NamedTuple):
    fresh: list[tuple[int, tuple[int, ...], np.dtype[Any]]]  # the slots to allocate before it
    run: Callable[[Slots], None]
    spent: list[int]  # the slots that nothing later reads
    notes: Sequence[ExplainedStep]  # for `explain`


def _assign_buffers(
    program: Program, results: Sequence[Buffer], notes: dict[int, list[ExplainedStep]]
) -> list[_Step]:
    """Each storage lives from the first step that uses it to the last."""
    steps = [
        _Step([], run, [], notes.get(at, ())) for at, (run, *_) in enumerate(program.instructions)
    ]
    users: dict[Storage, list[_Step]] = collections.defaultdict(list)
    for step, (_, buffers, _) in zip(steps, program.instructions, strict=True):
        for buffer in buffers:
            users[buffer.storage].append(step)
    kept = {buffer.storage for buffer in results}
    for storage, (first, *later) in users.items():
        if storage.is_allocated:
            first.fresh.append((storage.slot, *storage.spec))
        if storage not in kept:
            (later[-1] if later else first).spent.append(storage.slot)
    return steps


def _peak_bytes(program: Program, steps: Sequence[_Step]) -> int:
    """The most that a run takes at any time, besides its inputs and constants."""
    seen = {buffer.storage.slot for buffer in program.inputs} | set(program.constants)
    live: dict[int, int] = {}
    peak = 0
    for step, (_, buffers, scratch_bytes) in zip(steps, program.instructions, strict=True):
        for storage in (buffer.storage for buffer in buffers if buffer.storage.slot not in seen):
            live[storage.slot] = math.prod(storage.spec.shape) * storage.spec.dtype.itemsize
        peak = max(peak, sum(live.values()) + scratch_bytes)
        for slot in step.spent:
            live.pop(slot, None)
    return peak


def _result_getter(result: Any) -> Callable[[Slots], Any]:
    if isinstance(result, Buffer):
        return result.getter()
    getters = each_result(Buffer.getter, result)
    return lambda slots: each_result(lambda getter: getter(slots), getters)


class Plan:
    """Any number of threads may run one at once, since each has its own slots."""

    def __init__(
        self, backend: Backend, program: Program, result: Any, notes: dict[int, list[ExplainedStep]]
    ) -> None:
        """`notes` has what to tell `explain` before each step, by the step's number."""
        for buffer in listed(result):
            storage = buffer.storage
            if storage.is_allocated and buffer.fills_storage and buffer.dtype == storage.spec.dtype:
                storage.spec = storage.spec._replace(shape=buffer.shape)  # saves making a view
        self._empty = backend._empty
        self._steps = _assign_buffers(program, listed(result), notes)
        self.peak_bytes = _peak_bytes(program, self._steps)
        self._last_notes = notes.get(len(program.instructions), ())
        self._result = _result_getter(result)
        self.gives_scalars = any(buffer.ndim == 0 for buffer in listed(result))
        self._slots = [program.constants.get(slot) for slot in range(len(program.storages))]
        self._input_slots = list(enumerate(buffer.storage.slot for buffer in program.inputs))
        self._held = [*program.constants.values(), *program.tables.values()]
        #: The memory that it keeps on the backend's device.
        self.held_bytes = sum(max(array.nbytes, _LEAST_ALLOCATION) for array in self._held)

    def __call__(self, inputs: Sequence[Array]) -> Any:
        """Run all steps on inputs that are in C order."""
        slots, empty, log = self._slots.copy(), self._empty, recorded.get()
        for number, slot in self._input_slots:
            slots[slot] = inputs[number]
        for fresh, run, spent, notes in self._steps:
            if log is not None:
                log += notes
            for slot, shape, dtype in fresh:
                slots[slot] = empty(shape, dtype)
            run(slots)
            for slot in spent:
                slots[slot] = None
        if log is not None:
            log += self._last_notes
        return self._result(slots)
