"""Spots of some size: a filter that passes them, and a search over their scale."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpuops.core import checks, factors
from gpuops.core.arrays import Array, astype, beside, flat, gather, namespace
from gpuops.core.borders import IGNORE, Border, LinearMode, computing_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, Number
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, Layout
from gpuops.core.windows import Window, flat_offsets, neighbours
from gpuops.graph.parameters import derived
from gpuops.graph.rules import dynamic_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import tone
from gpuops.operators.declaration.record import on_stack
from gpuops.operators.filters.derivatives import laplacian
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.filters.sums import separable_sum
from gpuops.primitives.order import above
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import difference, pointwise, scaled
from gpuops.runtime.rounds import planned
from gpuops.runtime.views import stacked

_USUAL_RATIO = 1.6  # at which the difference is near a Laplacian (Marr and Hildreth 1980)


@operator(
    "computed",
    gain=lambda *_: 0,
    examples=[{"low": 1, "high": 4}],
    trials={"low": (0, 0.7), "high": (2.0,)},
)
def difference_of_gaussians(
    image: Array,
    low: PerAxis[float],
    high: PerAxis[float] | None = None,
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Keep details between two sizes: the blur of sigma `low` less that of sigma `high`.

    By default `high` is 1.6 times `low`. It costs two Gaussian filters.

    Parameters
    ----------
    low
        The deviation of the narrower Gaussian, in pixels.
    high
        That of the wider one.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    gaussian_filter, laplacian, find_blobs

    Examples
    --------
    >>> gpuops.difference_of_gaussians([0, 0, 0, 9, 0, 0, 0], 0, 1).round()
    array([-0., -0., -2.,  5., -2., -0., -0.])
    """
    ndim, border = image.ndim - 1, computing_border(mode, cval)
    narrow = factors.checked_sigmas(low, ndim, "low")
    high = [_USUAL_RATIO * sigma for sigma in narrow] if high is None else high
    wide = factors.checked_sigmas(high, ndim, "high")
    if np.greater(narrow, wide).any():
        raise BadValue(f"low must not be above high, but {low} is above {high}")
    blurs = (tuple(map(factors.gaussian, sigmas)) for sigmas in (narrow, wide))
    return difference(*(separable_sum(image, weights, border) for weights in blurs))


@planned
def _response(image: Array, *, sigma: float, border: Border) -> tuple[Array, Array]:
    """The scale-normalised Laplacian, and its greatest value around each pixel."""
    curvature = on_stack(laplacian)(image, sigma=sigma, **border._asdict())
    response = scaled(curvature, -sigma * sigma)
    return response, extremum(response, Window.box((3,) * (image.ndim - 1)), IGNORE, True)


@pointwise
def _is_maximum(
    is_strong: Array, response: Array, around: Array, finer: Array | None, coarser: Array | None
) -> Array:
    found = is_strong & (response >= around)
    found = found if finer is None else found & (response > finer)
    return found if coarser is None else found & (response >= coarser)


def _follows_another(places: Array, shape: tuple[int, ...]) -> Array:
    """For rising flat indices into images of that shape: whether an earlier one touches each."""
    xp, steps = namespace(places), neighbours(len(shape), len(shape))
    earlier = np.array(steps[: len(steps) // 2])
    others = places[:, None] + beside(places, flat_offsets(earlier, shape))
    others = xp.minimum(others, places[-1])  # a step across the border may lead ahead
    there = _coordinates(places, shape)[:, None, :] + beside(places, earlier)
    is_inside = xp.all((there >= 0) & (there < beside(places, shape)), axis=2)
    return xp.any(is_inside & (gather(places, xp.searchsorted(places, others)) == others), axis=1)


def _coordinates(places: Array, shape: tuple[int, ...]) -> Array:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return places[:, None] // beside(places, strides) % beside(places, shape)


def _maxima(
    stack: Array, sigmas: tuple[float, ...], threshold: Number, border: Border
) -> Iterator[tuple[Array, Array]]:
    """The maxima of each scale: flat indices, counted on from scale to scale, and responses."""
    scales = (_response(stack, sigma=sigma, border=border) for sigma in sigmas)
    finer, following = None, next(scales)
    for number in range(len(sigmas)):
        (response, around), following = following, next(scales, (None, None))
        found = _is_maximum(above(response, threshold), response, around, finer, following[1])
        places = astype(namespace(stack).nonzero(flat(found))[0], np.int64)
        yield places + number * math.prod(stack.shape), gather(response, places)
        finer = around


@opaque(dynamic_rule)
def _blobs(
    stack: Array, sigmas: tuple[float, ...], threshold: Number, border: Border, layout: Layout
) -> dict[str, Array]:
    xp, shape, size = namespace(stack), tuple(stack.shape[1:]), max(math.prod(stack.shape), 1)
    places, responses = map(xp.concat, zip(*_maxima(stack, sigmas, threshold, border), strict=True))
    rows = xp.argsort(places % size, stable=True)
    if rows.shape[0]:  # maxima that touch are equal, and the first stands for them
        rows = rows[gather(~_follows_another(places, shape), rows)]
    places = gather(places, rows)
    coordinates = _coordinates(places, tuple(stack.shape))
    columns = {"image": coordinates[:, 0]} if layout.batch_shape else {}
    columns |= {f"centroid-{axis}": coordinates[:, axis + 1] for axis in range(len(shape))}
    sizes = gather(beside(stack, sigmas), places // size)
    return columns | {"sigma": sizes, "response": gather(responses, rows)}


@operator(
    "decided",
    result="table",
    stacked=False,
    units="responses",
    numbers="threshold",
    examples=[{"sigmas": (2, 3, 4, 5), "threshold": tone(0.1)}],
    trials={"threshold": (5,)},
)
def find_blobs(
    image: Array,
    sigmas: float | Sequence[float],
    *,
    threshold: Number,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
) -> dict[str, Array]:
    """A table of bright spots: their `centroid-*`, `sigma` and `response`, in raster order.

    They are the maxima above `threshold`, over place and the `sigmas`, of -sigma² times the
    `laplacian`. A planar Gaussian spot responds with half its height, and a disk's radius is about
    1.4 sigma. A batch gives one table, whose first column `image` is the image's flat index. The
    cost grows with the number of scales, and the memory does not.

    Parameters
    ----------
    threshold
        The response that a spot must exceed, in pixel units.

    Returns
    -------
    dict
        For each column's name, an array with a row for each spot.

    See Also
    --------
    find_peaks, laplacian

    Examples
    --------
    >>> gpuops.find_blobs(np.pad(np.ones(5), 9), [1, 2, 3, 4], threshold=0.3)["centroid-0"]
    array([11])
    """
    refuse_traced()
    layout = Layout.of(image.shape, axes)
    threshold = derived(checks.level, "threshold", threshold)
    scales, border = factors.checked_scales(sigmas), computing_border(mode, cval)
    return _blobs(stacked(image, layout), scales, threshold, border, layout)
