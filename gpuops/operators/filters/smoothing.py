"""Blurs, and the sharpening that is built on them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuops.core import checks, factors, limits
from gpuops.core.arrays import (
    Array,
    astype,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.borders import (
    Border,
    LinearMode,
    computing_border,
)
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import FLOAT64, DTypeLike, Number, as_float, computed_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.windows import checked_window
from gpuops.graph.parameters import derived
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.record import on_stack
from gpuops.operators.filters.linear import weighted_sum
from gpuops.operators.filters.rank import NanPolicy, omits_nan
from gpuops.primitives.filters.sums import separable_sum
from gpuops.runtime.pointwise import divided, pointwise

# Up to these, kernels sum a Gaussian tap by tap, and float32 holds its least weight.
_PLAIN_RADIUS, _PLAIN_WEIGHT = 47, 1e-20
_PLAIN_TAPS = 256  # of a footprint, whose sum float32 holds without drift


@pointwise
def _present(image: Array, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """The samples with 0 for NaN, and their weights."""
    is_missing = namespace(image).isnan(image)
    samples = namespace(image).where(is_missing, full(image, 0), image)
    return astype(samples, dtype), astype(~is_missing, dtype)


@pointwise
def _quotient(total: Array, weight: Array, dtype: np.dtype[Any]) -> Array:
    mean = namespace(total).where(weight > 0, total / weight, full(total, math.nan))
    return astype(mean, dtype)


def _omitting_nan(
    blur: Callable[[Array, Border], Array], image: Array, border: Border, is_delicate: bool = False
) -> Array:
    """Blur only the samples that are no NaN. It `is_delicate` if a few could drown in rounding."""
    dtype = computed_dtype(dtype_of(image))
    samples, weights = _present(image, FLOAT64 if is_delicate else dtype)
    is_present = border.mode == "constant" and not math.isnan(border.cval)
    total = blur(samples, border._replace(cval=border.cval if is_present else 0.0))
    return _quotient(total, blur(weights, border._replace(cval=float(is_present))), dtype)


def _omits_nan(image: Array, border: Border, nan_policy: str) -> bool:
    return omits_nan(image, nan_policy) or (nan_policy == "omit" and math.isnan(border.cval))


@operator("computed", examples=[{"size": 5}, {"size": 101}], keeps_range=True)
def mean_filter(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike = None,
) -> Array:
    """Blur by the moving average over a box or any footprint.

    The cost hardly depends on the size of a box, and grows with the area of a footprint.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    gaussian_filter, local_deviation, block_reduce

    Examples
    --------
    >>> gpuops.mean_filter([0, 0, 6, 0, 0], 3)
    array([0., 2., 2., 2., 0.])
    """
    window = checked_window(image.ndim - 1, size, footprint)
    border = computing_border(mode, cval)
    omits = _omits_nan(image, border, nan_policy)

    def blur(stack: Array, border: Border) -> Array:
        if window.is_box:
            weights = tuple((1 / n,) * n for n in window.shape)
            return separable_sum(stack, weights, border)
        weight = 2.0 ** -window.taps.bit_length()  # which rounds no sample
        sums = weighted_sum(stack, window.mask * weight, "direct" if omits else "auto", border)
        return divided(sums, window.taps * weight)

    if not omits:
        return blur(image, border)
    return _omitting_nan(blur, image, border, not window.is_box and window.taps > _PLAIN_TAPS)


@operator(
    "computed",
    examples=[{"sigma": 2}, {"sigma": 20}],
    keeps_range=True,
    gain=lambda arguments, _: not np.any(arguments["order"]),
)
def gaussian_filter(
    image: Array,
    sigma: PerAxis[float],
    *,
    order: PerAxis[int] = 0,
    truncate: float = 4.0,
    radius: PerAxis[int] | None = None,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike = None,
) -> Array:
    """Blur with a Gaussian, or with its derivative of some `order` along each axis.

    The Gaussian ends at `radius`, by default `truncate` deviations from its centre. The cost of a
    blur grows with that radius up to about 50 pixels, and no further. Every derivative of a
    constant is exactly 0.

    Parameters
    ----------
    order
        Which derivative, for all axes or for each. 0 is the blur itself.
    truncate
        At how many deviations the Gaussian ends.
    radius
        At how many pixels it ends, in place of `truncate`.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    mean_filter, difference_of_gaussians, gradient

    Examples
    --------
    >>> gpuops.gaussian_filter([0, 0, 0, 1, 0, 0, 0], 1).round(2)
    array([0.  , 0.05, 0.24, 0.4 , 0.24, 0.05, 0.  ])
    """
    ndim = image.ndim - 1
    border = computing_border(mode, cval)
    sigmas = factors.checked_sigmas(sigma, ndim)
    orders = checks.per_axis("order", order, ndim, checks.integer, 0, limits.DERIVATIVE_ORDER)
    truncate = checks.real("truncate", truncate, 0, limits.WINDOW_SIDE)
    if radius is None:
        radius = [int(truncate * deviation + 0.5) for deviation in sigmas]
    radii = checks.per_axis("radius", radius, ndim, checks.integer, 0, limits.WINDOW_SIDE // 2)
    weights = tuple(map(factors.gaussian, sigmas, orders, radii))
    omits = _omits_nan(image, border, nan_policy)
    if nan_policy == "omit" and any(orders):
        raise BadValue(f"nan_policy='omit' is for smoothing, not for order={order}")
    if omits:
        is_delicate = max(radii) > _PLAIN_RADIUS or math.prod(map(min, weights)) < _PLAIN_WEIGHT

        def blur(stack: Array, border: Border) -> Array:
            return separable_sum(stack, weights, border)

        return _omitting_nan(blur, image, border, is_delicate)
    return separable_sum(image, weights, border)


@operator("computed", examples=[{"size": 5}], keeps_range=True)
def binomial_filter(
    image: Array,
    size: PerAxis[int],
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Blur with a normalised row of Pascal's triangle along each axis.

    It is near a Gaussian of variance (size - 1) / 4. The cost grows with `size`.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    gaussian_filter

    Examples
    --------
    >>> gpuops.binomial_filter([0, 0, 4, 0, 0], 3)
    array([0., 1., 2., 1., 0.])
    """
    sides = checked_window(image.ndim - 1, size, None).shape
    weights = tuple(factors.repeated((0.5, 0.5), side - 1) for side in sides)
    return separable_sum(image, weights, computing_border(mode, cval))


@pointwise
def _duto_blur(image: Array, blurred: Array, weight: float) -> Array:
    return weight * as_float(image) + (1 - weight) * blurred


@operator("computed", examples=[{"sigma": 3}], numbers="weight")
def duto_blur(
    image: Array,
    sigma: PerAxis[float],
    weight: float = 0.5,
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Give the glow of a soft-focus lens, by mixing the image with its blur.

    The result is weight * f + (1 - weight) * G f. It costs one `gaussian_filter`.

    Parameters
    ----------
    weight
        The share of the sharp image in the mix.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    gaussian_filter, unsharp_mask

    Examples
    --------
    >>> gpuops.duto_blur([0, 0, 10, 0, 0], 1).round(1)
    array([0.3, 1.2, 7. , 1.2, 0.3])
    """
    weight = derived(checks.real, "weight", weight, 0, 1)
    return _duto_blur(image, on_stack(gaussian_filter)(image, sigma, mode=mode, cval=cval), weight)


@pointwise
def _unsharp_mask(image: Array, blurred: Array, amount: float) -> Array:
    values = as_float(image)
    return values + amount * (values - blurred)


@operator("computed", examples=[{"sigma": 2}], numbers="amount")
def unsharp_mask(
    image: Array,
    sigma: PerAxis[float],
    amount: float = 1.0,
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Sharpen by adding back what a Gaussian blur removes.

    The result is f + amount * (f - G f). It costs one `gaussian_filter`.

    Parameters
    ----------
    amount
        How many times the detail is added.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    laplacian_sharpen, richardson_lucy

    Examples
    --------
    >>> gpuops.unsharp_mask([0, 0, 10, 10], 1).round(1)
    array([-0.6, -3. , 13. , 10.6])
    """
    amount = derived(checks.real, "amount", amount)
    return _unsharp_mask(
        image, on_stack(gaussian_filter)(image, sigma, mode=mode, cval=cval), amount
    )
