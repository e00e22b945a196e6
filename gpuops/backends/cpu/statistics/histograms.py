"""Histograms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.buffers import when_running
from gpuops.backends.cpu.jit.compiling import (
    Input,
    Writable,
    flat_input,
    helper,
    inlined,
    kernel,
    unsigned,
)
from gpuops.backends.cpu.jit.threads import threads_for
from gpuops.backends.cpu.keys import bits_of
from gpuops.backends.cpu.launching import empty, launch
from gpuops.core.plans import edge_rounding
from gpuops.core.rounding import ceil_div
from gpuops.graph.rules import ArraySpec

# Neighbouring pixels are often equal, and adding to one counter twice in a row would stall.
_COPIES = 4
_MOST_BINS_TO_COPY = 2**10
_BLOCK = 2**10


def _counted(
    task: kernel, images: NDArray[Any], bins: int, work: int, *arguments: object
) -> NDArray[np.int64]:
    """Run a kernel whose units are parts of images, and add up the parts."""
    parts = ceil_div(threads_for(work), len(images)) if images.shape[1] > 16 * bins else 1
    counts = empty(images, (len(images), parts, bins), np.int64)
    copies = _COPIES if bins <= _MOST_BINS_TO_COPY else 1

    def scratch() -> tuple[NDArray[Any], ...]:
        # Two more bins take what is not counted, and what must be looked at again.
        return np.empty((copies, bins + 2), np.uint32), np.empty(_BLOCK, np.uint32)

    launch(task, len(images) * parts, work, images, *arguments, counts, scratch=scratch)
    if parts == 1:
        return counts.reshape(len(images), bins)
    return when_running(np.sum, counts, 1, result=ArraySpec((len(images), bins), counts.dtype))


@inlined
def _span(pixels: int, part: int, parts: int) -> slice:
    return slice(pixels * part // parts, pixels * (part + 1) // parts)


@helper
def _count(bins: Input, copies: Writable) -> None:
    last = len(copies) - 1
    a, b, c, d = copies[0], copies[1 & last], copies[2 & last], copies[last]
    whole = len(bins) // _COPIES
    for i in range(whole):
        at = unsigned(_COPIES * i)
        a[bins[at]] += 1
        b[bins[at + unsigned(1)]] += 1
        c[bins[at + unsigned(2)]] += 1
        d[bins[at + unsigned(3)]] += 1
    for i in range(_COPIES * whole, len(bins)):
        a[bins[i]] += 1


@helper
def _add_copies(copies: Writable, counts: Writable) -> None:
    counts[:] = 0
    for copy in range(len(copies)):
        for at in range(len(counts)):
            counts[at] += copies[copy, at]


@kernel
def _count_values(
    first: int, last: int, images: Input, counts: Writable, copies: Writable, _: Writable
) -> None:
    parts = counts.shape[1]
    for number in range(first, last):
        copies[:] = 0
        _count(images[number // parts][_span(images.shape[1], number % parts, parts)], copies)
        _add_copies(copies, counts[number // parts, number % parts])


def count_values(stack: NDArray[Any]) -> NDArray[np.int64]:
    images = bits_of(stack).reshape(len(stack), -1)
    counts = _counted(_count_values, images, 256**stack.itemsize, 2 * stack.size)
    if stack.dtype.kind == "b":
        spec = ArraySpec.per_image(counts, np.int64, 2)
        return when_running(np.add.reduceat, counts, [0, 1], 1, result=spec)
    if stack.dtype.kind == "i":
        return when_running(np.roll, counts, counts.shape[1] // 2, 1, result=ArraySpec.of(counts))
    return counts


@inlined
def _exact_bin(value: float, guess: float, edges: Input) -> int:
    last = len(edges) - 2
    at = int(guess) if guess < last else last
    while value < edges[unsigned(at)]:
        at -= 1
    while at < last and value >= edges[unsigned(at + 1)]:
        at += 1
    return at


@kernel
def _count_between(
    first: int,
    last: int,
    images: Input,
    edges: Input,
    rounding: float,
    least_magnitude: float,
    counts: Writable,
    copies: Writable,
    found: Writable,
) -> None:
    """Count by edges.

    Arithmetic finds most bins, and the edges decide where rounding could matter.
    """
    _, parts, bins = counts.shape
    for number in range(first, last):
        bounds = edges[number // parts % len(edges)]
        low, high = bounds[0], bounds[bins]
        per_unit = bins / (high - low)
        sure_within = 0.5 - rounding * max(abs(low), abs(high), least_magnitude) * per_unit
        part = images[number // parts][_span(images.shape[1], number % parts, parts)]
        copies[:] = 0
        for start in range(0, len(part), _BLOCK):
            values = part[start : start + _BLOCK]
            doubts = 0
            for i in range(len(values)):
                value = np.float64(values[i])
                guess = (value - low) * per_unit
                is_counted = (low <= value) & (value <= high)
                is_sure = abs(guess - np.floor(guess) - 0.5) < sure_within
                whole = np.int32(guess if is_counted & is_sure else bins + 1.0)
                found[i] = whole if is_counted else bins
                doubts += is_counted & ~is_sure
            for i in range(len(values) if doubts else 0):
                if found[i] > bins:
                    value = np.float64(values[i])
                    found[i] = _exact_bin(value, (value - low) * per_unit, bounds)
            _count(found[: len(values)], copies)
        _add_copies(copies, counts[number // parts, number % parts])


def histogram(stack: NDArray[Any], edges: NDArray[np.float64]) -> NDArray[np.int64]:
    images, bins = flat_input(stack).reshape(len(stack), -1), edges.shape[1] - 1
    are_shared = edges.strides[0] == 0 or len(edges) == 1
    is_small = stack.dtype.kind in "iu" and 2 * 256**stack.itemsize <= images.shape[1]
    if is_small and are_shared and stack.itemsize <= 2:
        values = np.arange(np.iinfo(stack.dtype).min, np.iinfo(stack.dtype).max + 1.0)
        starts = np.append(
            np.searchsorted(values, edges[0, :-1]), np.searchsorted(values, edges[0, -1], "right")
        )
        below = np.cumulative_sum(count_values(stack), axis=1, include_initial=True)
        return np.diff(below[:, starts], axis=1)
    own_edges = np.ascontiguousarray(edges[:1] if are_shared else edges)
    rounding = edge_rounding(stack.dtype)
    return _counted(_count_between, images, bins, 4 * stack.size, own_edges, *rounding)
