"""Histograms and resampling."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.dispatch import primitive, refuse_traced
from gpuops.core.arrays import Array, arange, astype, beside, dtype_of, flat, full, namespace, rows
from gpuops.core.borders import OUTSIDE, Border, fold
from gpuops.core.plans import Warp


def _no_counts(stack: Array, edges: Array) -> Array:
    return full(stack, 0, (0, edges.shape[1] - 1), np.int64)


@primitive(if_empty=_no_counts)
def histogram(stack: Array, edges: Array) -> Array:
    """Counts between evenly spaced float64 `edges`, given per image. The last bin is closed."""
    refuse_traced()
    xp = namespace(stack)
    images = astype(rows(stack), np.float64)
    counts = []
    for index in range(stack.shape[0]):
        values, bounds = images[index, :], edges[index, :]
        rising = xp.sort(values[~xp.isnan(values)], stable=False)
        starts = xp.searchsorted(rising, bounds[:-1])
        ends = xp.concat([starts[1:], xp.searchsorted(rising, bounds[-1:], side="right")])
        counts.append(astype(ends - starts, np.int64))
    return xp.stack(counts)


def _none_resampled(stack: Array, axis: int, sources: NDArray[Any], _: object) -> Array:
    return full(stack, 0, (*stack.shape[:axis], len(sources), *stack.shape[axis + 1 :]))


@primitive(if_empty=_none_resampled)
def resample(
    stack: Array, axis: int, sources: NDArray[np.int64], weights: NDArray[np.float64]
) -> Array:
    """Along one axis of a float stack, output i is the sum of `weights[i] * input[sources[i]]`.

    Samples of weight zero are not read, so a NaN there does not spread.
    """
    xp = namespace(stack)
    total = full(stack, 0)
    for source, weight in zip(sources.T, weights.T, strict=True):
        factor = beside(stack, weight.reshape(-1, *(1,) * (stack.ndim - 1 - axis)), dtype_of(stack))
        sample = xp.take(stack, beside(stack, source), axis=axis)
        total = total + factor * xp.where(factor == 0, full(stack, 0), sample)
    return total


@primitive(if_empty=lambda stack, plan, _: full(stack, 0, (0, *plan.shape)))
def warp(stack: Array, plan: Warp, border: Border) -> Array:
    """An affine map of planar images: bilinear for floats, or nearest for any dtype."""
    xp = namespace(stack)
    height, width = stack.shape[1:]
    row, column = (astype(arange(stack, 0, length), np.float64) for length in plan.shape)
    y, x = (flat((a * row + c)[:, None] + (b * column)[None, :]) for a, b, c in plan.matrix)

    def sample(y: Array, x: Array) -> Array:
        y, x = (fold(astype(at, np.int64), n, border.mode) for at, n in ((y, height), (x, width)))
        inside = (y != OUTSIDE) & (x != OUTSIDE)
        values = xp.take(rows(stack), xp.where(inside, y * width + x, full(y, 0)), axis=1)
        return xp.where(inside, values, full(stack, dtype_of(stack).type(border.cval).item()))

    if not plan.linear:
        result = sample(xp.floor(y + 0.5), xp.floor(x + 0.5))
        return xp.reshape(result, (stack.shape[0], *plan.shape))
    top = xp.floor(y)
    left = xp.floor(x)
    result = full(stack, 0)
    for down, row_weight in enumerate((1 - (y - top), y - top)):
        for right, column_weight in enumerate((1 - (x - left), x - left)):
            weight = astype(row_weight * column_weight, dtype_of(stack))
            values = sample(top + down, left + right)
            result = result + weight * xp.where(weight == 0, full(stack, 0), values)
    return xp.reshape(result, (stack.shape[0], *plan.shape))
