"""The spread, the entropy and the commonest value of each window."""

from typing import Any

import numpy as np

from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.borders import Border, LinearMode, Mode, computing_border, selecting_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import (
    FLOAT32,
    FLOAT64,
    WHOLE_IN_FLOAT32,
    DTypeLike,
    Number,
    as_float,
    is_float,
    working_dtype,
)
from gpuops.core.errors import BadType
from gpuops.core.layout import Axes
from gpuops.core.windows import Window, check_taps, checked_window
from gpuops.footprints import disk
from gpuops.operators.declaration.declaring import operator
from gpuops.primitives.filters.linear import correlate_separable
from gpuops.primitives.filters.window_statistics import commonest, deviation, entropy
from gpuops.primitives.lengths import root
from gpuops.primitives.statistics.histograms import has_few_values
from gpuops.runtime.pointwise import converted, pointwise, squared

_MOST_POOLED_TAPS = 80  # of a box's sides together, beyond which sums in float64 take less time


@pointwise
def _digits_of_square(image: Array) -> tuple[Array, Array]:
    """For bytes: the square is 256 times the first, plus the second."""
    square = as_float(image) * as_float(image)
    upper = namespace(image).floor(square * (1 / 256))
    return astype(upper, np.uint8), astype(square - 256 * upper, np.uint8)


@pointwise
def _from_digits(upper: Array, lower: Array) -> Array:
    return 256 * astype(upper, FLOAT64) + astype(lower, FLOAT64)


@pointwise
def _from_sums(total: Array, squares: Array, taps: int) -> Array:
    total = astype(total, FLOAT64)
    spread = astype(astype(squares, FLOAT64) * taps - total * total, FLOAT32)
    return root(namespace(total).maximum(spread, full(spread, 0))) * (1 / taps)


def _deviation_of_integers(image: Array, window: Window, border: Border) -> Array:
    """Their sums are exact, so nothing is lost where those cancel."""
    largest, outside = max(256 ** dtype_of(image).itemsize, abs(border.cval)), border.cval**2
    ones = tuple((1.0,) * side for side in window.shape)

    def summed(values: Array, cval: float, dtype: np.dtype[Any] = FLOAT32) -> Array:
        return correlate_separable(converted(values, dtype), ones, border._replace(cval=cval))

    real, wide = (
        FLOAT32 if each * window.taps <= WHOLE_IN_FLOAT32 else FLOAT64
        for each in (largest, largest**2)
    )
    if largest == 256 and real != wide:  # two sums of bytes take less time than one in float64
        squares = _from_digits(*map(summed, _digits_of_square(image), divmod(outside, 256)))
    else:
        squares = summed(squared(converted(image, wide)), outside, wide)
    return _from_sums(summed(image, border.cval, real), squares, window.taps)


@operator("computed", units="responses", examples=[{"size": 5}, {"size": 31}])
def local_deviation(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """The standard deviation of each window, which is bright on texture and along edges.

    It divides by the number of samples, and is as accurate far from 0 as near it. For 8- and 16-bit
    integers the cost hardly depends on the size of a box. Otherwise it grows with the side.

    >>> gpuops.local_deviation([1, 1, 5, 5], 2)
    array([0., 0., 2., 0.])
    """
    window, border = checked_window(image.ndim - 1, size, footprint), computing_border(mode, cval)
    are_sums_quicker = dtype_of(image).itemsize == 1 or sum(window.shape) > _MOST_POOLED_TAPS
    if (
        has_few_values(image)
        and are_sums_quicker
        and window.is_box
        and float(border.cval).is_integer()
    ):
        return _deviation_of_integers(image, window, border)
    return deviation(image, window, border)


def _counted_window(image: Array, size: PerAxis[int] | None, footprint: Array) -> Window:
    if is_float(image):
        raise BadType(
            f"image must hold integers, whose values can be counted, not {dtype_of(image)}; "
            "stretch_contrast(dtype='uint8') or convert makes some"
        )
    window = checked_window(image.ndim - 1, size, footprint)
    check_taps("size", window.shape)
    return window


@operator(
    "computed",
    takes="integers",
    units="shares",
    widens=False,
    examples=[{"size": 9}, {"footprint": disk(7)}],
)
def local_entropy(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: Mode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """The entropy of the integers in each window, in bits, which is bright on texture.

    The cost grows with the window's side.

    >>> gpuops.local_entropy([1, 1, 5, 5], 2)
    array([0., 0., 1., 0.])
    """
    window, border = _counted_window(image, size, footprint), selecting_border(image, mode, cval)
    return entropy(image, window, border, working_dtype(dtype_of(image), dtype))


@operator("exact", takes="integers", examples=[{"size": 5}], keeps_range=True, keeps_labels=True)
def mode_filter(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: Mode = "reflect",
    cval: Number = 0,
) -> Array:
    """Replace each integer by the most frequent in its window, which smooths labels and classes.

    The lowest value wins a tie. The cost grows with the window's side, and in noise with its area.

    >>> gpuops.mode_filter([1, 1, 7, 1, 5, 5], 3)
    array([1, 1, 1, 1, 5, 5])
    """
    window = _counted_window(image, size, footprint)
    return commonest(image, window, selecting_border(image, mode, cval))
