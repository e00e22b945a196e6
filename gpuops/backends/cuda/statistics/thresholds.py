"""The thresholds that are read from histograms, one histogram to a block."""

from typing import Any

import numpy as np

from gpuops.backends.cuda.device.launching import THREADS, Kernel
from gpuops.backends.cuda.device.memory import contiguous, empty
from gpuops.core.arrays import Array
from gpuops.core.plans import MOST_SMOOTHINGS, READ_METHODS


def split_bins(counts: Array, bins: Array, method: str, dtype: np.dtype[Any]) -> Array:
    result = empty(counts, len(counts), dtype)
    arguments = contiguous(counts), counts.shape[1], contiguous(bins), method == "otsu"
    Kernel("thresholds.cu", "split_bins", (THREADS, dtype)).on_blocks(
        len(counts), *arguments, result
    )
    return result


def split_histogram(counts: Array, method: str) -> Array:
    result = empty(counts, len(counts), np.float64)
    Kernel("thresholds.cu", "split_histogram", (THREADS,)).on_blocks(
        len(counts), contiguous(counts), counts.shape[1], method == "otsu", result
    )
    return result


def between_modes(counts: Array, method: str) -> Array:
    result = empty(counts, len(counts), np.float64)
    arguments = contiguous(counts), counts.shape[1], method == "midpoint"
    Kernel("thresholds.cu", "between_modes", (THREADS,)).on_blocks(
        len(counts), *arguments, MOST_SMOOTHINGS, result
    )
    return result


def read_threshold(counts: Array, method: str, is_continuous: bool) -> Array:
    result = empty(counts, len(counts), np.float64)
    arguments = contiguous(counts), counts.shape[1], READ_METHODS.index(method), is_continuous
    Kernel("thresholds.cu", "read_threshold", (THREADS,)).on_blocks(len(counts), *arguments, result)
    return result


def split_classes(counts: Array, classes: int) -> Array:
    images, bins = counts.shape
    result = empty(counts, (images, classes - 1), np.float64)
    sums = empty(counts, (images, 4, bins + 1), np.float64)
    places = empty(counts, (images, classes - 1, bins + 1), np.int32)
    Kernel("thresholds.cu", "split_classes", (THREADS,)).on_blocks(
        images, contiguous(counts), bins, classes - 1, sums, places, result
    )
    return result
