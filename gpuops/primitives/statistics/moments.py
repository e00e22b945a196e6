"""The mean and the spread of each image's finite values, in float64."""

import math
from typing import NamedTuple

import numpy as np

from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.dtypes import FLOAT32, FLOAT64, computed_dtype
from gpuops.core.rounding import ceil_div
from gpuops.core.taps import range_picks
from gpuops.primitives.geometry.sampling import pick
from gpuops.primitives.lengths import root
from gpuops.primitives.order import end_or_zero, finite_ends, finite_or_zero
from gpuops.primitives.statistics.histograms import has_few_values
from gpuops.runtime.context import has_long_integers
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.views import each_image

_FEW_SAMPLES = 16  # along each axis


class Summary(NamedTuple):
    """One value for each image."""

    count: Array
    mean: Array
    extent: Array  # from the least value to the greatest
    scale: Array  # 1 over that, or 0


@pointwise
def _finite_values(stack: Array) -> tuple[Array, ...]:
    """Terms whose sums and extremes give the count, total, least and greatest of finite values."""
    xp, values = namespace(stack), astype(stack, FLOAT64)
    is_finite = xp.isfinite(values)
    filled = (xp.where(is_finite, values, full(values, each)) for each in (0, math.inf, -math.inf))
    return astype(is_finite, FLOAT64), *filled


@pointwise
def _summary(count: Array, total: Array, least: Array, most: Array) -> tuple[Array, ...]:
    xp = namespace(total)
    extent = xp.maximum(most - least, full(total, 0))
    # The sum of a constant image is rounded, but its mean is to be exact.
    mean = xp.where(most == least, least, total / xp.maximum(count, full(count, 1)))
    return count, mean, extent, xp.where(extent > 0, 1 / extent, full(extent, 0))


def finite_summary(stack: Array) -> Summary:
    count, total, least, most = _finite_values(stack)
    return Summary(
        *_summary(*reduced(("sum", count), ("sum", total), ("min", least), ("max", most)))
    )


@pointwise
def _squared_distance(stack: Array, mean: Array, scale: Array) -> Array:
    distance = (astype(stack, FLOAT64) - mean) * scale
    return finite_or_zero(distance * distance)


@pointwise
def _deviation(squares: Array, count: Array, extent: Array) -> Array:
    xp = namespace(squares)
    return root(squares / xp.maximum(count, full(count, 1))) * extent


@pointwise
def _powers(stack: Array) -> tuple[Array, Array]:
    kind = "i" if dtype_of(stack).kind == "i" else "u"
    wider = astype(stack, np.dtype(f"{kind}{2 * dtype_of(stack).itemsize}"))
    return astype(stack, np.int64), astype(wider * wider, np.int64)


@pointwise
def _from_exact_sums(total: Array, squares: Array, pixels: int) -> tuple[Array, Array]:
    """The mean and the deviation. Squares are moved near the mean while they are still exact."""
    xp, mean = namespace(total), astype(total, FLOAT64) / pixels
    nearest = astype(xp.round(mean), np.int64)
    rest = total - nearest * pixels
    squares = astype(squares - nearest * (total + rest), FLOAT64) / pixels
    shift = astype(rest, FLOAT64) / pixels
    return mean, root(squares - shift * shift)


def _usual_value(stack: Array) -> Array:
    """For each image, a finite one of a few of its pixels, or else 0."""
    few = tuple(range(0, length, ceil_div(length, _FEW_SAMPLES)) for length in stack.shape[1:])
    return end_or_zero(finite_ends(pick(stack, range_picks(few), 0))[1])


@pointwise
def _powers_about(stack: Array, origin: Array) -> tuple[Array, ...]:
    """The powers 0, 1 and 2 of each finite value's distance from the origin."""
    xp, distance = namespace(stack), astype(stack, FLOAT64) - origin
    is_finite, none = xp.isfinite(distance), full(distance, 0)
    distance = xp.where(is_finite, distance, none)
    return xp.where(is_finite, full(distance, 1), none), distance, distance * distance


@pointwise
def _from_sums_about(
    origin: Array, count: Array, total: Array, squares: Array
) -> tuple[Array, Array]:
    xp, shift = namespace(total), total / count
    return origin + shift, root(xp.abs(squares / count - shift * shift))


def mean_and_deviation(stack: Array) -> tuple[Array, Array]:
    """Squares are summed exactly, or about a value that is near, so that few digits cancel."""
    pixels = math.prod(stack.shape[1:])
    if has_few_values(stack) and pixels < 2**31 and has_long_integers():
        total, squares = reduced(*(("sum", each) for each in _powers(stack)))
        return _from_exact_sums(total, squares, pixels)
    if computed_dtype(dtype_of(stack)) == FLOAT32:  # so float64 has digits and range to spare
        origin = _usual_value(stack)
        powers = _powers_about(stack, each_image(origin, stack))
        return _from_sums_about(origin, *reduced(*(("sum", each) for each in powers)))
    count, mean, extent, scale = finite_summary(stack)
    squares = _squared_distance(stack, each_image(mean, stack), each_image(scale, stack))
    (total,) = reduced(("sum", squares))
    return mean, _deviation(total, count, extent)
