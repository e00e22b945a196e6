"""Automatic thresholds."""

from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from gpuops.core import checks, limits
from gpuops.core.arrays import (
    Array,
    astype,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.dtypes import DTypeLike, Number, as_float, extremes, is_float, working_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.plans import EQUAL_BINS, READ_METHODS, VALUE_BINS
from gpuops.graph.parameters import derived
from gpuops.graph.rules import WHOLE_IMAGE, ArraySpec, Rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import tone
from gpuops.operators.declaration.gaps import as_nan
from gpuops.operators.declaration.record import on_stack
from gpuops.operators.values.point import clip
from gpuops.primitives.order import above
from gpuops.primitives.statistics.histograms import (
    between_modes,
    count_values,
    has_few_values,
    split_histogram,
)
from gpuops.primitives.statistics.threshold_bins import (
    BY_MEANS,
    BY_MODES,
    bins_for,
    count_in_bins,
    split_bins,
)
from gpuops.primitives.statistics.thresholds import read_threshold, split_classes
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.views import each_image, in_groups, split_channels

Method: TypeAlias = Literal["isodata", "otsu", "valley", "midpoint", "li", "triangle", "yen"]
_IMAGES_AT_ONCE = 2**8  # to bound the memory for histograms of 16 bits
_LIMITS = {"low": (None, None, 30), "high": (None, None, 50)}


@pointwise
def _unless_missing(found: Array, otherwise: Array) -> Array:
    return namespace(found).where(found >= 0, found, otherwise)


def _between_modes(counts: Array, method: str) -> Array:
    """The bin between two modes. If there is only one, isodata decides."""
    return _unless_missing(between_modes(counts, method), split_histogram(counts, "isodata"))


@pointwise
def _value_of_bin(number: Array, least: int, dtype: np.dtype[Any]) -> Array:
    return astype(least + number, dtype)


@pointwise
def _centre_of_bin(number: Array, first: Array, width: Array, dtype: np.dtype[Any]) -> Array:
    return astype(first + width / 2 + number * width, dtype)


class _Search(NamedTuple):
    method: str
    dtype: np.dtype[Any]
    classes: int | None = None  # if each image is to get a row of thresholds

    def shape(self) -> tuple[int, ...]:
        return (self.classes - 1,) if self.classes else ()

    def chosen_bins(self, counts: Array, is_continuous: bool) -> Array:
        if self.classes:
            return split_classes(counts, self.classes)
        if self.method in READ_METHODS:
            return read_threshold(counts, self.method, is_continuous)
        return (_between_modes if self.method in BY_MODES else split_histogram)(counts, self.method)


def _of_few_images(stack: Array, search: _Search) -> Array:
    (method, dtype, _), own = search, dtype_of(stack)
    if has_few_values(stack) and (method not in BY_MODES or own in (np.bool_, np.uint8)):
        numbers = search.chosen_bins(count_values(stack), False)
        return _value_of_bin(numbers, int(extremes(own)[0]), dtype)
    bins = bins_for(stack, method)
    counts = count_in_bins(stack, bins, EQUAL_BINS if method in BY_MODES else VALUE_BINS)
    if method in BY_MEANS:
        return split_bins(counts, bins, method, dtype)
    numbers = search.chosen_bins(counts, is_float(stack))
    first, width, *_ = (each_image(column, numbers) for column in split_channels(bins, 1))
    return _centre_of_bin(numbers, first, width, dtype)


def _rule(stack: Array, search: _Search, step: int) -> Rule:
    return Rule(ArraySpec.per_image(stack, search.dtype, *search.shape()), WHOLE_IMAGE)


@opaque(_rule)
def _in_groups(stack: Array, search: _Search, step: int) -> Array:
    return in_groups(lambda part: _of_few_images(part, search), stack, step)


def _thresholds(stack: Array, search: _Search) -> Array:
    images = stack.shape[0]
    if images == 0:
        return full(stack, 0, (0, *search.shape()), search.dtype)
    step = _IMAGES_AT_ONCE * (2**8 if dtype_of(stack).itemsize == 1 else 1) // (search.classes or 1)
    return _in_groups(stack, search, step) if images > step else _of_few_images(stack, search)


@operator(
    "computed",
    result="measure",
    widens=False,
    examples=[{"method": method} for method in ("otsu", *READ_METHODS)],
    trials=_LIMITS,
    around_gaps=as_nan,
)
def threshold_value(
    image: Array,
    method: Method = "isodata",
    *,
    low: Number | None = None,
    high: Number | None = None,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """For each image, a value that parts dark from bright.

    - "isodata": halfway between the means of its two classes
    - "otsu": the largest variance between them
    - "li": the least cross entropy, which keeps faint objects
    - "yen": the greatest entropic correlation
    - "triangle": the foot of the histogram's peak, for few objects on an even background
    - "valley", "midpoint": the lowest point between the two modes of the smoothed histogram, and
      the point halfway between them

    What is found is then kept from `low` to `high`, so that an image without objects gets none. It
    costs one histogram: of every value if 16 bits could hold them all, else of 256 bins, or of
    65,536 for "li".

    Parameters
    ----------
    method
        How it is found, as listed above.
    low
        The least threshold to give.
    high
        The greatest.

    Returns
    -------
    array
        One threshold for each image, in pixel units.

    See Also
    --------
    binarize, multi_otsu, local_threshold

    Examples
    --------
    >>> gpuops.threshold_value(np.uint8([10, 10, 12, 50, 52]))
    np.float32(30.0)
    """
    checks.choice("method", method, get_args(Method))
    found = _thresholds(image, _Search(method, working_dtype(dtype_of(image), dtype)))
    return found if low is None and high is None else on_stack(clip)(found, low, high)


@operator(
    "computed", result="measure", widens=False, trials={"classes": (2, 3, 5)}, around_gaps=as_nan
)
def multi_otsu(
    image: Array, classes: int = 3, *, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """For each image, the rising thresholds that give the largest variance between some classes.

    They are on a last axis, and each belongs to the class below it. If an image has too few values,
    the greatest is repeated. It costs about as much as `threshold_value`.

    Parameters
    ----------
    classes
        How many.

    Returns
    -------
    array
        For each image, one threshold fewer than there are classes.

    See Also
    --------
    threshold_value, quantize

    Examples
    --------
    >>> gpuops.multi_otsu(np.uint8([1, 2, 50, 52, 200]))
    array([ 2., 52.], dtype=float32)
    """
    classes = checks.integer("classes", classes, 2, limits.CLASSES)
    return _thresholds(image, _Search("multi_otsu", working_dtype(dtype_of(image), dtype), classes))


@pointwise
def _binarize(image: Array, threshold: Array) -> Array:
    return as_float(image) > threshold


@operator(
    "exact",
    units="mask",
    examples=[{"threshold": tone(0.5)}, {"threshold": "otsu"}],
    trials=_LIMITS,
    numbers="threshold",
    keeps_labels=True,
    around_gaps=as_nan,
)
def binarize(
    image: Array,
    threshold: Method | Number = "isodata",
    *,
    low: Number | None = None,
    high: Number | None = None,
    axes: Axes = None,
) -> Array:
    """The mask of the pixels above a number, or above each image's `threshold_value`.

    `low` and `high` bound a threshold that a method finds, so that a blank image has no objects.

    Parameters
    ----------
    threshold
        A number in pixel units, or a method of `threshold_value`.
    low
        The least threshold that a method may find.
    high
        The greatest.

    Returns
    -------
    array
        A boolean mask in the image's shape.

    See Also
    --------
    threshold_value, local_threshold, hysteresis_threshold

    Examples
    --------
    >>> gpuops.binarize([10, 12, 50, 52])
    array([False, False,  True,  True])
    """
    if not isinstance(threshold, str):
        if low is not None or high is not None:
            raise BadValue("low and high bound a threshold that a method finds, not a given number")
        return above(image, derived(checks.level, "threshold", threshold))
    checks.choice("threshold", threshold, get_args(Method))
    found = on_stack(threshold_value)(image, threshold, low=low, high=high)
    return _binarize(image, each_image(found, image))
