"""Correlation with any weights."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import (
    Array,
)
from gpuops.core.borders import (
    Border,
    LinearMode,
    computing_border,
)
from gpuops.core.dtypes import DTypeLike, Number
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.windows import window_array
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.record import Arguments
from gpuops.primitives.filters.sums import FFT_FROM_TAPS, direct_sum, fft_sum
from gpuops.runtime.views import check_result_size, layout_of, stack_channels, stacked, unstacked

Method: TypeAlias = Literal["auto", "direct", "fft"]
_EXAMPLE_WEIGHTS = (np.arange(121).reshape(11, 11) % 7 + 1) / 484


def checked_weights(weights: Array, ndim: int) -> NDArray[np.float64]:
    values = window_array("weights", weights, ndim).astype(np.float64)
    if not np.isfinite(values).all():
        raise BadValue("weights must be finite, but hold NaN or an infinity")
    return values


def weighted_sum(image: Array, weights: NDArray[Any], method: str, border: Border) -> Array:
    if checks.choice("method", method, get_args(Method)) == "auto":
        method = "fft" if np.count_nonzero(weights) >= FFT_FROM_TAPS else "direct"
    return (fft_sum if method == "fft" else direct_sum)(image, weights, border)


def _sum_of_weights(arguments: Arguments, _: object) -> float:
    """The sum of the weights. One that is 0 or 1 but for rounding counts as that."""
    return round(float(checks.host_array("weights", arguments["weights"]).sum()), 6)


@operator(
    "computed",
    examples=[{"weights": _EXAMPLE_WEIGHTS[:3, :3]}, {"weights": _EXAMPLE_WEIGHTS}],
    gain=_sum_of_weights,
)
def correlate(
    image: Array,
    weights: Array,
    *,
    method: Method = "auto",
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Replace each pixel by the weighted sum of its window.

    The direct method costs a multiplication for each nonzero weight. "auto" takes the FFT from
    3000 of them on. An image with NaN, infinities or pixels that dwarf whole windows is always
    summed directly, so that they reach only the windows that hold them.

    Parameters
    ----------
    weights
        The kernel, with an axis for each filtered axis. Tap j of n reads offset j - n // 2.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    convolve, filter_bank, filter_matrix

    Examples
    --------
    >>> gpuops.correlate([0, 0, 1, 0, 0], [1, 2, 3])
    array([0., 3., 2., 1., 0.])
    """
    values = checked_weights(weights, image.ndim - 1)
    return weighted_sum(image, values, method, computing_border(mode, cval))


@operator("computed", examples=[{"weights": _EXAMPLE_WEIGHTS[:5, :5]}], gain=_sum_of_weights)
def convolve(
    image: Array,
    weights: Array,
    *,
    method: Method = "auto",
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Spread each pixel in the shape of `weights`.

    It is `correlate` with mirrored weights, at the same cost.

    Parameters
    ----------
    weights
        The kernel, with an axis for each filtered axis.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    correlate, richardson_lucy

    Examples
    --------
    >>> gpuops.convolve([0, 0, 1, 0, 0], [1, 2, 3])
    array([0., 1., 2., 3., 0.])
    """
    values = checked_weights(weights, image.ndim - 1)
    # An even side gets one more tap, so that mirroring leaves its centre in place.
    mirrored = np.flip(np.pad(values, [(0, 1 - side % 2) for side in values.shape]))
    return weighted_sum(image, mirrored, method, computing_border(mode, cval))


@operator(
    "computed", examples=[{"weights": _EXAMPLE_WEIGHTS[:9, :3].reshape(3, 3, 3)}], stacked=False
)
def filter_bank(
    image: Array,
    weights: Array,
    *,
    method: Method = "auto",
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Correlate with each of a stack of kernels, and put the results on a new last axis.

    It costs one `correlate` for each kernel.

    Parameters
    ----------
    weights
        The kernels, along a first axis.

    Returns
    -------
    array
        A filtered image for each kernel, on a new last axis.

    See Also
    --------
    correlate

    Examples
    --------
    >>> gpuops.filter_bank([1, 2, 4], [[0, 1, 0], [-1, 1, 0]])
    array([[1., 0.],
           [2., 1.],
           [4., 2.]])
    """
    kernels = checks.host_array("weights", weights)
    layout = layout_of(image, axes)
    image = stacked(image, layout)
    if kernels.ndim != image.ndim or len(kernels) == 0:
        raise BadValue(
            f"weights must be a stack of kernels with {image.ndim - 1} axes each, one for each "
            f"filtered axis, not shape {kernels.shape}; axes= chooses which axes are filtered"
        )
    check_result_size(image, image.shape[0] * len(kernels), image.shape[1:])
    border = computing_border(mode, cval)
    checked = [checked_weights(kernel, image.ndim - 1) for kernel in kernels]
    results = (weighted_sum(image, kernel, method, border) for kernel in checked)
    return stack_channels([unstacked(result, layout) for result in results], -1)
