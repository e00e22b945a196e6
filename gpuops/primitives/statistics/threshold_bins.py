"""The bins from which a threshold is chosen, for dtypes with too many values to count each.

An image that a 16-bit integer could hold, after a shift and a scaling by a power of two, gets a bin
for each value. So the same pixels give the same mask in any dtype. Others get 256 equal bins.
"""

import math
from typing import Any

import numpy as np

from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.dtypes import FLOAT64, as_float, clipped, is_float
from gpuops.core.plans import EQUAL_BINS, VALUE_BINS
from gpuops.graph.rules import WHOLE_IMAGE, ArraySpec, Rule
from gpuops.primitives.order import finite_ends, finite_or_zero
from gpuops.primitives.statistics.histograms import (
    counting_rule,
    has_few_values,
    histogram,
    split_histogram,
)
from gpuops.runtime.context import active_backend, refuse_traced
from gpuops.runtime.operations import primitive
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.views import each_image, stack_channels

BY_MEANS, BY_MODES = ("isodata", "otsu"), ("valley", "midpoint")


def _power_of_two_from(values: Array) -> Array:
    """The least power of two that is not below each value, from how a sum rounds (Rump 2008)."""
    xp, facts = namespace(values), np.finfo(dtype_of(values))
    shift = 2.0 ** (int(facts.nmant) + 1)
    scale = xp.where(values > shift, full(values, 0.5 / shift), full(values, 1))  # against overflow
    scaled = values * scale
    power = xp.abs(scaled * shift + scaled - scaled * shift)
    return xp.where(power == 0, scaled, power) / scale


def _grid(least: Array, most: Array) -> tuple[Array, Array, Array]:
    """The least value, the finest step that spans the range in 16 bits, and whether one does."""
    xp = namespace(least)
    least, most = (finite_or_zero(as_float(end)) for end in (least, most))
    step = _power_of_two_from((most / 2 - least / 2) / ((VALUE_BINS - 1) / 2))
    is_sound = step >= float(np.finfo(dtype_of(step)).smallest_normal)
    return least, xp.where(is_sound, step, full(step, 1)), is_sound


@pointwise
def _common_steps(stack: Array, least: Array, most: Array) -> Array:
    """The greatest power of two that divides a value's steps from the least, or 0 off the grid."""
    xp, values = namespace(stack), as_float(stack)
    least, step, _ = _grid(least, most)
    steps = xp.where(xp.isfinite(values), values, least) / step
    count = astype(clipped(steps - least / step, 0, VALUE_BINS), np.int32) | VALUE_BINS
    lowest_set_bit = count & (0 - count)
    # Unsigned, so that a pass through tiles can end at the first 0.
    return astype(xp.where(steps == xp.round(steps), lowest_set_bit, full(count, 0)), np.uint32)


@pointwise
def _bins(
    least: Array, most: Array, common_steps: Array | None, is_float: bool, method: str
) -> tuple[Array, Array, Array, Array]:
    """The four columns of `bins_for`."""
    xp = namespace(least)
    _, step, is_sound = _grid(least, most)
    least, most = (finite_or_zero(astype(end, FLOAT64)) for end in (least, most))
    span, origin, unit, none = most - least, least, full(least, 1), full(least, 0)
    if common_steps is not None:
        on_grid = astype(common_steps, FLOAT64) * astype(step, FLOAT64)
        on_grid = xp.where(is_sound & (span < math.inf), on_grid, none)
        unit = on_grid if is_float else xp.where(span < VALUE_BINS, unit, on_grid)
    if method in BY_MODES:  # which are smoothed in the bins of a byte
        origin = xp.where(least < 0, -128 * unit, none)
        unit = xp.where((origin <= least) & (most < origin + EQUAL_BINS * unit), unit, none)
    elif is_float and method in BY_MEANS:  # so that a threshold can lie between few values
        unit = xp.minimum(unit, _power_of_two_from(span / (EQUAL_BINS - 1)))
    is_exact = (unit > 0) & (most > least)
    count = xp.maximum((most - origin) / unit + 1, full(unit, EQUAL_BINS))
    # Li's threshold may lie anywhere, so it takes the finest bins.
    equal_bins = VALUE_BINS if method == "li" else EQUAL_BINS
    otherwise = xp.where(most > least, none + VALUE_BINS, none) if method == "li" else none
    return (
        xp.where(is_exact, origin - unit / 2, least),
        xp.where(is_exact, unit, most / equal_bins - least / equal_bins),
        xp.where(is_exact, count, otherwise),
        most,
    )


def bins_for(stack: Array, method: str) -> Array:
    """The bins of each image, as a row of four float64.

    They are the lower edge of the first bin, the bins' width, their count or 0 for 256 bins of
    many values each, and the greatest value.
    """
    refuse_traced()
    least, most = finite_ends(stack)
    common_steps = None
    if not has_few_values(stack):
        steps = _common_steps(stack, each_image(least, stack), each_image(most, stack))
        (common_steps,) = reduced(("min", steps))
    return stack_channels(_bins(least, most, common_steps, is_float(stack), method), 1)


@primitive(lambda stack, bins, columns: counting_rule(stack, columns), composed=True)
def count_in_bins(stack: Array, bins: Array, columns: int) -> Array:
    """Each image's histogram in its own `bins_for`, followed by zeros."""
    backend = active_backend()
    first, width, exact, most = backend.download(bins).T
    counts = np.zeros((stack.shape[0], columns), np.int64)
    for chosen in (exact <= EQUAL_BINS, exact > EQUAL_BINS):
        if chosen.any():
            count = max(int(exact[chosen].max()), EQUAL_BINS)
            edges = first[:, None] + (width * chosen)[:, None] * np.arange(count + 1.0)
            edges[:, -1] = np.maximum(edges[:, -1], np.where(chosen, most, first))
            found = backend.download(histogram(stack, backend.upload(edges)))
            counts[chosen, :count] = found[chosen]
    return backend.upload(counts)


def _one_value(counts: Array, bins: Array, method: str, dtype: np.dtype[Any]) -> Rule:
    return Rule(ArraySpec.per_image(counts, dtype), WHOLE_IMAGE)


@primitive(_one_value, composed=True)
def split_bins(counts: Array, bins: Array, method: str, dtype: np.dtype[Any]) -> Array:
    """The value at the centre of the bin that `split_histogram` chooses.

    If a gap follows a bin of many values, all of them are dark, and the value is at its end.
    """
    backend = active_backend()
    first, width, exact, _ = backend.download(bins).T
    used = counts[:, : max(int(exact.max()), EQUAL_BINS)]
    number = backend.download(split_histogram(used, method))
    pair = np.minimum(number[:, None] + [0, 1], EQUAL_BINS - 1).astype(np.int64)
    own, following = np.take_along_axis(backend.download(used[:, :EQUAL_BINS]), pair, axis=1).T
    ends_class = (exact == 0) & (own > 0) & (following == 0)
    return backend.upload(
        (first + width / 2 + number * width + ends_class * width / 2).astype(dtype)
    )
