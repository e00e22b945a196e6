"""Resizing and picking, which take each axis by itself."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, beside, dtype_of, full, namespace
from gpuops.core.borders import OUTSIDE, Border, extended
from gpuops.core.dtypes import Number
from gpuops.core.plans import Interpolating, Part, Resizing
from gpuops.core.taps import Picks, for_spans, part_taps, resizing_taps, span_of
from gpuops.graph.rules import (
    WHOLE_IMAGE,
    ArraySpec,
    Resampling,
    Rule,
    Spans,
)
from gpuops.runtime.operations import primitive


def regridding_rule(stack: Array, shape: tuple[int, ...]) -> Rule:
    return Rule(ArraySpec.per_image(stack, dtype_of(stack), *shape), WHOLE_IMAGE)


def _along_axis(stack: Array, axis: int, sources: NDArray[Any], _: object) -> Rule:
    return regridding_rule(stack, (*stack.shape[1:axis], len(sources), *stack.shape[axis + 1 :]))


@primitive(_along_axis)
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


def _resampling(
    stack: Array,
    shape: tuple[int, ...],
    sources: Callable[[Spans], Spans],
    part: Callable[[Array, Part], Array],
) -> Rule:
    whole = tuple(stack.shape[1:])
    region = Resampling(sources, lambda tile, given, wanted: part(tile, Part(whole, given, wanted)))
    copies = 2 if len(shape) > 2 else 0  # a volume takes several passes
    return Rule(
        ArraySpec.per_image(stack, dtype_of(stack), *shape),
        region,
        copies * dtype_of(stack).itemsize,
    )


def _part_rule(stack: Array, plan: object, border: Border, part: Part) -> Rule:
    return regridding_rule(stack, part.shape)


def _resized(stack: Array, plan: Resizing | Interpolating, border: Border, part: Part) -> Array:
    axes = range(1, stack.ndim)
    # Shrink before growing, so that no step is larger than both input and output.
    for axis in sorted(axes, key=lambda at: plan.shape[at - 1] / part.whole[at - 1]):
        taps = part_taps(plan, border.mode, part, axis - 1)
        if taps is None:
            continue
        sources = taps.sources
        if border.mode == "constant":
            stack = extended(stack, [int(at == axis) for at in axes], [0] * len(axes), border)
            sources = sources - OUTSIDE
        stack = resample(stack, axis, sources, taps.weights)
    return stack


def _resizing(stack: Array, plan: Resizing | Interpolating, border: Border) -> Rule:
    def sources(wanted: Spans) -> Spans:
        tables = (
            resizing_taps(old, plan, axis, border.mode).sources
            for axis, old in enumerate(stack.shape[1:])
        )
        return _spans_read(tables, wanted)

    return _resampling(
        stack, plan.shape, sources, lambda tile, part: resize_part(tile, plan, border, part)
    )


def _spans_read(tables: Iterable[NDArray[np.int64]], wanted: Spans) -> Spans:
    pairs = zip(tables, wanted, strict=True)
    return tuple(span_of(table[span.start : span.stop]) for table, span in pairs)


@primitive(_resizing, composed=True, fused_inputs=1)
def resize(stack: Array, plan: Resizing, border: Border) -> Array:
    """`resample` along each axis of a float stack."""
    return _resized(stack, plan, border, Part.everything(stack.shape[1:], plan.shape))


@primitive(_resizing, composed=True, fused_inputs=1)
def interpolate(stack: Array, plan: Interpolating, border: Border) -> Array:
    """`resize` by a wider kernel. A plug-in's kernel for `resize` knows only two methods."""
    return _resized(stack, plan, border, Part.everything(stack.shape[1:], plan.shape))


@primitive(_part_rule, composed=True, fused_inputs=1)
def resize_part(stack: Array, plan: Resizing | Interpolating, border: Border, part: Part) -> Array:
    """A part of `resize` or `interpolate`, from a stack that holds all that it reads."""
    return _resized(stack, plan, border, part)


def _picking(stack: Array, picks: Picks, cval: Number) -> Rule:
    def of_part(tile: Array, part: Part) -> Array:
        return pick(
            tile, Picks(tuple(map(for_spans, picks.sources, part.sources, part.results))), cval
        )

    return _resampling(stack, picks.shape, functools.partial(_spans_read, picks.sources), of_part)


@primitive(_picking, composed=True, fused_inputs=1)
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
