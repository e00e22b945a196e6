"""Differences, gradients and Laplacians."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks, factors
from gpuops.core.arrays import (
    Array,
    full,
    namespace,
)
from gpuops.core.borders import LinearMode, computing_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, Number
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, checked_axis
from gpuops.core.windows import IDENTITY, Weights
from gpuops.graph.parameters import derived
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.record import on_stack
from gpuops.operators.filters.smoothing import gaussian_filter
from gpuops.primitives.filters.linear import correlate
from gpuops.primitives.filters.sums import separable_sum
from gpuops.primitives.lengths import length
from gpuops.runtime.pointwise import divided, pointwise, total_of
from gpuops.runtime.views import layout_of, stacked, unstacked

Scheme: TypeAlias = Literal["central", "forward", "backward"]
Method: TypeAlias = Literal["sobel", "prewitt", "central", "gaussian"]
_ACROSS = {"sobel": (0.25, 0.5, 0.25), "prewitt": (1 / 3,) * 3, "central": IDENTITY}
# Its partial sums are exact for a constant, which so gives exactly 0.
_FIVE_POINTS = Weights.of(np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]]))


@pointwise
def _angle(down: Array, right: Array) -> Array:
    xp, is_flat = namespace(down), (down == 0) & (right == 0)  # where atan2 has no derivative
    return xp.atan2(xp.where(is_flat, full(down, 0), down), xp.where(is_flat, full(down, 1), right))


@pointwise
def _sharpen(blurred: Array, curvature: Array, tau: float) -> Array:
    return blurred - tau * curvature


@operator(
    "computed",
    stacked=False,
    units="responses",
    examples=[{"axis": 1}],
    trials={"spacing": (1, 0.5)},
)
def derivative(
    image: Array,
    axis: int,
    *,
    order: Literal[1, 2] = 1,
    scheme: Scheme = "central",
    spacing: float = 1,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """The finite difference along one axis of the array.

    Order 2 is (1, -2, 1) in every scheme. One pass.

    Parameters
    ----------
    axis
        The axis of the array to go along.
    order
        The first derivative, or the second.
    scheme
        Whether a first difference takes both neighbours, the next pixel or the one before.
    spacing
        The size of a pixel along that axis.

    Returns
    -------
    array
        The differences in floats, in pixel units over those of `spacing`.

    See Also
    --------
    gradient, laplacian

    Examples
    --------
    >>> gpuops.derivative([0, 1, 4, 9], 0, scheme="forward")
    array([1., 3., 5., 0.])
    """
    layout = layout_of(image, axes)
    along = checked_axis("axis", axis, image.ndim)
    if along not in layout.axes:
        raise BadValue(f"axis must be one of the filtered axes {layout.axes}, not {axis}")
    power = checks.integer("order", order, 1, 2)
    spacing = checks.positive("spacing", spacing)
    difference = factors.DIFFERENCES[checks.choice("scheme", scheme, get_args(Scheme))]
    factor = difference if power == 1 else factors.SECOND_DIFFERENCE
    weights = tuple(factor if each == along else IDENTITY for each in layout.axes)
    result = separable_sum(stacked(image, layout), weights, computing_border(mode, cval))
    return unstacked(divided(result, spacing if power == 1 else spacing * spacing), layout)


@operator("computed", units="responses", examples=[{}, {"sigma": 2}])
def laplacian(
    image: Array,
    *,
    sigma: PerAxis[float] | None = None,
    spacing: PerAxis[float] = 1,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """The sum of second derivatives: negative on bright spots, positive on dark ones.

    They are second differences, or Gaussian derivatives from a `sigma` of 0.375 on. A constant
    gives exactly 0. It costs one filter for each axis.

    Returns
    -------
    array
        The curvature in floats, in the image's shape.

    See Also
    --------
    find_blobs, hessian_eigenvalues, derivative

    Examples
    --------
    >>> gpuops.laplacian([0, 0, 1, 0, 0])
    array([ 0.,  1., -2.,  1.,  0.])
    """
    ndim = image.ndim - 1
    border = computing_border(mode, cval)
    steps = checks.per_axis("spacing", spacing, ndim, checks.positive)
    sigmas = factors.checked_sigmas(0 if sigma is None else sigma, ndim)
    blurs = tuple(map(factors.gaussian, sigmas))
    if blurs == (IDENTITY, IDENTITY) and steps[0] == steps[1]:
        return divided(correlate(image, _FIVE_POINTS, border), steps[0] * steps[0])

    def curvature(axis: int) -> Array:
        weights = factors.one_apart(axis, factors.gaussian_curvature(sigmas[axis]), blurs)
        return separable_sum(image, weights, border)

    return total_of(*(divided(curvature(axis), step * step) for axis, step in enumerate(steps)))


@operator("computed", examples=[{"sigma": 1, "tau": 0.5}], numbers="tau")
def laplacian_sharpen(
    image: Array,
    sigma: PerAxis[float],
    tau: float,
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Blur away noise, then steepen the edges, as if diffusion ran backwards for a time `tau`.

    The result is G f - tau * Laplacian(G f). It costs a `gaussian_filter` and a `laplacian`.

    Parameters
    ----------
    tau
        How much of the Laplacian is taken away.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    unsharp_mask, diffuse

    Examples
    --------
    >>> gpuops.laplacian_sharpen([5, 5, 5, 15, 15, 15], 1, 1).round()
    array([ 5.,  4.,  6., 14., 16., 15.])
    """
    tau = derived(checks.real, "tau", tau)
    blurred = on_stack(gaussian_filter)(image, sigma, mode=mode, cval=cval)
    return _sharpen(blurred, on_stack(laplacian)(image, sigma=sigma, mode=mode, cval=cval), tau)


@operator("computed", result="images", units="responses")
def gradient(
    image: Array,
    *,
    method: Method = "sobel",
    sigma: PerAxis[float] | None = None,
    spacing: PerAxis[float] = 1,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> tuple[Array, ...]:
    """The slope along each filtered axis.

    A ramp of slope 1 gives 1 by every method, and a constant exactly 0. `sigma`, by default 1,
    belongs to the method "gaussian". It costs one filter for each axis.

    Returns
    -------
    tuple of arrays
        The slopes in floats, one image for each filtered axis.

    See Also
    --------
    gradient_magnitude, gradient_direction, derivative

    Examples
    --------
    >>> gpuops.gradient([0, 2, 4, 6], mode="nearest")
    (array([1., 2., 2., 1.]),)
    """
    ndim = image.ndim - 1
    border = computing_border(mode, cval)
    steps = checks.per_axis("spacing", spacing, ndim, checks.positive)
    if checks.choice("method", method, get_args(Method)) == "gaussian":
        sigmas = factors.checked_sigmas(1 if sigma is None else sigma, ndim)
        slopes = tuple(map(factors.gaussian_slope, sigmas))
        across = tuple(map(factors.gaussian, sigmas))
    elif sigma is None:
        slopes = (factors.DIFFERENCES["central"],) * ndim
        across = (_ACROSS[method],) * ndim
    else:
        raise BadValue(f"sigma={sigma} needs method='gaussian', not {method!r}")
    return tuple(
        divided(separable_sum(image, factors.one_apart(axis, slope, across), border), step)
        for axis, (slope, step) in enumerate(zip(slopes, steps, strict=True))
    )


@operator("computed", units="responses", examples=[{}, {"method": "gaussian", "sigma": 2}])
def gradient_magnitude(
    image: Array,
    *,
    method: Method = "sobel",
    sigma: PerAxis[float] | None = None,
    spacing: PerAxis[float] = 1,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """The steepness at each pixel, which is bright along edges.

    It is the Euclidean norm of `gradient`, at about its cost.

    Returns
    -------
    array
        The steepness in floats, in the image's shape.

    See Also
    --------
    gradient, canny, morphological_gradient

    Examples
    --------
    >>> gpuops.gradient_magnitude([8, 8, 0, 0])
    array([0., 4., 4., 0.])
    """
    slopes = on_stack(gradient)(
        image, method=method, sigma=sigma, spacing=spacing, mode=mode, cval=cval
    )
    return length(*slopes)


@operator(
    "decided",
    planar=True,
    widens=True,
    units="angles",
)
def gradient_direction(
    image: Array,
    *,
    method: Method = "sobel",
    sigma: PerAxis[float] | None = None,
    spacing: PerAxis[float] = 1,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """The direction uphill, in radians: 0 towards higher columns, and pi/2 towards higher rows.

    It is atan2 of the two parts of `gradient`, at about its cost.

    Returns
    -------
    array
        Angles from -pi to pi, in the image's shape.

    See Also
    --------
    gradient, direction_to_rgb, directional_non_maximum_suppression

    Examples
    --------
    >>> gpuops.gradient_direction([[0, 0], [1, 1]]).round(2)
    array([[1.57, 1.57],
           [1.57, 1.57]])
    """
    down, right = on_stack(gradient)(
        image, method=method, sigma=sigma, spacing=spacing, mode=mode, cval=cval
    )
    return _angle(down, right)
