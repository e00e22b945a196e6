"""Distance transforms."""

import math
from typing import Any

import cupy
import numpy as np

from gpuops.backends.cuda.device.arguments import extent, struct
from gpuops.backends.cuda.device.launching import THREADS, Kernel, ceil_div
from gpuops.backends.cuda.ends import Ends
from gpuops.backends.cuda.fusing import FUSER
from gpuops.backends.flows import Flow
from gpuops.core.arrays import Array
from gpuops.core.dtypes import FLOAT64

_MOST_BANDS = 16
_LEAST_BAND = 64


def _along_rows(ends: Ends, metric: str, step: float, is_last: bool) -> None:
    width = ends.flow.shape[-1]
    for part in ends.parts():
        rows = part.image_count * math.prod(ends.flow.shape[1:-1])
        gaps = cupy.empty((rows, width), np.int32)
        ends.kernel("distance.cu", "scan_rows", metric).on_blocks(
            ceil_div(rows, THREADS // 32),
            part.load,
            rows,
            width,
            np.float64(step),
            is_last,
            gaps,
            part.store,
        )


def _along_columns(ends: Ends, axis: int, metric: str, step: float, is_last: bool) -> None:
    shape = ends.flow.shape
    length = shape[axis]
    width = math.prod(shape[axis + 1 :])
    rows = max(ceil_div(length, _MOST_BANDS), _LEAST_BAND)
    count = ceil_div(length, rows)
    for part in ends.parts():
        costs = ends.flow.samples()[part.images]
        images = part.image_count * math.prod(shape[1:axis])
        bands = struct(extent(images, count, width), length, rows, np.float64(step))
        threads = images * count * width
        anchors = cupy.empty(threads, np.int32)
        stacks = cupy.empty((images, length + count, width, 2), np.int32)
        Kernel("distance.cu", "find_anchors", (metric,))(threads, costs, bands, anchors)
        ends.kernel("distance.cu", "lower_envelope", metric)(
            threads, costs, bands, anchors, is_last, stacks, part.store
        )


def distance(
    mask: Array | Flow, metric: str, spacing: tuple[float, ...], dtype: np.dtype[Any]
) -> Array:
    flow = Flow.of(mask, FUSER)
    for axis in range(len(spacing), 0, -1):
        is_last = axis == 1
        ends = Ends(flow, dtype) if is_last else Ends(flow.without_store(), FLOAT64)
        if axis == len(spacing):
            _along_rows(ends, metric.upper(), spacing[axis - 1], is_last)
        else:
            _along_columns(ends, axis, metric.upper(), spacing[axis - 1], is_last)
        flow = flow.continued(ends.result)
    return ends.result
