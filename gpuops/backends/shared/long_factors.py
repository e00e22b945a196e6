"""Long smooth factors as a few waves, which lets their cost be free of their length.

If the weight of sample j for output i is the sum over r of `combine[i, r] * collect[j, r]`, then a
window's result needs only its sums of `collect[j, r] * sample[j]`. A box needs one term, and a
Gaussian about seven cosines with their sines.

Each line is cut into blocks as long as the factor. A window is the end of one block and the start
of the next, so its sums grow from the seam outwards and nothing is ever subtracted. That keeps a
NaN or a huge value inside the windows that hold it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.dtypes import FLOAT64
from gpuops.core.windows import Factor

# By the result's item size: the waves, their period over the factor's length, and the sum of errors
# that is allowed, which is a tenth of the tolerance or less.
_FITS = {4: (7, 1.125, 1e-6), 8: (13, 1.4, 1e-13)}
# A weight far below the largest would drown in the rounding of the sums, and could change sign.
_LEAST_SHARE = 1e-5
# Longer sums would drift in float32.
MOST_TAPS_IN_FLOAT32 = 256


class Waves(NamedTuple):
    """A factor as waves. Both tables are in the dtype to sum in, with a column for each term."""

    collect: NDArray[Any]  # a row for each sample of two blocks
    combine: NDArray[Any]  # a row for each output of one

    @property
    def terms(self) -> int:
        return self.collect.shape[1]


def _box(length: int, weight: float) -> Waves:
    scale = 2.0 ** -length.bit_length()  # exact, and keeps the sums from overflowing
    return Waves(np.full((2 * length, 1), scale), np.full((length, 1), weight / scale))


def _fitted(weights: NDArray[np.float64], itemsize: int) -> Waves | None:
    count, stretch, allowed = _FITS[itemsize]
    length = len(weights)
    speeds = 2 * np.pi * np.arange(count + 1) / (stretch * length)
    cosines = np.cos(np.outer(np.arange(length) - (length - 1) / 2, speeds))
    heights = np.linalg.lstsq(cosines, weights)[0]
    if np.abs(cosines @ heights - weights).sum() > allowed * np.abs(weights).sum():
        return None

    def waves(positions: NDArray[Any]) -> NDArray[np.float64]:
        angles = np.outer(positions, speeds)
        return np.column_stack([np.cos(angles), np.sin(angles[:, 1:])])

    centres = np.arange(length) + (length - 1) / 2
    return Waves(waves(np.arange(2.0 * length)), waves(centres) * [*heights, *heights[1:]])


@functools.lru_cache(maxsize=32)
def as_waves(factor: Factor, dtype: np.dtype[Any], box_from: int, others_from: int) -> Waves | None:
    """A factor as a few waves, or None if it is too short for that to pay, or is no such sum."""
    weights = np.array(factor)
    waves = None
    if len(factor) >= box_from and (weights == weights[0]).all():
        waves = _box(len(factor), factor[0])
    elif len(factor) >= others_from and weights.min() > _LEAST_SHARE * weights.max():
        waves = _fitted(weights, dtype.itemsize)
    wide = FLOAT64 if len(factor) > MOST_TAPS_IN_FLOAT32 else dtype
    return waves and Waves(*(table.astype(wide, order="C") for table in waves))
