"""Thresholds that are read from histograms, as positions counted in bins."""

import math

import numpy as np

from gpuops.core.arrays import Array, arange, astype, full, namespace
from gpuops.graph.rules import WHOLE_IMAGE, ArraySpec, Rule
from gpuops.primitives.statistics.histograms import first_true
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import primitive

_ENDS_AT_ONCE = 256


def _total(values: Array) -> Array:
    return namespace(values).sum(values, axis=1, keepdims=True)


def _first_best(scores: Array, is_allowed: Array) -> Array:
    xp = namespace(scores)
    scores = xp.where(is_allowed, scores, full(scores, -math.inf))
    return first_true(scores == xp.max(scores, axis=1, keepdims=True))


def _yen(counts: Array) -> Array:
    """The greatest entropic correlation of the two classes (Yen, Chang and Chang 1995)."""
    xp = namespace(counts)
    dark, dark_squares = (xp.cumulative_sum(each, axis=1) for each in (counts, counts * counts))
    bright = dark[:, -1:] - dark
    bright_squares = xp.maximum(dark_squares[:, -1:] - dark_squares, bright)
    scores = (dark * bright) * (dark * bright) / (dark_squares * bright_squares)
    return _first_best(xp.where(bright > 0, scores, full(scores, 0)), counts > 0)


def _triangle(counts: Array, bins: Array) -> Array:
    """The bin furthest below the line from the peak to the end of its longer tail (Zack 1977)."""
    xp, is_used = namespace(counts), counts > 0
    peak, low, high = (_first_best(scores, is_used) for scores in (counts, -bins, bins))
    end = xp.where(peak - low < high - peak, high, low)
    from_end, width = xp.abs(bins - end), xp.abs(peak - end)
    depth = xp.max(counts, axis=1, keepdims=True) * from_end - width * counts
    is_between = (from_end + xp.abs(bins - peak) == width) & (bins != peak) | (bins == end)
    deepest = xp.max(xp.where(is_between, depth, full(depth, -math.inf)), axis=1, keepdims=True)
    return _first_best(-from_end, is_between & (depth == deepest))


def _least_gap(counts: Array) -> Array:
    xp = namespace(counts)
    gaps = []
    for image in range(counts.shape[0]):
        used = astype(xp.nonzero(counts[image, :])[0], np.float64)
        gaps.append(xp.min(used[1:] - used[:-1]) if used.shape[0] > 1 else full(used, 1))
    return xp.stack(gaps)[:, None]


def _li(counts: Array, bins: Array, is_continuous: bool) -> Array:
    """The least cross entropy, by iteration from the mean (Li and Tam 1998)."""
    xp, origin = namespace(counts), first_true(counts > 0)
    tolerance = (_least_gap(counts) if is_continuous else 1) / 2
    moments = counts * (bins - origin)
    level = _total(moments) / xp.maximum(_total(counts), full(counts, 1))
    is_moving = level > 0
    while bool(xp.any(is_moving)):
        is_dark = astype(bins - origin <= level, np.float64)
        dark, bright = (
            _total(moments * own) / _total(counts * own) for own in (is_dark, 1 - is_dark)
        )
        following = xp.where(is_moving & (dark > 0), (dark - bright) / xp.log(dark / bright), level)
        is_moving, level = xp.abs(following - level) > tolerance, following
    return origin + level


@primitive(lambda counts, *_: Rule(ArraySpec.per_image(counts, np.float64), WHOLE_IMAGE))
def read_threshold(counts: Array, method: str, is_continuous: bool) -> Array:
    """The threshold by "li", "triangle" or "yen". If only one bin is used, it is that one.

    Li's iteration ends with a step of at most half a bin, or for continuous values of half the
    least gap between two of them.
    """
    refuse_traced()
    counts = astype(counts, np.float64)
    bins = astype(arange(counts, 0, counts.shape[1]), np.float64)[None, :]
    if method == "li":
        return _li(counts, bins, is_continuous)[:, 0]
    return (_yen(counts) if method == "yen" else _triangle(counts, bins))[:, 0]


def _best_starts(best: Array, sizes: Array, moments: Array) -> tuple[Array, Array]:
    """Add a class. For each bin as its end, give the greatest score and where it then starts."""
    xp, count = namespace(best), best.shape[0]
    scores, starts = [], []
    for first in range(0, count, _ENDS_AT_ONCE):
        ends = slice(first, min(first + _ENDS_AT_ONCE, count))
        size, moment = (each[ends, None] - each[None, :] for each in (sizes, moments))
        found = xp.where(size > 0, best + moment * moment / size, full(size, -math.inf))
        scores.append(xp.max(found, axis=1))
        starts.append(xp.argmax(found, axis=1))
    return xp.concat(scores), xp.concat(starts)


def _class_ends(counts: Array, classes: int) -> Array:
    xp = namespace(counts)
    used = xp.nonzero(counts)[0]
    count, places = used.shape[0], astype(used, np.float64)
    if count < classes:
        return xp.concat([places, full(places, float(places[-1]) if count else 0, (classes,))])
    weights = astype(xp.take(counts, used), np.float64)
    sizes, moments = (
        xp.cumulative_sum(each, include_initial=True)
        for each in (weights, weights * (places - places[0]))
    )
    best, starts = xp.where(sizes == 0, sizes, full(sizes, -math.inf)), []
    for _ in range(classes):
        best, found = _best_starts(best, sizes, moments)
        starts.append(found)
    ends = [count]
    for found in starts[:0:-1]:
        ends.insert(0, int(found[ends[0]]))
    return xp.stack([places[end - 1] for end in ends])


def _class_rule(counts: Array, classes: int) -> Rule:
    return Rule(ArraySpec.per_image(counts, np.float64, classes - 1), WHOLE_IMAGE, 32 + 4 * classes)


@primitive(_class_rule)
def split_classes(counts: Array, classes: int) -> Array:
    """The last bin of each class but the brightest, for the greatest variance between them.

    That is the greatest sum of each class's squared moment over its size. If the bins in use are
    too few, each is a class, and the last is repeated.
    """
    refuse_traced()
    found = (_class_ends(counts[image, :], classes) for image in range(counts.shape[0]))
    return namespace(counts).stack([ends[: classes - 1] for ends in found])
