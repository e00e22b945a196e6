"""The structure tensor, and the corners that it shows."""

import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks, factors
from gpuops.core.arrays import (
    Array,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.borders import IGNORE, Border, LinearMode
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, Number, as_float, is_float
from gpuops.core.layout import Axes
from gpuops.core.windows import Window, checked_window
from gpuops.graph.parameters import derived
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.record import on_stack
from gpuops.operators.filters.derivatives import gradient
from gpuops.operators.filters.smoothing import gaussian_filter
from gpuops.primitives.filters.selection import extremum, suppress
from gpuops.primitives.lengths import length
from gpuops.runtime.pointwise import pointwise

CornerMethod: TypeAlias = Literal["min_eigenvalue", "harris"]
_TENSOR_ROUNDING = 2.0**-19  # of float32 sums, as a share of the trace


@pointwise
def _products(down: Array, right: Array) -> tuple[Array, Array, Array]:
    return down * down, down * right, right * right


@pointwise
def _corner_response(rr: Array, rc: Array, cc: Array, method: str, k: float) -> Array:
    trace = rr + cc
    if method == "harris":
        return rr * cc - rc * rc - k * trace * trace
    return (trace - length(rr - cc, 2 * rc)) / 2


@pointwise
def _certain_response(
    image: Array, rr: Array, rc: Array, cc: Array, method: str, k: float
) -> Array:
    """The response, or 0 where it could stem from the rounding of the sums or of the pixels."""
    xp, trace = namespace(rr), rr + cc
    response, doubt = _corner_response(rr, rc, cc, method, k), _TENSOR_ROUNDING * trace
    if is_float(image):
        step = as_float(image) * (float(np.finfo(dtype_of(image)).eps) / 4)
        doubt = doubt + step * step
    if method == "harris":
        doubt = doubt * trace
    return xp.where(xp.abs(response) < doubt, full(response, 0), response)


@pointwise
def _corners(peaks: Array, earlier: Array, threshold: float) -> Array:
    is_dropped = peaks <= threshold
    if earlier is not None:
        is_dropped = is_dropped | (peaks == earlier)
    return namespace(peaks).where(is_dropped, full(peaks, 0), peaks)


def _greatest_before(response: Array, window: Window) -> Array:
    """The maximum over the part of the window that precedes its centre in raster order."""
    count = window.before[0] * window.shape[1] + window.before[1]
    if count == 0:
        return None
    part = Window.of_mask(np.arange(window.taps).reshape(window.shape) < count)
    return extremum(response, part, Border("constant", -math.inf), True)


@operator(
    "computed",
    result="images",
    planar=True,
    units="responses",
)
def structure_tensor(
    image: Array,
    sigma: PerAxis[float] = 1,
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> tuple[Array, Array, Array]:
    """How the gradient is spread around each pixel, as (rr, rc, cc).

    These are the products of the Sobel slopes along rows and columns, under a Gaussian window. It
    costs a `gradient` and three Gaussian filters.

    Returns
    -------
    tuple of arrays
        The images rr, rc and cc, in floats.

    See Also
    --------
    corner_response, gradient

    Examples
    --------
    >>> ramp = np.tile(2 * np.arange(11), (11, 1))
    >>> [round(float(part[5, 5]), 2) for part in gpuops.structure_tensor(ramp)]
    [0.0, 0.0, 4.0]
    """
    sigmas = factors.checked_sigmas(sigma, 2)
    products = _products(*on_stack(gradient)(image, mode=mode, cval=cval))
    rr, rc, cc = (on_stack(gaussian_filter)(product, sigmas, mode=mode) for product in products)
    return rr, rc, cc


@operator(
    "computed",
    planar=True,
    units="responses",
    examples=[{}, {"sigma": 2, "method": "harris"}],
    numbers="k",
)
def corner_response(
    image: Array,
    sigma: PerAxis[float] = 1,
    *,
    method: CornerMethod = "min_eigenvalue",
    k: float = 0.05,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Light up corners, where the gradient points several ways.

    It is the smaller eigenvalue of `structure_tensor`, or det - k trace² ("harris"), at about
    that operator's cost.

    Parameters
    ----------
    k
        For "harris", how much edges count against a pixel.

    Returns
    -------
    array
        The response in floats, in the image's shape.

    See Also
    --------
    harris_corners, structure_tensor

    Examples
    --------
    >>> square = np.pad(np.ones((6, 6)), (6, 0))
    >>> divmod(int(gpuops.corner_response(square).argmax()), 12)
    (6, 6)
    """
    checks.choice("method", method, get_args(CornerMethod))
    k = derived(checks.real, "k", k, 0)
    return _corner_response(
        *on_stack(structure_tensor)(image, sigma, mode=mode, cval=cval), method, k
    )


@operator(
    "decided",
    planar=True,
    widens=True,
    units="responses",
    numbers="threshold k",
)
def harris_corners(
    image: Array,
    sigma: PerAxis[float] = 1,
    *,
    size: PerAxis[int] = 3,
    threshold: float = 0,
    method: CornerMethod = "min_eigenvalue",
    k: float = 0.05,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Mark each corner by one pixel that holds its response, and set all else to 0.

    It is `corner_response` after `non_maximum_suppression`, where above `threshold`. Of equal
    responses in a window the first stays, and one that could stem from rounding counts as 0.

    Parameters
    ----------
    size
        The side of the window in which a corner must be the strongest.
    threshold
        The response that a corner must exceed.
    k
        For "harris", how much edges count against a pixel.

    Returns
    -------
    array
        The response at each corner and 0 elsewhere, in floats.

    See Also
    --------
    corner_response, find_peaks

    Examples
    --------
    >>> np.argwhere(gpuops.harris_corners(np.pad(np.ones((6, 6)), (6, 0))))
    array([[6, 6]])
    """
    window = checked_window(2, size, None)
    threshold = derived(checks.real, "threshold", threshold)
    checks.choice("method", method, get_args(CornerMethod))
    k = derived(checks.real, "k", k, 0)
    tensor = on_stack(structure_tensor)(image, sigma, mode=mode, cval=cval)
    response = _certain_response(image, *tensor, method, k)
    peaks = suppress(response, window, IGNORE)
    return _corners(peaks, _greatest_before(response, window), threshold)
