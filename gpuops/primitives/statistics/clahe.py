"""CLAHE's mapping table for each tile of an image, and the blend between neighbouring tiles."""

import math
from typing import Any

import numpy as np

from gpuops.core.arrays import Array, arange, astype, beside, dtype_of, full, gather, namespace
from gpuops.core.dtypes import saturating_cast
from gpuops.core.taps import tile_taps
from gpuops.graph.rules import (
    whole_image_rule,
)
from gpuops.runtime.operations import primitive


@primitive(lambda counts, clip, dtype: whole_image_rule(counts, dtype), composed=True)
def clipped_shares(counts: Array, clip: float, dtype: np.dtype[Any]) -> Array:
    """For each row of counts, the share that lies in or below each bin.

    A bin is first cut to `clip` times the mean count. What is cut is dealt to all bins, and the
    remainder at equal steps from the first, as in OpenCV. A row without counts gives a ramp.
    """
    xp, bins = namespace(counts), counts.shape[1]
    is_empty = xp.sum(counts, axis=1, keepdims=True) == 0
    counts = xp.where(is_empty, full(counts, 1), counts)
    total = xp.sum(counts, axis=1, keepdims=True)
    most = astype(astype(total, np.float64) * clip / bins, np.int64)
    kept = xp.cumulative_sum(xp.minimum(counts, xp.maximum(most, full(most, 1))), axis=1)
    cut, number = total - kept[:, -1:], arange(counts, 0, bins)
    step = bins // xp.maximum(cut % bins, full(cut, 1))
    reached = kept + cut // bins * (number + 1) + xp.minimum(number // step + 1, cut % bins)
    return astype(reached, dtype) / astype(total, dtype)


@primitive(lambda bins, tables, sides, value_range, dtype: whole_image_rule(bins, dtype, 8))
def blend_tables(
    bins: Array,
    tables: Array,
    sides: tuple[int, ...],
    value_range: tuple[float, float],
    dtype: np.dtype[Any],
) -> Array:
    """Each pixel's share, interpolated between the nearest tiles and scaled to `value_range`.

    `tables` is a stack of grids of tiles with those `sides`, and has the bins last. One bin beyond
    them stands for NaN. The result is rounded to `dtype`.
    """
    xp, count = namespace(bins), tables.shape[-1]
    own = xp.minimum(astype(bins, np.int64), full(bins, count - 1, dtype=np.int64))

    def along(axis: int, values: Array) -> Array:
        return xp.reshape(values, (-1,) + (1,) * (bins.ndim - 1 - axis))

    def blended(axis: int, tile: Array) -> Array:
        if axis == bins.ndim:
            return gather(tables, tile * count + own)
        before, after, share = tile_taps(bins.shape[axis], sides[axis - 1])
        first, second = (
            blended(axis + 1, tile * tables.shape[axis] + along(axis, beside(bins, each, np.int64)))
            for each in (before, after)
        )
        return first + along(axis, beside(bins, share, dtype_of(tables))) * (second - first)

    low, high = value_range
    found = low + (high - low) * blended(1, along(0, arange(bins, 0, bins.shape[0])))
    found = xp.where(astype(bins, np.int64) < count, found, full(found, math.nan))
    return saturating_cast(found, dtype)
