"""Correlation through the FFT of overlapping blocks, each of which stays in the cache.

Of a block's circular correlation, the windows that do not wrap around are kept.
"""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.core.borders import Border, fold
from gpuops.core.dtypes import computed_dtype
from gpuops.core.errors import Decline
from gpuops.core.rounding import ceil_div
from gpuops.core.spectra import FourierWeights, fast_length

_BLOCK_PIXELS = 2**16
# A block is at least this many windows long, or too much of it would be overlap.
_WINDOWS_IN_A_BLOCK = 5
_LEAST_BLOCKS = 4
_WORK_PER_PIXEL = 30


def _block_side(length: int, window: int, ndim: int) -> int:
    """A fast length, of which nearly equal steps cover the axis."""
    wanted = max(round(_BLOCK_PIXELS ** (1 / ndim)), _WINDOWS_IN_A_BLOCK * window)
    step = ceil_div(length, ceil_div(length, wanted - window + 1))
    return fast_length(step + window - 1)


def _parts(start: int, side: int, length: int, mode: str) -> list[tuple[slice, Any]]:
    """A block's parts before, within and after an axis, each with the samples that it takes."""
    first, stop = max(start, 0), min(start + side, length)
    parts: list[tuple[slice, Any]] = [(slice(first - start, stop - start), slice(first, stop))]
    for low, high in ((start, first), (stop, start + side)):
        if low < high:
            sources = fold(np.arange(low, high), length, mode)
            parts.append((slice(low - start, high - start), sources))
    return parts


def _read(image: NDArray[Any], corner: Any, block: NDArray[Any], border: Border) -> None:
    """Fill a block from a corner on, which may lie outside the image."""
    axes = zip(corner, block.shape, image.shape, strict=True)
    for box in itertools.product(*(_parts(*each, border.mode) for each in axes)):
        target, sources = zip(*box, strict=True)
        outside = [axis for axis, each in enumerate(sources) if type(each) is not slice]
        if outside and border.mode == "constant":
            block[target] = border.cval
            continue
        found = image[tuple(each if type(each) is slice else slice(None) for each in sources)]
        for axis in outside:
            found = found[(slice(None),) * axis + (sources[axis],)]
        block[target] = found


def correlate_by_fft(stack: NDArray[Any], weights: FourierWeights, border: Border) -> NDArray[Any]:
    sides = stack.shape[1:]
    shape = tuple(_block_side(*pair, len(sides)) for pair in zip(sides, weights.shape, strict=True))
    steps = np.subtract(shape, weights.shape) + 1
    corners = list(itertools.product(*map(range, [0] * len(sides), sides, steps)))
    if len(corners) < _LEAST_BLOCKS:
        raise Decline("the image is hardly larger than a block")
    gain = weights.gain(stack, shape)
    result = np.empty(stack.shape, computed_dtype(stack.dtype))

    def run(first: int, last: int) -> None:
        block, spectrum = np.empty(shape), np.empty_like(gain)
        with np.errstate(all="ignore"):
            for unit in range(first, last):
                image, corner = unit // len(corners), corners[unit % len(corners)]
                _read(stack[image], np.subtract(corner, weights.before), block, border)
                np.fft.rfftn(block, out=spectrum)
                spectrum *= gain
                for axis in range(len(sides) - 1):
                    np.fft.ifft(spectrum, axis=axis, out=spectrum)
                target = result[image][tuple(map(slice, corner, corner + steps))]
                kept = tuple(map(slice, target.shape))
                lines = np.fft.irfft(spectrum[kept[:-1]], shape[-1], out=block[kept[:-1]])
                target[...] = lines[kept]

    units = len(stack) * len(corners)
    in_parallel(run, units, _WORK_PER_PIXEL * units * math.prod(shape))
    return result
