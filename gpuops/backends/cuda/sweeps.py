"""Launches the sweeps along lines that correlation and window extrema share."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cuda.device.arguments import Struct, divisor, extent, volume
from gpuops.backends.cuda.device.launching import SHARED_BYTES, WARP
from gpuops.backends.cuda.device.memory import table
from gpuops.backends.cuda.loads_and_stores import FusedLaunch
from gpuops.backends.fusing import FusedStack
from gpuops.core.arrays import Array
from gpuops.core.borders import MODES
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import Window, runs

SPAN = 9  # as in sweeps.cu
_ROW_THREADS = 128


class Filter(NamedTuple):
    name: str
    fields: Struct
    output: np.dtype[Any]


@functools.lru_cache(maxsize=128)
def _column_runs(window: Window) -> NDArray[np.int32]:
    """Rows of `Run`. Their taps follow each other in the order (z, x, y)."""
    z, x, y, length = runs(window.mask.swapaxes(1, 2)).T
    starts = np.column_stack([z, y, x]) - window.before
    return np.column_stack([starts, length, np.cumsum(length) - length]).astype(np.int32)


def sweep_columns(
    fused: FusedStack, shape: tuple[int, ...], window: Window, mode: str, sweep: Filter
) -> Array:
    """Sweep a window of three axes down the columns of images that are taken to have `shape`."""
    if shape[1] == window.shape[1] == 1:
        shape = (shape[0], shape[2], 1)
        window = window.upright()
    launch = FusedLaunch(fused, sweep.output)
    found = _column_runs(window)
    spans = (shape[0], ceil_div(shape[1], SPAN), shape[2])
    for part in launch.parts():
        launch.kernel("sweeps.cu", "sweep_columns", sweep.name)(
            part.image_count * math.prod(spans),
            part.load,
            volume(shape, mode),
            extent(part.image_count, *spans),
            table(found),
            len(found),
            sweep.fields,
            part.store,
        )
    return launch.result


def around(fused: FusedStack, axis: int) -> tuple[int, int, int]:
    """An image's shape with `axis` of the stack as its height."""
    shape = fused.array_shape()
    return math.prod(shape[1:axis]), shape[axis], math.prod(shape[axis + 1 :])


def sweep_axis(
    fused: FusedStack, axis: int, length: int, before: int, mode: str, sweep: Filter
) -> Array:
    rows, width, inner = shape = around(fused, axis)
    shared = (_ROW_THREADS * SPAN + length) * max(sweep.output.itemsize, 4)
    if inner > 1 or shared > SHARED_BYTES:
        return sweep_columns(fused, shape, Window((1, length, 1), (0, before, 0)), mode, sweep)
    launch = FusedLaunch(fused, sweep.output)
    pitch = width + length - 1
    for part in launch.parts(rows * pitch):
        launch.kernel("sweeps.cu", "sweep_rows", sweep.name, _ROW_THREADS).on_blocks(
            ceil_div(part.image_count * rows * pitch, _ROW_THREADS * SPAN),
            part.load,
            part.image_count * rows,
            width,
            MODES.index(mode),
            divisor(pitch),
            before,
            length,
            sweep.fields,
            part.store,
            threads=_ROW_THREADS,
            shared=shared,
        )
    return launch.result


def turned(fused: FusedStack, height: int, width: int, own: np.dtype[Any]) -> Array:
    """The stack with each image seen as one plane, and transposed."""
    launch = FusedLaunch(fused, own)
    squares = ceil_div(height, WARP), ceil_div(width, WARP)
    for part in launch.parts():
        launch.kernel("long_sums.cu", "turn_planes").on_blocks(
            part.image_count * math.prod(squares),
            part.load,
            height,
            width,
            extent(part.image_count, *squares),
            part.store,
        )
    return launch.result
