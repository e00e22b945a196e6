"""The LULU operators L_n and U_n, and the smoothers that are composed of them."""

import functools
import math
from typing import Any, Literal, get_args

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import (
    Array,
    astype,
    dtype_of,
)
from gpuops.core.borders import AREA_MODES, SIGNAL_MODES, Border, SignalMode
from gpuops.core.dtypes import DTypeLike, Number, as_float, is_float, working_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.windows import neighbours
from gpuops.lulu.methods import Method, Smoother, automatic
from gpuops.operators.connected.area import checked_setting
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.gaps import as_highest, as_lowest
from gpuops.primitives.connected.areas import remove_small
from gpuops.primitives.order import excess, ordered
from gpuops.runtime.pointwise import converted, pointwise
from gpuops.runtime.reductions import reduced

_lulu = functools.partial(operator, prefix="lulu.", takes="levels")


def _checked_setting(
    image: Array, connectivity: int, mode: str, cval: Number
) -> tuple[int, Border]:
    if checks.choice("mode", mode, SIGNAL_MODES) not in AREA_MODES and image.ndim > 2:
        raise BadValue(
            f"mode={mode!r} is for signals, with one filtered axis; axes= chooses it, and images "
            "take 'ignore' or 'constant'"
        )
    return checked_setting(image, connectivity, mode, cval, SIGNAL_MODES)


@_lulu("exact", examples=[{"n": 4}], keeps_range=True, around_gaps=as_lowest)
def lower(
    image: Array,
    n: int,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    mode: SignalMode = "ignore",
    cval: Number = 0,
) -> Array:
    """L_n: remove peaks of up to `n` pixels.

    It is `area_opening` with an area of n + 1, at the same cost.

    Parameters
    ----------
    n
        The pixels of the largest peak that goes.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    lulu.upper, lulu.smooth, area_opening

    Examples
    --------
    >>> gpuops.lulu.lower([2, 7, 3, 0, 2, 5, 1], 1)
    array([2, 3, 3, 0, 2, 2, 1])
    """
    n = checks.integer("n", n, 0)
    return remove_small(image, n, *_checked_setting(image, connectivity, mode, cval), pits=False)


@_lulu("exact", examples=[{"n": 30}], keeps_range=True, around_gaps=as_highest)
def upper(
    image: Array,
    n: int,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    mode: SignalMode = "ignore",
    cval: Number = 0,
) -> Array:
    """U_n: fill pits of up to `n` pixels.

    It is `area_closing` with an area of n + 1, at the same cost.

    Parameters
    ----------
    n
        The pixels of the largest pit that goes.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    lulu.lower, lulu.smooth, area_closing

    Examples
    --------
    >>> gpuops.lulu.upper([2, 7, 3, 0, 2, 5, 1], 1)
    array([7, 7, 3, 2, 2, 5, 5])
    """
    n = checks.integer("n", n, 0)
    return remove_small(image, n, *_checked_setting(image, connectivity, mode, cval), pits=True)


@pointwise
def _agree(a: Array, b: Array) -> Array:
    return astype(ordered(a) == ordered(b), np.uint8)


@_lulu(
    "exact",
    examples=[{"n": 2}],
)
def smooth(
    image: Array,
    n: int | Literal["auto"],
    *,
    method: Method = "ceiling",
    tolerance: float = 0.01,
    connectivity: int = 1,
    axes: Axes = None,
    mode: SignalMode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Remove peaks and pits of up to `n` pixels, and leave edges and slopes as they are.

    With LU for `lower` after `upper`, and UL for the reverse, `method` is one of:

    - "ceiling", "floor": C_n, which is LU at sizes 1 to n in turn; F_n, the same with UL
    - "lu", "ul": that composition at size n alone
    - "alternating_lu", "alternating_ul": sizes 1 to n, swapping the order at each size
    - "average", "average_limit": G_n = (LU + UL) / 2, as floats; G_n repeated until it settles
    - "replace": the pixel where it lies between UL and LU, else G_n, as floats
    - "winsor", "winsor_recursive": the pixel clipped to [UL, LU]; that at sizes 1 to n in turn
    - "bounded", "bounded_recursive": clipped to [F_n, C_n]; to each [F_k, C_k] up to n in turn
    - "balanced": U_n + L_n - identity
    - "median": the median of the pixels within n steps

    `n="auto"` raises n, for each image, until a step removes less than `tolerance` of its total
    variation. Ceiling, floor and alternating cost about as much as one or two area filters, at
    any n.

    Parameters
    ----------
    n
        The pixels of the largest peak or pit that goes.
    method
        The smoother, as listed above.
    tolerance
        For `n="auto"`, the share of the total variation below which a step is not worth taking.

    Returns
    -------
    array
        The smoothed image, in its own dtype unless the method gives floats.

    See Also
    --------
    lulu.lower, lulu.upper, pulse_filter, median_filter

    Examples
    --------
    >>> gpuops.lulu.smooth([2, 7, 3, 0, 2, 5, 1], 1, method="ul")
    array([3, 3, 3, 2, 2, 2, 2])
    """
    size = checks.choice("n", n, ("auto",)) if isinstance(n, str) else checks.integer("n", n, 0)
    checks.choice("method", method, get_args(Method))
    tolerance = checks.positive("tolerance", tolerance, 1)
    smoother = Smoother(method, *_checked_setting(image, connectivity, mode, cval), dtype)
    return (
        automatic(image, tolerance, smoother) if isinstance(size, str) else smoother.at(image, size)
    )


@_lulu("exact", result="measure", units="mask", examples=[{"n": 1}])
def is_monotone(
    image: Array,
    n: int,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    mode: SignalMode = "ignore",
    cval: Number = 0,
) -> Array:
    """Whether each image is free of peaks and pits of up to `n` pixels.

    It costs two area filters.

    Parameters
    ----------
    n
        The pixels of the largest peak or pit that counts.

    Returns
    -------
    array
        One bool for each image.

    See Also
    --------
    lulu.smooth

    Examples
    --------
    >>> gpuops.lulu.is_monotone([1, 1, 5, 5, 2, 2], 1)
    np.True_
    """
    n = checks.integer("n", n, 0)
    setting = _checked_setting(image, connectivity, mode, cval)
    low, high = (remove_small(image, n, *setting, pits) for pits in (False, True))
    (least,) = reduced(("min", _agree(low, high)))
    return converted(least, np.dtype(np.bool_))


@functools.cache
def _expected_pit_depth(neighbour_count: int) -> float:
    """The integral of Φ(t) (1 - Φ(t))^k, which is the mean of U_1 f - f for unit normal noise."""
    step = 1 / 64
    below = (math.erfc(-i * step / math.sqrt(2)) / 2 for i in range(-640, 641))
    return step * math.fsum(p * (1 - p) ** neighbour_count for p in below)


@pointwise
def _pit_depths(filled: Array, image: Array) -> Array:
    depths = excess(as_float(filled), as_float(image)) if is_float(image) else excess(filled, image)
    return astype(depths, np.float64)


@pointwise
def _noise_sigma(total: Array, pixels: int, expected: float, dtype: np.dtype[Any]) -> Array:
    return astype(total / pixels / expected, dtype)


@_lulu("computed", result="measure", widens=False)
def noise_sigma(
    image: Array,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    mode: SignalMode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Estimate the deviation of each image's Gaussian noise, from the depth of its one-pixel pits.

    It is the mean of U_1 f - f, over that mean for noise of deviation 1. One pass.

    Returns
    -------
    array
        One deviation for each image, in pixel units.

    See Also
    --------
    lulu.upper, lulu.cdf

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(0, 3, (300, 300))
    >>> gpuops.lulu.noise_sigma(noise).round()
    np.float64(3.0)
    """
    connectivity, border = _checked_setting(image, connectivity, mode, cval)
    filled = remove_small(image, 1, connectivity, border, pits=True)
    (total,) = reduced(("sum", _pit_depths(filled, image)))
    expected = _expected_pit_depth(len(neighbours(image.ndim - 1, connectivity)))
    return _noise_sigma(
        total, math.prod(image.shape[1:]), expected, working_dtype(dtype_of(image), dtype)
    )
