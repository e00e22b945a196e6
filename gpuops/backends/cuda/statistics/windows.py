"""Statistics of each window's samples: their spread, their histogram and their weighted median."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cuda.device.arguments import Struct, codec_for, extent, pointer, struct, volume
from gpuops.backends.cuda.device.launching import WARP, Kernel, groups, pixels
from gpuops.backends.cuda.device.memory import contiguous, empty, table
from gpuops.backends.cuda.fusing import FUSER
from gpuops.backends.cuda.loads_and_stores import FusedLaunch, converted
from gpuops.backends.fusing import FusedStack
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.dtypes import FLOAT64, computed_dtype
from gpuops.core.information import count_information, information_unit
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import Weights, Window, edges

_FILE = "window_statistics.cu"
_LEAST_STRIP_ROWS = 16
# The tables of all threads take this much for each pixel, or for a small image the second.
_TABLE_BYTES, _LEAST_TABLE_BYTES = 16, 2**22


def _taps(places: NDArray[Any], before: tuple[int, ...]) -> Struct:
    return struct(pointer(table((places - before).astype(np.int32))), len(places))


def _all_taps(window: Window) -> Struct:
    window = window.in_three_axes()
    return _taps(np.argwhere(window.mask), window.before)


def deviation(stack: Array | FusedStack, window: Window, border: Border) -> Array:
    fused = FusedStack.of(stack, FUSER)
    shape, real, parts = volume_shape(fused.shape[1:]), computed_dtype(fused.dtype), window.parts()
    launch = FusedLaunch(converted(fused, FLOAT64), real)
    for group in launch.parts():
        count, earlier = group.image_count * pixels(fused), None
        for number, part in enumerate(parts, 1):
            pooled = empty(fused, (count, 2), FLOAT64) if number < len(parts) else None
            launch.kernel(_FILE, "pool_variances", real)(
                count,
                group.load,
                pointer(earlier),
                volume(shape, border.mode),
                extent(group.image_count, *shape),
                _all_taps(part),
                np.float64(border.cval),
                pointer(pooled),
                group.store,
            )
            earlier = pooled
    return launch.result


def _slide(
    kernel: Kernel, stack: Array, window: Window, border: Border, result: Array, *arguments: object
) -> Array:
    shape, window = volume_shape(stack.shape[1:]), window.in_three_axes()
    if shape[1] == window.shape[1] == 1:
        shape, window = (shape[0], shape[2], 1), window.upright()
    entering, leaving = edges(window.mask, 1)
    changing = (_taps(each - (0, 1, 0), window.before) for each in (entering, leaving))
    taps = _all_taps(window), *changing
    rows = min(max(_LEAST_STRIP_ROWS, window.shape[1]), shape[1])
    samples = min(window.taps + rows * len(entering), 256**stack.itemsize)
    size = 256 if stack.itemsize == 1 else 2 << samples.bit_length()
    key = np.dtype(np.uint64 if stack.itemsize == 8 else np.uint32)
    key_size = size * (stack.itemsize > 1)
    for source, target in groups(pixels(stack), contiguous(stack), result):
        strips = len(source), shape[0], ceil_div(shape[1], rows), shape[2]
        room = max(_TABLE_BYTES * source.size, _LEAST_TABLE_BYTES)
        threads = min(math.prod(strips), max(room // (4 * size + key.itemsize * key_size), WARP))
        tables = empty(stack, threads * size, np.int32), empty(stack, threads * key_size + 1, key)
        sliding = struct(
            pointer(source),
            codec_for(stack.dtype, border.cval).fields,
            volume(shape, border.mode),
            extent(*strips),
            rows,
            threads,
            *taps,
            struct(*map(pointer, tables), size),
        )
        kernel(threads, sliding, *arguments, target)
    return result


def entropy(stack: Array, window: Window, border: Border, dtype: np.dtype[Any]) -> Array:
    kernel = Kernel(_FILE, "slide_entropy", (codec_for(stack.dtype).name, dtype))
    tables = table(count_information(window.taps)), np.float64(information_unit(window.taps))
    return _slide(kernel, stack, window, border, empty(stack, stack.shape, dtype), *tables)


def commonest(stack: Array, window: Window, border: Border) -> Array:
    kernel = Kernel(_FILE, "slide_commonest", (codec_for(stack.dtype).name,))
    return _slide(kernel, stack, window, border, empty(stack, stack.shape, stack.dtype))


def weighted_median(stack: Array, weights: Weights, border: Border, omit_nan: bool) -> Array:
    shape, codec = volume_shape(stack.shape[1:]), codec_for(stack.dtype, border.cval)
    is_tap, result = weights.values > 0, empty(stack, stack.shape, stack.dtype)
    window = _all_taps(Window.of_mask(is_tap)), table(weights.values[is_tap].astype(np.int32))
    for source, target in groups(pixels(stack), contiguous(stack), result):
        geometry = volume(shape, border.mode), extent(len(source), *shape)
        Kernel(_FILE, "weighted_median", (codec.name,))(
            source.size, source, codec.fields, *geometry, *window, omit_nan, target
        )
    return result
