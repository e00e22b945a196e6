"""The bilateral filter."""

import functools
import math
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cuda.device.arguments import divisor, extent, struct, volume
from gpuops.backends.cuda.device.launching import Kernel, ceil_div, groups
from gpuops.backends.cuda.device.memory import as_samples, table
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.errors import Decline
from gpuops.core.plans import BilateralPlan, far_value
from gpuops.core.windows import flat_offsets

_THREADS = 128
_MOST_CHANNELS = 64


@functools.lru_cache(maxsize=64)
def _taps(plan: BilateralPlan, padded: tuple[int, ...], real: np.dtype[Any]) -> NDArray[np.void]:
    taps = np.zeros(
        plan.window.taps, np.dtype([("offset", np.int32), ("spatial", real)], align=True)
    )
    taps["offset"] = flat_offsets(np.argwhere(plan.window.in_three_axes().mask), padded)
    taps["spatial"] = plan.spatial_terms()
    return taps


def bilateral(stack: Array, plan: BilateralPlan, border: Border) -> Array:
    shape = volume_shape(stack.shape[2:])
    channels = stack.shape[1]
    window = plan.window.in_three_axes()
    if channels > _MOST_CHANNELS:
        raise Decline(
            f"the kernel keeps up to {_MOST_CHANNELS} channels in registers, not {channels}"
        )
    stack, real = as_samples(stack), computed_dtype(stack.dtype)
    result = cupy.empty(stack.shape, real)
    far = far_value(real.itemsize)
    nan = 3 * far if plan.omit_nan else math.nan
    scaling = struct(*map(real.type, (plan.scale, far, plan.scaled_outside(border, far), nan)))
    sides = tuple(n + side - 1 for n, side in zip(shape, window.shape, strict=True))
    last_corner, centre = flat_offsets([np.subtract(shape, 1), window.before], sides).tolist()
    per_thread = max(32 // real.itemsize // channels, 1)
    blocks = ceil_div(last_corner + 1, per_thread * _THREADS)
    template = (stack.dtype, real, channels, plan.lorentzian, per_thread, _THREADS)
    for source, target in groups(channels * math.prod(sides), stack, result):
        cells = len(source) * channels * math.prod(sides)
        padded = cupy.empty(cells + per_thread * _THREADS, real)
        Kernel("bilateral.cu", "pad_and_scale", template[:2])(
            cells,
            source,
            volume(shape, border.mode),
            extent(len(source) * channels, *sides),
            struct(*window.before),
            scaling,
            padded,
        )
        Kernel("bilateral.cu", "bilateral", template).on_blocks(
            len(source) * blocks,
            source,
            padded,
            volume(shape, border.mode),
            extent(1, *sides),
            divisor(blocks),
            table(_taps(plan, sides, real)),
            window.taps,
            centre,
            scaling,
            target,
            threads=_THREADS,
        )
    return result
