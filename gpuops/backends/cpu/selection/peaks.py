"""Peaks among candidate pixels, by flooding the plateau of each."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.jit.compiling import (
    Input,
    Writable,
    flat_input,
    helper,
    kernel,
    unsigned,
)
from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.backends.cpu.tile_grids import Triple


@helper
def _is_peak(image: Input, shape: Triple, start: int, seen: Writable, waiting: Writable) -> bool:
    """Whether a pixel's plateau is a peak. All of it is marked as seen, so it is flooded once."""
    depth, height, width = shape
    level = image[start]
    seen[start], waiting[0] = True, start
    count, is_beaten, has_rim = 1, False, False
    while count:
        count -= 1
        line, x = divmod(waiting[count], width)
        z, y = divmod(line, height) if depth > 1 else (0, line)
        for k in range(max(z - 1, 0), min(z + 2, depth)):
            for j in range(max(y - 1, 0), min(y + 2, height)):
                for i in range(max(x - 1, 0), min(x + 2, width)):
                    at = unsigned((k * height + j) * width + i)
                    is_beaten |= not image[at] <= level
                    has_rim |= image[at] != level
                    if image[at] == level and not seen[at]:
                        seen[at], waiting[count] = True, at
                        count += 1
    return has_rim and not is_beaten


@kernel
def _judge(
    first: int,
    last: int,
    images: Input,
    shape: Triple,
    found: Input,
    starts: Input,
    seen: Writable,
    kept: Writable,
    waiting: Writable,
) -> None:
    for image in range(first, last):
        for number in range(starts[image], starts[image + 1]):
            at = found[number] - image * images.shape[1]
            kept[number] = not seen[image, at] and _is_peak(
                images[image], shape, at, seen[image], waiting
            )


def first_of_peaks(stack: NDArray[Any], wanted: NDArray[np.bool_]) -> NDArray[np.int64]:
    shape = volume_shape(stack.shape[1:])
    images = flat_input(stack).reshape(len(stack), -1)
    found = np.flatnonzero(wanted)
    starts = np.searchsorted(found, np.arange(len(stack) + 1) * images.shape[1])
    kept = np.empty(len(found), np.bool_)
    arguments = images, shape, found, starts, np.zeros(images.shape, np.bool_), kept
    in_parallel(
        _judge,
        len(stack),
        50 * len(found),
        *arguments,
        scratch=lambda: (np.empty(images.shape[1], np.int32),),
    )
    return found[kept]
