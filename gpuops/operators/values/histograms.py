"""Histograms, and the contrast operators that read a whole image's distribution."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, limits
from gpuops.core.arrays import (
    Array,
    Table,
    astype,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.dtypes import DTypeLike, as_float, clipped, extremes, working_dtype
from gpuops.core.layout import Axes, check_output_size
from gpuops.graph.rules import whole_image_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.gaps import as_nan, with_nan
from gpuops.operators.values.ranges import ValueRange, assumed_range, filled_range
from gpuops.primitives.order import finite_ends, finite_or_zero
from gpuops.primitives.statistics import histograms
from gpuops.primitives.statistics.moments import mean_and_deviation
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import constant, opaque
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.views import each_image, layout_of, split_channels, stacked, unstacked_measure


def _as_compared(edges: NDArray[np.float64], dtype: np.dtype[Any]) -> NDArray[np.float64]:
    """Edges rounded to a float image's dtype, as by NumPy, so a pixel of 0.7 lies on its edge."""
    rounded = edges.astype(dtype) if dtype.kind == "f" else edges
    return np.where(np.isfinite(rounded), rounded, edges)


def _has_a_bin_for_each_value(dtype: np.dtype[Any], edges: NDArray[np.float64]) -> bool:
    if dtype.kind not in "iu" or dtype.itemsize > 2 or len(edges) != 256**dtype.itemsize + 1:
        return False
    least, most = map(int, extremes(dtype))
    return bool((np.histogram(np.arange(least, most + 1), edges)[0] == 1).all())


@operator("exact", result="other", stacked=False, units="counts")
def histogram(
    image: Array,
    bins: int = 256,
    *,
    value_range: ValueRange = None,
    cumulative: bool = False,
    axes: Axes = None,
) -> tuple[Array, Array]:
    """Count each image's pixels in equal bins over `value_range`, as (counts, edges).

    The last bin includes its upper edge. NaN and values outside are not counted. One pass.

    Parameters
    ----------
    bins
        How many.
    cumulative
        Whether each count includes those of all lower bins.

    Returns
    -------
    tuple of arrays
        The int64 counts, with the bins on a last axis; and the edges, of which there is one more.

    See Also
    --------
    threshold_value, equalize_histogram

    Examples
    --------
    >>> gpuops.histogram([0.1, 0.2, 1.0], 2)
    (array([2, 1]), array([0. , 0.5, 1. ]))
    """
    bins = checks.integer("bins", bins, 1, limits.BINS)
    cumulative = checks.flag("cumulative", cumulative)
    layout = layout_of(image, axes)
    check_output_size(math.prod(layout.batch_shape), (bins,))
    edges = np.linspace(*assumed_range(image, value_range), bins + 1)
    if _has_a_bin_for_each_value(dtype_of(image), edges):
        counts = histograms.count_values(stacked(image, layout))
    else:
        bounds = constant(image, _as_compared(edges, dtype_of(image)))
        counts = histograms.between_same_edges(stacked(image, layout), bounds)
    if cumulative:
        counts = _running_totals(counts)
    return unstacked_measure(counts, layout), constant(image, edges)


@pointwise
def _stretch_contrast(
    image: Array, dark: Array, bright: Array, low: float, high: float, dtype: DTypeLike
) -> Array:
    values = as_float(image, dtype)
    # Halved, so that the span of the largest floats does not overflow.
    dark, bright = (finite_or_zero(astype(end, dtype_of(values))) / 2 for end in (dark, bright))
    xp, rise, has_span = namespace(image), values / 2 - dark, bright > dark
    # Without a span, all that is above its one value is white.
    rise = xp.where(has_span | ~(rise > 0), rise, full(rise, 1))
    return low + (high - low) * clipped(
        rise / xp.where(has_span, bright - dark, full(dark, 1)), 0, 1
    )


def _stretched(
    image: Array,
    counted: Array,
    value_range: ValueRange = None,
    percentiles: tuple[float, float] = (0, 100),
    dtype: DTypeLike = None,
    **_: Any,
) -> Array:
    """Stretch by the values of `counted`, which is the image with NaN for any that do not count."""
    low, high = filled_range(image, value_range, dtype)
    percentiles = checks.interval("percentiles", percentiles, 0, 100)
    if percentiles == (0, 100):
        ends = finite_ends(counted)
    else:
        found = histograms.quantiles(counted, tuple(each / 100 for each in percentiles))
        ends = split_channels(found, 1)
    dark, bright = (each_image(end, image) for end in ends)
    return _stretch_contrast(image, dark, bright, low, high, dtype)


@operator(
    "computed",
    widens=False,
    examples=[{}, {"percentiles": (1, 99)}],
    range_use="fills",
    around_gaps=lambda _, image, gaps, **given: _stretched(image, with_nan(image, gaps), **given),
)
def stretch_contrast(
    image: Array,
    *,
    value_range: ValueRange = None,
    percentiles: tuple[float, float] = (0, 100),
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """Map each image's darkest value to black and its brightest to white, linearly.

    With `percentiles`, those are mapped and what lies beyond is clipped, which costs a selection.
    A constant image turns black, and a few pixels that rise above one turn white.

    Parameters
    ----------
    percentiles
        Those that become black and white.

    Returns
    -------
    array
        The image with its new tones, in floats unless `dtype` is given.

    See Also
    --------
    equalize_histogram, standardize, clip

    Examples
    --------
    >>> gpuops.stretch_contrast([2.0, 3.0, 6.0])
    array([0.  , 0.25, 1.  ])
    """
    return _stretched(image, image, value_range, percentiles, dtype)


@pointwise
def _standardizing(mean: Array, deviation: Array, dtype: np.dtype[Any]) -> tuple[Array, ...]:
    """The mean in two parts, since its rounding may be as large as the deviation; and a factor."""
    xp, rounded = namespace(mean), astype(mean, dtype)
    factor = xp.where(deviation > 0, 1 / deviation, full(deviation, 0))
    return rounded, astype(mean - astype(rounded, np.float64), dtype), astype(factor, dtype)


@pointwise
def _standardize(image: Array, mean: Array, rest: Array, factor: Array) -> Array:
    return (astype(image, dtype_of(mean)) - mean - rest) * factor


def _standardized(image: Array, counted: Array, dtype: DTypeLike = None, **_: Any) -> Array:
    terms = _standardizing(*mean_and_deviation(counted), working_dtype(dtype_of(image), dtype))
    return _standardize(image, *(each_image(term, image) for term in terms))


@operator(
    "computed",
    widens=False,
    units="shares",
    around_gaps=lambda _, image, gaps, **given: _standardized(
        image, with_nan(image, gaps), **given
    ),
)
def standardize(image: Array, *, axes: Axes = None, dtype: DTypeLike = None) -> Array:
    """Shift and scale each image to a mean of 0 and a standard deviation of 1.

    A constant image gives 0. NaN and infinities do not count. It costs two passes, or for float64
    three.

    Returns
    -------
    array
        The image in floats, in units of its own deviation.

    See Also
    --------
    stretch_contrast

    Examples
    --------
    >>> gpuops.standardize([2, 2, 6, 6])
    array([-1., -1.,  1.,  1.])
    """
    return _standardized(image, image, dtype)


@opaque(whole_image_rule)
def _running_totals(counts: Array) -> Array:
    return namespace(counts).cumulative_sum(counts, axis=1)


@pointwise
def _equalized_value(
    reached: Array, total: Array | int, low: float, high: float, dtype: np.dtype[Any]
) -> Array:
    return astype(low + (high - low) * (astype(reached, np.float64) / total), dtype)


@pointwise
def _equalized_unless_missing(
    reached: Array, total: Array, low: float, high: float, dtype: np.dtype[Any]
) -> Array:
    tones = _equalized_value(reached, astype(total, np.float64), low, high, dtype)
    return namespace(tones).where(reached > 0, tones, full(tones, math.nan))


@pointwise
def _equalize_histogram(image: Array, tones: Table) -> Array:
    return tones.at(astype(image, np.int32) - int(extremes(dtype_of(image))[0]))


@operator("computed", widens=False, range_use="fills", around_gaps=as_nan)
def equalize_histogram(
    image: Array, *, value_range: ValueRange = None, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Spread each image's values evenly from black to white.

    A pixel becomes low + (high - low) * the share of pixels at or below its value; exactly, with no
    bins. It costs a histogram for 8- and 16-bit integers, and else a sort.

    Returns
    -------
    array
        The image with its new tones, in floats unless `dtype` is given.

    See Also
    --------
    equalize_adaptive, stretch_contrast, histogram

    Examples
    --------
    >>> gpuops.equalize_histogram([0.1, 0.2, 0.2, 0.9])
    array([0.25, 0.75, 0.75, 1.  ])
    """
    refuse_traced()
    low, high = filled_range(image, value_range, dtype)
    result = working_dtype(dtype_of(image), dtype)
    if image.shape[0] == 0:
        return astype(image, result)
    pixels = math.prod(image.shape[1:])
    if histograms.is_worth_counting(image, pixels):
        reached = _running_totals(histograms.count_values(image))
        tones = _equalized_value(reached, pixels, low, high, result)
        return _equalize_histogram(image, Table(tones))
    reached = histograms.count_up_to(image)
    (total,) = reduced(("max", reached))
    return _equalized_unless_missing(reached, each_image(total, image), low, high, result)
