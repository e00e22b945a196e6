"""Resizing and picking."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cuda.device.arguments import divisor, extent, pointer, struct
from gpuops.backends.cuda.device.launching import WARP
from gpuops.backends.cuda.device.memory import table
from gpuops.backends.cuda.fusing import FUSER
from gpuops.backends.cuda.loads_and_stores import FusedLaunch
from gpuops.backends.fusing import FusedStack
from gpuops.backends.shared import resizing
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.dtypes import Number
from gpuops.core.plans import Interpolating, Part, Resizing
from gpuops.core.rounding import ceil_div
from gpuops.core.taps import Picks, Taps

# Beyond this many samples for each output, the two axes take a pass each.
_MOST_TAPS_AT_ONCE = 64
_ROWS_PER_THREAD = 8
_UNCHANGED = Taps(np.zeros((1, 1), np.int64), np.ones((1, 1)))


def _resize_planes(fused: FusedStack, down: Taps, across: Taps | None, cval: float) -> Array:
    images, height, width = fused.shape
    shape = fused.array_shape((len(down.sources), len(across.sources) if across else width))
    if (
        across
        and height > 1
        and down.sources.shape[1] * across.sources.shape[1] > _MOST_TAPS_AT_ONCE
    ):
        shorter = _resize_planes(fused.without_store(), down, None, cval)
        fused = fused.continued(shorter)._replace(shape=(images, len(down.sources), width))
        return resizing.along(_resize_planes, fused, 2, across, cval)
    channels = fused.channels if across else 1  # that one thread owns
    if across is None:  # a row is then one pixel with many channels
        fused = fused._replace(shape=(images, height, 1), channels=width * fused.channels)
        across = _UNCHANGED
    sides = len(down.sources), len(across.sources)
    launch = FusedLaunch(fused, fused.dtype, sides)
    tables = [
        (table(taps.sources.astype(np.int32)), table(taps.weights.astype(fused.dtype)))
        for taps in (down, across)
    ]
    fields = [
        struct(*map(pointer, pair), taps.sources.shape[1], length)
        for pair, taps, length in zip(tables, (down, across), fused.shape[1:], strict=True)
    ]
    rows = _ROWS_PER_THREAD if 2 * sides[0] > _ROWS_PER_THREAD else 1
    warps = ceil_div(sides[0], rows), ceil_div(sides[1] * fused.channels // channels, WARP)
    for part in launch.parts(WARP * math.prod(warps)):
        launch.kernel("sampling.cu", "resize_planes", fused.dtype, rows, channels)(
            part.image_count * math.prod(warps) * WARP,
            part.load,
            extent(part.image_count, *warps),
            *sides,
            divisor(fused.channels // channels),
            *fields,
            fused.dtype.type(cval),
            part.store,
        )
    return launch.result.reshape(shape)


def resample(
    stack: Array, axis: int, sources: NDArray[np.int64], weights: NDArray[np.float64]
) -> Array:
    return resizing.along(
        _resize_planes, FusedStack.of(stack, FUSER), axis, Taps(sources, weights), 0
    )


def resize(stack: Array | FusedStack, plan: Resizing | Interpolating, border: Border) -> Array:
    return resize_part(stack, plan, border, Part.everything(stack.shape[1:], plan.shape))


interpolate = resize


def resize_part(
    stack: Array | FusedStack, plan: Resizing | Interpolating, border: Border, part: Part
) -> Array:
    return resizing.resized(_resize_planes, FusedStack.of(stack, FUSER), plan, border, part)


def pick(stack: Array | FusedStack, picks: Picks, cval: Number) -> Array:
    fused, sources = FusedStack.of(stack, FUSER), picks.sources
    rows = resizing.as_one_axis(sources[:-1], fused.shape[1:-1])
    launch = FusedLaunch(fused, fused.dtype, picks.shape)
    tables = [table(chosen.astype(np.int32)) for chosen in (rows, sources[-1])]
    for part in launch.parts():
        outputs = part.image_count, len(rows), len(sources[-1]), fused.channels
        launch.kernel("sampling.cu", "pick_pixels")(
            math.prod(outputs),
            part.load,
            math.prod(fused.shape[1:-1]),
            fused.shape[-1],
            extent(*outputs),
            *tables,
            fused.dtype.type(cval),
            part.store,
        )
    return launch.result
