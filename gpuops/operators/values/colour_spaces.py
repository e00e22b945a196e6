"""Colours as they are perceived, in CIE L*a*b*, and as the stains that made them."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import Array, Table, dtype_of, full, namespace
from gpuops.core.dtypes import DTypeLike, as_float, clipped
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.operators.declaration.record import Arguments
from gpuops.operators.values.colour import three_channels
from gpuops.operators.values.point import point_operator
from gpuops.operators.values.ranges import ValueRange, assumed_range, filled_range
from gpuops.runtime.operations import constant
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.views import stack_channels

# sRGB's primaries, and the daylight D65 as the 2 degree observer sees it.
_XYZ_FROM_RGB = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
)
_WHITE = np.array([[0.95047], [1], [1.08883]])
_RELATIVE_FROM_RGB = (_XYZ_FROM_RGB / _WHITE).tolist()
_RGB_FROM_RELATIVE = np.linalg.inv(_XYZ_FROM_RGB / _WHITE).tolist()
# The optical densities of haematoxylin, eosin and DAB in red, green and blue (Ruifrok 2001).
_HED_FROM_RGB = np.linalg.inv([[0.65, 0.70, 0.29], [0.07, 0.99, 0.11], [0.27, 0.57, 0.78]])
_DARKEST = 1e-6  # share of the light, at which a density is 1


def _mixed(weights: Sequence[float], parts: Sequence[Array]) -> Array:
    return weights[0] * parts[0] + weights[1] * parts[1] + weights[2] * parts[2]


def _power(values: Array, exponent: float, least: float) -> Array:
    """A power of the values above `least`.

    Others are taken as that, so that no derivative is NaN.
    """
    xp = namespace(values)
    return xp.exp(exponent * xp.log(xp.maximum(values, full(values, least))))


@pointwise
def _linear_light(values: Array, black: float, span: float, dtype: DTypeLike) -> Array:
    share = (as_float(values, dtype) - black) * (1 / span)
    curved = _power((share + 0.055) * (1 / 1.055), 2.4, 0.01)
    return namespace(share).where(share > 0.04045, curved, share * (1 / 12.92))


@pointwise
def _looked_up(values: Array, table: Table) -> Array:
    return table.at(values)


@pointwise
def _light_to_lab(*light: Array) -> tuple[Array, ...]:
    xp = namespace(light[0])
    x, y, z = (
        xp.where(part > 0.008856, _power(part, 1 / 3, 0.001), 7.787 * part + 16 / 116)
        for part in (_mixed(row, light) for row in _RELATIVE_FROM_RGB)
    )
    return 116 * y - 16, 500 * (x - y), 200 * (y - z)


@point_operator("computed", takes="colours", units="shares")
def rgb_to_lab(
    image: Array,
    *,
    value_range: ValueRange = None,
    channel_axis: int = -1,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """Turn sRGB into CIE L*a*b* under D65, in which distances are near those that the eye sees.

    Lightness runs from 0 to 100. a* runs from green to red, and b* from blue to yellow.

    Returns
    -------
    array
        L*, a* and b* in floats, along the channel axis.

    See Also
    --------
    lab_to_rgb, rgb_to_hsv

    Examples
    --------
    >>> gpuops.rgb_to_lab([[1.0, 0.0, 0.0]]).round()
    array([[53., 80., 67.]])
    """
    channels = three_channels(image, channel_axis)
    black, white = assumed_range(image, value_range)
    if dtype_of(image) == np.uint8:
        levels = constant(image, np.arange(256, dtype=np.uint8))
        table = Table(_linear_light(levels, black, white - black, dtype))
        light = [_looked_up(each, table) for each in channels]
    else:
        light = [_linear_light(each, black, white - black, dtype) for each in channels]
    return stack_channels(_light_to_lab(*light), channel_axis)


@pointwise
def _lab_to_rgb(
    lightness: Array, a: Array, b: Array, black: float, span: float, dtype: DTypeLike
) -> tuple[Array, ...]:
    xp = namespace(lightness)
    y = (as_float(lightness, dtype) + 16) * (1 / 116)
    x, z = y + as_float(a, dtype) * (1 / 500), y - as_float(b, dtype) * (1 / 200)
    relative = [
        xp.where(part > 0.2068966, part * part * part, (part - 16 / 116) * (1 / 7.787))
        for part in (x, y, xp.maximum(z, full(z, 0)))
    ]

    def encoded(light: Array) -> Array:
        curved = 1.055 * _power(light, 1 / 2.4, 0.001) - 0.055
        return black + span * clipped(xp.where(light > 0.0031308, curved, 12.92 * light), 0, 1)

    return tuple(encoded(_mixed(row, relative)) for row in _RGB_FROM_RELATIVE)


@point_operator("computed", takes="lab", range_use="fills")
def lab_to_rgb(
    image: Array,
    *,
    value_range: ValueRange = None,
    channel_axis: int = -1,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """The inverse of `rgb_to_lab`. Colours that sRGB cannot show are clipped.

    The result spans `value_range`: for floats by default 0 to 1, or all of an integer `dtype`.

    Returns
    -------
    array
        Red, green and blue, along the channel axis.

    See Also
    --------
    rgb_to_lab

    Examples
    --------
    >>> gpuops.lab_to_rgb([[53.24, 80.09, 67.2]], dtype="uint8")
    array([[255,   0,   0]], dtype=uint8)
    """
    channels = three_channels(image, channel_axis)
    black, white = filled_range(image, value_range, dtype)
    return stack_channels(_lab_to_rgb(*channels, black, white - black, dtype), channel_axis)


@pointwise
def _density(values: Array, black: float, span: float, dtype: DTypeLike) -> Array:
    xp, share = namespace(values), (as_float(values, dtype) - black) * (1 / span)
    return xp.log(xp.maximum(share, full(share, _DARKEST))) * (1 / math.log(_DARKEST))


@pointwise
def _amount(red: Array, green: Array, blue: Array, *weights: float) -> Array:
    return namespace(red).maximum(_mixed(weights, (red, green, blue)), full(red, 0))


def _checked_stains(stains: object) -> NDArray[Any]:
    if isinstance(stains, str):
        checks.choice("stains", stains, ("hed",))
        return _HED_FROM_RGB
    matrix = checks.host_array("stains", stains).astype(np.float64)
    if matrix.shape != (3, 3) or not np.isfinite(matrix).all():
        raise BadValue(f"stains must be 'hed' or a finite 3x3 matrix, not {checks.shown(stains)}")
    return matrix


def _colours_for_matrix(arguments: Arguments) -> str | None:
    matrix = _checked_stains(arguments["stains"])
    if (matrix >= 0).all() and np.count_nonzero(matrix) > 3:
        return "stains has no negative entry; if its rows are the stains' colours, pass its inverse"
    return None


@point_operator(
    "computed",
    takes="colours",
    units="shares",
    trials={"stains": (_HED_FROM_RGB[::-1],)},
    caution=_colours_for_matrix,
)
def separate_stains(
    image: Array,
    stains: Literal["hed"] | Array = "hed",
    *,
    value_range: ValueRange = None,
    channel_axis: int = -1,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """How much of each of three stains a bright-field image shows, in place of its colours.

    "hed" gives haematoxylin, eosin and DAB. A matrix takes a row of optical densities to a row of
    amounts, as scikit-image's `hdx_from_rgb` does: it is the inverse of the stains' own densities.
    A density is 0 for white and 1 for a millionth of that, and no amount is below 0.

    Parameters
    ----------
    stains
        The name of a set of stains, or a 3 x 3 matrix.

    Returns
    -------
    array
        The three amounts in floats, along the channel axis.

    See Also
    --------
    channel

    Examples
    --------
    >>> gpuops.separate_stains(np.uint8([[104, 97, 171]])).round(2)
    array([[0.1, 0. , 0. ]], dtype=float32)
    """
    channels, matrix = three_channels(image, channel_axis), _checked_stains(stains)
    black, white = assumed_range(image, value_range)
    densities = [_density(each, black, white - black, dtype) for each in channels]
    return stack_channels([_amount(*densities, *row) for row in matrix.T.tolist()], channel_axis)
