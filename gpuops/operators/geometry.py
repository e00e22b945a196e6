"""Resizing and rotation."""

import math
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, limits
from gpuops.core.arrays import Array, beside, namespace
from gpuops.core.borders import (
    LINEAR_MODES,
    LinearMode,
    computing_border,
    extended,
    fold,
    selecting_border,
)
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, Number, as_float
from gpuops.core.layout import Axes, check_output_size
from gpuops.core.plans import Warp
from gpuops.declaration.declaring import operator
from gpuops.declaration.examples import sides
from gpuops.primitives.sampling import resample, warp

ResizeMethod: TypeAlias = Literal["linear", "nearest", "area"]
RotateMethod: TypeAlias = Literal["linear", "nearest"]
Taps: TypeAlias = tuple[NDArray[np.int64], NDArray[np.float64]]
_QUARTER_TURNS = {0: (1.0, 0.0), 90: (0.0, 1.0), 180: (-1.0, 0.0), 270: (0.0, -1.0)}


def _linear_taps(old: int, new: int) -> Taps:
    left, remainder = np.divmod((2 * np.arange(new) + 1) * old - new, 2 * new)
    share = remainder / (2 * new)
    return np.column_stack([left, left + 1]), np.column_stack([1 - share, share])


def _area_taps(old: int, new: int) -> Taps:
    # In units of 1 / new pixels, so that every overlap is a whole number.
    start = np.arange(new)[:, None] * old
    sources = start // new + np.arange(-(-old // new) + 1)
    overlap = np.minimum(start + old, (sources + 1) * new) - np.maximum(start, sources * new)
    return np.minimum(sources, old - 1), np.maximum(overlap, 0) / old


@operator(
    "computed",
    primitives="resample",
    widens=False,
    moves_pixels=True,
    examples=[
        {"shape": sides(0.7)},
        {"shape": sides(1.5)},
        {"shape": sides(0.25), "method": "area"},
        {"shape": sides(0.7), "method": "nearest"},
    ],
)
def resize(
    image: Array,
    shape: PerAxis[int],
    *,
    method: ResizeMethod = "linear",
    axes: Axes = None,
    mode: LinearMode = "nearest",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Give the filtered axes a new `shape`, with pixel centres at half-integers.

    "nearest" keeps values and dtype, "linear" interpolates, and "area" takes the mean over each
    new pixel's cell, which shrinks without aliasing. One pass for each axis.

    >>> gpuops.resize([0, 4], 4)
    array([0., 1., 3., 4.])
    """
    xp = namespace(image)
    ndim = image.ndim - 1
    lengths = checks.per_axis("shape", shape, ndim, checks.integer, 1, limits.IMAGE_PIXELS)
    check_output_size(image.shape[0], lengths)
    checks.choice("method", method, get_args(ResizeMethod))
    border = computing_border(mode, cval)
    image = image if method == "nearest" else as_float(image, dtype)
    # Shrink before growing, so that no step is larger than both input and output.
    for axis in sorted(range(1, image.ndim), key=lambda at: lengths[at - 1] / image.shape[at]):
        old, new = image.shape[axis], lengths[axis - 1]
        if old == new:
            continue
        if method == "nearest":
            image = xp.take(
                image, beside(image, (2 * np.arange(new) + 1) * old // (2 * new)), axis=axis
            )
            continue
        sources, weights = (_linear_taps if method == "linear" else _area_taps)(old, new)
        if mode == "constant":
            frame = [int(at == axis) for at in range(1, image.ndim)]
            image = resample(extended(image, frame, frame, border), axis, sources + 1, weights)
        else:
            image = resample(image, axis, fold(sources, old, mode), weights)
    return image


@operator(
    "computed",
    primitives="warp",
    planar=True,
    widens=False,
    moves_pixels=True,
    examples=[{"angle": 30}, {"angle": 30, "method": "nearest"}],
)
def rotate(
    image: Array,
    angle: float,
    *,
    method: RotateMethod = "linear",
    expand: bool = False,
    axes: Axes = None,
    mode: LinearMode = "constant",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Turn the picture about its centre by `angle` degrees, anticlockwise as displayed.

    `expand` makes room for the corners. "nearest" keeps values and dtype. Quarter turns are exact.
    One pass.

    >>> gpuops.rotate([[1, 2], [3, 4]], 90)
    array([[2., 4.],
           [1., 3.]])
    """
    degrees = checks.real("angle", angle) % 360
    radians = math.radians(degrees)
    cos, sin = _QUARTER_TURNS.get(degrees, (math.cos(radians), math.sin(radians)))  # type: ignore[call-overload]
    height, width = shape = tuple(image.shape[1:])
    if checks.flag("expand", expand):
        shape = tuple(int(abs(a * cos) + abs(b * sin) + 0.5) for a, b in (shape, shape[::-1]))
        check_output_size(image.shape[0], shape)
    row, column = ((length - 1) / 2 for length in shape)
    matrix = (
        (cos, sin, (height - 1) / 2 - cos * row - sin * column),
        (-sin, cos, (width - 1) / 2 + sin * row - cos * column),
    )
    linear = checks.choice("method", method, get_args(RotateMethod)) == "linear"
    plan = Warp(matrix, (shape[0], shape[1]), linear)
    if linear:
        return warp(as_float(image, dtype), plan, computing_border(mode, cval))
    return warp(image, plan, selecting_border(image, mode, cval, LINEAR_MODES))
