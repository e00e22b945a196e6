"""Histograms and order statistics of whole images."""

import math

import numpy as np

from gpuops.core.arrays import (
    Array,
    arange,
    astype,
    dtype_of,
    flat,
    full,
    gather,
    namespace,
    per_image,
    rows,
)
from gpuops.core.dtypes import as_float, extremes, is_float
from gpuops.core.plans import MOST_SMOOTHINGS
from gpuops.graph.rules import (
    WHOLE_IMAGE,
    ArraySpec,
    Ranking,
    Rule,
    Statistic,
)
from gpuops.primitives.order import dense_ranks
from gpuops.runtime.context import may_read_values, refuse_traced
from gpuops.runtime.operations import opaque, primitive

_SORTING_BYTES = 24


def counting_rule(stack: Array, bins: int) -> Rule:
    return Rule(ArraySpec.per_image(stack, np.int64, bins), Statistic((np.add,)))


def _one_bin(counts: Array, method: str) -> Rule:
    return Rule(ArraySpec.per_image(counts, np.float64), WHOLE_IMAGE)


def _every_value(stack: Array) -> Rule:
    least, most = extremes(dtype_of(stack))
    return counting_rule(stack, int(most) - int(least) + 1)


@primitive(lambda stack, edges: counting_rule(stack, edges.shape[1] - 1))
def histogram(stack: Array, edges: Array) -> Array:
    """Counts between float64 `edges`, given per image. The last bin is closed.

    The edges are evenly spaced, but for their rounding to a float stack's dtype.
    """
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


@opaque(lambda stack, edges: counting_rule(stack, edges.shape[0] - 1))
def between_same_edges(stack: Array, edges: Array) -> Array:
    """`histogram`, with one row of edges for all images."""
    return histogram(stack, namespace(edges).broadcast_to(edges, (stack.shape[0], edges.shape[0])))


def has_few_values(stack: Array) -> bool:
    return not is_float(stack) and dtype_of(stack).itemsize <= 2


def is_worth_counting(stack: Array, pixels: int) -> bool:
    """Whether a table of all values is not much larger than an image."""
    return has_few_values(stack) and 16 * pixels >= 256 ** dtype_of(stack).itemsize


@primitive(_every_value, composed=True)
def count_values(stack: Array) -> Array:
    """How often each value of an 8- or 16-bit integer type occurs, from the least on."""
    least, most = extremes(dtype_of(stack))
    edges = astype(arange(stack, int(least), int(most) + 2), np.float64)
    return between_same_edges(stack, edges)


def first_true(found: Array) -> Array:
    """The index of each row's first True, as a float column."""
    index = namespace(found).argmax(astype(found, np.uint8), axis=1, keepdims=True)
    return astype(index, np.float64)


@primitive(_one_bin, composed=True)
def split_histogram(counts: Array, method: str) -> Array:
    """The last bin of the dark class by "otsu" or "isodata", or the only bin that is not empty.

    All sums are of whole numbers, so that backends agree.
    """
    xp = namespace(counts)
    counts = astype(counts, np.float64)
    bins = astype(arange(counts, 0, counts.shape[1]), np.float64)
    dark = xp.cumulative_sum(counts, axis=1)
    moment = xp.cumulative_sum(counts * bins, axis=1)
    bright = dark[:, -1:] - dark
    # The classes' means times both their sizes, so that a tie stays one wherever the bins start.
    dark_part, bright_part = moment * bright, (moment[:, -1:] - moment) * dark
    splits = (dark > 0) & (bright > 0)
    if method == "otsu":
        gap = bright_part - dark_part
        variance = xp.where(splits, gap * gap / (dark * bright), full(dark, -1))
        found = splits & (variance == xp.max(variance, axis=1, keepdims=True))
    else:
        found = splits & (dark_part + bright_part < 2 * (bins + 1) * (dark * bright))
    return first_true(found | (bright == 0))[:, 0]


def _quantiles_rule(stack: Array, shares: tuple[float, ...]) -> Rule:
    return Rule(ArraySpec.per_image(stack, np.float64, len(shares)), Statistic(), _SORTING_BYTES)


@primitive(_quantiles_rule, composed=True)
def quantiles(stack: Array, shares: tuple[float, ...]) -> Array:
    """A row for each image, of its finite values interpolated linearly, or 0 if it has none."""
    xp = namespace(stack)
    if is_worth_counting(stack, math.prod(stack.shape[1:])) and may_read_values():
        reached = xp.cumulative_sum(count_values(stack), axis=1)
        counts = reached[:, -1]

        def at(rank: Array) -> Array:
            below = xp.sum(astype(reached <= rank[:, None], np.int32), axis=1)
            return below + int(extremes(dtype_of(stack))[0])
    else:
        values = as_float(rows(stack))
        finite = xp.isfinite(values)
        rising = xp.sort(xp.where(finite, values, full(values, math.inf)), axis=1, stable=False)
        counts = xp.sum(astype(finite, np.int64), axis=1)

        def at(rank: Array) -> Array:
            return gather(rising, arange(stack, 0, stack.shape[0]) * values.shape[1] + rank)

    last = astype(xp.maximum(counts - 1, full(counts, 0)), np.float64)

    def quantile(share: float) -> Array:
        position = last * share
        ranks = (astype(rounded(position), np.int64) for rounded in (xp.floor, xp.ceil))
        below, above = (astype(at(rank), np.float64) for rank in ranks)
        return xp.where(counts > 0, below + (above - below) * (position - xp.floor(position)), last)

    return xp.stack([quantile(share) for share in shares], axis=1)


def _ranking_rule(stack: Array) -> Rule:
    """Ranks are int32, unless an image that is made in tiles has too many pixels for that."""
    dtype = np.int32 if math.prod(stack.shape[1:]) < 2**31 else np.int64
    return Rule(ArraySpec.of(stack, dtype), Ranking(), _SORTING_BYTES)


@primitive(_ranking_rule, composed=True)
def count_up_to(stack: Array) -> Array:
    """For each pixel, how many of its image are at or below it, in int32. For NaN it is 0."""
    xp = namespace(stack)
    values = as_float(stack) if is_float(stack) else stack
    valid = ~xp.isnan(values) if is_float(stack) else full(stack, True, stack.shape, np.bool_)
    ranks, levels = dense_ranks(flat(xp.where(valid, values, full(values, 0))))
    number = per_image(arange(stack, 0, stack.shape[0]), stack)
    ranks = xp.reshape(astype(ranks, np.int64), stack.shape)
    ranks = xp.where(valid, ranks, full(number, levels.shape[0]))
    keys = flat(number * (levels.shape[0] + 1) + ranks)
    reached = astype(xp.searchsorted(xp.sort(keys, stable=False), keys, side="right"), np.int64)
    within = xp.reshape(reached, stack.shape) - number * math.prod(stack.shape[1:])
    return astype(xp.where(valid, within, full(within, 0)), np.int32)


@primitive(_one_bin, composed=True)
def between_modes(counts: Array, method: str) -> Array:
    """The "valley" or "midpoint" once a histogram of up to 256 bins is smoothed to two modes.

    It is -1 if only one remains.
    """
    xp = namespace(counts)
    smooth = astype(counts, np.float64)
    bins = astype(arange(counts, 0, counts.shape[1]), np.float64)
    nothing = full(smooth, 0, (counts.shape[0], 1))
    refuse_traced()
    for _ in range(MOST_SMOOTHINGS):
        left = xp.concat([nothing, smooth[:, :-1]], axis=1)
        right = xp.concat([smooth[:, 1:], nothing], axis=1)
        is_mode = (smooth > left) & (smooth >= right)
        modes = xp.sum(astype(is_mode, np.float64), axis=1, keepdims=True)
        if not bool(xp.any(modes > 2)):
            break
        smooth = xp.where(modes > 2, (left + smooth + right) / 3, smooth)
    first = first_true(is_mode)
    second = first_true(is_mode & (bins > first))
    if method == "midpoint":
        found = (first + second) / 2
    else:
        between = xp.where((bins >= first) & (bins <= second), smooth, full(smooth, math.inf))
        lowest = astype(between == xp.min(between, axis=1, keepdims=True), np.float64)
        found = xp.sum(lowest * bins, axis=1, keepdims=True) / xp.sum(lowest, axis=1, keepdims=True)
    return xp.where(modes == 2, found, full(found, -1))[:, 0]
