"""The spread, the entropy and the commonest value of each window."""

from gpuops.core.arrays import Array, dtype_of
from gpuops.core.borders import LinearMode, Mode, computing_border, selecting_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import (
    DTypeLike,
    Number,
    is_float,
    working_dtype,
)
from gpuops.core.errors import BadType
from gpuops.core.layout import Axes
from gpuops.core.windows import Window, check_taps, checked_window
from gpuops.footprints import disk
from gpuops.operators.declaration.declaring import operator
from gpuops.primitives.filters.box_sums import exact_sums, has_exact_sums, scaled_variance
from gpuops.primitives.filters.window_statistics import commonest, deviation, entropy
from gpuops.primitives.lengths import root
from gpuops.runtime.pointwise import pointwise

_MOST_POOLED_TAPS = 20  # of a box's sides together, beyond which sums take less time


@pointwise
def _from_scaled_variance(variance: Array, taps: int) -> Array:
    return root(variance) * (1 / taps)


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

    Returns
    -------
    array
        The deviations in floats, in the image's shape.

    See Also
    --------
    mean_filter, local_entropy, local_threshold

    Examples
    --------
    >>> gpuops.local_deviation([1, 1, 5, 5], 2)
    array([0., 0., 2., 0.])
    """
    window, border = checked_window(image.ndim - 1, size, footprint), computing_border(mode, cval)
    are_sums_quicker = dtype_of(image).itemsize == 1 or sum(window.shape) > _MOST_POOLED_TAPS
    if are_sums_quicker and has_exact_sums(image, window, border, power=2):
        variance = scaled_variance(image, exact_sums(image, window, border), window, border)
        return _from_scaled_variance(variance, window.taps)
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

    Returns
    -------
    array
        The bits for each pixel, in floats.

    See Also
    --------
    local_deviation, texture_table

    Examples
    --------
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

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    median_filter

    Examples
    --------
    >>> gpuops.mode_filter([1, 1, 7, 1, 5, 5], 3)
    array([1, 1, 1, 1, 5, 5])
    """
    window = _counted_window(image, size, footprint)
    return commonest(image, window, selecting_border(image, mode, cval))
