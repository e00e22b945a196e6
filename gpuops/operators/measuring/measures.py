"""One number for each image. Sums are taken in float64, or exactly for integers."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import (
    Array,
    astype,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.borders import Border
from gpuops.core.dtypes import DTypeLike, is_float, working_dtype
from gpuops.core.errors import BadValue
from gpuops.core.factors import gaussian
from gpuops.core.layout import Axes
from gpuops.core.taps import range_picks
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.values.ranges import ValueRange, assumed_range
from gpuops.primitives.filters.sums import separable_sum
from gpuops.primitives.geometry.sampling import pick
from gpuops.primitives.lengths import root
from gpuops.primitives.order import excess
from gpuops.runtime.context import has_long_integers
from gpuops.runtime.pointwise import converted, pointwise, squared, total_of
from gpuops.runtime.reductions import check_values, reduced
from gpuops.runtime.views import neighbouring, reshaped

_SSIM_SIGMA, _SSIM_RADIUS, _SSIM_CONSTANTS = 1.5, 5, (0.01**2, 0.03**2)

_comparison = functools.partial(
    operator,
    "computed",
    result="measure",
    extra_inputs={"reference": "tones"},
    widens=False,
)


def _apart(a: Array, b: Array) -> Array:
    return a ^ b if dtype_of(a).kind == "b" else excess(a, b) + excess(b, a)


@pointwise
def _step(a: Array, b: Array, dtype: np.dtype[Any]) -> Array:
    if is_float(a):
        a, b = astype(a, np.float64), astype(b, np.float64)
    return astype(_apart(a, b), dtype)


def _judge_variation(totals: NDArray[np.float64]) -> None:
    if (totals >= 2.0**63).any():
        raise BadValue("the total variation does not fit int64; pass dtype='float64'")


def variation(stack: Array, dtype: DTypeLike) -> Array:
    """Each image's total variation, summed in `dtype`."""
    totals = []
    for axis in range(1, stack.ndim):
        (sums,) = reduced(("sum", _step(*neighbouring(stack, axis), np.dtype(dtype))))
        if axis > 1:
            by_image = reshaped(sums, (stack.shape[0], math.prod(stack.shape[1:axis])))
            (sums,) = reduced(("sum", by_image))
        totals.append(sums)
    return total_of(*totals)


@operator("computed", result="measure", widens=False, units="responses")
def total_variation(image: Array, *, axes: Axes = None, dtype: DTypeLike = None) -> Array:
    """How rough each image is: the sum of absolute differences between neighbours along each axis.

    For integers it is exact, in int64. One pass for each axis.

    Returns
    -------
    array
        One number for each image.

    See Also
    --------
    lulu.smooth, denoise_tv

    Examples
    --------
    >>> gpuops.total_variation([1, 4, 2])
    np.int64(5)
    """
    if is_float(image) or (dtype is not None and dtype.kind == "f"):
        return converted(variation(image, np.float64), working_dtype(dtype_of(image), dtype))
    could_overflow = (
        256 ** dtype_of(image).itemsize * math.prod(image.shape[1:]) * image.ndim >= 2**63
    )
    if could_overflow:
        check_values(_judge_variation, ("max", variation(image, np.float64)))
    return variation(image, np.int64)


def _total_dtype(image: Array, reference: Array) -> np.dtype[Any]:
    """The dtype to sum squares in. Those of narrow integers add up exactly."""
    dtype = dtype_of(image)
    is_narrow = dtype == dtype_of(reference) and dtype.kind in "iu" and dtype.itemsize <= 2
    return np.dtype(np.int64 if is_narrow and has_long_integers() else np.float64)


@pointwise
def _square(values: Array, total: np.dtype[Any]) -> Array:
    if total.kind == "f":
        values = astype(values, total)
    else:
        values = astype(values, np.dtype(f"{dtype_of(values).kind}{2 * dtype_of(values).itemsize}"))
    return astype(values * values, total)


@pointwise
def _squared_difference(image: Array, reference: Array, total: np.dtype[Any]) -> Array:
    if dtype_of(image) == dtype_of(reference) and dtype_of(image).kind in "iu":
        return _square(_apart(image, reference), total)
    return _square(astype(image, np.float64) - astype(reference, np.float64), total)


def _squared_error(image: Array, reference: Array) -> Array:
    return _squared_difference(image, reference, _total_dtype(image, reference))


@pointwise
def _mean(total: Array, pixels: int) -> Array:
    return astype(total, np.float64) / pixels


def _means(*stacks: Array) -> list[Array]:
    pixels = math.prod(stacks[0].shape[1:])
    return [_mean(total, pixels) for total in reduced(*(("sum", stack) for stack in stacks))]


@pointwise
def _share(error: Array, whole: Array) -> Array:
    """The error's share of the whole. No error is a share of 0, even of nothing."""
    return error / namespace(error).where(error == 0, full(whole, 1), whole)


def _share_of_error(image: Array, reference: Array) -> Array:
    power = _square(reference, _total_dtype(image, reference))
    return _share(*_means(_squared_error(image, reference), power))


@pointwise
def _decibels_below(power: Array, level: float) -> Array:
    return level - 10 * namespace(power).log10(power)


def _in_result_dtype(values: Array, image: Array, reference: Array, dtype: DTypeLike) -> Array:
    dtypes = (working_dtype(dtype_of(each), dtype) for each in (image, reference))
    return converted(values, np.result_type(*dtypes))


@_comparison(units="responses")
def mse(image: Array, reference: Array, *, axes: Axes = None, dtype: DTypeLike = None) -> Array:
    """The mean squared difference between each image and its reference.

    Returns
    -------
    array
        One number for each image, in pixel units squared.

    See Also
    --------
    psnr, relative_error, ssim

    Examples
    --------
    >>> gpuops.mse([1, 2], [1, 4])
    np.float64(2.0)
    """
    (error,) = _means(_squared_error(image, reference))
    return _in_result_dtype(error, image, reference, dtype)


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

    Returns
    -------
    array
        Decibels for each image, infinite if the two are equal.

    See Also
    --------
    mse, snr, ssim

    Examples
    --------
    >>> gpuops.psnr([0.5], [0.6]).round(1)
    np.float64(20.0)
    """
    low, high = assumed_range(reference, value_range)
    (error,) = _means(_squared_error(image, reference))
    decibels = _decibels_below(error, 20 * math.log10(high - low))
    return _in_result_dtype(decibels, image, reference, dtype)


@_comparison(units="decibels")
def snr(image: Array, reference: Array, *, axes: Axes = None, dtype: DTypeLike = None) -> Array:
    """The signal-to-noise ratio in decibels: the reference's mean square, over `mse`.

    Returns
    -------
    array
        Decibels for each image, infinite if the two are equal.

    See Also
    --------
    psnr, relative_error

    Examples
    --------
    >>> gpuops.snr([11, 9], [10, 10])
    np.float64(20.0)
    """
    decibels = _decibels_below(_share_of_error(image, reference), 0)
    return _in_result_dtype(decibels, image, reference, dtype)


@_comparison(units="shares")
def relative_error(
    image: Array, reference: Array, *, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """The Euclidean norm of the difference, over that of the reference.

    Returns
    -------
    array
        One share for each image.

    See Also
    --------
    snr, mse

    Examples
    --------
    >>> gpuops.relative_error([11, 9], [10, 10])
    np.float64(0.1)
    """
    return _in_result_dtype(root(_share_of_error(image, reference)), image, reference, dtype)


@pointwise
def _sum_and_difference(
    image: Array, reference: Array, middle: float, scale: float, dtype: np.dtype[Any]
) -> tuple[Array, Array]:
    """Both as shares of the range about its middle, so that their squares lose few digits."""
    a, b = ((astype(each, dtype) - middle) * scale for each in (image, reference))
    return a + b, a - b


@pointwise
def _dissimilarity(
    middles: float, total: Array, apart: Array, total_squared: Array, apart_squared: Array
) -> Array:
    """1 less the similarity, from the local means of the sum, the difference and their squares."""
    level, spread = total + middles, apart_squared - apart * apart
    in_light = 2 * apart * apart / (level * level + apart * apart + 2 * _SSIM_CONSTANTS[0])
    in_detail = 2 * spread / (total_squared - total * total + spread + 2 * _SSIM_CONSTANTS[1])
    return in_light + in_detail - in_light * in_detail


@pointwise
def _from_one(values: Array) -> Array:
    return 1 - values


@_comparison(units="shares")
def ssim(
    image: Array,
    reference: Array,
    *,
    value_range: ValueRange = None,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """The structural similarity of each image to its reference, which is 1 if they are equal.

    It compares light, contrast and structure under a Gaussian of sigma 1.5 (Wang and others 2004).
    The mean leaves out a rim of 5 pixels, or as many as leave the middle. It costs four Gaussians.

    Returns
    -------
    array
        One number for each image, at most 1.

    See Also
    --------
    psnr, mse

    Examples
    --------
    >>> gpuops.ssim([0.2, 0.4, 0.6], [0.2, 0.5, 0.6]).round(2)
    np.float64(0.96)
    """
    low, high = assumed_range(reference, value_range)
    real = np.result_type(*(working_dtype(dtype_of(each), dtype) for each in (image, reference)))
    middle, scale = low / 2 + high / 2, 1 / (high - low)
    pair = _sum_and_difference(image, reference, middle, scale, real)
    bell = (gaussian(_SSIM_SIGMA, 0, _SSIM_RADIUS),) * (image.ndim - 1)
    means = (separable_sum(each, bell, Border("reflect")) for each in (*pair, *map(squared, pair)))
    unlike = _dissimilarity(2 * middle * scale, *means)
    rims = [min(_SSIM_RADIUS, (length - 1) // 2) for length in image.shape[1:]]
    inner = tuple(range(rim, n - rim) for rim, n in zip(rims, image.shape[1:], strict=True))
    (mean,) = _means(converted(pick(unlike, range_picks(inner), 0), np.dtype(np.float64)))
    return converted(_from_one(mean), real)
