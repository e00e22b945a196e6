"""Automatic thresholds."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from gpuops.backends.evaluation import all_evaluated, evaluated
from gpuops.backends.pointwise import pointwise
from gpuops.backends.tape import taped
from gpuops.backends.views import (
    each_image,
)
from gpuops.core import checks
from gpuops.core.arrays import (
    Array,
    astype,
    beside,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.dtypes import DTypeLike, Number, as_float, extremes, working_dtype
from gpuops.core.layout import Axes
from gpuops.declaration.declaring import operator
from gpuops.declaration.examples import tone
from gpuops.primitives.distribution import distribution_of
from gpuops.primitives.histograms import (
    between_modes,
    has_few_values,
    split_histogram,
)
from gpuops.primitives.order import above, end_or_zero

Method: TypeAlias = Literal["isodata", "otsu", "valley", "midpoint"]
_PRIMITIVES = "between_modes count_values histogram split_histogram"
_BINS = 256
_IMAGES_AT_ONCE = {1: 2**16, 2: 2**8}  # by item size, to bound the memory for histograms


@pointwise
def _unless_missing(found: Array, otherwise: Array) -> Array:
    return namespace(found).where(found >= 0, found, otherwise)


def _between_modes(counts: Array, method: str) -> Array:
    """With one mode, isodata decides."""
    return _unless_missing(between_modes(counts, method), split_histogram(counts, "isodata"))


def _edge_numbers(stack: Array) -> Array:
    return beside(stack, np.tile(np.arange(_BINS + 1.0), (stack.shape[0], 1)))


def _bin_width(least: Array, most: Array) -> Array:
    return most / _BINS - least / _BINS


@pointwise
def _bin_edges(number: Array, least: Array, most: Array) -> Array:
    least, most = end_or_zero(least), end_or_zero(most)
    return namespace(number).where(number < _BINS, least + _bin_width(least, most) * number, most)


@pointwise
def _bin_centre(number: Array, least: Array, most: Array, dtype: np.dtype[Any]) -> Array:
    least, most = end_or_zero(least), end_or_zero(most)
    width = _bin_width(least, most)
    return astype(
        namespace(number).where(most > least, least + width / 2 + number * width, most), dtype
    )


@pointwise
def _value_of_bin(number: Array, least: int, dtype: np.dtype[Any]) -> Array:
    return astype(least + number, dtype)


def _thresholds(stack: Array, method: str, dtype: np.dtype[Any]) -> Array:
    whole = distribution_of(stack)
    seeks_modes = method in ("valley", "midpoint")
    choose = _between_modes if seeks_modes else split_histogram
    if has_few_values(stack) and not (seeks_modes and dtype_of(stack).itemsize > 1):
        least = int(extremes(dtype_of(stack))[0])
        return _value_of_bin(choose(whole.counts(), method), least, dtype)
    least_ends, most_ends = whole.ends()
    edges = _bin_edges(taped(_edge_numbers, stack), least_ends[:, None], most_ends[:, None])
    return _bin_centre(choose(whole.histogram(edges), method), least_ends, most_ends, dtype)


@operator(
    "computed",
    primitives=_PRIMITIVES,
    fuses=True,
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
    result = working_dtype(dtype_of(image), dtype)
    images = image.shape[0]
    if images == 0:
        return full(image, 0, (0,), result)
    step = _IMAGES_AT_ONCE.get(dtype_of(image).itemsize, 2**16)
    image = evaluated(image)
    parts = [image[at : min(at + step, images), ...] for at in range(0, images, step)]
    found = [_thresholds(part, method, result) for part in parts]
    return found[0] if len(found) == 1 else namespace(image).concat(all_evaluated(*found))


@pointwise
def _binarize(image: Array, threshold: Array) -> Array:
    return as_float(image) > threshold


@operator(
    "exact",
    halo=lambda arguments, ndim: None if isinstance(arguments["threshold"], str) else 0,
    primitives=_PRIMITIVES,
    fuses=True,
    units="mask",
    reads_distribution=True,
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
    image = evaluated(image)
    return _binarize(image, each_image(threshold_value(image, threshold), image))
