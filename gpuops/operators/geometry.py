"""Resizing, rotation and extension."""

import math
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.pointwise import converted, floats
from gpuops.core import checks, limits
from gpuops.core.arrays import (
    Array,
    dtype_of,
)
from gpuops.core.borders import (
    LINEAR_MODES,
    LinearMode,
    computing_border,
    selecting_border,
)
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import FLOAT64, DTypeLike, Number
from gpuops.core.errors import BadType
from gpuops.core.layout import Axes, check_output_size
from gpuops.core.plans import GROUPED_TAPS, Resizing, Warp
from gpuops.core.taps import border_picks, nearest_picks
from gpuops.declaration.declaring import operator
from gpuops.declaration.examples import sides
from gpuops.declaration.record import Arguments
from gpuops.primitives import sampling
from gpuops.primitives.sampling import pick, warp

ResizeMethod: TypeAlias = Literal["linear", "nearest", "area"]
RotateMethod: TypeAlias = Literal["linear", "nearest"]
Row: TypeAlias = tuple[float, float, float]
_QUARTER_TURNS: dict[float, tuple[float, float]] = {
    0: (1.0, 0.0),
    90: (0.0, 1.0),
    180: (-1.0, 0.0),
    270: (0.0, -1.0),
}


def _scaling(_: Arguments, old: tuple[int, ...], new: tuple[int, ...]) -> NDArray[np.float64]:
    steps = np.divide(old, new)
    matrix = np.diag([*steps, 1])
    matrix[:-1, -1] = (steps - 1) / 2
    return matrix


def _cos_and_sin(angle: float) -> tuple[float, float]:
    degrees = checks.real("angle", angle) % 360
    radians = math.radians(degrees)
    return _QUARTER_TURNS.get(degrees, (math.cos(radians), math.sin(radians)))


def _turning(angle: float, old: tuple[int, ...], new: tuple[int, ...]) -> tuple[Row, Row]:
    cos, sin = _cos_and_sin(angle)
    row, column = ((length - 1) / 2 for length in new)
    return (
        (cos, sin, (old[0] - 1) / 2 - cos * row - sin * column),
        (-sin, cos, (old[1] - 1) / 2 + sin * row - cos * column),
    )


@operator(
    "computed",
    primitives="pick resize resample",
    fuses=True,
    widens=False,
    motion=_scaling,
    examples=[
        {"shape": sides(0.7)},
        {"shape": sides(1.5)},
        {"shape": sides(0.25), "method": "area"},
        {"shape": sides(0.7), "method": "nearest"},
    ],
)
def resize(
    image: Array,
    shape: PerAxis[int] | None = None,
    *,
    scale: PerAxis[float] | None = None,
    method: ResizeMethod = "linear",
    axes: Axes = None,
    mode: LinearMode = "nearest",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Give the filtered axes a new `shape`, or their own times `scale`, rounded.

    Pixel centres lie at half-integers. "nearest" keeps values and dtype, "linear" interpolates, and
    "area" takes the mean over each new pixel's cell, which shrinks without aliasing. One pass.

    >>> gpuops.resize([0, 4], 4)
    array([0., 1., 3., 4.])
    """
    ndim = image.ndim - 1
    if (shape is None) == (scale is None):
        raise BadType("give either shape or scale")
    if scale is not None:
        factors = checks.per_axis("scale", scale, ndim, checks.positive, limits.IMAGE_PIXELS)
        shape = [
            max(round(n * factor), 1) for n, factor in zip(image.shape[1:], factors, strict=True)
        ]
    lengths = checks.per_axis("shape", shape, ndim, checks.integer, 1, limits.IMAGE_PIXELS)
    check_output_size(image.shape[0], lengths)
    checks.choice("method", method, get_args(ResizeMethod))
    border = computing_border(mode, cval)
    if method == "nearest":
        return sampling.pick(image, nearest_picks(tuple(image.shape[1:]), lengths), 0)
    values, plan = floats(image, dtype), Resizing(lengths, method == "area")
    taps = sum(old / new for old, new in zip(image.shape[1:], lengths, strict=True))
    if not plan.by_area or taps <= 2 * GROUPED_TAPS:
        return sampling.resize(values, plan, border)
    # Such long sums would drift in float32.
    return converted(sampling.resize(converted(image, FLOAT64), plan, border), dtype_of(values))


@operator(
    "computed",
    primitives="warp",
    fuses=True,
    planar=True,
    widens=False,
    motion=lambda arguments, old, new: np.array(
        [*_turning(arguments["angle"], old, new), (0, 0, 1)]
    ),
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

    `expand` makes room for the corners. "nearest" keeps values and dtype. Quarter turns are exact,
    unless the sides differ by an odd number and `expand` is off. One pass.

    >>> gpuops.rotate([[1, 2], [3, 4]], 90)
    array([[2., 4.],
           [1., 3.]])
    """
    cos, sin = _cos_and_sin(angle)
    old = shape = tuple(image.shape[1:])
    if checks.flag("expand", expand):
        shape = tuple(int(abs(a * cos) + abs(b * sin) + 0.5) for a, b in (shape, shape[::-1]))
        check_output_size(image.shape[0], shape)
    linear = checks.choice("method", method, get_args(RotateMethod)) == "linear"
    plan = Warp(_turning(angle, old, shape), (shape[0], shape[1]), linear)
    if linear:
        return warp(floats(image, dtype), plan, computing_border(mode, cval))
    return warp(image, plan, selecting_border(image, mode, cval, LINEAR_MODES))


def _checked_widths(width: object, ndim: int) -> tuple[tuple[int, ...], ...]:
    def pair(name: str, value: Any) -> tuple[int, ...]:
        return checks.per_axis(name, value, 2, checks.integer, 0)

    return checks.per_axis("width", width, ndim, pair)


def _shift(arguments: Arguments, old: tuple[int, ...], _: tuple[int, ...]) -> NDArray[np.float64]:
    matrix = np.eye(len(old) + 1)
    matrix[:-1, -1] = [-before for before, _ in _checked_widths(arguments["width"], len(old))]
    return matrix


@operator("exact", motion=_shift, examples=[{"width": 16}], primitives="pick", fuses=True)
def extend(
    image: Array,
    width: PerAxis[int] | PerAxis[tuple[int, int]],
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
) -> Array:
    """Surround the image with what the filters see outside it.

    `width` is one number, or for each axis a number or a pair (before, after). It costs a copy.

    >>> gpuops.extend([1, 2, 3], 2, mode="mirror")
    array([3, 2, 1, 2, 3, 2, 1])
    """

    widths = _checked_widths(width, image.ndim - 1)
    shape = tuple(image.shape[1:])
    check_output_size(image.shape[0], [n + sum(w) for n, w in zip(shape, widths, strict=True)])
    border = selecting_border(image, mode, cval, LINEAR_MODES)
    return pick(image, border_picks(shape, widths, mode), border.cval)
