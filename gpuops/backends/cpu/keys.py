"""Values of any dtype as unsigned keys in the same order, so that one kernel serves each width.

NaN becomes the highest key, whichever way the order runs, and that key decodes to NaN.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.compiling import Buffer, helper, inlined, unsigned
from gpuops.core.dtypes import Number

DIGIT_BITS = 11


class Codec(NamedTuple):
    """Bit patterns in the key's dtype."""

    flip: Any  # flipped in every value
    magnitude: Any  # all but the sign of a float, and flipped if that is negative; else 0
    sign: Any
    infinity: Any
    top: Any
    outside: Any  # the key of `cval`


@functools.lru_cache(maxsize=256)
def codec_for(dtype: np.dtype[Any], cval: Number = 0, reverse: bool = False) -> Codec:
    key = np.dtype(f"u{dtype.itemsize}").type
    top = 256**dtype.itemsize - 1
    sign = top // 2 + 1
    flip = (sign if dtype.kind in "if" else 0) ^ (top if reverse else 0)
    magnitude, infinity = (sign - 1, dtype.type(np.inf).view(key)) if dtype.kind == "f" else (0, 0)
    bits = int(dtype.type(cval).view(key))
    outside = top if cval != cval else bits ^ flip ^ (magnitude if bits >= sign else 0)
    return Codec(*map(key, (flip, magnitude, sign, infinity, top, outside)))


def bits_of(array: NDArray[Any]) -> NDArray[Any]:
    """The bit patterns in C order; a view if `array` is in that order."""
    return array.ravel().view(f"u{array.itemsize}")


@inlined
def encode(bits: Any, codec: Codec) -> Any:
    key = bits ^ codec.flip ^ (codec.magnitude if bits >= codec.sign else unsigned(0))
    return codec.top if bits & codec.magnitude > codec.infinity else key


@inlined
def decode(key: Any, codec: Codec) -> Any:
    bits = key ^ codec.flip
    return bits ^ (codec.magnitude if bits >= codec.sign else unsigned(0))


@helper
def holds_nan(keys: Buffer, codec: Codec) -> bool:
    if codec.magnitude == 0:
        return False
    highest = keys[0]
    for i in range(len(keys)):
        highest = max(highest, keys[i])
    return highest == codec.top


@helper
def sort_by_key(
    count: int, keys: Buffer, items: Buffer, spare_keys: Buffer, spare_items: Buffer, bins: Buffer
) -> None:
    """A stable radix sort of the first `count` keys and items. `bins` has 2**DIGIT_BITS entries."""
    width = 8 if keys.itemsize <= 2 or count < 2**DIGIT_BITS else DIGIT_BITS
    mask, swapped = unsigned((1 << width) - 1), False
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
