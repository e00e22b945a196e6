"""Launches a routine on the threads, at once or as a step of a plan.

A routine is called as (block, first, last, scratch, result), and does that range of its units.
"""

import array
import ctypes
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.buffers import Buffer, Instruction, Scalar, Slots
from gpuops.backends.cpu.jit import threads
from gpuops.backends.cpu.jit.helping import Order, helpers
from gpuops.backends.cpu.jit.target import CACHE_LINE
from gpuops.backends.cpu.jit.vectors import INT64, Memory, Value, from_python

ARGUMENTS = 5
Fields = TypeVar("Fields", bound=tuple[Any, ...])

_WORK_PER_THREAD, _WORK_PER_PART = 2**17, 2**16
_OBJECT_HEADER_BYTES = object.__basicsize__
_word_at = ctypes.c_int64.from_address


class Block:
    """Arguments as 64-bit words. An array or a block stands for its address, and is kept alive.

    One that holds a buffer, at any depth, is a template for each run of a plan to fill in.
    """

    __slots__ = ("address", "is_template", "items", "words")

    def __init__(self, *items: "Item") -> None:
        self.items = items
        words = [item if type(item) is int else _word(item) for item in items]
        self.is_template = None in words
        self.words = array.array("q", [word or 0 for word in words])
        self.address = self.words.buffer_info()[0]


Item: TypeAlias = int | NDArray[Any] | Buffer | Block


def _word(item: Any) -> int | None:
    """An argument as a machine word, or None if only a running plan knows it."""
    if isinstance(item, np.ndarray):
        return _address(item)
    if isinstance(item, Block):
        return None if item.is_template else item.address
    return None if isinstance(item, Buffer) else int(item)


def _address(values: NDArray[Any]) -> int:
    """NumPy's C interface puts it first in an array. `ctypes.data` takes ten times as long."""
    return _word_at(id(values) + _OBJECT_HEADER_BYTES).value


def bits_as_word(number: np.generic) -> int:
    return int.from_bytes(number.tobytes().ljust(8, b"\0"), "little", signed=True)


def unpacked(address: Value, fields: Callable[..., Fields]) -> Fields:
    """In a routine, the words of a block that was made from such a named tuple."""
    count = len(fields.__annotations__)
    return fields(*map(Memory(address, INT64).load, range(count)))


class _Launch:
    """A routine with all that it needs but the addresses of its block and its result."""

    def __init__(self, code: int, units: int, work: int, multiple: int, scratch_bytes: int) -> None:
        self._code, self._units, self._work = code, units, work
        self._scratch_bytes = scratch_bytes + -scratch_bytes % CACHE_LINE
        self._call = from_python(code, ARGUMENTS)
        self._most_threads = min(-(-units // multiple), work // _WORK_PER_THREAD)
        self._part = max(units * _WORK_PER_PART // max(work, 1) // multiple, 1) * multiple

    def __call__(self, block: int, result: int) -> None:
        count = 1
        if self._most_threads > 1:
            count = min(threads.threads_for(self._work, _WORK_PER_THREAD), self._most_threads)
        scratch = 0
        if self._scratch_bytes:
            room = np.zeros(count * self._scratch_bytes + CACHE_LINE, np.uint8)
            scratch = -(-_address(room) // CACHE_LINE) * CACHE_LINE
        if count == 1:
            self._call(block, 0, self._units, scratch, result)
            return
        order = Order(
            self._code, block, self._units, self._part, count, scratch, self._scratch_bytes, result
        )
        helpers().run(order, self._work)


def _prepared(launch: _Launch, block: Block, result: Buffer) -> Instruction:
    """The templates become one row of words, with lists of the places to fill in."""
    template, kept, buffers = array.array("q"), [], [result]
    addresses: list[tuple[int, int, int]] = []  # a place, a slot and an offset
    numbers: list[tuple[int, int]] = []  # a place and a slot
    blocks: list[tuple[int, int]] = []  # a place, and how far from the first word it points

    def add(block: Block) -> int:
        start = len(template)
        template.extend(block.words)
        for place, item in enumerate(block.items, start):
            if isinstance(item, Buffer):
                buffers.append(item)
            if isinstance(item, Scalar):
                numbers.append((place, item.storage.slot))
            elif isinstance(item, Buffer):
                addresses.append((place, item.storage.slot, item.offset))
            elif isinstance(item, Block) and item.is_template:
                blocks.append((place, add(item)))
            else:
                kept.append(item)
        return start * template.itemsize

    add(block)
    result_slot, result_offset = result.storage.slot, result.offset

    def run(slots: Slots, kept: object = kept) -> None:  # `template` points into what is kept
        words = template[:]
        start = words.buffer_info()[0]
        for place, slot, offset in addresses:
            words[place] = _address(slots[slot]) + offset
        for place, offset in blocks:
            words[place] = start + offset
        for place, slot in numbers:
            words[place] = bits_as_word(slots[slot])
        launch(start, _address(slots[result_slot]) + result_offset)

    return Instruction(run, buffers)


def parallel_for(
    code: int,
    block: Block,
    result: NDArray[Any] | Buffer,
    units: int,
    work: int,
    *,
    multiple: int = 1,
    scratch_bytes: int = 0,
) -> None:
    """Run all units, a `multiple` at a time. Each thread's scratch is aligned, and starts as 0."""
    launch = _Launch(code, units, work, multiple, scratch_bytes)
    if isinstance(result, Buffer):
        result.program.instructions.append(_prepared(launch, block, result))
    else:
        launch(block.address, _address(result))
