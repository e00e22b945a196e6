"""Automatic thresholds."""

import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.backends.dispatch import refuse_traced
from gpuops.core import checks
from gpuops.core.arrays import Array, arange, astype, dtype_of, full, namespace, per_image
from gpuops.core.dtypes import DTypeLike, Number, as_float, extremes, working_dtype
from gpuops.core.layout import Axes
from gpuops.declaration.declaring import operator
from gpuops.declaration.examples import tone
from gpuops.operators.histograms import counts_by_value, finite_extremes
from gpuops.primitives.order import above
from gpuops.primitives.sampling import histogram

Method: TypeAlias = Literal["isodata", "otsu", "valley", "midpoint"]
_BINS = 256
_MOST_SMOOTHINGS = 10_000
_IMAGES_AT_ONCE = {1: 2**16, 2: 2**8}  # by item size, to bound the memory for histograms


def _first(found: Array) -> Array:
    """The index of each row's first True, as a float column."""
    return astype(
        namespace(found).argmax(astype(found, np.uint8), axis=1, keepdims=True), np.float64
    )


def _split(counts: Array, bins: Array, method: str) -> Array:
    """The last bin of the dark class. All sums are of whole numbers, so that backends agree."""
    xp = namespace(counts)
    dark = xp.cumulative_sum(counts, axis=1)
    moment = xp.cumulative_sum(counts * bins, axis=1)
    bright = dark[:, -1:] - dark
    dark_mean = moment / dark
    bright_mean = (moment[:, -1:] - moment) / bright
    splits = (dark > 0) & (bright > 0)
    if method == "otsu":
        gap = bright_mean - dark_mean
        variance = xp.where(splits, dark * bright * gap * gap, full(dark, -1))
        return _first(variance == xp.max(variance, axis=1, keepdims=True))
    return _first(splits & ((dark_mean + bright_mean) / 2 < bins + 1))


def _between_modes(counts: Array, bins: Array, method: str) -> Array:
    """Smooth each histogram until at most two modes remain. With one, isodata decides."""
    xp = namespace(counts)
    smooth = counts
    nothing = full(counts, 0, (counts.shape[0], 1))
    for _ in range(_MOST_SMOOTHINGS):
        left = xp.concat([nothing, smooth[:, :-1]], axis=1)
        right = xp.concat([smooth[:, 1:], nothing], axis=1)
        is_mode = (smooth > left) & (smooth >= right)
        modes = xp.sum(astype(is_mode, np.float64), axis=1, keepdims=True)
        if not bool(xp.any(modes > 2)):
            break
        smooth = xp.where(modes > 2, (left + smooth + right) / 3, smooth)
    first = _first(is_mode)
    second = _first(is_mode & (bins > first))
    if method == "midpoint":
        found = (first + second) / 2
    else:
        between = xp.where((bins >= first) & (bins <= second), smooth, full(smooth, math.inf))
        lowest = astype(between == xp.min(between, axis=1, keepdims=True), np.float64)
        found = xp.sum(lowest * bins, axis=1, keepdims=True) / xp.sum(lowest, axis=1, keepdims=True)
    return xp.where(modes == 2, found, _split(counts, bins, "isodata"))


def _thresholds(stack: Array, method: str) -> Array:
    xp = namespace(stack)
    seeks_modes = method in ("valley", "midpoint")
    least, most = (end[:, None] for end in finite_extremes(stack))
    counts = None if seeks_modes and dtype_of(stack).itemsize > 1 else counts_by_value(stack)
    if counts is None:
        width = most / _BINS - least / _BINS
        edges = least + width * astype(arange(stack, 0, _BINS), np.float64)
        counts = histogram(stack, xp.concat([edges, most], axis=1))
        start = least + width / 2
    else:
        width = 1.0
        start = float(extremes(dtype_of(stack))[0])
    bins = astype(arange(stack, 0, counts.shape[1]), np.float64)
    found = (_between_modes if seeks_modes else _split)(astype(counts, np.float64), bins, method)
    return xp.where(most > least, start + found * width, most)[:, 0]


@operator(
    "computed",
    primitives="histogram",
    result="measure",
    widens=False,
    examples=[{"method": "otsu"}],
)
def threshold_value(
    image: Array, method: Method = "isodata", *, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """For each image, a value that parts dark from bright.

    "isodata" lies halfway between the means of its two classes, and "otsu" gives the largest
    variance between them. "valley" is the lowest point between the two modes of the smoothed
    histogram, and "midpoint" lies halfway between those. It costs one histogram: of every value for
    small integers, else of 256 bins.

    >>> gpuops.threshold_value(np.uint8([10, 10, 12, 50, 52]))
    np.float32(30.0)
    """
    checks.choice("method", method, get_args(Method))
    refuse_traced()
    result = working_dtype(dtype_of(image), dtype)
    images = image.shape[0]
    if images == 0:
        return full(image, 0, (0,), result)
    step = _IMAGES_AT_ONCE.get(dtype_of(image).itemsize, 2**16)
    parts = [image[at : min(at + step, images), ...] for at in range(0, images, step)]
    return astype(namespace(image).concat([_thresholds(part, method) for part in parts]), result)


@operator(
    "exact",
    halo=lambda arguments, ndim: None if isinstance(arguments["threshold"], str) else 0,
    primitives="histogram",
    units="mask",
    examples=[{"threshold": tone(0.5)}, {"threshold": "otsu"}],
)
def binarize(image: Array, threshold: Method | Number = "isodata", *, axes: Axes = None) -> Array:
    """The mask of the pixels above a number, or above each image's `threshold_value`.

    >>> gpuops.binarize([10, 12, 50, 52])
    array([False, False,  True,  True])
    """
    if not isinstance(threshold, str):
        return above(image, checks.level("threshold", threshold))
    checks.choice("threshold", threshold, get_args(Method))
    return as_float(image) > per_image(threshold_value(image, threshold), image)
