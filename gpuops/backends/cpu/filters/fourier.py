"""Products in the frequency domain, with NumPy's transforms spread over the threads.

The transform along the first axis, the product and its inverse are taken together, on a few
columns at a time while they are in the cache.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.core.rounding import ceil_div

_BLOCK_BYTES = 2**18
_WORK_PER_PIXEL = 30


def _in_blocks(task: Callable[[slice], None], count: int, array: NDArray[Any]) -> None:
    """Cuts `count` equal parts of `array` into blocks that fit the cache."""
    step = max(_BLOCK_BYTES * count // array.nbytes, 1)

    def run(first: int, last: int) -> None:
        with np.errstate(all="ignore"):
            for block in range(first, last):
                task(slice(block * step, (block + 1) * step))

    in_parallel(run, ceil_div(count, step), _WORK_PER_PIXEL * array.size)


def scale_spectrum(stack: NDArray[Any], gain: NDArray[Any]) -> NDArray[Any]:
    shape = stack.shape[1:]
    axes = tuple(range(1, stack.ndim))
    result = np.empty(stack.shape, stack.dtype)
    if len(shape) == 1 or stack[0].nbytes <= _BLOCK_BYTES:

        def whole_images(some: slice) -> None:
            result[some] = np.fft.irfftn(np.fft.rfftn(stack[some], axes=axes) * gain, shape, axes)

        _in_blocks(whole_images, len(stack), stack)
        return result

    spectrum = np.empty(gain.shape, np.result_type(stack.dtype, np.complex64))
    columns, gains = (array.reshape(shape[0], -1) for array in (spectrum, gain))
    for image, target in zip(stack, result, strict=True):

        def forward(lines: slice, image: NDArray[Any] = image) -> None:
            # With the default norm, NumPy would compute float32 in float64.
            spectrum[lines] = np.fft.rfftn(image[lines], axes=axes[:-1], norm="forward")

        def scale(some: slice) -> None:
            block = np.fft.fft(columns[:, some].T.copy(), norm="ortho")
            block *= gains[:, some].T
            columns[:, some] = np.fft.ifft(block, norm="ortho").T

        def back(lines: slice, target: NDArray[Any] = target) -> None:
            found = np.fft.irfftn(spectrum[lines], shape[1:], axes[:-1])
            np.multiply(found, math.prod(shape[1:]), out=target[lines])

        _in_blocks(forward, shape[0], image)
        _in_blocks(scale, columns.shape[1], spectrum)
        _in_blocks(back, shape[0], image)
    return result


def _spectrum(image: NDArray[Any]) -> NDArray[Any]:
    """`np.fft.rfftn(image, norm="ortho")`, for more than one axis."""
    shape, axes = (*image.shape[:-1], image.shape[-1] // 2 + 1), tuple(range(1, image.ndim))
    spectrum = np.empty(shape, np.result_type(image.dtype, np.complex64))
    columns = spectrum.reshape(len(image), -1)

    def along_lines(lines: slice) -> None:
        np.fft.rfftn(image[lines], axes=axes, norm="ortho", out=spectrum[lines])

    def along_columns(some: slice) -> None:
        columns[:, some] = np.fft.fft(columns[:, some].T.copy(), norm="ortho").T

    _in_blocks(along_lines, len(image), image)
    _in_blocks(along_columns, columns.shape[1], spectrum)
    return spectrum


def correlate_circularly(stack: NDArray[Any], others: NDArray[Any]) -> NDArray[Any]:
    shape, axes = stack.shape[1:], tuple(range(1, stack.ndim))
    result = np.empty(stack.shape, stack.dtype)
    if len(shape) > 1 and stack[0].nbytes > _BLOCK_BYTES:
        for at, image in enumerate(stack):
            gain = np.conj(_spectrum(image))
            gain *= math.prod(shape) ** -0.5
            result[at] = scale_spectrum(others[at % len(others), None], gain)[0]
        return result

    def spectra(images: NDArray[Any]) -> NDArray[Any]:
        return np.fft.rfftn(images, axes=axes, norm="ortho")

    shared = spectra(others) if len(others) < len(stack) else None

    def whole_images(some: slice) -> None:
        turns = np.arange(len(stack))[some] % len(others)
        theirs = spectra(others[some]) if shared is None else shared[turns]
        result[some] = np.fft.irfftn(np.conj(spectra(stack[some])) * theirs, shape, axes)

    _in_blocks(whole_images, len(stack), stack)
    return result


def weigh_rows(stack: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    return stack.swapaxes(1, 2) @ weights
