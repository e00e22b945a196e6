"""Histograms, and the contrast operators that read a whole image's distribution."""

import math

import numpy as np

from gpuops.backends.dispatch import compact, refuse_traced
from gpuops.core import checks, limits
from gpuops.core.arrays import (
    Array,
    arange,
    astype,
    beside,
    dtype_of,
    flat,
    full,
    gather,
    namespace,
    per_image,
    rows,
)
from gpuops.core.dtypes import DTypeLike, as_float, clipped, extremes, is_float, working_dtype
from gpuops.core.layout import Axes, Layout, check_output_size
from gpuops.declaration.declaring import operator
from gpuops.operators.point import ValueRange, checked_range
from gpuops.primitives import sampling
from gpuops.primitives.order import dense_ranks


def finite_extremes(stack: Array) -> tuple[Array, Array]:
    """Each image's least and greatest finite value in float64, or 0 if it has none."""
    xp = namespace(stack)
    for_least = for_most = rows(astype(stack, np.uint8) if dtype_of(stack).kind == "b" else stack)
    if is_float(stack):
        finite = xp.isfinite(for_least)
        for_least, for_most = (
            xp.where(finite, for_least, full(stack, end)) for end in (math.inf, -math.inf)
        )
    ends = (
        astype(xp.min(for_least, axis=1), np.float64),
        astype(xp.max(for_most, axis=1), np.float64),
    )
    least, most = (xp.where(xp.isfinite(end), end, full(end, 0)) for end in ends)
    return least, most


def _same_edges(stack: Array, edges: Array) -> Array:
    return namespace(stack).broadcast_to(edges, (stack.shape[0], edges.shape[0]))


def counts_by_value(stack: Array) -> Array | None:
    """How often each value of an 8- or 16-bit integer type occurs, from the least on, else None."""
    if is_float(stack) or dtype_of(stack).itemsize > 2:
        return None
    least, most = extremes(dtype_of(stack))
    edges = astype(arange(stack, int(least), int(most) + 2), np.float64)
    return sampling.histogram(stack, _same_edges(stack, edges))


@operator("exact", primitives="histogram", result="other", stacked=False, units="counts")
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

    >>> gpuops.histogram([0.1, 0.2, 1.0], 2)
    (array([2, 1]), array([0. , 0.5, 1. ]))
    """
    bins = checks.integer("bins", bins, 1, limits.BINS)
    cumulative = checks.flag("cumulative", cumulative)
    layout = Layout.of(image.shape, axes)
    check_output_size(math.prod(layout.batch_shape), (bins,))
    edges = beside(image, np.linspace(*checked_range(image, value_range), bins + 1))
    stack = layout.stack(image, compact)
    counts = sampling.histogram(stack, _same_edges(stack, edges))
    if cumulative:
        counts = namespace(image).cumulative_sum(counts, axis=1)
    return layout.unstack_measure(counts), edges


def _percentiles(stack: Array, percentiles: tuple[float, float]) -> tuple[Array, Array]:
    """Of each image's finite values, interpolated linearly."""
    xp = namespace(stack)
    values = as_float(rows(stack))
    finite = xp.isfinite(values)
    rising = xp.sort(xp.where(finite, values, full(values, math.inf)), axis=1, stable=False)
    counts = xp.sum(astype(finite, np.int64), axis=1)
    last = astype(xp.maximum(counts - 1, full(counts, 0)), np.float64)
    starts = arange(stack, 0, stack.shape[0]) * values.shape[1]

    def at(percentile: float) -> Array:
        position = last * (percentile / 100)
        indices = (starts + astype(rounded(position), np.int64) for rounded in (xp.floor, xp.ceil))
        below, above = (astype(gather(rising, index), np.float64) for index in indices)
        return xp.where(counts > 0, below + (above - below) * (position - xp.floor(position)), last)

    return at(percentiles[0]), at(percentiles[1])


@operator("computed", widens=False, examples=[{}, {"percentiles": (1, 99)}])
def stretch_contrast(
    image: Array,
    *,
    value_range: ValueRange = None,
    percentiles: tuple[float, float] = (0, 100),
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """Map each image's darkest value to black and its brightest to white, linearly.

    With `percentiles`, those are mapped and what lies beyond is clipped, which costs a sort.
    A constant image turns black.

    >>> gpuops.stretch_contrast([2.0, 3.0, 6.0])
    array([0.  , 0.25, 1.  ])
    """
    xp = namespace(image)
    low, high = checked_range(image, value_range)
    percentiles = checks.interval("percentiles", percentiles, 0, 100)
    values = as_float(image, dtype)
    ends = finite_extremes(image) if percentiles == (0, 100) else _percentiles(image, percentiles)
    # Halved, so that the span of the largest floats does not overflow.
    dark, bright = (per_image(astype(end, dtype_of(values)) / 2, image) for end in ends)
    span = xp.where(bright > dark, bright - dark, full(dark, 1))
    return low + (high - low) * clipped((values / 2 - dark) / span, 0, 1)


@operator("computed", primitives="histogram", widens=False)
def equalize_histogram(
    image: Array, *, value_range: ValueRange = None, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Spread each image's values evenly from black to white.

    A pixel becomes low + (high - low) * the share of pixels at or below its value; exactly, with no
    bins. It costs a histogram for 8- and 16-bit integers, and else two sorts.

    >>> gpuops.equalize_histogram([0.1, 0.2, 0.2, 0.9])
    array([0.25, 0.75, 0.75, 1.  ])
    """
    refuse_traced()
    xp = namespace(image)
    low, high = checked_range(image, value_range)
    result = working_dtype(dtype_of(image), dtype)
    if image.shape[0] == 0:
        return astype(image, result)
    pixels = math.prod(image.shape[1:])
    number = per_image(arange(image, 0, image.shape[0]), image)

    def tone(count: Array, total: Array | int) -> Array:
        return astype(low + (high - low) * (astype(count, np.float64) / total), result)

    # A table pays if it is not much larger than the image.
    counts = counts_by_value(image) if 16 * pixels >= 256 ** dtype_of(image).itemsize else None
    if counts is not None:
        start = number * counts.shape[1] - int(extremes(dtype_of(image))[0])
        return gather(
            tone(xp.cumulative_sum(counts, axis=1), pixels), start + astype(image, np.int64)
        )
    values = as_float(image) if is_float(image) else image
    valid = ~xp.isnan(values) if is_float(image) else full(image, True, image.shape, np.bool_)
    ranks, levels = dense_ranks(flat(xp.where(valid, values, full(values, 0))))
    ranks = xp.where(
        valid, xp.reshape(astype(ranks, np.int64), image.shape), full(number, levels.shape[0])
    )
    keys = flat(number * (levels.shape[0] + 1) + ranks)
    reached = astype(xp.searchsorted(xp.sort(keys, stable=False), keys, side="right"), np.int64)
    total = per_image(xp.sum(astype(rows(valid), np.float64), axis=1), image)
    tones = tone(xp.reshape(reached, image.shape) - number * pixels, total)
    return xp.where(valid, tones, full(tones, math.nan))
