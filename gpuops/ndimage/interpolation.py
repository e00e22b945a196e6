"""SciPy's interpolation."""

import math
import operator
from typing import Any

import numpy as np

from gpuops.core import splines
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.dtypes import FLOAT64
from gpuops.core.interpolation import FARTHEST
from gpuops.ndimage.arguments import (
    Output,
    axes_around,
    check_kernel_axes,
    checked_axis,
    checked_mode,
    is_array,
    on_host,
    one_each,
)
from gpuops.ndimage.handing_over import NotCovered, as_array, stands_in
from gpuops.ndimage.linear import filtered
from gpuops.ndimage.places import Grid
from gpuops.ndimage.sampling import Sampling, at_coordinates, on_grid
from gpuops.ndimage.weighted_sums import Line
from gpuops.operators.declaration.calling import warn
from gpuops.operators.geometry.warping import cos_and_sin

# Each new matrix needs a new plan, so a warp must be this many times as large to gain on SciPy.
_PLANNING = 4
_PREFILTER_MODES = {
    "nearest": "reflect",
    "reflect": "reflect",
    "grid-mirror": "reflect",
    "grid-wrap": "wrap",
}


def _prefilter_line(axis: int, order: int, mode: str) -> Line:
    checked_mode(mode)
    weights = splines.prefilter(order, splines.precision_for(FLOAT64))
    border = Border(_PREFILTER_MODES.get(mode, "mirror"))
    return Line(axis, tuple((weights / weights.sum()).tolist()), border)


def _coefficients(input: Array, lines: list[Line], output: Any) -> Array:
    if lines and Output.of(output, input.dtype, input.shape).dtype.kind != "f":
        raise NotCovered("a spline's coefficients as integers")
    return filtered(input, lines, output)


@stands_in()
def spline_filter1d(
    input: Array, order: int = 3, axis: int = -1, output: Any = np.float64, mode: str = "mirror"
) -> Array:
    """The coefficients of the B-spline through the samples, along one axis.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.spline_filter1d, gpuops.resize

    Examples
    --------
    >>> ndimage.spline_filter1d([0.0, 0.0, 8.0, 0.0, 0.0]).round(2)
    array([ 2., -4., 14., -4.,  2.])
    """
    if not 0 <= order <= 5:
        raise RuntimeError(f"order must be from 0 to 5, not {order}")
    lines = [_prefilter_line(checked_axis(axis, input.ndim), order, mode)] if order > 1 else []
    return _coefficients(input, lines, output)


@stands_in()
def spline_filter(
    input: Array, order: int = 3, output: Any = np.float64, mode: str = "mirror"
) -> Array:
    """The coefficients of the B-spline through the samples.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.spline_filter, gpuops.resize

    Examples
    --------
    >>> ndimage.spline_filter([0.0, 0.0, 8.0, 0.0, 0.0]).round(2)
    array([ 2., -4., 14., -4.,  2.])
    """
    if not 2 <= order <= 5:
        raise RuntimeError(f"order must be from 2 to 5, not {order}")
    lines = [_prefilter_line(axis, order, mode) for axis in range(input.ndim)]
    return _coefficients(input, lines, output)


def _check_sizes(input: Array, shape: tuple[int, ...]) -> None:
    if not shape:
        raise RuntimeError("the result must have at least one axis")
    if input.size == 0 or 0 in shape:
        raise NotCovered("an empty array")


def _work(input: Array, results: int, order: int, prefilter: bool) -> int:
    return max(results, input.size * (order > 1 and prefilter))


def _work_of_map(
    input: Array,
    coordinates: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "",
    cval: float = 0,
    prefilter: bool = True,
) -> int:
    return _work(input, np.size(coordinates) // max(input.ndim, 1), order, prefilter)


@stands_in(_work_of_map)
def map_coordinates(
    input: Array,
    coordinates: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: float = 0.0,
    prefilter: bool = True,
) -> Array:
    """The values at given places, whose first axis has one entry for each axis of the input.

    Parameters
    ----------
    coordinates
        The places.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.map_coordinates, gpuops.map_coordinates

    Examples
    --------
    >>> ndimage.map_coordinates([0.0, 0.0, 8.0, 0.0, 0.0], [[1.5]], order=1)
    array([4.])
    """
    places = as_array(coordinates)
    _check_sizes(input, places.shape[1:])
    if len(places) != input.ndim:
        raise RuntimeError(
            f"coordinates must start with an axis of {input.ndim}, not {len(places)}"
        )
    check_kernel_axes(input.ndim)
    wanted = Output.of(output, input.dtype, places.shape[1:])
    sampling = Sampling.of(order, mode, cval, prefilter, wanted.dtype)
    return wanted.given(at_coordinates(input, places, sampling=sampling))


def _resampled(
    input: Array, axes: tuple[int, ...], grid: Grid, output: Any, *sampling: Any
) -> Array:
    """Interpolate on a grid along those axes. `sampling` has order, mode, cval and prefilter."""
    lengths = dict(zip(axes, grid.shape, strict=False))
    shape = tuple(lengths.get(axis, n) for axis, n in enumerate(input.shape))
    shape = shape if len(grid.shape) == len(axes) else grid.shape
    _check_sizes(input, shape)
    check_kernel_axes(len(axes))
    if not (np.abs(grid.matrix) @ grid.shape + np.abs(grid.offset) < FARTHEST).all():
        raise NotCovered("places that are far away, or not finite")
    wanted = Output.of(output, input.dtype, shape)
    chosen = Sampling.of(*sampling, dtype=wanted.dtype)  # type: ignore[misc]
    return wanted.given(on_grid(input, axes=axes, grid=grid, sampling=chosen))


def _scaled(
    input: Array,
    scales: Any,
    before: Any,
    after: float,
    shape: tuple[int, ...],
    output: Any,
    *sampling: Any,
) -> Array:
    """Scale and shift each axis.

    Those that stay as they are, such as colours, are not interpolated.
    """
    order, _, _, prefilter = sampling
    scales, before = np.full(input.ndim, scales), np.full(input.ndim, before)
    changes = (scales != 1) | (before + after != 0) | np.not_equal(shape, input.shape)
    blurs = order > 1 and not prefilter
    axes = axes_around(input.shape, np.flatnonzero(changes | blurs).tolist())
    grid = Grid.scaling(
        scales[list(axes)], before[list(axes)], after, tuple(shape[at] for at in axes)
    )
    return _resampled(input, axes, grid, output, *sampling)


def _floats(name: str, value: Any, count: int) -> Any:
    return on_host(one_each(name, value, count)).astype(FLOAT64)


def _work_of_affine(
    input: Array,
    matrix: Any,
    offset: Any = 0,
    output_shape: Any = None,
    output: Any = None,
    order: int = 3,
    mode: str = "",
    cval: float = 0,
    prefilter: bool = True,
) -> int:
    if output_shape is None:
        output_shape = output.shape if is_array(output) else input.shape
    return _work(input, math.prod(output_shape), order, prefilter) // _PLANNING


@stands_in(_work_of_affine)
def affine_transform(
    input: Array,
    matrix: Any,
    offset: Any = 0.0,
    output_shape: Any = None,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: float = 0.0,
    prefilter: bool = True,
) -> Array:
    """The values at `matrix @ index + offset`. A row is a diagonal; a last column, the offset.

    Parameters
    ----------
    matrix
        It takes an index of the result to a place in the input.
    offset : number or sequence
        What is added to each place.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.affine_transform, gpuops.affine_transform

    Examples
    --------
    >>> ndimage.affine_transform([1, 9, 2, 4, 7], [1], 1, order=0)
    array([9, 2, 4, 7, 0])
    """
    if output_shape is None:
        output_shape = output.shape if is_array(output) else input.shape
    shape, ndim = tuple(map(operator.index, output_shape)), input.ndim
    entries, sampling = on_host(matrix).astype(FLOAT64), (order, mode, cval, prefilter)
    if entries.shape in ((ndim, ndim + 1), (ndim + 1, ndim + 1)):
        if (entries[ndim:] != np.eye(ndim + 1)[ndim]).any():
            raise ValueError(f"the last row of matrix must be zeros and a 1, not {entries[ndim]}")
        entries, offset = entries[:ndim, :ndim], entries[:ndim, ndim]
    shifts = _floats("offset", offset, ndim)
    if entries.shape == (ndim,) and len(shape) == ndim and entries.all():
        return _scaled(input, entries, shifts / entries, 0.0, shape, output, *sampling)
    if entries.shape == (ndim,):
        raise NotCovered("a diagonal that holds 0, or a result of another rank")
    if entries.shape != (ndim, len(shape)):
        raise RuntimeError(f"matrix must have the shape {(ndim, len(shape))}, not {entries.shape}")
    return _resampled(input, tuple(range(ndim)), Grid(entries, shifts, shape), output, *sampling)


def _work_of_input(input: Array, *_: object, **__: object) -> int:
    return int(input.size) // _PLANNING


@stands_in(_work_of_input)
def shift(
    input: Array,
    shift: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: float = 0.0,
    prefilter: bool = True,
) -> Array:
    """Move the picture towards higher indices.

    Parameters
    ----------
    shift : number or sequence
        In pixels.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.shift, gpuops.shift

    Examples
    --------
    >>> ndimage.shift([1, 9, 2, 4, 7], 1, order=0)
    array([0, 1, 9, 2, 4])
    """
    before = -_floats("shift", shift, input.ndim)
    return _scaled(input, 1.0, before, 0.0, input.shape, output, order, mode, cval, prefilter)


def _zoomed_shape(input: Array, zoom: Any) -> tuple[int, ...]:
    factors = one_each("zoom", zoom, input.ndim)
    return tuple(round(float(n * factor)) for n, factor in zip(input.shape, factors, strict=True))


def _work_of_zoom(
    input: Array,
    zoom: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "",
    cval: float = 0,
    prefilter: bool = True,
    **_: object,
) -> int:
    is_one = isinstance(zoom, int | float)
    results = input.size * (zoom**input.ndim if is_one else math.prod(np.ravel(zoom).tolist()))
    return _work(input, results, order, prefilter) // _PLANNING


@stands_in(_work_of_zoom)
def zoom(
    input: Array,
    zoom: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: float = 0.0,
    prefilter: bool = True,
    *,
    grid_mode: bool = False,
) -> Array:
    """Scale each axis. The outer pixels' centres stay in place, or with `grid_mode` their edges.

    Parameters
    ----------
    zoom : number or sequence
        The factor by which lengths grow.
    grid_mode
        Whether the outer pixels' edges stay in place, and not their centres.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.zoom, gpuops.resize

    Examples
    --------
    >>> ndimage.zoom([1, 9], 2, order=0)
    array([1, 1, 9, 9])
    """
    shape = _zoomed_shape(input, zoom)
    if prefilter and all(factor == 1 for factor in one_each("zoom", zoom, input.ndim)):
        return filtered(input, [], output)
    if grid_mode and mode in ("constant", "wrap"):
        warn(f"It is recommended to use mode='grid-{mode}' with grid_mode=True")
    rim = 0 if grid_mode else 1
    scales = [
        (old - rim) / (new - rim) if new != rim else 1.0
        for old, new in zip(input.shape, shape, strict=True)
    ]
    half = 0.5 if grid_mode else 0.0
    return _scaled(input, scales, half, -half, shape, output, order, mode, cval, prefilter)


def _plane_of(input: Array, axes: Any) -> tuple[int, ...]:
    numbers = list(axes)
    if len(numbers) == 2 and all(axis in range(-input.ndim, input.ndim) for axis in numbers):
        plane = tuple(sorted({int(axis) % input.ndim for axis in numbers}))
        if len(plane) == 2:
            return plane
    raise ValueError(f"axes must be two of the input's {input.ndim} axes, not {axes}")


@stands_in(_work_of_input)
def rotate(
    input: Array,
    angle: float,
    axes: Any = (1, 0),
    reshape: bool = True,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: float = 0.0,
    prefilter: bool = True,
) -> Array:
    """Turn each plane about its centre by `angle` degrees. `reshape` makes room for the corners.

    Parameters
    ----------
    angle
        In degrees.
    axes : pair of int
        Those of the plane.
    reshape
        Whether the result grows to hold the corners.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.rotate, gpuops.rotate

    Examples
    --------
    >>> ndimage.rotate([[1, 2], [3, 4]], 90)
    array([[2, 4],
           [1, 3]])
    """
    plane, (cos, sin) = _plane_of(input, axes), cos_and_sin(angle)
    matrix, old = np.array([[cos, sin], [-sin, cos]]), np.take(input.shape, plane)
    new = (np.abs(matrix) @ old + 0.5).astype(int) if reshape else old
    offset = (old - 1) / 2 - matrix @ ((new - 1) / 2)
    grid = Grid(matrix, offset, tuple(new.tolist()))
    return _resampled(input, plane, grid, output, order, mode, cval, prefilter)
