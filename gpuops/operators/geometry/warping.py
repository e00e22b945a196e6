"""Rotation, shifts, affine and perspective maps, and interpolation at given places."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, limits, splines
from gpuops.core.arrays import Array, dtype_of, full
from gpuops.core.borders import LINEAR_MODES, Border, LinearMode, computing_border, selecting_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import FLOAT64, DTypeLike, Number
from gpuops.core.errors import BadValue
from gpuops.core.interpolation import FARTHEST, LINEAR, Interpolation, checked_order
from gpuops.core.layout import Axes, Layout
from gpuops.core.plans import Part, Warp
from gpuops.core.taps import border_picks
from gpuops.core.transforms import Transform
from gpuops.graph.nodes import Traced
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import Subject
from gpuops.operators.declaration.record import Arguments
from gpuops.primitives.filters.linear import correlate_separable
from gpuops.primitives.geometry.sampling import pick
from gpuops.primitives.geometry.warping import sample_at, transform, warp
from gpuops.runtime.pointwise import converted, floats
from gpuops.runtime.views import (
    check_result_size,
    layout_of,
    permuted,
    reshaped,
    stacked,
    unstacked,
)

Method: TypeAlias = Literal["linear", "nearest", "cubic", "spline"]
Row: TypeAlias = tuple[float, float, float]
Matrices: TypeAlias = NDArray[np.float64]

_QUARTER_TURNS: dict[float, tuple[float, float]] = {
    0: (1.0, 0.0),
    90: (0.0, 1.0),
    180: (-1.0, 0.0),
    270: (0.0, -1.0),
}


def _interpolation(method: str, order: int | None) -> Interpolation:
    return Interpolation(
        checks.choice("method", method, get_args(Method)), checked_order(method, order)
    )


def tap_source(
    stack: Array, interpolation: Interpolation, mode: str, cval: Number, dtype: DTypeLike
) -> tuple[Array, Interpolation, Border]:
    """What the taps read: the stack itself, its floats, or the coefficients of its spline."""
    if max(stack.shape[1:]) >= FARTHEST:
        raise BadValue(f"an image's sides must be below {FARTHEST}, not {tuple(stack.shape[1:])}")
    if interpolation.method == "nearest":
        return stack, interpolation, selecting_border(stack, mode, cval, LINEAR_MODES)
    values, border = floats(stack, dtype), computing_border(mode, cval)
    if interpolation.method != "spline":
        return values, interpolation, border
    factor = splines.prefilter(interpolation.order, splines.precision_for(dtype_of(values)))
    # Beyond these borders, the coefficients settle only where the prefilter no longer reaches.
    margin = len(factor) // 2 if mode in ("constant", "nearest") else 0
    if margin:
        widths = ((margin, margin),) * (stack.ndim - 1)
        values = pick(values, border_picks(tuple(stack.shape[1:]), widths, mode), border.cval)
    factors = (tuple((factor / factor.sum()).tolist()),) * (stack.ndim - 1)
    coefficients = correlate_separable(values, factors, border)
    return coefficients, interpolation._replace(margin=margin), border


def _with_cval(border: Border, source: Array, cval: Number) -> Border:
    """The border with `cval` kept in any mode, since a place that is NaN gives that."""
    return selecting_border(source, "constant", cval)._replace(mode=border.mode)


def _transformed(
    stack: Array,
    plan: Transform,
    interpolation: Interpolation,
    mode: str,
    cval: Number,
    dtype: DTypeLike,
) -> Array:
    check_result_size(stack, stack.shape[0], plan.shape)
    if interpolation.method == "spline" and plan.hits_centres:
        interpolation = LINEAR  # which gives the samples exactly
    source, interpolation, border = tap_source(stack, interpolation, mode, cval, dtype)
    if not (plan.is_affine and plan.is_near):
        border = _with_cval(border, source, cval)
    part = Part.everything(source.shape[1:], plan.shape)
    return transform(source, plan, interpolation, border, part)


def cos_and_sin(angle: float) -> tuple[float, float]:
    degrees = checks.real("angle", angle) % 360
    radians = math.radians(degrees)
    return _QUARTER_TURNS.get(degrees, (math.cos(radians), math.sin(radians)))


def _turning(angle: float, old: tuple[int, ...], new: tuple[int, ...]) -> tuple[Row, Row]:
    cos, sin = cos_and_sin(angle)
    row, column = ((length - 1) / 2 for length in new)
    return (
        (cos, sin, (old[0] - 1) / 2 - cos * row - sin * column),
        (-sin, cos, (old[1] - 1) / 2 + sin * row - cos * column),
    )


@operator(
    "computed",
    planar=True,
    widens=False,
    motion=lambda arguments, old, new: np.array(
        [*_turning(arguments["angle"], old, new), (0, 0, 1)]
    ),
    examples=[{"angle": 30}, {"angle": 30, "method": "nearest"}, {"angle": 30, "method": "cubic"}],
    trials={"order": (None, 2, 5)},
    keeps_range=True,
)
def rotate(
    image: Array,
    angle: float,
    *,
    method: Method = "linear",
    order: int | None = None,
    expand: bool = False,
    axes: Axes = None,
    mode: LinearMode = "constant",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Turn the picture about its centre by `angle` degrees, anticlockwise as displayed.

    `expand` makes room for the corners. The methods are those of `affine_transform`. Quarter turns
    are exact, unless the sides differ by an odd number and `expand` is off.

    Parameters
    ----------
    angle
        In degrees.
    expand
        Whether the result grows to hold the corners.

    Returns
    -------
    array
        The new image, in floats unless the method is "nearest" or `dtype` is given.

    See Also
    --------
    affine_transform, flip

    Examples
    --------
    >>> gpuops.rotate([[1, 2], [3, 4]], 90)
    array([[2., 4.],
           [1., 3.]])
    """
    cos, sin = cos_and_sin(angle)
    old = shape = tuple(image.shape[1:])
    if checks.flag("expand", expand):
        shape = tuple(int(abs(a * cos) + abs(b * sin) + 0.5) for a, b in (shape, shape[::-1]))
        check_result_size(image, image.shape[0], shape)
    interpolation, rows = _interpolation(method, order), _turning(angle, old, shape)
    if interpolation.taps > 2:
        plan = Transform(np.array([[*rows, (0, 0, 1)]]), shape)
        return _transformed(image, plan, interpolation, mode, cval, dtype)
    source, _, border = tap_source(image, interpolation, mode, cval, dtype)
    return warp(source, Warp(rows, (shape[0], shape[1]), method == "linear"), border)


def _finite(name: str, given: Any) -> NDArray[np.float64]:
    values = checks.host_array(name, given).astype(np.float64)
    if not np.isfinite(values).all():
        raise BadValue(f"{name} must be finite, but holds {values[~np.isfinite(values)][0]}")
    return values


def _square_matrices(matrix: Any, ndim: int) -> Matrices:
    """The matrices as square ones, with their leading axes. An affine one's last row ends in 1."""
    given = _finite("matrix", matrix)
    if given.shape[-2:] not in ((ndim, ndim + 1), (ndim + 1, ndim + 1)):
        raise BadValue(
            f"matrix must be {ndim} x {ndim + 1} or {ndim + 1} x {ndim + 1} for {ndim} filtered "
            f"axes, not of shape {given.shape}; its last column is the offset"
        )
    square = np.tile(np.eye(ndim + 1), (*given.shape[:-2], 1, 1))
    square[..., : given.shape[-2], :] = given
    if not square[..., -1, :].any(axis=-1).all():
        raise BadValue("the last row of matrix is all 0, so every place would be divided by 0")
    is_affine = ~square[..., -1:, :-1].any(axis=-1, keepdims=True)
    with np.errstate(over="ignore"):
        return _finite(
            "matrix over its last entry", square / np.where(is_affine, square[..., -1:, -1:], 1)
        )


def _shifting_matrices(offset: Any, ndim: int) -> Matrices:
    given = _finite("offset", offset)
    if given.shape[-1:] not in ((), (ndim,)):
        raise BadValue(
            f"offset must be one number, or end in one for each of the {ndim} filtered axes, but "
            f"has the shape {given.shape}"
        )
    matrices = np.tile(np.eye(ndim + 1), (*given.shape[:-1], 1, 1))
    matrices[..., :-1, -1] = -given
    return matrices


def _for_each_image(name: str, matrices: Matrices, layout: Layout) -> Matrices:
    """A matrix for each image, or one for all. Their leading axes go with the first batch axes."""
    leading, side, batch = matrices.shape[:-2], matrices.shape[-1], layout.batch_shape
    if len(leading) > len(batch) or any(
        n not in (1, m) for n, m in zip(leading, batch, strict=False)
    ):
        raise BadValue(
            f"{name} has values for images of the shape {leading}, but the batch axes have the "
            f"shape {batch}; see axes="
        )
    listed = matrices.reshape(-1, side, side)
    if 0 in batch + layout.image_shape:
        return np.eye(side)[None]
    if (listed == listed[0]).all():
        return listed[:1]
    spread = matrices.reshape(*leading, *[1] * (len(batch) - len(leading)), side, side)
    return np.broadcast_to(spread, (*batch, side, side)).reshape(-1, side, side)


def _common_matrix(matrices: Matrices) -> Matrices:
    listed = matrices.reshape(-1, *matrices.shape[-2:])
    if not len(listed) or listed[:, -1, :-1].any():
        return np.full(matrices.shape[-2:], np.nan)
    return np.where((listed == listed[0]).all(axis=0), listed[0], np.nan)


def _slanted(perspective: float) -> Callable[[Subject], Matrices]:
    """For examples: a turn about the centre, with a little shear and growth."""

    def matrix(subject: Subject) -> Matrices:
        ndim, centre = len(subject.shape), np.divide(subject.shape, 2)
        linear = 0.9 * np.eye(ndim) + np.eye(ndim, k=1) / math.pi - 0.23 * np.eye(ndim, k=-1)
        last_row = [*(perspective / centre), 1]
        return np.vstack([np.column_stack([linear, centre - linear @ centre]), last_row])

    return matrix


@operator(
    "computed",
    stacked=False,
    widens=False,
    per_image={"matrix": 2},
    motion=lambda arguments, old, _: _common_matrix(
        _square_matrices(arguments["matrix"], len(old))
    ),
    examples=[
        {"matrix": _slanted(0)},
        {"matrix": _slanted(0), "method": "nearest"},
        {"matrix": _slanted(0), "method": "cubic"},
        {"matrix": _slanted(0), "method": "spline"},
        {"matrix": _slanted(0.05)},
    ],
    trials={"matrix": (_slanted(0), _slanted(0), _slanted(0.2)), "order": (None, 2, 5)},
    keeps_range=True,
)
def affine_transform(
    image: Array,
    matrix: Any,
    shape: PerAxis[int] | None = None,
    *,
    method: Method = "linear",
    order: int | None = None,
    axes: Axes = None,
    mode: LinearMode = "constant",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Give each pixel of the result the image's value at `matrix @ (*index, 1)`.

    For n filtered axes the matrix is n x (n+1), or (n+1) x (n+1): then the place is divided by what
    the last row gives, which makes a perspective. It may be singular. Leading axes give a matrix
    for each image, and go with the first batch axes. By default the result has the image's `shape`.

    "nearest" keeps values and dtype. "linear" and "cubic" (Keys, a = -0.5) take one pass. "spline"
    is the B-spline of `order` 2 to 5, by default 3, and filters the image first, as in `resize`.
    Nothing is smoothed against aliasing.

    Parameters
    ----------
    matrix
        It takes an index of the result to a place in the image.
    shape
        The result's length along the filtered axes.

    Returns
    -------
    array
        The new image, in floats unless the method is "nearest" or `dtype` is given.

    See Also
    --------
    rotate, shift, map_coordinates, resize

    Examples
    --------
    >>> gpuops.affine_transform([0, 2, 4], [[0.5, 0]], 5)
    array([0., 1., 2., 3., 4.])
    """
    layout = layout_of(image, axes)
    stack, ndim = stacked(image, layout), len(layout.axes)
    matrices = _for_each_image("matrix", _square_matrices(matrix, ndim), layout)
    sides = tuple(stack.shape[1:])
    if shape is not None:
        sides = checks.per_axis("shape", shape, ndim, checks.integer, 1, limits.IMAGE_PIXELS)
    plan, interpolation = Transform(matrices, sides), _interpolation(method, order)
    return unstacked(_transformed(stack, plan, interpolation, mode, cval, dtype), layout)


@operator(
    "computed",
    stacked=False,
    widens=False,
    per_image={"offset": 1},
    motion=lambda arguments, old, _: _common_matrix(
        _shifting_matrices(arguments["offset"], len(old))
    ),
    examples=[{"offset": 2.3}, {"offset": 2.3, "method": "cubic"}],
    trials={
        "offset": (1.25, -3, lambda subject: np.divide(subject.shape, 7)),
        "order": (None, 2, 5),
    },
    keeps_range=True,
)
def shift(
    image: Array,
    offset: PerAxis[float] | Sequence[Sequence[float]],
    *,
    method: Method = "linear",
    order: int | None = None,
    axes: Axes = None,
    mode: LinearMode = "constant",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Move the picture by `offset` pixels, towards higher indices.

    It is one number, or one for each filtered axis. Leading axes give an offset for each image, as
    `phase_correlation` does. The methods are those of `affine_transform`. Whole steps are exact.

    Parameters
    ----------
    offset
        In pixels. It may be a fraction.

    Returns
    -------
    array
        The new image, in floats unless the method is "nearest" or `dtype` is given.

    See Also
    --------
    affine_transform, phase_correlation, align

    Examples
    --------
    >>> gpuops.shift([0, 4, 0], 0.25)
    array([0., 3., 1.])
    """
    layout = layout_of(image, axes)
    stack = stacked(image, layout)
    matrices = _for_each_image("offset", _shifting_matrices(offset, len(layout.axes)), layout)
    plan, interpolation = Transform(matrices, tuple(stack.shape[1:])), _interpolation(method, order)
    return unstacked(_transformed(stack, plan, interpolation, mode, cval, dtype), layout)


def _checked_coordinates(coordinates: Any, stack: Array) -> Array:
    """The coordinates in float32 or float64.

    Those that a pipeline's step holds stay on the host.
    """
    if type(coordinates) is not type(stack):
        coordinates = checks.host_array("coordinates", coordinates).copy()
    shape, dtype = tuple(coordinates.shape), dtype_of(coordinates)
    if shape[:1] != (stack.ndim - 1,):
        raise BadValue(
            f"the first axis of coordinates must have one entry for each of the {stack.ndim - 1} "
            f"filtered axes, but its shape is {shape}"
        )
    real = np.promote_types(dtype, np.float32)
    is_host = type(coordinates) is np.ndarray
    return coordinates.astype(real, copy=False) if is_host else converted(coordinates, real)


def _of_nothing(source: Array, layout: Layout, shape: tuple[int, ...]) -> Array:
    """The empty result for no places, or for images without pixels."""
    if type(source) is Traced or 0 not in layout.batch_shape + shape:
        raise BadValue(f"images of shape {layout.image_shape} cannot give values of shape {shape}")
    nothing = full(source, 0, (*layout.batch_shape, *shape))
    return permuted(nothing, layout.order_back(0)) if len(shape) == len(layout.axes) else nothing


def _bending(_: Arguments, old: tuple[int, ...], new: tuple[int, ...]) -> Matrices:
    return np.full((len(old) + 1, len(new) + 1), np.nan)


def _rippled(subject: Subject) -> NDArray[np.float32]:
    """For examples: each pixel's own place, moved by a wave along each other axis."""
    grid = np.indices(subject.shape, np.float32)
    return grid + 6 * np.sin(np.roll(grid, 1, axis=0) / 20)


@operator(
    "computed",
    stacked=False,
    widens=False,
    array_inputs="coordinates",
    motion=_bending,
    examples=[{"coordinates": _rippled}, {"coordinates": _rippled, "method": "cubic"}],
    trials={
        "coordinates": (_rippled, lambda subject: 1.3 * _rippled(subject).astype(FLOAT64)),
        "order": (None, 2, 5),
    },
    keeps_range=True,
)
def map_coordinates(
    image: Array,
    coordinates: Array,
    *,
    method: Method = "linear",
    order: int | None = None,
    axes: Axes = None,
    mode: LinearMode = "constant",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """The image's values at places between its pixels.

    `coordinates[i]` holds the indices along filtered axis i, in the shape of the result. They serve
    all images. If they have another rank than an image, the result has the batch axes first. A NaN
    gives `cval` in every mode. The methods are those of `affine_transform`.

    Parameters
    ----------
    coordinates
        The places, with a first axis that has an entry for each filtered axis.

    Returns
    -------
    array
        The value at each place, in floats unless the method is "nearest".

    See Also
    --------
    affine_transform

    Examples
    --------
    >>> gpuops.map_coordinates([[0, 2], [4, 6]], [[0.5, 1], [0.5, 0]])
    array([3., 4.])
    """
    layout = layout_of(image, axes)
    stack, ndim = stacked(image, layout), len(layout.axes)
    places = _checked_coordinates(coordinates, stack)
    shape = tuple(places.shape[1:])
    check_result_size(image, stack.shape[0], shape)
    source, interpolation, border = tap_source(
        stack, _interpolation(method, order), mode, cval, dtype
    )
    if 0 in shape or (0 in layout.image_shape and len(shape) != ndim):
        return _of_nothing(source, layout, shape)
    listed = places if shape else reshaped(places, (ndim, 1))
    found = sample_at(source, listed, interpolation, _with_cval(border, source, cval), (0,) * ndim)
    if len(shape) == ndim:
        return unstacked(found, layout)
    return reshaped(found, (*layout.batch_shape, *shape))
