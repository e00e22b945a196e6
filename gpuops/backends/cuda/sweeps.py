"""Correlation, window extrema and suppression."""

import functools
import math
from typing import Any, NamedTuple

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cuda.device.arguments import (
    Codec,
    c_type,
    codec_for,
    divisor,
    extent,
    struct,
    volume,
)
from gpuops.backends.cuda.device.launching import SHARED_BYTES, Kernel, ceil_div, groups, pixels
from gpuops.backends.cuda.device.memory import as_samples, table
from gpuops.backends.cuda.networks import by_network, suits_network
from gpuops.core.arrays import Array
from gpuops.core.borders import MODES, Border
from gpuops.core.dtypes import computed_dtype, loser
from gpuops.core.windows import (
    IDENTITY,
    Factor,
    Weights,
    Window,
    border_after,
    is_long_derivative,
    runs,
)

_SPAN = 9  # as in sweeps.cu
_ROW_THREADS = 128
_LONG_MAXIMUM_FROM = 128


class _Filter(NamedTuple):
    name: str
    fields: NDArray[np.void]
    output: np.dtype[Any]
    weights: Array = None  # held here for as long as `fields` points to them


def _weighted_sum(stack: Array, weights: Any, border: Border, centred: bool = False) -> _Filter:
    real = computed_dtype(stack.dtype)
    on_device = table(np.asarray(weights, real))
    fields = struct(np.uint64(on_device.data.ptr), real.type(border.cval), int(centred))
    return _Filter(f"WeightedSum<{c_type(stack.dtype)}, {c_type(real)}>", fields, real, on_device)


def _maximum(stack: Array, codec: Codec) -> _Filter:
    return _Filter(f"Maximum<{codec.name}>", codec.fields, stack.dtype)


@functools.lru_cache(maxsize=128)
def _column_runs(window: Window) -> NDArray[np.int32]:
    """Rows of `Run`. Their taps follow each other in the order (z, x, y)."""
    z, x, y, length = runs(window.mask.swapaxes(1, 2)).T
    starts = np.column_stack([z, y, x]) - window.before
    return np.column_stack([starts, length, np.cumsum(length) - length]).astype(np.int32)


def _sweep_columns(
    stack: Array, shape: tuple[int, ...], window: Window, mode: str, sweep: _Filter
) -> Array:
    """Each image is taken to have `shape`, and `window` three axes."""
    if shape[1] == window.shape[1] == 1:
        shape = (shape[0], shape[2], 1)
        window = window.upright()
    result = cupy.empty(stack.shape, sweep.output)
    found = _column_runs(window)
    spans = (shape[0], ceil_div(shape[1], _SPAN), shape[2])
    for source, target in groups(pixels(stack), stack, result):
        Kernel("sweeps.cu", "sweep_columns", (sweep.name,))(
            len(source) * math.prod(spans),
            source,
            volume(shape, mode),
            extent(len(source), *spans),
            table(found),
            len(found),
            sweep.fields,
            target,
        )
    return result


def _around(stack: Array, axis: int) -> tuple[int, int, int]:
    """An image's shape with `axis` of the stack as its height."""
    return math.prod(stack.shape[1:axis]), stack.shape[axis], math.prod(stack.shape[axis + 1 :])


def _sweep_axis(
    stack: Array, axis: int, length: int, before: int, mode: str, sweep: _Filter
) -> Array:
    rows, width, inner = shape = _around(stack, axis)
    shared = (_ROW_THREADS * _SPAN + length) * max(sweep.output.itemsize, 4)
    if inner > 1 or shared > SHARED_BYTES:
        return _sweep_columns(stack, shape, Window((1, length, 1), (0, before, 0)), mode, sweep)
    result = cupy.empty(stack.shape, sweep.output)
    pitch = width + length - 1
    for source, target in groups(rows * pitch, stack, result):
        Kernel("sweeps.cu", "sweep_rows", (sweep.name, _ROW_THREADS)).on_blocks(
            ceil_div(len(source) * rows * pitch, _ROW_THREADS * _SPAN),
            source,
            len(source) * rows,
            width,
            MODES.index(mode),
            divisor(pitch),
            before,
            length,
            sweep.fields,
            target,
            threads=_ROW_THREADS,
            shared=shared,
        )
    return result


def correlate(stack: Array, weights: Weights, border: Border) -> Array:
    stack, shape = as_samples(stack), volume_shape(stack.shape[1:])
    values = weights.values.reshape(volume_shape(weights.shape))
    by_column = values.swapaxes(1, 2)
    sweep = _weighted_sum(stack, by_column[by_column != 0], border)
    return _sweep_columns(stack, shape, Window.of_mask(values != 0), border.mode, sweep)


def correlate_separable(stack: Array, factors: tuple[Factor, ...], border: Border) -> Array:
    result = as_samples(stack)
    passes = [(axis, factor) for axis, factor in enumerate(factors, 1) if factor != IDENTITY]
    for axis, factor in passes or [(1, IDENTITY)]:
        sweep = _weighted_sum(result, factor, border, is_long_derivative(factor))
        result = _sweep_axis(result, axis, len(factor), len(factor) // 2, border.mode, sweep)
        border = border_after(factor, border)
    return result


def _long_maximum(
    stack: Array, axis: int, length: int, before: int, mode: str, codec: Codec
) -> Array:
    result = cupy.empty_like(stack)
    shape = _around(stack, axis)
    spans = (shape[0], ceil_div(shape[1], length), shape[2])
    for source, target in groups(pixels(stack), stack, result):
        Kernel("sweeps.cu", "long_maximum", (codec.name,))(
            len(source) * math.prod(spans),
            source,
            volume(shape, mode),
            extent(len(source), *spans),
            before,
            length,
            codec.fields,
            target,
        )
    return result


def _without_ignore(stack: Array, window: Window, border: Border, largest: bool) -> Border:
    if border.mode == "ignore" and window.is_box and _fits_network(window):
        return Border("nearest")  # cheapest there, and it only repeats what the box holds
    return border.ignoring_as(loser(stack, largest))


def _fits_network(window: Window) -> bool:
    return len(window.shape) <= 3 and suits_network(window)


def extremum(stack: Array, window: Window, border: Border, largest: bool) -> Array:
    stack, border = cupy.ascontiguousarray(stack), _without_ignore(stack, window, border, largest)
    if _fits_network(window):
        return by_network(stack, window, window.taps - 1, border, reverse=not largest)
    codec = codec_for(stack.dtype, border.cval, not largest)
    if not window.is_box:
        shape = volume_shape(stack.shape[1:])
        return _sweep_columns(
            stack, shape, window.in_three_axes(), border.mode, _maximum(stack, codec)
        )
    result = stack
    for axis, (length, before) in enumerate(zip(window.shape, window.before, strict=True), 1):
        if length >= _LONG_MAXIMUM_FROM:
            result = _long_maximum(result, axis, length, before, border.mode, codec)
        elif length > 1:
            result = _sweep_axis(result, axis, length, before, border.mode, _maximum(stack, codec))
    return result.copy() if result is stack else result


def suppress(stack: Array, window: Window, border: Border) -> Array:
    stack, border = cupy.ascontiguousarray(stack), _without_ignore(stack, window, border, True)
    if _fits_network(window):
        return by_network(stack, window, window.taps - 1, border, suppress=True)
    result = extremum(stack, window, border, True)
    codec = codec_for(stack.dtype)
    for source, target in groups(pixels(stack), stack, result):
        Kernel("sweeps.cu", "keep_unbeaten", (codec.name,))(
            source.size, source, source.size, codec.fields, target
        )
    return result
