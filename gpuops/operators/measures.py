"""One number for each image. Sums are taken in float64, or exactly for integers."""

import functools
import math

import numpy as np

from gpuops.core.arrays import Array, along, astype, dtype_of, full, namespace, rows
from gpuops.core.dtypes import DTypeLike, is_float, working_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.declaration.declaring import operator
from gpuops.operators.point import ValueRange, checked_range
from gpuops.primitives.order import excess

_comparison = functools.partial(
    operator, "computed", result="measure", companions={"reference": "tones"}, widens=False
)


def _apart(a: Array, b: Array) -> Array:
    return a ^ b if dtype_of(a).kind == "b" else excess(a, b) + excess(b, a)


def variation(stack: Array, dtype: DTypeLike) -> Array:
    """Each image's total variation, summed in `dtype`."""
    xp = namespace(stack)
    total = full(stack, 0, stack.shape[:1], dtype)
    values = astype(stack, np.float64) if is_float(stack) else stack
    for axis in range(1, stack.ndim):
        a = along(values, axis, 0, -1)
        b = along(values, axis, 1, None)
        total = total + xp.sum(astype(rows(_apart(a, b)), dtype), axis=1)
    return total


@operator("computed", result="measure", widens=False, units="responses")
def total_variation(image: Array, *, axes: Axes = None, dtype: DTypeLike = None) -> Array:
    """How rough each image is: the sum of absolute differences between neighbours along each axis.

    For integers it is exact, in int64. One pass for each axis.

    >>> gpuops.total_variation([1, 4, 2])
    np.int64(5)
    """
    if is_float(image) or (dtype is not None and dtype.kind == "f"):
        return astype(variation(image, np.float64), working_dtype(dtype_of(image), dtype))
    could_overflow = (
        256 ** dtype_of(image).itemsize * math.prod(image.shape[1:]) * image.ndim >= 2**63
    )
    if could_overflow and bool(namespace(image).any(variation(image, np.float64) >= 2.0**63)):
        raise BadValue("the total variation does not fit int64; pass dtype='float64'")
    return variation(image, np.int64)


def _mean_square(values: Array) -> Array:
    values = rows(astype(values, np.float64))
    return namespace(values).sum(values * values, axis=1) / values.shape[1]


def _error(image: Array, reference: Array) -> Array:
    if dtype_of(image) == dtype_of(reference) and dtype_of(image).kind in "iu":
        return _mean_square(_apart(image, reference))
    return _mean_square(astype(image, np.float64) - astype(reference, np.float64))


def _share(error: Array, whole: Array | float) -> Array:
    """No error is a share of 0, even of nothing."""
    return namespace(error).where(error == 0, error, error / whole)


def _in_result_dtype(values: Array, image: Array, reference: Array, dtype: DTypeLike) -> Array:
    return astype(
        values, np.result_type(*(working_dtype(dtype_of(a), dtype) for a in (image, reference)))
    )


@_comparison(units="responses")
def mse(image: Array, reference: Array, *, axes: Axes = None, dtype: DTypeLike = None) -> Array:
    """The mean squared difference between each image and its reference.

    >>> gpuops.mse([1, 2], [1, 4])
    np.float64(2.0)
    """
    return _in_result_dtype(_error(image, reference), image, reference, dtype)


@_comparison(units="decibels")
def psnr(
    image: Array,
    reference: Array,
    *,
    value_range: ValueRange = None,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """The peak signal-to-noise ratio in decibels: the nominal range squared, over `mse`.

    >>> gpuops.psnr([0.5], [0.6]).round(1)
    np.float64(20.0)
    """
    low, high = checked_range(reference, value_range)
    decibels = 20 * math.log10(high - low) - 10 * namespace(image).log10(_error(image, reference))
    return _in_result_dtype(decibels, image, reference, dtype)


@_comparison(units="decibels")
def snr(image: Array, reference: Array, *, axes: Axes = None, dtype: DTypeLike = None) -> Array:
    """The signal-to-noise ratio in decibels: the reference's mean square, over `mse`.

    >>> gpuops.snr([11, 9], [10, 10])
    np.float64(20.0)
    """
    share = _share(_error(image, reference), _mean_square(reference))
    return _in_result_dtype(-10 * namespace(image).log10(share), image, reference, dtype)


@_comparison(units="shares")
def relative_error(
    image: Array, reference: Array, *, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """The Euclidean norm of the difference, over that of the reference.

    >>> gpuops.relative_error([11, 9], [10, 10])
    np.float64(0.1)
    """
    share = _share(_error(image, reference), _mean_square(reference))
    return _in_result_dtype(namespace(image).sqrt(share), image, reference, dtype)
