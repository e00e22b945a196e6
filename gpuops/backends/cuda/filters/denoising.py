"""Non-local means, and the rounds of total variation denoising."""

import math

from gpuops.backends.base import volume_shape
from gpuops.backends.cuda.device.arguments import extent, pointer, struct, volume
from gpuops.backends.cuda.device.launching import WARP, Kernel, groups, pixels
from gpuops.backends.cuda.device.memory import contiguous, empty
from gpuops.backends.cuda.fusing import FUSER
from gpuops.backends.cuda.loads_and_stores import FusedLaunch, converted
from gpuops.backends.fusing import FusedStack
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.errors import Decline
from gpuops.core.plans import PatchSearch
from gpuops.core.rounding import ceil_div

_FILE = "denoising.cu"
_ROW_BYTES = 32  # of the pixels that a thread owns
_MOST_COLUMN_BYTES, _WIDEST_PATCH = 640, 25


def patch_means(stack: Array | FusedStack, plan: PatchSearch, border: Border) -> Array:
    fused = FusedStack.of(stack, FUSER)
    shape, patch, search = map(volume_shape, (fused.shape[1:], plan.patch, plan.search))
    real, window = computed_dtype(fused.dtype), plan.window.in_three_axes()
    rows = _ROW_BYTES // real.itemsize // min(patch[0], 2) if shape[1] > 1 else 1
    column_bytes = patch[0] * (rows + patch[1] - 1) * real.itemsize
    if column_bytes > _MOST_COLUMN_BYTES or patch[2] > _WIDEST_PATCH:
        raise Decline(f"a patch of {plan.patch} does not fit the registers of a warp")
    columns = WARP - patch[2] + 1
    warps = shape[0], ceil_div(shape[1], rows), ceil_div(shape[2], columns)
    # The last lanes read half a patch beyond the last window.
    covered = shape[0], warps[1] * rows, warps[2] * columns + patch[2] // 2
    sides = [length + side - 1 for length, side in zip(covered, window.shape, strict=True)]
    launch, image = FusedLaunch(converted(fused, real), real), volume(shape, border.mode)
    for part in launch.parts(math.prod(sides)):
        count = part.image_count
        padded = empty(fused, count * math.prod(sides), real)
        frame = extent(count, *sides), struct(*window.before), real.type(border.cval)
        launch.kernel(_FILE, "pad_samples", real)(len(padded), part.load, image, *frame, padded)
        launch.kernel(_FILE, "patch_means", real, rows, *patch)(
            count * math.prod(warps) * WARP,
            padded,
            struct(*sides),
            image,
            extent(count, *warps),
            struct(*search),
            real.type(plan.scale),
            part.store,
        )
    return launch.result


def chambolle_rounds(stack: Array, weight: float, rounds: int, *field: Array) -> list[Array]:
    shape, ndim = volume_shape(stack.shape[1:]), len(field)
    kernel = Kernel(_FILE, "chambolle_round", (stack.dtype, ndim))
    numbers = stack.dtype.type(weight), stack.dtype.type(1 / (2 * ndim * weight))
    stack, parts = contiguous(stack), list(map(contiguous, field))
    for _ in range(rounds):
        before, parts = parts, [empty(stack, stack.shape, stack.dtype) for _ in field]
        for image, *both in groups(pixels(stack), stack, *before, *parts):
            old, new = (struct(*map(pointer, each)) for each in (both[:ndim], both[ndim:]))
            kernel(image.size, image, old, extent(len(image), *shape), *numbers, new)
    return parts
