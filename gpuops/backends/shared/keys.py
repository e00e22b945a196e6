"""Values of any dtype as unsigned keys in the same order, which the kernels compare in their place.

That is exact even where a processor flushes subnormals, and lets one kernel serve each width. A
float's keys start at 0 for minus infinity, so that NaN of either sign wraps around to the top.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuops.core.dtypes import Number


class Codec(NamedTuple):
    """How values become keys. Each field is an unsigned integer of the dtype's width."""

    flip: Any  # flipped in every value: the sign of an integer, and what reverses the order
    magnitude: Any  # all but the sign of a float, flipped next if that is negative; else 0
    shift: Any  # added last
    highest: Any  # the last key that is not NaN
    outside: Any  # the key of `cval`


def codec_of(dtype: np.dtype[Any], cval: Number, reverse: bool) -> Codec:
    stored = np.dtype(f"u{dtype.itemsize}").type
    top = 256**dtype.itemsize - 1
    sign = top // 2 + 1
    if dtype.kind == "f":
        nans = 2 ** int(np.finfo(dtype).nmant) - 1  # of each sign
        flip = sign if reverse else 0
        magnitude = sign - 1
        shift = sign - nans
        highest = top - 2 * nans
    else:
        flip = (sign if dtype.kind == "i" else 0) ^ (top if reverse else 0)
        magnitude = 0
        shift = 0
        highest = top
    bits = int(dtype.type(cval).view(stored)) ^ flip
    unshifted = bits ^ magnitude if bits >= sign else bits
    outside = (unshifted + shift) & top
    return Codec(*map(stored, (flip, magnitude, shift, highest, outside)))
