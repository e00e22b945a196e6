"""Encoding, decoding and sorting of ordered keys."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, kernel, unsigned
from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.backends.shared.keys import Codec, codec_of
from gpuops.core.dtypes import Number

DIGIT_BITS = 11


@functools.lru_cache(maxsize=256)
def codec_for(dtype: np.dtype[Any], cval: Number = 0, reverse: bool = False) -> Codec:
    return codec_of(dtype, cval, reverse)


def bits_of(array: NDArray[Any]) -> NDArray[Any]:
    """The bit patterns in C order; a view if `array` is in that order."""
    return array.ravel().view(f"u{array.itemsize}")


@inlined
def _straightened(bits: Any, codec: Codec) -> Any:
    """Flip negative floats, which fall as their bits rise. Doing it twice undoes it."""
    key = type(codec.flip)
    return key(bits ^ (codec.magnitude if key(bits) > key(np.iinfo(key).max >> 1) else unsigned(0)))


@inlined
def encode(bits: Any, codec: Codec) -> Any:
    key = type(codec.flip)
    if np.iinfo(key).bits == 8:  # known when compiling, so bytes pay nothing for floats
        return key(bits ^ codec.flip)
    return key(_straightened(bits ^ codec.flip, codec) + codec.shift)


@inlined
def decode(key: Any, codec: Codec) -> Any:
    if np.iinfo(type(codec.flip)).bits == 8:
        return key ^ codec.flip
    return _straightened(key - codec.shift, codec) ^ codec.flip


@helper
def holds_nan(keys: Writable, codec: Codec) -> bool:
    if codec.magnitude == 0:
        return False
    highest = keys[0]
    for i in range(len(keys)):
        highest = max(highest, keys[i])
    return highest > codec.highest


@helper
def sort_by_key(
    count: int,
    keys: Writable,
    items: Writable,
    spare_keys: Writable,
    spare_items: Writable,
    bins: Writable,
) -> None:
    """A stable radix sort of the first `count` keys and items. `bins` has 2**DIGIT_BITS entries."""
    width = 8 if keys.itemsize <= 2 or count < 2**DIGIT_BITS else DIGIT_BITS
    mask = unsigned((1 << width) - 1)
    swapped = False
    for place in range(0, 8 * keys.itemsize, width):
        shift = unsigned(place)
        for digit in range(1 << width):
            bins[digit] = 0
        for i in range(count):
            bins[keys[i] >> shift & mask] += 1
        if bins[keys[0] >> shift & mask] == count:
            continue
        start = 0
        for digit in range(1 << width):
            bins[digit], start = start, start + bins[digit]
        for i in range(count):
            key = keys[i]
            to = bins[key >> shift & mask]
            bins[key >> shift & mask] = to + 1
            spare_keys[unsigned(to)], spare_items[unsigned(to)] = key, items[i]
        keys, items, spare_keys, spare_items = spare_keys, spare_items, keys, items
        swapped = not swapped
    for i in range(count if swapped else 0):
        spare_keys[i], spare_items[i] = keys[i], items[i]


@kernel
def _translate(
    first: int, last: int, source: Input, codec: Codec, to_keys: bool, result: Writable
) -> None:
    source, result = source[first:last], result[first:last]
    minus_zero = type(codec.flip)(codec.magnitude + unsigned(1) if codec.magnitude else 0)
    for i in range(len(source) if to_keys else 0):
        result[i] = encode(type(codec.flip)(0) if source[i] == minus_zero else source[i], codec)
    for i in range(0 if to_keys else len(source)):
        result[i] = decode(source[i], codec)


def _translated(
    bits: NDArray[Any], dtype: np.dtype[Any], reverse: bool, to_keys: bool
) -> NDArray[Any]:
    if dtype.kind in "bu" and not reverse:
        return bits
    result = np.empty_like(bits) if to_keys else bits
    codec = codec_for(dtype, reverse=reverse)
    in_parallel(_translate, bits.size, bits.size // 4, bits, codec, to_keys, result)
    return result


def keys_of(stack: NDArray[Any], reverse: bool = False) -> NDArray[Any]:
    """A row for each image, which may be a view of it. Both zeros of floats get one key."""
    return _translated(bits_of(stack), stack.dtype, reverse, True).reshape(len(stack), -1)


def values_of(keys: NDArray[Any], dtype: np.dtype[Any], reverse: bool = False) -> NDArray[Any]:
    """Turn keys back into values, in place."""
    return _translated(keys.ravel(), dtype, reverse, False).view(dtype).reshape(keys.shape)
