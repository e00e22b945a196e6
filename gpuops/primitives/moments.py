"""The mean and the spread of each image's finite values, in float64."""

import math
from typing import NamedTuple

import numpy as np

from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.dtypes import FLOAT64, is_float
from gpuops.primitives.lengths import root
from gpuops.primitives.order import finite_ends, finite_or_zero
from gpuops.runtime.context import current_target
from gpuops.runtime.pointwise import converted, pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.views import each_image


class Summary(NamedTuple):
    """One value for each image."""

    count: Array  # type: ignore[assignment]
    mean: Array
    extent: Array  # from the least value to the greatest
    scale: Array  # 1 over that, or 0


@pointwise
def _finite_values(stack: Array) -> tuple[Array, ...]:
    """What is summed, and compared, to find their count, their total and their ends."""
    xp, values = namespace(stack), astype(stack, FLOAT64)
    is_finite = xp.isfinite(values)
    filled = (xp.where(is_finite, values, full(values, each)) for each in (0, math.inf, -math.inf))
    return astype(is_finite, FLOAT64), *filled


@pointwise
def _summary(count: Array | int, total: Array, least: Array, most: Array) -> tuple[Array, ...]:
    xp = namespace(total)
    total, least, most = (astype(each, FLOAT64) for each in (total, least, most))
    count = count if hasattr(count, "dtype") else 0 * total + count
    extent = xp.maximum(most - least, full(total, 0))
    # The sum of a constant image is rounded, but its mean is to be exact.
    mean = xp.where(most == least, least, total / xp.maximum(count, full(count, 1)))
    return count, mean, extent, xp.where(extent > 0, 1 / extent, full(extent, 0))


def finite_summary(stack: Array) -> Summary:
    # Only loops are sure to have 64 bits for the sums of integers.
    if not is_float(stack) and dtype_of(stack).itemsize <= 2 and current_target().fuser:
        (total,) = reduced(("sum", converted(stack, np.dtype(np.int64))))
        return Summary(*_summary(math.prod(stack.shape[1:]), total, *finite_ends(stack)))
    count, total, least, most = _finite_values(stack)
    return Summary(
        *_summary(*reduced(("sum", count), ("sum", total), ("min", least), ("max", most)))
    )


@pointwise
def _squared_distance(stack: Array, mean: Array, scale: Array) -> Array:
    distance = (astype(stack, FLOAT64) - mean) * scale
    return finite_or_zero(distance * distance) if is_float(stack) else distance * distance


@pointwise
def _deviation(squares: Array, count: Array, extent: Array) -> Array:
    xp = namespace(squares)
    return root(squares / xp.maximum(count, full(count, 1))) * extent


def mean_and_deviation(stack: Array) -> tuple[Array, Array]:
    """The squares are taken about the mean and over the extent, so none cancels or overflows."""
    count, mean, extent, scale = finite_summary(stack)
    squares = _squared_distance(stack, each_image(mean, stack), each_image(scale, stack))
    return mean, _deviation(*reduced(("sum", squares)), count, extent)
