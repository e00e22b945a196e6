"""Moves a short channel axis between first and last place, which NumPy does slowly."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.keys import bits_of
from gpuops.backends.cpu.machine.compiling import Buffer, Input, kernel
from gpuops.backends.cpu.machine.threads import in_parallel

_MOST_CHANNELS = 4
_BLOCK = 4096


@functools.cache
def _mover(channels: int, to_planes: bool) -> kernel:
    """Both arguments are compiled in, which lets the loops become vector shuffles."""

    def move(first: int, last: int, source: Input, pixels: int, result: Buffer) -> None:
        blocks = -(-pixels // _BLOCK)
        for number in range(first, last):
            image = number // blocks * channels * pixels
            start = number % blocks * _BLOCK
            count = min(_BLOCK, pixels - start)
            if to_planes:
                mixed = source[image + start * channels :]
                for channel in range(channels):
                    plane, samples = result[image + channel * pixels + start :], mixed[channel:]
                    for i in range(count):
                        plane[i] = samples[i * channels]
            else:
                target, a = result[image + start * channels :], source[image + start :]
                b, c, d = a[pixels:], a[2 * pixels :], a[3 * pixels :]
                for i in range(count):
                    target[i * channels], target[i * channels + 1] = a[i], b[i]
                    if channels > 2:
                        target[i * channels + 2] = c[i]
                    if channels > 3:
                        target[i * channels + 3] = d[i]

    return kernel(move)


def in_c_order(array: NDArray[Any]) -> NDArray[Any]:
    """A copy of `array` in C order."""
    last = array.ndim - 1
    for axis in range(last):
        for channel_axis, stored_at in ((axis, last), (last, axis)):
            channels = array.shape[channel_axis]
            stored = np.moveaxis(array, channel_axis, stored_at)
            if 2 <= channels <= _MOST_CHANNELS and stored.flags.c_contiguous:
                result = np.empty(array.shape, array.dtype)
                images = math.prod(array.shape[:axis])
                pixels = array.size // images // channels
                move = _mover(channels, stored_at == last)
                units = images * -(-pixels // _BLOCK)
                in_parallel(move, units, array.nbytes, bits_of(stored), pixels, bits_of(result))
                return result
    return np.ascontiguousarray(array)
