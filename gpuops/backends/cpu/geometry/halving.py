"""Halves both sides of a plane, by the mean or the sum of each 2x2 block.

It rounds just as a resize by tables does, so a tile may take either way.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import rows
from gpuops.backends.cpu.jit.parallel_for import Block, parallel_for, unpacked
from gpuops.backends.cpu.jit.permutes import WORD_LANES
from gpuops.backends.cpu.jit.vectors import INT32, Memory, Value
from gpuops.backends.cpu.launching import empty
from gpuops.backends.cpu.rows import RowRoutine
from gpuops.backends.fusing import FusedStack
from gpuops.core.taps import Taps

_PIXELS = 2 * WORD_LANES


class _Plan(NamedTuple):
    """A unit is a new row. Rows of all images follow each other, since their heights are even."""

    new_width: Any  # in pixels


def _block_totals(upper: Value, lower: Value, channels: int, weight: Value) -> Value:
    pixels = np.arange(upper.lanes).reshape(-1, 2, channels)
    halves = [pixels[:, half].ravel().tolist() for half in range(2)]
    # Narrow integers add up faster as integers, and floats would give the same exact sums.
    if upper.dtype.kind != "f" and upper.dtype.itemsize <= 2:
        whole = np.int16 if upper.dtype.itemsize == 1 else INT32
        left, right = map((upper.astype(whole) + lower.astype(whole)).shuffled, halves)
        return (left + right).astype(weight.dtype) * (weight * weight)

    def weighed(first: Value, second: Value) -> Value:
        return second.multiply_add(weight, first.multiply_add(weight, 0))

    columns = weighed(upper.astype(weight.dtype), lower.astype(weight.dtype))
    return weighed(*map(columns.shuffled, halves))


@functools.cache
def _code(sample: np.dtype[Any], real: np.dtype[Any], channels: int) -> int:
    """No border is read, so the call passes a sample's weight in place of the value outside."""
    routine = RowRoutine(sample, real)
    width, line = unpacked(routine.plan, _Plan).new_width, Memory(routine.scratch, real)
    length, lanes = width * channels, _PIXELS * channels
    with routine.count(routine.first, routine.last) as y:
        with routine.cover(0, width, _PIXELS) as x:
            at = (2 * y * width + x) * 2 * channels
            upper, lower = (routine.source.load(at + row, 2 * lanes) for row in (0, 2 * length))
            for row in (2, 3):  # the old rows of the next new one
                routine.source.prefetch(at + row * 2 * length, 2 * lanes)
            line.store(x * channels, _block_totals(upper, lower, channels, routine.outside))
        routine.store(line, y * length, length)
    return routine.finished()


@functools.lru_cache(maxsize=16)
def _weight_of_pairs(taps: Taps, length: int) -> float | None:
    if length % 2 or not np.array_equal(taps.sources, np.arange(length).reshape(-1, 2)):
        return None
    return next((weight for weight in (0.5, 1.0) if (taps.weights == weight).all()), None)


def halved(fused: FusedStack, down: Taps, across: Taps | None) -> NDArray[Any] | None:
    """The resized planes, or None if the taps do something else."""
    images, height, width = fused.shape
    weight = _weight_of_pairs(down, height)
    if not weight or not across or width < 2 * _PIXELS or _weight_of_pairs(across, width) != weight:
        return None
    samples, store = rows.samples_of(fused), fused.storing(fused.dtype, fused.size // 4)
    result = empty(samples, fused.array_shape((height // 2, width // 2)), store.dtype)
    plan = Block(*_Plan(width // 2))
    block = rows.call_block(plan, samples, fused.dtype.type(weight), store, fused.own)
    code = _code(samples.dtype, fused.dtype, fused.channels)
    room = width // 2 * fused.channels * fused.dtype.itemsize
    parallel_for(code, block, result, images * height // 2, samples.nbytes // 2, scratch_bytes=room)
    return result
