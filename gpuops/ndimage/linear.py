"""SciPy's linear filters."""

import functools
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuops.core import factors
from gpuops.core.arrays import Array
from gpuops.core.windows import Factor, Weights
from gpuops.ndimage.arguments import Along, Output, border_of, centre_of, checked_axis, on_host
from gpuops.ndimage.handing_over import NotCovered, stands_in
from gpuops.ndimage.weighted_sums import Line, centred, combined, correlated, separable

_NO_BLUR = 1e-15


def filtered(input: Array, lines: Sequence[Line], output: Any) -> Array:
    wanted = Output.of(output, input.dtype, input.shape)
    return wanted.given(separable(input, lines=lines, dtype=wanted.dtype))


def _factor(weights: Any, origin: int, is_mirrored: bool = False) -> Factor:
    values = on_host(weights)
    if values.ndim != 1 or values.size == 0:
        raise RuntimeError(f"weights must be one row of numbers, not of shape {values.shape}")
    centre = centre_of(len(values), origin)
    if is_mirrored:
        values, centre = values[::-1], len(values) - 1 - centre
    return tuple(centred(values, [centre]).tolist())


@stands_in()
def correlate1d(
    input: Array,
    weights: Any,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: int = 0,
) -> Array:
    """The weighted sum of each window along one axis.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.correlate1d, gpuops.correlate

    Examples
    --------
    >>> ndimage.correlate1d([0.0, 0.0, 8.0, 0.0, 0.0], [1, 0, 2])
    array([ 0., 16.,  0.,  8.,  0.])
    """
    line = Line(checked_axis(axis, input.ndim), _factor(weights, origin), border_of(mode, cval))
    return filtered(input, [line], output)


@stands_in()
def convolve1d(
    input: Array,
    weights: Any,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: int = 0,
) -> Array:
    """`correlate1d` with mirrored weights.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.convolve1d, gpuops.convolve

    Examples
    --------
    >>> ndimage.convolve1d([0.0, 0.0, 8.0, 0.0, 0.0], [1, 0, 2])
    array([ 0.,  8.,  0., 16.,  0.])
    """
    factor = _factor(weights, origin, is_mirrored=True)
    return filtered(
        input, [Line(checked_axis(axis, input.ndim), factor, border_of(mode, cval))], output
    )


def _correlate(
    input: Array,
    weights: Any,
    output: Any,
    mode: str,
    cval: float,
    origin: Any,
    axes: Any,
    is_mirrored: bool,
) -> Array:
    along = Along.of(input, axes)
    values = along.expanded("weights", weights)
    centre = along.centre(values.shape, origin)
    if is_mirrored:
        values, centre = np.flip(values), (np.subtract(values.shape, centre) - 1).tolist()
    wanted, border = Output.of(output, input.dtype, input.shape), border_of(mode, cval)
    kernel = Weights.of(centred(values, centre))
    return wanted.given(correlated(input, weights=kernel, border=border, dtype=wanted.dtype))


@stands_in()
def correlate(
    input: Array,
    weights: Any,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The weighted sum of each window.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.correlate, gpuops.correlate

    Examples
    --------
    >>> ndimage.correlate([0.0, 0.0, 8.0, 0.0, 0.0], [1, 0, 2])
    array([ 0., 16.,  0.,  8.,  0.])
    """
    return _correlate(input, weights, output, mode, cval, origin, axes, False)


@stands_in()
def convolve(
    input: Array,
    weights: Any,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """`correlate` with mirrored weights.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.convolve, gpuops.convolve

    Examples
    --------
    >>> ndimage.convolve([0.0, 0.0, 8.0, 0.0, 0.0], [1, 0, 2])
    array([ 0.,  8.,  0., 16.,  0.])
    """
    return _correlate(input, weights, output, mode, cval, origin, axes, True)


@functools.lru_cache(maxsize=256)
def _bell(sigma: float, order: int, radius: int) -> Factor:
    """The Gaussian, rounded as SciPy's is, since that decides what an integer result cuts off."""
    x = np.arange(-radius, radius + 1)
    bell = np.exp(-0.5 / (sigma * sigma) * x**2)
    hermite = np.polynomial.hermite_e.hermeval(x / sigma, [0] * order + [1])
    return tuple((bell / bell.sum() * hermite / sigma**order).tolist())


def _gaussian(sigma: float, order: int, truncate: float, radius: int | None) -> Factor:
    sigma = float(sigma)
    radius = int(truncate * sigma + 0.5) if radius is None else radius
    if not isinstance(radius, numbers.Integral) or radius < 0:
        raise ValueError(f"radius must be an integer of at least 0, not {radius}")
    if order < 0:
        raise ValueError(f"order must be at least 0, not {order}")
    return _bell(sigma, operator.index(order), int(radius))


@stands_in()
def gaussian_filter1d(
    input: Array,
    sigma: float,
    axis: int = -1,
    order: int = 0,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    truncate: float = 4.0,
    *,
    radius: int | None = None,
) -> Array:
    """A Gaussian blur along one axis, or its derivative.

    Parameters
    ----------
    order
        Which derivative. 0 is the blur itself.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.gaussian_filter1d, gpuops.gaussian_filter

    Examples
    --------
    >>> ndimage.gaussian_filter1d([0.0, 0.0, 8.0, 0.0, 0.0], 1).round(2)
    array([0.47, 1.94, 3.19, 1.94, 0.47])
    """
    factor = _gaussian(sigma, order, truncate, radius)
    return filtered(
        input, [Line(checked_axis(axis, input.ndim), factor, border_of(mode, cval))], output
    )


def _gaussian_lines(
    along: Along,
    sigma: Any,
    order: Any,
    mode: Any,
    cval: float,
    truncate: float = 4.0,
    radius: Any = None,
) -> list[Line]:
    given = {"sigma": sigma, "order": order, "mode": mode, "radius": radius}
    by_axis = zip(along.axes, *(along.each(*pair) for pair in given.items()), strict=True)
    return [
        Line(axis, _gaussian(sigma, order, truncate, radius), border_of(mode, cval))
        for axis, sigma, order, mode, radius in by_axis
        if sigma > _NO_BLUR
    ]


@stands_in()
def gaussian_filter(
    input: Array,
    sigma: Any,
    order: Any = 0,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    truncate: float = 4.0,
    *,
    radius: Any = None,
    axes: Any = None,
) -> Array:
    """A Gaussian blur, or its derivative.

    Parameters
    ----------
    order : int or sequence
        Which derivative. 0 is the blur itself.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.gaussian_filter, gpuops.gaussian_filter

    Examples
    --------
    >>> ndimage.gaussian_filter([0.0, 0.0, 8.0, 0.0, 0.0], 1).round(2)
    array([0.47, 1.94, 3.19, 1.94, 0.47])
    """
    lines = _gaussian_lines(Along.of(input, axes), sigma, order, mode, cval, truncate, radius)
    return filtered(input, lines, output)


def _box_line(axis: int, size: int, origin: int, mode: str, cval: float) -> Line:
    if size < 1:
        raise RuntimeError(f"size must be at least 1, not {size}")
    ones = (1.0,) * operator.index(size)
    return Line(axis, _factor(ones, origin) if origin else ones, border_of(mode, cval), len(ones))


@stands_in()
def uniform_filter1d(
    input: Array,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: int = 0,
) -> Array:
    """The moving average along one axis.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.uniform_filter1d, gpuops.mean_filter

    Examples
    --------
    >>> ndimage.uniform_filter1d([0.0, 0.0, 8.0, 0.0, 0.0], 2)
    array([0., 0., 4., 4., 0.])
    """
    return filtered(
        input, [_box_line(checked_axis(axis, input.ndim), size, origin, mode, cval)], output
    )


@stands_in()
def uniform_filter(
    input: Array,
    size: Any = 3,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The moving average over a box.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.uniform_filter, gpuops.mean_filter

    Examples
    --------
    >>> ndimage.uniform_filter([0.0, 0.0, 8.0, 0.0, 0.0], 2)
    array([0., 0., 4., 4., 0.])
    """
    along, given = Along.of(input, axes), {"size": size, "origin": origin, "mode": mode}
    by_axis = zip(along.axes, *(along.each(*pair) for pair in given.items()), strict=True)
    lines = [
        _box_line(axis, int(side), origin, mode, cval)
        for axis, side, origin, mode in by_axis
        if side > 1
    ]
    return filtered(input, lines, output)


def _slope(input: Array, axis: int, across: Factor, output: Any, mode: Any, cval: float) -> Array:
    axis = checked_axis(axis, input.ndim)
    borders = [border_of(each, cval) for each in Along.of(input, None).each("mode", mode)]
    others = (Line(at, across, border) for at, border in enumerate(borders) if at != axis)
    return filtered(input, [Line(axis, (-1.0, 0.0, 1.0), borders[axis]), *others], output)


@stands_in()
def prewitt(
    input: Array, axis: int = -1, output: Any = None, mode: Any = "reflect", cval: float = 0.0
) -> Array:
    """The difference along one axis, summed with the weights 1, 1, 1 along the others.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.prewitt, gpuops.gradient

    Examples
    --------
    >>> ndimage.prewitt([0.0, 0.0, 8.0, 0.0, 0.0])
    array([ 0.,  8.,  0., -8.,  0.])
    """
    return _slope(input, axis, (1.0, 1.0, 1.0), output, mode, cval)


@stands_in()
def sobel(
    input: Array, axis: int = -1, output: Any = None, mode: Any = "reflect", cval: float = 0.0
) -> Array:
    """The difference along one axis, summed with the weights 1, 2, 1 along the others.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.sobel, gpuops.gradient

    Examples
    --------
    >>> ndimage.sobel([0.0, 0.0, 8.0, 0.0, 0.0])
    array([ 0.,  8.,  0., -8.,  0.])
    """
    return _slope(input, axis, (1.0, 2.0, 1.0), output, mode, cval)


def _combine(input: Array, parts: list[list[Line]], as_norm: bool, output: Any) -> Array:
    wanted = Output.of(output, input.dtype, input.shape)
    if wanted.dtype.kind == "b":
        raise NotCovered("a sum of bool results")
    return wanted.given(combined(input, parts=parts, as_norm=as_norm, dtype=wanted.dtype))


@stands_in()
def laplace(
    input: Array, output: Any = None, mode: Any = "reflect", cval: float = 0.0, *, axes: Any = None
) -> Array:
    """The sum of second differences.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.laplace, gpuops.laplacian

    Examples
    --------
    >>> ndimage.laplace([0.0, 0.0, 8.0, 0.0, 0.0])
    array([  0.,   8., -16.,   8.,   0.])
    """
    along = Along.of(input, axes)
    modes = zip(along.axes, along.each("mode", mode), strict=True)
    parts = [[Line(axis, factors.SECOND_DIFFERENCE, border_of(own, cval))] for axis, own in modes]
    return _combine(input, parts, False, output)


def _derivatives(
    along: Along, sigmas: Any, order: int, mode: Any, cval: float, options: dict[str, Any]
) -> list[list[Line]]:
    """A derivative for each named axis, with that axis's mode along all.

    `sigmas` are for all axes.
    """
    every = Along(tuple(range(along.ndim)), along.ndim)
    return [
        _gaussian_lines(
            every, sigmas, [order * (at == axis) for at in every.axes], own, cval, **options
        )
        for axis, own in zip(along.axes, along.each("mode", mode), strict=True)
    ]


@stands_in()
def gaussian_laplace(
    input: Array,
    sigma: Any,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    *,
    axes: Any = None,
    **kwargs: Any,
) -> Array:
    """The sum of second Gaussian derivatives.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.gaussian_laplace, gpuops.laplacian

    Examples
    --------
    >>> ndimage.gaussian_laplace([0.0, 0.0, 8.0, 0.0, 0.0], 1).round(2)
    array([ 1.58,  0.02, -3.19,  0.02,  1.58])
    """
    along = Along.of(input, axes)
    sigmas = along.spread("sigma", sigma, 0) if len(along.axes) < input.ndim else sigma
    return _combine(input, _derivatives(along, sigmas, 2, mode, cval, kwargs), False, output)


@stands_in()
def gaussian_gradient_magnitude(
    input: Array,
    sigma: Any,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    *,
    axes: Any = None,
    **kwargs: Any,
) -> Array:
    """The norm of the Gaussian derivatives. As in SciPy, all axes are blurred, whatever `axes`.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.gaussian_gradient_magnitude, gpuops.gradient_magnitude

    Examples
    --------
    >>> ndimage.gaussian_gradient_magnitude([0.0, 0.0, 8.0, 0.0, 0.0], 1).round(2)
    array([0.76, 1.93, 0.  , 1.93, 0.76])
    """
    parts = _derivatives(Along.of(input, axes), sigma, 1, mode, cval, kwargs)
    return _combine(input, parts, True, output)
