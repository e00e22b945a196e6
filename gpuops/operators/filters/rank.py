"""Rank filters."""

from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks, limits
from gpuops.core.arrays import Array
from gpuops.core.borders import Mode, selecting_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import Number, is_float
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.windows import Weights, check_taps, checked_window, window_array
from gpuops.operators.declaration.declaring import operator
from gpuops.primitives.filters import selection
from gpuops.primitives.filters.window_statistics import weighted_median

NanPolicy: TypeAlias = Literal["propagate", "omit"]


def omits_nan(image: Array, nan_policy: str) -> bool:
    omits = checks.choice("nan_policy", nan_policy, get_args(NanPolicy)) == "omit"
    return omits and is_float(image)


def _select(
    image: Array,
    rank_among: Callable[[int], int],
    size: PerAxis[int] | None,
    footprint: Array,
    mode: str,
    cval: Number,
    nan_policy: str,
) -> Array:
    window = checked_window(image.ndim - 1, size, footprint)
    border = selecting_border(image, mode, cval)
    omit = omits_nan(image, nan_policy)
    index = rank_among(window.taps)
    last = window.taps - 1
    if index in (0, last) and not omit and (mode != "ignore" or window.holds_centre):
        return selection.extremum(image, window, border, index == last)
    check_taps("size", window.shape)
    return selection.rank(image, window, index, border, omit)


@operator("exact", examples=[{"rank": 6, "size": 5}], keeps_range=True)
def rank_filter(
    image: Array,
    rank: int,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: Mode = "reflect",
    cval: Number = 0,
    nan_policy: NanPolicy = "propagate",
) -> Array:
    """Replace each pixel by element `rank` of its sorted window.

    Negative ranks count from the top. Where samples are missing, rank r of N becomes
    (2r + 1) * count // (2N) among those that remain. The cost grows with the area of small
    windows, and with the side of large ones.

    Parameters
    ----------
    rank
        The index in the sorted window: 0 for the minimum, and -1 for the maximum.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    median_filter, percentile_filter

    Examples
    --------
    >>> gpuops.rank_filter([5, 1, 8, 2, 6], -1, 3)
    array([5, 8, 8, 8, 6])
    """
    return _select(
        image,
        lambda taps: checks.integer("rank", rank, -taps, taps - 1) % taps,
        size,
        footprint,
        mode,
        cval,
        nan_policy,
    )


def _checked_counts(weights: Array, ndim: int) -> Weights:
    counts = window_array("weights", weights, ndim).astype(np.float64)
    if not ((counts >= 0) & (counts == np.floor(counts))).all():
        raise BadValue("weights must be whole numbers that are not negative")
    if not 0 < counts.sum() <= limits.WINDOW_TAPS:
        raise BadValue(f"weights must add up to 1 to {limits.WINDOW_TAPS}, not {counts.sum():g}")
    return Weights.of(counts)


@operator(
    "exact",
    examples=[
        {"size": 3},
        {"size": 9},
        {"size": 35},
        {"weights": [[1, 2, 1], [2, 5, 2], [1, 2, 1]]},
    ],
    keeps_range=True,
)
def median_filter(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    weights: Array = None,
    axes: Axes = None,
    mode: Mode = "reflect",
    cval: Number = 0,
    nan_policy: NanPolicy = "propagate",
) -> Array:
    """Remove specks and keep edges, by taking the median of each window.

    It is `rank_filter` at rank N // 2 of N samples, at the same cost. With `weights` in place of a
    window, each sample counts as often as its whole weight says. The cost then grows with the area.

    Parameters
    ----------
    weights
        A window of whole numbers, which say how often each sample counts.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    rank_filter, root_median, bilateral_filter, lulu.smooth

    Examples
    --------
    >>> gpuops.median_filter([1, 1, 9, 1, 5, 5], 3)
    array([1, 1, 1, 5, 5, 5])
    """
    if weights is None:
        return _select(image, lambda taps: taps // 2, size, footprint, mode, cval, nan_policy)
    if size is not None or footprint is not None:
        raise BadValue("give weights in place of size or footprint, since they are the window")
    counts, border = _checked_counts(weights, image.ndim - 1), selecting_border(image, mode, cval)
    return weighted_median(image, counts, border, omits_nan(image, nan_policy))


@operator("exact", examples=[{"size": 7}], keeps_range=True)
def minimum_filter(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: Mode = "reflect",
    cval: Number = 0,
    nan_policy: NanPolicy = "propagate",
) -> Array:
    """Grow what is dark, by taking the minimum of each window.

    The cost hardly depends on the size of a box.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    maximum_filter, erosion

    Examples
    --------
    >>> gpuops.minimum_filter([5, 1, 8, 9, 6], 3)
    array([1, 1, 1, 6, 6])
    """
    return _select(image, lambda taps: 0, size, footprint, mode, cval, nan_policy)


@operator("exact", examples=[{"size": 25}], keeps_range=True)
def maximum_filter(
    image: Array,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: Mode = "reflect",
    cval: Number = 0,
    nan_policy: NanPolicy = "propagate",
) -> Array:
    """Grow what is bright, by taking the maximum of each window.

    The cost hardly depends on the size of a box.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    minimum_filter, dilation

    Examples
    --------
    >>> gpuops.maximum_filter([5, 1, 2, 9, 6], 3)
    array([5, 5, 9, 9, 9])
    """
    return _select(image, lambda taps: taps - 1, size, footprint, mode, cval, nan_policy)


@operator("exact", examples=[{"percentile": 10, "size": 7}], keeps_range=True)
def percentile_filter(
    image: Array,
    percentile: float,
    size: PerAxis[int] | None = None,
    *,
    footprint: Array = None,
    axes: Axes = None,
    mode: Mode = "reflect",
    cval: Number = 0,
    nan_policy: NanPolicy = "propagate",
) -> Array:
    """Replace each pixel by a percentile of its window; a low one estimates the background.

    It is `rank_filter` at rank int(N * percentile / 100), or N - 1 at 100, at the same cost.

    Parameters
    ----------
    percentile
        From 0 for the minimum to 100 for the maximum.

    Returns
    -------
    array
        The filtered image, in its own shape and dtype.

    See Also
    --------
    rank_filter, median_filter

    Examples
    --------
    >>> gpuops.percentile_filter([5, 1, 8, 2, 6], 25, 5)
    array([1, 2, 2, 2, 2])
    """
    percentile = checks.real("percentile", percentile, 0, 100)
    return _select(
        image,
        lambda taps: min(int(taps * percentile / 100), taps - 1),
        size,
        footprint,
        mode,
        cval,
        nan_policy,
    )
