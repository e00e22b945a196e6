"""Order statistics of whole images, by their keys.

For a quantile, a histogram of the top bits tells which bin holds each wanted rank. A second
pass copies out the samples of those bins alone, and they are few enough to partition.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.compiling import Input, Writable, kernel, unsigned
from gpuops.backends.cpu.jit.threads import in_parallel, threads_for
from gpuops.backends.cpu.keys import DIGIT_BITS, bits_of, codec_for, encode, sort_by_key
from gpuops.backends.shared.keys import Codec
from gpuops.core.dtypes import computed_dtype
from gpuops.core.errors import Decline

_BITS = 16
_LEAST_PIXELS = 2**18


@kernel
def _count_tops(
    first: int, last: int, bits: Input, codec: Codec, shift: int, counts: Writable
) -> None:
    for part in range(first, last):
        own = bits[len(bits) * part // len(counts) : len(bits) * (part + 1) // len(counts)]
        found = counts[part]
        for i in range(len(own)):
            found[encode(own[i], codec) >> unsigned(shift)] += 1


@kernel
def _copy_wanted(
    first: int,
    last: int,
    bits: Input,
    codec: Codec,
    shift: int,
    is_wanted: Input,
    starts: Input,
    chosen: Writable,
) -> None:
    for part in range(first, last):
        own = bits[len(bits) * part // len(starts) : len(bits) * (part + 1) // len(starts)]
        at = starts[part]
        for i in range(len(own)):
            if is_wanted[encode(own[i], codec) >> unsigned(shift)]:
                chosen[unsigned(at)] = own[i]
                at += 1


def _of_image(image: NDArray[Any], shares: tuple[float, ...]) -> NDArray[np.float64]:
    bits, codec = bits_of(image), codec_for(image.dtype)
    setting = bits, codec, 8 * image.itemsize - _BITS
    work = 2 * image.size
    counts = np.zeros((threads_for(work), 2**_BITS), np.int32)
    in_parallel(_count_tops, len(counts), work, *setting, counts)
    is_wanted = np.zeros(2**_BITS, np.bool_)

    def samples() -> NDArray[Any]:
        sizes = counts[:, is_wanted].sum(axis=1)
        chosen = np.empty(sizes.sum(), bits.dtype)
        if len(chosen):
            in_parallel(
                _copy_wanted, len(counts), work, *setting, is_wanted, sizes.cumsum() - sizes, chosen
            )
        return chosen.view(image.dtype)

    # Minus infinity has key 0, and infinity and NaN the highest. Their bins may hold finite values.
    last_bin = int(codec.highest) >> setting[2]
    is_wanted[0] = is_wanted[last_bin] = image.dtype.kind == "f"
    at_ends = samples()
    finite = counts.sum(axis=0)[: last_bin + 1]
    finite[0] -= np.isneginf(at_ends).sum()
    finite[-1] -= (~(at_ends < np.inf)).sum()
    reached = finite.cumsum()
    if reached[-1] == 0:
        return np.zeros(len(shares))
    positions = (reached[-1] - 1.0) * np.array(shares)
    ranks = np.stack([np.floor(positions), np.ceil(positions)]).astype(np.int64)
    bins = np.searchsorted(reached, ranks, "right")
    is_wanted[:] = False
    is_wanted[bins] = True
    chosen = samples()
    places = ranks - np.cumsum(finite * ~is_wanted[: len(finite)])[bins]
    rising = np.partition(chosen[np.isfinite(chosen)], places.ravel())
    below, above = rising[places].astype(computed_dtype(image.dtype)).astype(np.float64)
    return below + (above - below) * (positions - np.floor(positions))


def quantiles(stack: NDArray[Any], shares: tuple[float, ...]) -> NDArray[np.float64]:
    if stack[0].size < _LEAST_PIXELS or stack.itemsize <= 2:
        raise Decline("for so few pixels or values, sorting or counting is faster")
    return np.stack([_of_image(image, shares) for image in stack])


@kernel
def _count_up_to(
    first: int,
    last: int,
    images: Input,
    codec: Codec,
    result: Writable,
    keys: Writable,
    spare: Writable,
    pixels: Writable,
    bins: Writable,
) -> None:
    size = images.shape[1]
    for image in range(first, last):
        counts = result[image]
        for i in range(size):
            bits = images[image, i]
            is_zero = codec.magnitude != 0 and bits & codec.magnitude == 0  # of either sign
            keys[i] = encode(type(bits)(0) if is_zero else bits, codec)
            pixels[i] = i
        sort_by_key(size, keys, pixels, spare, counts, bins)
        reached = size
        for i in range(size - 1, -1, -1):
            reached = reached if i + 1 < size and keys[i] == keys[i + 1] else i + 1
            counts[unsigned(pixels[i])] = reached if keys[i] <= codec.highest else 0


def count_up_to(stack: NDArray[Any]) -> NDArray[np.int32]:
    images = bits_of(stack).reshape(len(stack), -1)
    result = np.empty(images.shape, np.int32)

    def scratch() -> tuple[NDArray[Any], ...]:
        return (
            *np.empty((2, images.shape[1]), images.dtype),
            np.empty_like(result[0]),
            np.empty(2**DIGIT_BITS, np.int32),
        )

    in_parallel(
        _count_up_to,
        len(stack),
        30 * stack.size,
        images,
        codec_for(stack.dtype),
        result,
        scratch=scratch,
    )
    return result.reshape(stack.shape)
