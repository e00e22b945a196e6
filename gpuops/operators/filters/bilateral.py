"""The bilateral filter."""

import functools
import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks, limits
from gpuops.core.arrays import Array
from gpuops.core.borders import MODES, Mode, computing_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, Number
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, checked_axes, checked_axis
from gpuops.core.plans import BilateralPlan
from gpuops.core.windows import Window, check_taps, checked_window
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import tone
from gpuops.operators.filters.rank import NanPolicy, omits_nan
from gpuops.primitives.filters.bilateral import bilateral
from gpuops.runtime.pointwise import saturated
from gpuops.runtime.views import layout_of, reshaped, stacked, unstacked

RangeWeight: TypeAlias = Literal["gaussian", "lorentzian"]


@functools.lru_cache(maxsize=64)
def _ellipse(radii: tuple[int, ...]) -> Window:
    check_taps("the window", tuple(2 * radius + 1 for radius in radii))
    shares = np.ix_(*(np.arange(-radius, radius + 1) / max(radius, 1) for radius in radii))
    return Window.of_mask(np.asarray(sum(share**2 for share in shares)) <= 1 + 1e-12)


def _window(sigmas: tuple[float, ...], radius: PerAxis[int] | None, footprint: Array) -> Window:
    if footprint is None:
        radius = [math.ceil(3 * sigma) for sigma in sigmas] if radius is None else radius
        return _ellipse(checks.per_axis("radius", radius, len(sigmas), checks.integer, 0))
    if radius is not None:
        raise BadValue(f"give either radius or footprint, not both (radius is {radius})")
    return checked_window(len(sigmas), None, footprint)


def _sigmas(sigma_spatial: PerAxis[float], ndim: int) -> tuple[float, ...]:
    return checks.per_axis("sigma_spatial", sigma_spatial, ndim, checks.positive, limits.SIGMA)


@operator(
    "computed",
    stacked=False,
    examples=[
        {"sigma_spatial": 2, "sigma_range": tone(0.1), "radius": 4},
        {"sigma_spatial": 3, "sigma_range": tone(0.1)},
    ],
    keeps_range=True,
)
def bilateral_filter(
    image: Array,
    sigma_spatial: PerAxis[float],
    sigma_range: float,
    *,
    radius: PerAxis[int] | None = None,
    footprint: Array = None,
    range_weight: RangeWeight = "gaussian",
    channel_axis: int | None = None,
    axes: Axes = None,
    mode: Mode = "ignore",
    cval: Number = 0,
    nan_policy: NanPolicy = "propagate",
    dtype: DTypeLike = None,
) -> Array:
    """Smooth within regions and keep the edges between them.

    Each pixel becomes a weighted mean over a disk, of radius ceil(3 sigma_spatial) by default.
    A sample at offset s that differs by d weighs exp(-s²/2 sigma_spatial²) times
    exp(-d²/2 sigma_range²) ("gaussian") or 1 / (1 + d²/sigma_range²) ("lorentzian"). With
    `channel_axis`, d is the Euclidean distance between colours. The cost grows with the disk's
    area.

    Parameters
    ----------
    sigma_spatial
        The deviation of the weights by distance, in pixels.
    sigma_range
        The width of the weights by difference, in pixel units.
    radius
        The radius of the disk, in pixels.
    footprint
        A boolean window in place of the disk.
    range_weight
        How the weight falls with the difference, as given above.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    gaussian_filter, non_local_means, median_filter

    Examples
    --------
    >>> gpuops.bilateral_filter([10.0, 12.0, 90.0, 92.0], 1, 5).round(1)
    array([10.7, 11.3, 90.7, 91.3])
    """
    filtered = checked_axes(axes, image.ndim)
    channels: tuple[int, ...] = ()
    if channel_axis is not None:
        channels = (checked_axis("channel_axis", channel_axis, image.ndim),)
        if axes is None:
            filtered = tuple(axis for axis in filtered if axis not in channels)
        if channels[0] in filtered or not filtered:
            raise BadValue(f"channel_axis {channel_axis} must be an axis besides the filtered ones")
    sigmas = _sigmas(sigma_spatial, len(filtered))
    plan = BilateralPlan(
        _window(sigmas, radius, footprint),
        sigmas,
        checks.real("sigma_range", sigma_range, *limits.SIGMA_RANGE),
        checks.choice("range_weight", range_weight, get_args(RangeWeight)) == "lorentzian",
        omits_nan(image, nan_policy),
    )
    border = computing_border(mode, cval, MODES)
    layout = layout_of(image, channels + filtered)
    stack = stacked(image, layout)
    coloured = stack if channels else reshaped(stack, (stack.shape[0], 1, *stack.shape[1:]))
    # Cast before the axes go back, so that the kernel can do it as it stores.
    result = saturated(bilateral(coloured, plan, border), dtype)
    return unstacked(reshaped(result, stack.shape), layout)
