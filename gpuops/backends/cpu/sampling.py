"""Histograms and resampling."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.keys import bits_of
from gpuops.backends.cpu.machine.compiling import (
    Buffer,
    Input,
    flat_input,
    inlined,
    kernel,
    unsigned,
)
from gpuops.backends.cpu.machine.threads import in_parallel, threads_for
from gpuops.backends.cpu.tiles import fold
from gpuops.core.borders import MODES, Border
from gpuops.core.plans import Warp


@kernel
def _count(first: int, last: int, images: Input, edges: Input, counts: Buffer) -> None:
    _, parts, bins = counts.shape
    pixels = images.shape[1]
    for number in range(first, last):
        image = number // parts
        part = number % parts
        values = images[image, pixels * part // parts : pixels * (part + 1) // parts]
        bounds, found = edges[image % len(edges)], counts[image, part]
        low, high = bounds[0], bounds[bins]
        per_unit = bins / (high - low)
        for i in range(len(values)):
            value = np.float64(values[i])
            if low <= value <= high:
                # Arithmetic gives a guess, and the edges themselves decide.
                guess = (value - low) * per_unit
                at = int(guess) if guess < bins - 1 else bins - 1
                while value < bounds[unsigned(at)]:
                    at -= 1
                while at < bins - 1 and value >= bounds[unsigned(at + 1)]:
                    at += 1
                found[unsigned(at)] += 1


def histogram(stack: NDArray[Any], edges: NDArray[np.float64]) -> NDArray[np.int64]:
    images = flat_input(stack).reshape(len(stack), -1)
    bins = edges.shape[1] - 1
    work = 8 * stack.size
    parts = -(-threads_for(work) // len(stack)) if images.shape[1] > 16 * bins else 1
    counts = np.zeros((len(stack), parts, bins), np.int64)
    shared = edges[:1] if edges.strides[0] == 0 else edges
    in_parallel(_count, len(stack) * parts, work, images, np.ascontiguousarray(shared), counts)
    return counts.sum(axis=1)


@kernel
def _resample(
    first: int, last: int, stack: Input, sources: Input, weights: Input, result: Buffer
) -> None:
    """Along axis 1 of three. Each unit is one output index."""
    (length, taps), columns = sources.shape, stack.shape[2]
    outer = first // length
    index = first % length
    for _ in range(first, last):
        if columns == 1:
            total = result.dtype.type(0)
            for tap in range(taps):
                if weights[index, tap] != 0:
                    total += weights[index, tap] * stack[outer, unsigned(sources[index, tap]), 0]
            result[outer, index, 0] = total
        else:
            row = result[outer, index]
            for tap in range(taps):
                weight, samples = weights[index, tap], stack[outer, sources[index, tap]]
                for x in range(columns if weight != 0 else 0):
                    row[x] += weight * samples[x]
        outer, index = (outer, index + 1) if index + 1 < length else (outer + 1, 0)


def resample(
    stack: NDArray[Any], axis: int, sources: NDArray[np.int64], weights: NDArray[np.float64]
) -> NDArray[Any]:
    outer = math.prod(stack.shape[:axis])
    shape = (*stack.shape[:axis], len(sources), *stack.shape[axis + 1 :])
    result = np.zeros(shape, stack.dtype)
    in_parallel(
        _resample,
        outer * len(sources),
        4 * result.size * sources.shape[1],
        stack.ravel().reshape(outer, stack.shape[axis], -1),
        np.ascontiguousarray(sources),
        weights.astype(stack.dtype, order="C"),
        result.reshape(outer, len(sources), -1),
    )
    return result


@inlined
def _sample(image: Input, y: float, x: float, mode: int, outside: Any) -> Any:
    row = fold(int(y), image.shape[0], mode)
    column = fold(int(x), image.shape[1], mode)
    return outside if row < 0 or column < 0 else image[unsigned(row), unsigned(column)]


@kernel
def _warp(
    first: int,
    last: int,
    stack: Input,
    matrix: Input,
    linear: bool,
    mode: int,
    outside: Any,
    result: Buffer,
) -> None:
    _, height, width = result.shape
    for number in range(first, last):
        image = stack[number // height]
        row = number % height
        line = result[number // height, number % height]
        for column in range(width):
            y = matrix[0, 0] * row + matrix[0, 2] + matrix[0, 1] * column
            x = matrix[1, 0] * row + matrix[1, 2] + matrix[1, 1] * column
            if not linear:
                line[column] = _sample(image, np.floor(y + 0.5), np.floor(x + 0.5), mode, outside)
                continue
            top = np.floor(y)
            left = np.floor(x)
            total = 0.0
            for down, row_weight in ((0, 1 - (y - top)), (1, y - top)):
                for right, column_weight in ((0, 1 - (x - left)), (1, x - left)):
                    if row_weight * column_weight != 0:
                        total += (
                            row_weight
                            * column_weight
                            * _sample(image, top + down, left + right, mode, outside)
                        )
            line[column] = total


def warp(stack: NDArray[Any], plan: Warp, border: Border) -> NDArray[Any]:
    result = np.empty((len(stack), *plan.shape), stack.dtype)
    arrays = np.ascontiguousarray(stack), np.array(border.cval, stack.dtype), result
    source, outside, target = (
        arrays if plan.linear else (bits_of(a).reshape(a.shape) for a in arrays)
    )
    in_parallel(
        _warp,
        len(stack) * plan.shape[0],
        30 * result.size,
        source,
        np.array(plan.matrix),
        plan.linear,
        MODES.index(border.mode),
        outside[()],
        target,
    )
    return result
