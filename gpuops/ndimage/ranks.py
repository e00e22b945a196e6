"""SciPy's minimum, maximum and rank filters."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.windows import Window
from gpuops.ndimage.arguments import Along, Output, border_of, centre_of, checked_axis
from gpuops.ndimage.handing_over import stands_in
from gpuops.ndimage.probing import Probing, checked_footprint, for_selecting
from gpuops.ndimage.running import on_backend, truncated
from gpuops.primitives.filters import selection
from gpuops.runtime.views import unstacked


@on_backend
def _probed(image: Array, *, probing: Probing, dilate: bool, dtype: np.dtype[Any]) -> Array:
    return probing.applied(image, dilate, dtype)


def probe(input: Array, probing: Probing, dilate: bool, output: Any) -> Array:
    wanted = Output.of(output, input.dtype, input.shape)
    return wanted.given(_probed(input, probing=probing, dilate=dilate, dtype=wanted.dtype))


def _line(input: Array, size: int, axis: int, mode: str, cval: float, origin: int) -> Probing:
    along = Along((checked_axis(axis, input.ndim),), input.ndim)
    if size < 1:
        raise RuntimeError(f"size must be at least 1, not {size}")
    centre_of(operator.index(size), origin)
    return Probing.of_box(along, size, mode, cval, origin)


@stands_in()
def minimum_filter1d(
    input: Array,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: int = 0,
) -> Array:
    """The minimum of each window along one axis.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.minimum_filter1d, gpuops.minimum_filter

    Examples
    --------
    >>> ndimage.minimum_filter1d([1, 9, 2, 4, 7], 3)
    array([1, 1, 2, 2, 4])
    """
    return probe(input, _line(input, size, axis, mode, cval, origin), False, output)


@stands_in()
def maximum_filter1d(
    input: Array,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: int = 0,
) -> Array:
    """The maximum of each window along one axis.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.maximum_filter1d, gpuops.maximum_filter

    Examples
    --------
    >>> ndimage.maximum_filter1d([1, 9, 2, 4, 7], 3)
    array([9, 9, 9, 7, 7])
    """
    return probe(input, _line(input, size, axis, mode, cval, origin).mirrored(), True, output)


@stands_in()
def minimum_filter(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The minimum of each window.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.minimum_filter, gpuops.minimum_filter

    Examples
    --------
    >>> ndimage.minimum_filter([1, 9, 2, 4, 7], 3)
    array([1, 1, 2, 2, 4])
    """
    probing = Probing.of(input, size, footprint, None, mode, cval, origin, axes)
    return probe(input, probing, False, output)


@stands_in()
def maximum_filter(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The maximum of each window.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.maximum_filter, gpuops.maximum_filter

    Examples
    --------
    >>> ndimage.maximum_filter([1, 9, 2, 4, 7], 3)
    array([9, 9, 9, 7, 7])
    """
    probing = Probing.of(input, size, footprint, None, mode, cval, origin, axes)
    return probe(input, probing.mirrored(), True, output)


@on_backend
def _ranked(
    image: Array, *, window: Window, rank: int, border: Border, dtype: np.dtype[Any]
) -> Array:
    layout, (stack, window, _, border) = for_selecting(image, window, border)
    if rank in (0, window.taps - 1):
        found = selection.extremum(stack, window, border, rank > 0)
    else:
        found = selection.rank(stack, window, rank, border, False)
    return unstacked(truncated(found, dtype), layout)


def _rank_filter(
    input: Array,
    rank_among: Callable[[int], int],
    size: Any,
    footprint: Any,
    output: Any,
    mode: str,
    cval: float,
    origin: Any,
    axes: Any,
) -> Array:
    along = Along.of(input, axes)
    if footprint is not None:
        window = Window.of_mask(along.expanded("footprint", checked_footprint(size, footprint)))
    elif size is None:
        raise RuntimeError("give either size or footprint")
    else:
        window = Window.box(tuple(map(operator.index, along.spread("size", size, 1))))
    if min(window.shape) < 1:
        error = ValueError if min(window.shape) < 0 else RuntimeError
        raise error(f"size must be positive, not {size}")
    window = window._replace(before=along.centre(window.shape, origin))
    rank = rank_among(window.taps)
    if not -window.taps <= rank < window.taps:
        raise RuntimeError(f"rank {rank} is not within a window of {window.taps} samples")
    wanted, border = Output.of(output, input.dtype, input.shape), border_of(mode, cval)
    return wanted.given(
        _ranked(input, window=window, rank=rank % window.taps, border=border, dtype=wanted.dtype)
    )


@stands_in()
def rank_filter(
    input: Array,
    rank: int,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """Element `rank` of each sorted window.

    Parameters
    ----------
    rank
        The index in the sorted window. A negative one counts from the top.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.rank_filter, gpuops.rank_filter

    Examples
    --------
    >>> ndimage.rank_filter([1, 9, 2, 4, 7], 0, 3)
    array([1, 1, 2, 2, 4])
    """
    index = operator.index(rank)
    return _rank_filter(input, lambda _: index, size, footprint, output, mode, cval, origin, axes)


@stands_in()
def median_filter(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The median of each window.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.median_filter, gpuops.median_filter

    Examples
    --------
    >>> ndimage.median_filter([1, 9, 2, 4, 7], 3)
    array([1, 2, 4, 4, 7])
    """
    return _rank_filter(
        input, lambda taps: taps // 2, size, footprint, output, mode, cval, origin, axes
    )


@stands_in()
def percentile_filter(
    input: Array,
    percentile: float,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """A percentile of each window. A negative one counts from the top.

    Parameters
    ----------
    percentile
        From -100 to 100.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.percentile_filter, gpuops.percentile_filter

    Examples
    --------
    >>> ndimage.percentile_filter([1, 9, 2, 4, 7], 50, 3)
    array([1, 2, 4, 4, 7])
    """
    if not -100 <= percentile <= 100:
        raise RuntimeError(f"percentile must be from -100 to 100, not {percentile}")

    def rank_among(taps: int) -> int:
        return min(int(taps * (percentile + 100.0 * (percentile < 0)) / 100), taps - 1)

    return _rank_filter(input, rank_among, size, footprint, output, mode, cval, origin, axes)
