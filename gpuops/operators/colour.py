"""Colour conversions. Hue is in radians, saturation from 0 to 1, and value in pixel units."""

import math
from typing import Literal, TypeAlias, get_args

from gpuops.core import checks
from gpuops.core.arrays import Array, astype, dtype_of, full, namespace, per_image
from gpuops.core.dtypes import DTypeLike, as_float, clipped
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, checked_axis
from gpuops.declaration.declaring import operator
from gpuops.operators.histograms import finite_extremes
from gpuops.operators.point import pointwise

Background: TypeAlias = Literal["white", "black"]
_SEXTANT = math.pi / 3


def _channels(image: Array, channel_axis: int, dtype: DTypeLike) -> tuple[Array, ...]:
    axis = checked_axis("channel_axis", channel_axis, image.ndim)
    if image.shape[axis] != 3:
        raise BadValue(
            f"image must have 3 channels along channel_axis {channel_axis}, "
            f"but has shape {tuple(image.shape)}"
        )
    return tuple(as_float(image[(slice(None),) * axis + (c, ...)], dtype) for c in range(3))


@pointwise("computed", takes="colours", drops_colour=True)
def rgb_to_gray(
    image: Array, *, channel_axis: int = -1, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Drop the colour and its axis, by the luminance 0.2125 R + 0.7154 G + 0.0721 B.

    >>> gpuops.rgb_to_gray([[0.0, 1.0, 0.0]])
    array([0.7154])
    """
    red, green, blue = _channels(image, channel_axis, dtype)
    return green + 0.2125 * (red - green) + 0.0721 * (blue - green)  # exact for greys


@pointwise("computed", takes="colours", units="angles")
def rgb_to_hsv(
    image: Array, *, channel_axis: int = -1, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Split colours into hue (0 to 2 pi), saturation (0 to 1) and value (the largest channel).

    >>> gpuops.rgb_to_hsv([[0.0, 200.0, 200.0]]).round(2)
    array([[  3.14,   1.  , 200.  ]])
    """
    xp = namespace(image)
    red, green, blue = _channels(image, channel_axis, dtype)
    value = xp.maximum(xp.maximum(red, green), blue)
    chroma = value - xp.minimum(xp.minimum(red, green), blue)
    divisor = xp.where(chroma == 0, full(value, 1), chroma)
    sextant = xp.where(green == value, 2 + (blue - red) / divisor, 4 + (red - green) / divisor)
    sextant = xp.where(red == value, (green - blue) / divisor, sextant)
    hue = xp.where(sextant < 0, sextant + 6, sextant) * _SEXTANT
    saturation = xp.where(value == 0, value, chroma / xp.where(value == 0, full(value, 1), value))
    return xp.stack([hue, saturation, value], axis=channel_axis)


def _rgb(hue: Array, saturation: Array, value: Array, axis: int) -> Array:
    xp = namespace(hue)
    turns = ((hue / _SEXTANT + start) % 6 for start in (5, 3, 1))
    dips = (clipped(xp.minimum(turn, 4 - turn), 0, 1) for turn in turns)
    return xp.stack([value * (1 - saturation * dip) for dip in dips], axis=axis)


@pointwise("computed", takes="hues")
def hsv_to_rgb(
    image: Array, *, channel_axis: int = -1, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """The inverse of `rgb_to_hsv`, for a hue of any angle.

    >>> gpuops.hsv_to_rgb([[np.pi, 1.0, 200.0]])
    array([[  0., 200., 200.]])
    """
    hue, saturation, value = _channels(image, channel_axis, dtype)
    return _rgb(hue, saturation, value, channel_axis)


@operator(
    "computed",
    halo=lambda arguments, ndim: 0 if arguments["magnitude"] is None else None,
    companions={"magnitude": "tones"},
    takes="angles",
    units="shares",
)
def direction_to_rgb(
    direction: Array,
    magnitude: Array = None,
    *,
    background: Background = "white",
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """Paint a field of angles as hues, from 0 to 1 on a new last axis.

    `magnitude`, as a share of each image's largest, becomes the saturation, and on a "black"
    background the value too.

    >>> gpuops.direction_to_rgb([0.0, 0.0], [4.0, 0.0])
    array([[1., 0., 0.],
           [1., 1., 1.]])
    """
    checks.choice("background", background, get_args(Background))
    xp = namespace(direction)
    hue = as_float(direction)
    strength = one = full(hue, 1)
    if magnitude is not None:
        largest = per_image(astype(finite_extremes(magnitude)[1], dtype_of(hue)), hue)
        strength = clipped(
            astype(magnitude, dtype_of(hue)) / xp.where(largest > 0, largest, one), 0, 1
        )
    return _rgb(hue, strength, strength if background == "black" else one, -1)
