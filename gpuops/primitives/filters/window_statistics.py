"""Statistics of each window's samples: their spread, their histogram and their weighted median."""

import math
from typing import Any

import numpy as np

from gpuops.core.arrays import Array, astype, beside, crop, dtype_of, full, gather, namespace
from gpuops.core.borders import Border, extended
from gpuops.core.dtypes import FLOAT64, computed_dtype, is_float, neutral_value
from gpuops.core.information import count_information, information_unit
from gpuops.core.windows import Weights, Window
from gpuops.graph.rules import ArraySpec, Neighbourhood, Rule
from gpuops.primitives.filters.selection import over_windows
from gpuops.primitives.lengths import root
from gpuops.primitives.order import ordered
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import primitive

_TABLE_BYTES = 16  # for each pixel, that a GPU's threads count in


def _deviation_rule(stack: Array, window: Window, border: Border) -> Rule:
    result = ArraySpec.of(stack, computed_dtype(dtype_of(stack)))
    return Rule(result, Neighbourhood.of(window, border), 32)


@primitive(_deviation_rule, composed=True, fused_inputs=1)
def deviation(stack: Array, window: Window, border: Border) -> Array:
    """The standard deviation of each window. A box is pooled along one axis after another.

    Sums are of differences from the window's first sample, so that none cancels.
    """
    means = extended(astype(stack, FLOAT64), window.before, window.after, border)
    variances = full(means, 0, means.shape)
    for part in window.parts():
        shape = np.subtract(means.shape[1:], part.shape) + 1
        taps = np.argwhere(part.mask)
        first, total, squares = crop(means, taps[0], shape), 0, 0
        for tap in taps:
            difference = crop(means, tap, shape) - first
            total = total + difference
            squares = squares + (difference * difference + crop(variances, tap, shape))
        shift: Array = total / len(taps)
        means, variances = first + shift, squares / len(taps) - shift * shift
    return astype(root(namespace(stack).abs(variances)), computed_dtype(dtype_of(stack)))


def _counts_so_far(samples: Array, present: Array) -> tuple[Array, Array]:
    """Sorts rows of samples. Each that is present is also numbered among its equals, from 1."""
    xp, taps = namespace(samples), samples.shape[1]
    if present is not None:
        samples = xp.where(present, samples, full(samples, neutral_value(samples, False)))
    rising = xp.sort(samples, axis=1, stable=False)
    repeats = astype(rising[:, 1:] == rising[:, :-1], np.int64)
    counts, step = xp.concat([full(repeats, 0, (rising.shape[0], 1)), repeats], axis=1), 1
    while step < taps:  # a run that reaches back `step` samples goes on with the run there
        earlier = xp.concat([full(counts, 0, (counts.shape[0], step)), counts[:, :-step]], axis=1)
        counts, step = xp.where(counts == step, counts + earlier, counts), 2 * step
    if present is None:
        return rising, counts + 1
    number = xp.sum(astype(present, np.int64), axis=1, keepdims=True)
    return rising, xp.where(beside(counts, np.arange(taps)) < number, counts + 1, full(counts, 0))


def _counting_rule(stack: Array, window: Window, border: Border, dtype: Any = None) -> Rule:
    return Rule(ArraySpec.of(stack, dtype), Neighbourhood.of(window, border), _TABLE_BYTES)


@primitive(_counting_rule)
def commonest(stack: Array, window: Window, border: Border) -> Array:
    """The least of the most frequent integers in each window. An empty one keeps the pixel."""

    def of_rows(samples: Array, present: Array, own: Array) -> Array:
        xp, (rising, counts) = namespace(samples), _counts_so_far(samples, present)
        found = xp.take_along_axis(rising, xp.argmax(counts, axis=1, keepdims=True), axis=1)
        return xp.where(counts[:, 0] > 0, found[:, 0], own)

    return astype(over_windows(of_rows, stack, window, border), dtype_of(stack))


@primitive(_counting_rule)
def entropy(stack: Array, window: Window, border: Border, dtype: np.dtype[Any]) -> Array:
    """The entropy of the integers in each window, in bits."""
    refuse_traced()
    increments = np.diff(count_information(window.taps), prepend=0)

    def of_rows(samples: Array, present: Array, _: Array) -> Array:
        xp, counts = namespace(samples), _counts_so_far(samples, present)[1]
        number = xp.maximum(xp.count_nonzero(counts, axis=1), full(counts, 1))
        within = xp.sum(gather(beside(counts, increments), counts), axis=1)
        between = gather(beside(counts, np.cumsum(increments)), number) - within
        return astype(between, FLOAT64) / astype(number, FLOAT64) / information_unit(window.taps)

    return astype(over_windows(of_rows, stack, window, border), dtype)


def _median_rule(stack: Array, weights: Weights, border: Border, omit_nan: bool) -> Rule:
    return Rule(ArraySpec.of(stack), Neighbourhood.of(Window.box(weights.shape), border))


@primitive(_median_rule)
def weighted_median(stack: Array, weights: Weights, border: Border, omit_nan: bool) -> Array:
    """The least sample of each window that, with all below it, has more than half of the weight.

    The weights are whole. A pixel whose window is empty keeps its value.
    """
    counts = weights.values[weights.values > 0].astype(np.int64)[None]

    def of_rows(samples: Array, present: Array, own: Array) -> Array:
        xp = namespace(samples)
        is_nan = xp.isnan(samples) if is_float(samples) else samples != samples
        present = ~is_nan if present is None else present & ~is_nan
        order = xp.argsort(ordered(xp.where(is_nan, full(samples, 0), samples)), axis=1)
        own_counts = astype(present, np.int64) * beside(samples, counts)
        reached = xp.cumulative_sum(xp.take_along_axis(own_counts, order, axis=1), axis=1)
        is_beyond = astype(2 * reached > reached[:, -1:], np.uint8)
        tap = xp.take_along_axis(order, xp.argmax(is_beyond, axis=1, keepdims=True), axis=1)
        found = xp.where(reached[:, -1] > 0, xp.take_along_axis(samples, tap, axis=1)[:, 0], own)
        if omit_nan or not is_float(samples):
            return found
        return xp.where(xp.any(is_nan, axis=1), full(found, math.nan), found)

    window = Window.of_mask(weights.values > 0)
    return astype(over_windows(of_rows, stack, window, border), dtype_of(stack))
