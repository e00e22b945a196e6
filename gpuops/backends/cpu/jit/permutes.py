"""Looks values up in registers, which is far cheaper than gathering them from memory."""

import functools
import operator

import numpy as np
from llvmlite import ir

from gpuops.backends.cpu.jit.target import (
    HAS_AVX2,
    HAS_AVX512,
    HAS_NEON,
    PERMUTES_BYTES,
    REGISTER_BYTES,
)
from gpuops.backends.cpu.jit.vectors import BYTE, INT32, Memory, Value, concatenated

WORD_LANES = REGISTER_BYTES // INT32.itemsize
# How many 32-bit entries one instruction chooses from, or 0 if this processor has no such thing.
PERMUTED_ENTRIES = max(32 * HAS_AVX512, 16 * HAS_NEON, 8 * HAS_AVX2)
_NEON_BYTES = 16  # in a register, of which a table takes four


def _from_two_registers(entries: Value, index: Value, name: str) -> Value:
    low, high = (entries.shuffled(range(at, at + index.lanes)).ir for at in (0, index.lanes))
    name = f"llvm.x86.avx512.vpermi2var.{name}.512"
    return index.like(index.routine.call(name, index.ir.type, low, index.ir, high))


def _from_four_registers(entries: Value, index: Value) -> Value:
    """NEON's lookup among 64 bytes, which gives 0 for an index beyond them."""

    def registers(vector: Value) -> list[ir.Value]:
        starts = range(0, vector.lanes, _NEON_BYTES)
        return [vector.shuffled(range(at, at + _NEON_BYTES)).ir for at in starts]

    name, table = "llvm.aarch64.neon.tbl4.v16i8", registers(entries)
    found = (index.routine.call(name, part.type, *table, part) for part in registers(index))
    return concatenated(list(map(index.like, found)))


def _permuted(entries: Value, index: Value) -> Value:
    words = entries.view(INT32)
    if HAS_NEON:
        of_bytes = (index & 15) * 0x04040404 + 0x03020100  # each word's four, from the lowest
        return _from_four_registers(words.view(BYTE), of_bytes.view(BYTE)).view(entries.dtype)
    if HAS_AVX512:
        return _from_two_registers(words, index, "d").view(entries.dtype)
    found = index.routine.call("llvm.x86.avx2.permd", index.ir.type, words.ir, index.ir)
    return index.like(found).view(entries.dtype)


def picked(runs: list[Value], index: Value) -> Value:
    """For WORD_LANES indices, their entries among successive runs of PERMUTED_ENTRIES."""
    found = _permuted(runs[0], index)
    for number, entries in enumerate(runs[1:], 1):
        found = (index < number * PERMUTED_ENTRIES).where(found, _permuted(entries, index))
    return found


def _bytes_as_bytes(table: Memory, index: Value) -> Value:
    halves = [table.load(start, 128) for start in (0, 128)]
    lower, upper = (_from_two_registers(half, index, "qi") for half in halves)
    return (index < 128).where(lower, upper)


def _bytes_as_words(table: Memory, index: Value) -> Value:
    words, index = Memory(table.address, INT32), index.astype(INT32)
    word = picked([words.load(start, PERMUTED_ENTRIES) for start in (0, 32)], index >> 2)
    return (word >> ((index & 3) << 3)).astype(BYTE)


def _bytes_by_sixteens(table: Memory, index: Value) -> Value:
    """The low four bits pick within each 16 entries, and each higher bit then halves the field."""
    low = (index & 15).ir
    found = []
    for start in range(0, 256, 16):
        entries = table.load(start, 16).shuffled([*range(16)] * 2).ir
        found.append(
            index.like(index.routine.call("llvm.x86.avx2.pshuf.b", low.type, entries, low))
        )
    for bit in range(4, 8):
        is_set = (index.view(np.uint16) << 7 - bit).view(np.int8) < 0
        found = [is_set.where(odd, even) for even, odd in zip(found[::2], found[1::2], strict=True)]
    return found[0]


def _bytes_by_quarters(table: Memory, index: Value) -> Value:
    quarters = (_from_four_registers(table.load(at, 64), index - at) for at in range(0, 256, 64))
    return functools.reduce(operator.or_, quarters)


def byte_entries(table: Memory, index: Value) -> Value | None:
    """For uint8 indices into 256 entries of one byte, or None if the processor cannot do it."""
    fills_register = index.lanes >= REGISTER_BYTES
    if PERMUTES_BYTES and fills_register:
        look_up, step = _bytes_as_bytes, REGISTER_BYTES
    elif HAS_AVX512:
        look_up, step = _bytes_as_words, WORD_LANES
    elif HAS_AVX2 and fills_register:
        look_up, step = _bytes_by_sixteens, REGISTER_BYTES
    elif HAS_NEON and index.lanes >= _NEON_BYTES:
        look_up, step = _bytes_by_quarters, index.lanes
    else:
        return None
    parts = (index.shuffled(range(at, at + step)) for at in range(0, index.lanes, step))
    found = [look_up(Memory(table.address, np.uint8), part) for part in parts]
    return concatenated(found).astype(table.dtype)
