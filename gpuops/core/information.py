"""Entropy in fixed point, so that a sliding window's sum is exact wherever it started.

For n samples whose values occur c times each, it is (n log n - the sum of c log c) / n.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray


def information_unit(taps: int) -> float:
    """The integer that stands for one bit. It is as large as a sum of 62 bits allows."""
    return 2.0 ** (62 - math.ceil(taps * math.log2(taps + 1)).bit_length())


@functools.lru_cache(maxsize=16)
def count_information(taps: int) -> NDArray[np.int64]:
    """c log2 c in units of `information_unit`, for each count c up to `taps`."""
    counts = np.arange(taps + 1)
    bits = counts * np.log2(np.maximum(counts, 1))
    return np.rint(bits * information_unit(taps)).astype(np.int64)
