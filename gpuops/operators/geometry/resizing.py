"""Resizing."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, limits, splines
from gpuops.core.arrays import Array, dtype_of
from gpuops.core.borders import LinearMode, computing_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import FLOAT64, DTypeLike, Number
from gpuops.core.errors import BadType, BadValue
from gpuops.core.interpolation import checked_order
from gpuops.core.layout import Axes
from gpuops.core.plans import GROUPED_TAPS, Interpolating, Resizing
from gpuops.core.taps import nearest_picks
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import sides
from gpuops.operators.declaration.record import Arguments
from gpuops.primitives.geometry import sampling
from gpuops.runtime.pointwise import converted, floats
from gpuops.runtime.views import check_result_size

ResizeMethod: TypeAlias = Literal["linear", "nearest", "area", "cubic", "spline"]


def _scaling(_: Arguments, old: tuple[int, ...], new: tuple[int, ...]) -> NDArray[np.float64]:
    steps = np.divide(old, new)
    matrix = np.diag([*steps, 1])
    matrix[:-1, -1] = (steps - 1) / 2
    return matrix


def _colours_as_depth(arguments: Arguments) -> str | None:
    shape = tuple(arguments["image"].shape)
    is_per_axis = any(
        checks.is_sequence(arguments[name]) for name in ("shape", "scale", "to_spacing", "spacing")
    )
    is_like_colours = len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 4
    if is_like_colours and arguments["axes"] is None and not is_per_axis:
        return (
            f"the last axis of shape {shape} is resized too; if it holds colours, give axes=(0, 1)"
        )
    return None


def _new_shape(
    old: tuple[int, ...], shape: Any, scale: Any, to_spacing: Any, spacing: Any
) -> tuple[int, ...]:
    def per_axis(name: str, given: Any) -> tuple[float, ...]:
        return checks.per_axis(name, given, len(old), checks.real, *limits.SPACING)

    if sum(each is not None for each in (shape, scale, to_spacing)) != 1:
        raise BadType("give either shape or scale, or to_spacing")
    if (spacing is None) != (to_spacing is None):
        raise BadType("give to_spacing together with spacing, the present size of the pixels")
    if isinstance(shape, float) and not shape.is_integer():
        raise BadType(f"shape must be whole numbers of pixels; for a factor, write scale={shape}")
    if to_spacing is not None:
        scale = np.divide(per_axis("spacing", spacing), per_axis("to_spacing", to_spacing)).tolist()
    if scale is not None:
        factors = checks.per_axis("scale", scale, len(old), checks.positive, limits.IMAGE_PIXELS)
        shape = [max(round(n * factor), 1) for n, factor in zip(old, factors, strict=True)]
    return checks.per_axis("shape", shape, len(old), checks.integer, 1, limits.IMAGE_PIXELS)


def _check_method(method: str, order: int | None, antialias: bool) -> None:
    checks.choice("method", method, get_args(ResizeMethod))
    checked_order(method, order)
    if checks.flag("antialias", antialias) and method in ("nearest", "spline"):
        raise BadValue(f'antialias is for the methods "linear" and "cubic", not for {method!r}')


@operator(
    "computed",
    widens=False,
    motion=_scaling,
    examples=[
        {"shape": sides(0.7)},
        {"shape": sides(1.5)},
        {"shape": sides(0.25), "method": "area"},
        {"shape": sides(0.7), "method": "nearest"},
        {"shape": sides(1.5), "method": "cubic"},
        {"shape": sides(0.3), "antialias": True},
        {"shape": sides(1.5), "method": "spline"},
    ],
    trials={"order": (None, 2, 5), "antialias": (False, True), "spacing": (None,)},
    keeps_range=True,
    caution=_colours_as_depth,
)
def resize(
    image: Array,
    shape: PerAxis[int] | None = None,
    *,
    scale: PerAxis[float] | None = None,
    to_spacing: PerAxis[float] | None = None,
    spacing: PerAxis[float] | None = None,
    method: ResizeMethod = "linear",
    order: int | None = None,
    antialias: bool = False,
    axes: Axes = None,
    mode: LinearMode = "nearest",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Give the filtered axes a new `shape`, or their own times `scale`, rounded.

    `to_spacing` asks for a pixel size instead, given the present `spacing`, which a file has of its
    own. The extent stays, so the size is met as nearly as whole pixels allow.

    Pixel centres lie at half-integers. "nearest" keeps values and dtype, and "area" takes the mean
    over each new pixel's cell. "linear" and "cubic" (Keys, a = -0.5) interpolate, and with
    `antialias` are widened when shrinking, as in Pillow. "spline" is the B-spline of `order` 2 to 5
    through the samples, by default 3. It and "cubic" overshoot at edges. At order 3 in float32 a
    spline reads 14 pixels to each side, and more at higher orders or in float64. A NaN spreads that
    far. It costs a pass for the plane, and one for each further axis.

    Parameters
    ----------
    shape
        The new length, for all filtered axes or for each.
    scale
        The factor by which lengths grow.
    to_spacing
        The new size of a pixel.
    spacing
        The present size of a pixel.
    antialias
        Whether to smooth when shrinking, so that fine detail makes no false patterns.

    Returns
    -------
    array
        The new image, in floats unless the method is "nearest" or `dtype` is given.

    See Also
    --------
    block_reduce, affine_transform

    Examples
    --------
    >>> gpuops.resize([0, 4], 4)
    array([0., 1., 3., 4.])
    """
    old = tuple(image.shape[1:])
    lengths = _new_shape(old, shape, scale, to_spacing, spacing)
    check_result_size(image, image.shape[0], lengths)
    _check_method(method, order, antialias)
    border = computing_border(mode, cval)
    if method == "nearest":
        return sampling.pick(image, nearest_picks(old, lengths), 0)
    values = floats(image, dtype)
    precision = splines.precision_for(dtype_of(values))

    def resized(stack: Array) -> Array:
        if method == "area" or (method == "linear" and not antialias):
            return sampling.resize(stack, Resizing(lengths, method == "area"), border)
        plan = Interpolating(lengths, method, antialias, checked_order(method, order), precision)
        return sampling.interpolate(stack, plan, border)

    shrinking = sum(before / after for before, after in zip(old, lengths, strict=True))
    if not (method == "area" or antialias) or shrinking <= 2 * GROUPED_TAPS:
        return resized(values)
    # Such long sums would drift in float32.
    return converted(resized(converted(image, FLOAT64)), dtype_of(values))
