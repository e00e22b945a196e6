"""Colour conversions. Hue is in radians, saturation from 0 to 1, and value in pixel units."""

import math
from typing import Literal, TypeAlias, get_args

from gpuops.core import checks
from gpuops.core.arrays import (
    Array,
    astype,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.dtypes import DTypeLike, as_float, clipped, is_float
from gpuops.core.errors import BadType, BadValue
from gpuops.core.layout import Axes, checked_axis
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.values.point import point_operator
from gpuops.primitives.order import finite_ends, finite_or_zero
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.views import each_image, split_channels, stack_channels

Background: TypeAlias = Literal["white", "black"]
_SEXTANT = math.pi / 3


def three_channels(image: Array, channel_axis: int) -> tuple[Array, Array, Array]:
    axis = checked_axis("channel_axis", channel_axis, image.ndim)
    if image.shape[axis] != 3:
        raise BadValue(
            f"image must have 3 channels along channel_axis {channel_axis}, "
            f"but has shape {tuple(image.shape)}"
        )
    first, second, third = split_channels(image, axis)
    return first, second, third


@point_operator(
    "exact",
    takes="colours",
    drops_colour=True,
    examples=[{"which": 1}],
    keeps_range=True,
    keeps_labels=True,
)
def channel(image: Array, which: int, *, channel_axis: int = -1, axes: Axes = None) -> Array:
    """Pick one channel, and drop their axis.

    On a file or an `Image`, `which` may also be a channel's name, and the axis is found.

    Parameters
    ----------
    which
        The channel's index.

    Returns
    -------
    array
        The image without its channel axis.

    See Also
    --------
    rgb_to_gray, separate_stains

    Examples
    --------
    >>> gpuops.channel([[1, 2, 3], [4, 5, 6]], 1)
    array([2, 5])
    """
    axis = checked_axis("channel_axis", channel_axis, image.ndim)
    count = image.shape[axis]
    if isinstance(which, str):
        raise BadType(f"which must be a number, since an array names no channel {which!r}")
    return split_channels(image, axis)[checks.integer("which", which, -count, count - 1)]


@pointwise
def _rgb_to_gray(red: Array, green: Array, blue: Array, dtype: DTypeLike) -> Array:
    xp, may_be_huge = namespace(red), is_float(red)
    red, green, blue = (as_float(each, dtype) for each in (red, green, blue))
    grey = green + 0.2125 * (red - green) + 0.0721 * (blue - green)  # exact for greys
    if not may_be_huge:
        return grey
    return xp.where(xp.isfinite(grey), grey, 0.2125 * red + 0.7154 * green + 0.0721 * blue)


@point_operator("computed", takes="colours", drops_colour=True, keeps_range=True)
def rgb_to_gray(
    image: Array, *, channel_axis: int = -1, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Drop the colour and its axis, by the luminance 0.2125 R + 0.7154 G + 0.0721 B.

    Returns
    -------
    array
        The luminance in floats, without the channel axis.

    See Also
    --------
    channel, rgb_to_lab

    Examples
    --------
    >>> gpuops.rgb_to_gray([[0.0, 1.0, 0.0]])
    array([0.7154])
    """
    return _rgb_to_gray(*three_channels(image, channel_axis), dtype)


@pointwise
def _rgb_to_hsv(red: Array, green: Array, blue: Array, dtype: DTypeLike) -> tuple[Array, ...]:
    xp = namespace(red)
    red, green, blue = (as_float(each, dtype) for each in (red, green, blue))
    value = xp.maximum(xp.maximum(red, green), blue)
    chroma = value - xp.minimum(xp.minimum(red, green), blue)

    def by_largest(if_red: Array, if_green: Array, if_blue: Array) -> Array:
        return xp.where(red == value, if_red, xp.where(green == value, if_green, if_blue))

    start = by_largest(*(full(value, sextant) for sextant in (0, 2, 4)))
    towards = by_largest(green - blue, blue - red, red - green)
    sextant = start + towards / xp.where(chroma == 0, full(value, 1), chroma)
    hue = xp.where(sextant < 0, sextant + 6, sextant) * _SEXTANT
    saturation = xp.where(value == 0, value, chroma / xp.where(value == 0, full(value, 1), value))
    return hue, saturation, value


@point_operator("computed", takes="colours", units="angles")
def rgb_to_hsv(
    image: Array, *, channel_axis: int = -1, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Split colours into hue (0 to 2 pi), saturation (0 to 1) and value (the largest channel).

    Returns
    -------
    array
        The three in floats, along the channel axis.

    See Also
    --------
    hsv_to_rgb, rgb_to_lab

    Examples
    --------
    >>> gpuops.rgb_to_hsv([[0.0, 200.0, 200.0]]).round(2)
    array([[  3.14,   1.  , 200.  ]])
    """
    return stack_channels(_rgb_to_hsv(*three_channels(image, channel_axis), dtype), channel_axis)


@pointwise
def _hsv_to_rgb(hue: Array, saturation: Array, value: Array, dtype: DTypeLike) -> tuple[Array, ...]:
    xp = namespace(hue)
    hue, saturation, value = (as_float(each, dtype) for each in (hue, saturation, value))

    def primary(start: int) -> Array:
        turn = hue / _SEXTANT + start
        # Each channel is flat where the turn wraps around, so rounding there does no harm.
        turn = turn - 6 * xp.floor(turn * (1 / 6))
        return value * (1 - saturation * clipped(xp.minimum(turn, 4 - turn), 0, 1))

    return primary(5), primary(3), primary(1)


@point_operator("computed", takes="hues")
def hsv_to_rgb(
    image: Array, *, channel_axis: int = -1, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """The inverse of `rgb_to_hsv`, for a hue of any angle.

    Returns
    -------
    array
        Red, green and blue in floats, along the channel axis.

    See Also
    --------
    rgb_to_hsv

    Examples
    --------
    >>> gpuops.hsv_to_rgb([[np.pi, 1.0, 200.0]])
    array([[  0., 200., 200.]])
    """
    return stack_channels(_hsv_to_rgb(*three_channels(image, channel_axis), dtype), channel_axis)


@pointwise
def _direction_to_rgb(
    direction: Array, magnitude: Array, largest: Array, is_black: bool
) -> tuple[Array, ...]:
    xp, hue = namespace(direction), as_float(direction)
    strength = one = full(hue, 1)
    if magnitude is not None:
        largest = finite_or_zero(astype(largest, dtype_of(hue)))
        strength = clipped(
            astype(magnitude, dtype_of(hue)) / xp.where(largest > 0, largest, one), 0, 1
        )
    return _hsv_to_rgb(hue, strength, strength if is_black else one, None)


@operator(
    "computed",
    extra_inputs={"magnitude": "tones"},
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

    Parameters
    ----------
    direction
        Angles in radians.
    magnitude
        How strongly each is painted, by default fully.
    background
        The colour where the magnitude is 0.

    Returns
    -------
    array
        Red, green and blue in floats, on a new last axis.

    See Also
    --------
    gradient_direction, hsv_to_rgb

    Examples
    --------
    >>> gpuops.direction_to_rgb([0.0, 0.0], [4.0, 0.0])
    array([[1., 0., 0.],
           [1., 1., 1.]])
    """
    is_black = checks.choice("background", background, get_args(Background)) == "black"
    largest = None
    if magnitude is not None:
        largest = each_image(finite_ends(magnitude)[1], magnitude)
    return stack_channels(_direction_to_rgb(direction, magnitude, largest, is_black), -1)
