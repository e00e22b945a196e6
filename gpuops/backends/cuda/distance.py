"""Distance transforms."""

import functools
import math
from typing import Any

import cupy
import numpy as np

from gpuops.backends.cuda.device.arguments import extent, struct
from gpuops.backends.cuda.device.launching import THREADS, Kernel, ceil_div, groups, pixels
from gpuops.core.arrays import Array

_MOST_BANDS = 16
_LEAST_BAND = 64
_kernel = functools.partial(Kernel, "distance.cu")


def _along_columns(
    costs: Array, axis: int, metric: str, step: float, is_last: bool, result: Array
) -> None:
    length = costs.shape[axis]
    width = math.prod(costs.shape[axis + 1 :])
    images = math.prod(costs.shape[:axis])
    rows = max(ceil_div(length, _MOST_BANDS), _LEAST_BAND)
    count = ceil_div(length, rows)
    bands = struct(extent(images, count, width), length, rows, np.float64(step))
    threads = images * count * width
    anchors = cupy.empty(threads, np.int32)
    stacks = cupy.empty((images, length + count, width, 2), np.int32)
    _kernel("find_anchors", (metric,))(threads, costs, bands, anchors)
    _kernel("lower_envelope", (metric, result.dtype))(
        threads, costs, bands, anchors, is_last, stacks, result
    )


def distance(mask: Array, metric: str, spacing: tuple[float, ...], dtype: np.dtype[Any]) -> Array:
    result = cupy.empty(mask.shape, dtype)
    metric = metric.upper()
    width = mask.shape[-1]
    for source, target in groups(pixels(mask), cupy.ascontiguousarray(mask), result):
        rows = source.size // width
        costs = target if mask.ndim == 2 else cupy.empty(source.shape)
        _kernel("scan_rows", (metric, costs.dtype)).on_blocks(
            ceil_div(rows, THREADS // 32),
            source,
            rows,
            width,
            np.float64(spacing[-1]),
            costs is target,
            cupy.empty(source.shape, np.int32),
            costs,
        )
        for axis in range(mask.ndim - 2, 0, -1):
            earlier = costs
            costs = target if axis == 1 else cupy.empty(source.shape)
            _along_columns(earlier, axis, metric, spacing[axis - 1], axis == 1, costs)
    return result
