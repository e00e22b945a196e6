"""Histograms and resampling."""

import math

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cuda.device.arguments import divisor, extent, struct, volume
from gpuops.backends.cuda.device.launching import THREADS, Kernel, ceil_div, groups, pixels
from gpuops.backends.cuda.device.memory import as_samples, table
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.plans import Warp

_PIXELS_PER_THREAD = 16
_MOST_SHARED_BINS = 4096


def histogram(stack: Array, edges: Array) -> Array:
    stack = as_samples(stack)
    bins = edges.shape[1] - 1
    shared_edges = edges.strides[0] == 0
    counts = cupy.zeros((len(stack), bins), np.int64)
    blocks = ceil_div(pixels(stack), THREADS * _PIXELS_PER_THREAD)
    in_shared = bins <= _MOST_SHARED_BINS
    for source, bounds, target in groups(pixels(stack), stack, edges, counts):
        Kernel("sampling.cu", "histogram", (stack.dtype,)).on_blocks(
            len(source) * blocks,
            source,
            pixels(stack),
            divisor(blocks),
            cupy.ascontiguousarray(bounds[0] if shared_edges else bounds),
            0 if shared_edges else bins + 1,
            bins,
            in_shared,
            target,
            shared=4 * bins * in_shared,
        )
    return counts


def resample(
    stack: Array, axis: int, sources: NDArray[np.int64], weights: NDArray[np.float64]
) -> Array:
    length, taps = sources.shape
    width = math.prod(stack.shape[axis + 1 :])
    result = cupy.empty((*stack.shape[:axis], length, *stack.shape[axis + 1 :]), stack.dtype)
    rows = table(sources.astype(np.int32))
    factors = table(weights.astype(stack.dtype))
    for source, target in groups(
        max(pixels(stack), pixels(result)), cupy.ascontiguousarray(stack), result
    ):
        outputs = extent(math.prod(source.shape[:axis]), length, width)
        Kernel("sampling.cu", "resample", (stack.dtype,))(
            target.size, source, stack.shape[axis], outputs, rows, factors, taps, target
        )
    return result


def warp(stack: Array, plan: Warp, border: Border) -> Array:
    result = cupy.empty((len(stack), *plan.shape), stack.dtype)
    value = stack.dtype if plan.linear else np.dtype(f"u{stack.itemsize}")
    maps = [struct(*map(np.float64, row)) for row in plan.matrix]
    for source, target in groups(
        max(pixels(stack), pixels(result)), cupy.ascontiguousarray(stack), result
    ):
        Kernel("sampling.cu", "warp_affine", (value, plan.linear))(
            target.size,
            source,
            volume(stack.shape[1:], border.mode),
            extent(*target.shape),
            *maps,
            stack.dtype.type(border.cval).view(value),
            target,
        )
    return result
