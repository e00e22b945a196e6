"""Histograms."""

import cupy
import numpy as np

from gpuops.backends.cuda.device.arguments import divisor, struct
from gpuops.backends.cuda.device.launching import THREADS, Kernel, groups, pixels
from gpuops.backends.cuda.device.memory import as_samples, contiguous, zeros
from gpuops.core.arrays import Array
from gpuops.core.dtypes import extremes
from gpuops.core.plans import edge_rounding
from gpuops.core.rounding import ceil_div

_PIXELS_PER_THREAD = 16
_MOST_SHARED_BINS, _SLOTS = 4096, 1024  # the latter as in histograms.cu


def _count(
    name: str, stack: Array, counts: Array, *arguments: object, varies: bool = False
) -> None:
    """If the number of bins `varies` by image, it is at most that of the columns."""
    columns = counts.shape[1]
    blocks = ceil_div(pixels(stack), THREADS * _PIXELS_PER_THREAD)
    shared_bins = min(columns, _MOST_SHARED_BINS) if varies or columns <= _MOST_SHARED_BINS else 0
    counting = struct(pixels(stack), divisor(blocks), columns, shared_bins)
    shared = 4 * max(shared_bins, _SLOTS)
    Kernel("histograms.cu", name, (stack.dtype,)).on_blocks(
        len(stack) * blocks, stack, counting, *arguments, counts, shared=shared
    )


def count_values(stack: Array) -> Array:
    least, most = map(int, extremes(stack.dtype))
    counts = zeros(stack, (len(stack), most - least + 1), np.int64)
    for source, target in groups(pixels(stack), as_samples(stack), counts):
        _count("count_values", source, target, least)
    return counts


def histogram(stack: Array, edges: Array) -> Array:
    are_shared = edges.strides[0] == 0
    rounding = tuple(map(np.float64, edge_rounding(stack.dtype)))
    counts = cupy.zeros((len(stack), edges.shape[1] - 1), np.int64)
    for source, bounds, target in groups(pixels(stack), as_samples(stack), edges, counts):
        own = cupy.ascontiguousarray(bounds[0] if are_shared else bounds)
        _count("histogram", source, target, own, 0 if are_shared else edges.shape[1], *rounding)
    return counts


def count_in_bins(stack: Array, bins: Array, columns: int) -> Array:
    rounding = tuple(map(np.float64, edge_rounding(stack.dtype)))
    counts = zeros(stack, (len(stack), columns), np.int64)
    for source, own, target in groups(pixels(stack), as_samples(stack), contiguous(bins), counts):
        _count("count_in_bins", source, target, own, *rounding, varies=True)
    return counts
