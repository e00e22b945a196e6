"""Resizing, picking and warping."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.primitive import primitive
from gpuops.core.arrays import Array, arange, astype, beside, dtype_of, flat, full, namespace, rows
from gpuops.core.borders import OUTSIDE, Border, extended, fold
from gpuops.core.dtypes import Number
from gpuops.core.plans import Resizing, Warp
from gpuops.core.taps import Picks, resizing_taps
from gpuops.fusion.deferred import Outline


def _reshaping(stack: Array, plan: Resizing | Warp, _: Border) -> Outline:
    return Outline(dtype_of(stack), (stack.shape[0], *plan.shape), None)


def _none_reshaped(stack: Array, plan: Resizing | Warp, _: Border) -> Array:
    return full(stack, 0, (0, *plan.shape))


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


@primitive(if_empty=_none_reshaped, composed=True, outline=_reshaping)
def resize(stack: Array, plan: Resizing, border: Border) -> Array:
    """`resample` along each axis of a float stack."""
    axes = range(1, stack.ndim)
    # Shrink before growing, so that no step is larger than both input and output.
    for axis in sorted(axes, key=lambda at: plan.shape[at - 1] / stack.shape[at]):
        old, new = stack.shape[axis], plan.shape[axis - 1]
        if old == new:
            continue
        taps = resizing_taps(old, new, plan.by_area, border.mode)
        sources = taps.sources
        if border.mode == "constant":
            stack = extended(stack, [int(at == axis) for at in axes], [0] * len(axes), border)
            sources = sources - OUTSIDE
        stack = resample(stack, axis, sources, taps.weights)
    return stack


def _picking(stack: Array, picks: Picks, _: Number) -> Outline:
    return Outline(dtype_of(stack), (stack.shape[0], *picks.shape), None)


@primitive(
    if_empty=lambda stack, *rest: full(stack, 0, _picking(stack, *rest).shape),
    composed=True,
    outline=_picking,
)
def pick(stack: Array, picks: Picks, cval: Number) -> Array:
    """Along each axis, output i is input `picks.sources[axis][i]`, or `cval` for OUTSIDE."""
    xp, axes = namespace(stack), range(1, stack.ndim)
    for axis in sorted(axes, key=lambda at: picks.shape[at - 1] / stack.shape[at]):
        chosen = picks.sources[axis - 1]
        if (chosen == OUTSIDE).any():
            before = [int(at == axis) for at in axes]
            stack = extended(stack, before, [0] * len(axes), Border("constant", cval))
            chosen = chosen - OUTSIDE
        stack = xp.take(stack, beside(stack, chosen), axis=axis)
    return stack


@primitive(if_empty=_none_reshaped, outline=_reshaping)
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
