"""Operators that make up for uneven light."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from gpuops.core import checks, limits
from gpuops.core.arrays import Array, arange, astype, dtype_of, full, namespace
from gpuops.core.borders import Border, LinearMode, computing_border
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import (
    FLOAT32,
    FLOAT64,
    DTypeLike,
    Number,
    as_float,
    clipped,
    working_dtype,
)
from gpuops.core.layout import Axes, check_output_size
from gpuops.core.rounding import ceil_div
from gpuops.core.taps import border_picks
from gpuops.core.windows import checked_window
from gpuops.graph.parameters import derived
from gpuops.graph.rules import WHOLE_IMAGE, ArraySpec, Rule, whole_image_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import tone
from gpuops.operators.declaration.gaps import as_nan
from gpuops.operators.values.ranges import ValueRange, assumed_range
from gpuops.primitives.filters.box_sums import exact_sums, has_exact_sums, scaled_variance
from gpuops.primitives.filters.linear import correlate_separable
from gpuops.primitives.geometry.envelopes import lower_envelope
from gpuops.primitives.geometry.sampling import pick
from gpuops.primitives.statistics import histograms
from gpuops.primitives.statistics.clahe import blend_tables, clipped_shares
from gpuops.runtime.context import compact, refuse_traced
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import converted, floats, pointwise, squared
from gpuops.runtime.views import in_groups, reshaped

Method: TypeAlias = Literal["mean", "sauvola"]
_BYTE = np.dtype(np.uint8)
# Sums of float64 are rounded, so on flat ground a pixel could seem to be above its own mean.
_ROUNDING = 2.0**-46
_MOST_TABLE_ENTRIES = 2**23  # of all tiles of the images that are equalised at once


def _excess(image: Array, total: Array, taps: int) -> Array:
    """How far each pixel is above its window's mean, times the taps."""
    return astype(image, dtype_of(total)) * taps - total


@pointwise
def _above_mean(image: Array, total: Array, taps: int, bar: float) -> Array:
    return _excess(image, total, taps) > bar + _ROUNDING * namespace(total).abs(total)


@pointwise
def _above_exact_mean(image: Array, total: Array, taps: int, bar: int) -> Array:
    return _excess(image, total, taps) > bar


@pointwise
def _above_exact_sauvola(
    image: Array, total: Array, variance: Array, taps: int, bar: float, k: float, half: float
) -> Array:
    """Sauvola's test on an exact excess, so only the small correction to the mean is rounded."""
    share = namespace(image).sqrt(variance) * (1 / (taps * half)) - 1
    return astype(_excess(image, total, taps), FLOAT32) > astype(total, FLOAT32) * k * share + bar


def _bar(offset: float, taps: int) -> float:
    return -offset * taps


def _whole_bar(offset: float, taps: int, dtype: np.dtype[Any]) -> int:
    most = 2 ** (8 * dtype.itemsize - 1) - 1
    return math.floor(min(max(_bar(offset, taps), -most), most))


@pointwise
def _above_sauvola(
    image: Array, total: Array, squares: Array, taps: int, offset: float, k: float, half: float
) -> Array:
    xp = namespace(image)
    deviation = xp.sqrt(xp.maximum(squares * taps - total * total, full(total, 0))) / taps
    return image > total / taps * (1 + k * (deviation / half - 1)) - offset


@operator(
    "decided",
    units="mask",
    examples=[{"size": 31, "offset": tone(5 / 255)}, {"size": 31, "method": "sauvola"}],
    trials={"offset": (0, 2.5)},
    numbers="offset k",
)
def local_threshold(
    image: Array,
    size: PerAxis[int],
    *,
    method: Method = "mean",
    offset: float = 0,
    k: float = 0.2,
    value_range: ValueRange = None,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
) -> Array:
    """The mask of the pixels that are above a threshold from their own window, less `offset`.

    That is the window's mean m, or for "sauvola" m (1 + k (s / R - 1)), with its deviation s and
    half of `value_range` R. The cost hardly depends on `size`.

    Parameters
    ----------
    method
        How the threshold follows from the window, as given above.
    offset
        What is taken from each threshold, in pixel units.
    k
        For "sauvola", how far the threshold falls below the mean where the window is flat.

    Returns
    -------
    array
        A boolean mask in the image's shape.

    See Also
    --------
    binarize, subtract_background

    Examples
    --------
    >>> gpuops.local_threshold([1, 3, 1, 6, 6, 9, 6], 3).astype(int)
    array([0, 1, 0, 1, 0, 1, 0])
    """
    window, border = checked_window(image.ndim - 1, size, None), computing_border(mode, cval)
    offset, k = derived(checks.real, "offset", offset), derived(checks.real, "k", k)
    ones = tuple((1.0,) * side for side in window.shape)
    taps, bar = window.taps, derived(_bar, offset, window.taps)
    if checks.choice("method", method, get_args(Method)) == "sauvola":
        low, high = assumed_range(image, value_range)
        if has_exact_sums(image, window, border, power=2):
            total = exact_sums(image, window, border)
            variance = scaled_variance(image, total, window, border)
            return _above_exact_sauvola(image, total, variance, taps, bar, k, (high - low) / 2)
        values = converted(image, FLOAT64)
        total = correlate_separable(values, ones, border)
        outside = Border(mode, border.cval * border.cval)
        squares = correlate_separable(squared(values), ones, outside)
        return _above_sauvola(values, total, squares, taps, offset, k, (high - low) / 2)
    if value_range is not None:
        checks.interval("value_range", value_range)
    if has_exact_sums(image, window, border):
        total = exact_sums(image, window, border)
        whole_bar = derived(_whole_bar, offset, taps, dtype_of(total))
        return _above_exact_mean(image, total, taps, whole_bar)
    total = correlate_separable(converted(image, FLOAT64), ones, border)
    return _above_mean(image, total, taps, bar)


@pointwise
def _bin_numbers(image: Array, low: float, per_unit: float, bins: int, dtype: DTypeLike) -> Array:
    xp, values = namespace(image), as_float(image)
    number = clipped(xp.floor((values - low) * per_unit), 0, bins - 1)
    return astype(xp.where(xp.isnan(values), full(number, bins), number), dtype)


def _binned(image: Array, bins: int, low: float, high: float) -> Array:
    """Each pixel's bin. NaN gets one beyond the last."""
    if dtype_of(image) == _BYTE and (bins, low, high) == (256, 0, 255):
        return image
    largest = bins if dtype_of(image).kind == "f" else bins - 1
    dtype = np.min_scalar_type(largest) if largest < 2**16 else np.dtype(np.int32)
    return _bin_numbers(image, low, bins / (high - low), bins, dtype)


def _counting_tiles(numbers: Array, grid: list[int], sides: object, bins: int) -> Rule:
    return Rule(ArraySpec.per_image(numbers, np.int64, *grid, bins), WHOLE_IMAGE, 8)


@opaque(_counting_tiles)
def _tile_counts(numbers: Array, grid: list[int], sides: tuple[int, ...], bins: int) -> Array:
    """A row for each tile of each image. The last tiles are filled up by mirroring."""
    xp, shape, ndim = namespace(numbers), tuple(numbers.shape[1:]), len(sides)
    widths = tuple((0, -length % side) for length, side in zip(shape, sides, strict=True))
    if np.any(widths):
        numbers = pick(numbers, border_picks(shape, widths, "mirror"), 0)
    cut = xp.reshape(numbers, (-1, *(n for pair in zip(grid, sides, strict=True) for n in pair)))
    order = 0, *range(1, 2 * ndim, 2), *range(2, 2 * ndim + 1, 2)
    tiles = xp.reshape(compact(xp.permute_dims(cut, order)), (-1, math.prod(sides)))
    if dtype_of(tiles) == _BYTE:
        counts = histograms.count_values(tiles)[:, :bins]
    else:
        edges = astype(arange(tiles, 0, bins + 1), FLOAT64) - 0.5
        counts = histograms.between_same_edges(tiles, edges)
    return xp.reshape(counts, (-1, *grid, bins))


class _Equalizing(NamedTuple):
    grid: list[int]
    sides: tuple[int, ...]
    bins: int
    clip: float
    ends: tuple[float, float]
    real: np.dtype[Any]
    result: np.dtype[Any]


def _equalized(stack: Array, setting: _Equalizing) -> Array:
    grid, sides, bins, clip, ends, real, result = setting
    numbers = _binned(stack, bins, *ends)
    counts = _tile_counts(numbers, grid, sides, bins)
    by_tile = reshaped(counts, (stack.shape[0] * math.prod(grid), bins))
    tables = reshaped(clipped_shares(by_tile, clip, real), tuple(counts.shape))
    return blend_tables(numbers, tables, sides, ends, result)


@opaque(lambda stack, setting, _: whole_image_rule(stack, setting.result, 16))
def _in_groups(stack: Array, setting: _Equalizing, step: int) -> Array:
    return in_groups(lambda part: _equalized(part, setting), stack, step)


@operator(
    "computed",
    widens=False,
    range_use="clips",
    trials={"tiles": (1, 3, 8), "clip": (1.5, 40), "bins": (7, 256, 300)},
    keeps_range=True,
    around_gaps=as_nan,
)
def equalize_adaptive(
    image: Array,
    tiles: PerAxis[int] = 8,
    *,
    clip: float = 2.0,
    bins: int | None = None,
    value_range: ValueRange = None,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """Bring out detail everywhere, by equalising each of `tiles` along each axis and blending them.

    No bin counts more than `clip` times the mean, which limits the gain in contrast (Zuiderveld
    1994). There are by default as many `bins` as whole numbers in `value_range`, from 256 to
    65,536. Values beyond it are clipped, and NaN stays. It costs a histogram and a pass.

    Parameters
    ----------
    tiles
        How many, along all filtered axes or along each.
    clip
        The most that a bin counts, as a multiple of the mean.
    bins
        How many each tile's histogram has.

    Returns
    -------
    array
        The image with its new tones, in floats unless `dtype` is given.

    See Also
    --------
    equalize_histogram, subtract_background

    Examples
    --------
    >>> gpuops.equalize_adaptive(np.uint8([10, 11, 12, 13]), 1, clip=256)
    array([ 63.75, 127.5 , 191.25, 255.  ], dtype=float32)
    """
    refuse_traced()
    shape = image.shape[1:]
    wanted = checks.per_axis("tiles", tiles, len(shape), checks.integer, 1)
    ends, real = assumed_range(image, value_range), working_dtype(dtype_of(image), dtype)
    if bins is None:
        bins = int(min(max(ends[1] - ends[0] + 1, 2**8), 2**16))
    bins = checks.integer("bins", bins, 2, limits.BINS)
    clip = min(checks.positive("clip", clip), bins)
    if image.shape[0] == 0:
        return astype(image, real)
    sides = tuple(ceil_div(length, count) for length, count in zip(shape, wanted, strict=True))
    grid = [ceil_div(length, side) for length, side in zip(shape, sides, strict=True)]
    check_output_size(image.shape[0], (*grid, bins))
    is_narrow = dtype is not None and np.dtype(dtype).name in ("uint8", "uint16")
    setting = _Equalizing(
        grid, sides, bins, clip, ends, real, np.dtype(dtype) if is_narrow else real
    )
    step = max(_MOST_TABLE_ENTRIES // (math.prod(grid) * bins), 1)
    return (
        _equalized(image, setting) if image.shape[0] <= step else _in_groups(image, setting, step)
    )


@pointwise
def _as_costs(values: Array, sign: int) -> Array:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), sign * values, full(values, math.inf))


@pointwise
def _above_background(values: Array, negated: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), xp.maximum(values + negated, full(values, 0)), values)


@operator(
    "computed",
    examples=[{"radius": 50}],
    trials={"radius": (0.1, 3, 500)},
    keeps_range=True,
    gain=lambda *_: 0,
)
def subtract_background(
    image: Array, radius: float, *, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Remove a smooth background: all that a ball reaches as it rolls under the image.

    The ball is the paraboloid -s² / (2 radius) at offset s, in pixels and pixel values, and the
    background is the opening by it. It passes through what is not finite, which stays as it is. The
    cost does not grow with `radius`.

    Parameters
    ----------
    radius
        The ball's, in pixels. Take more than that of the largest object.

    Returns
    -------
    array
        What stands above the background, in floats.

    See Also
    --------
    white_tophat, local_threshold

    Examples
    --------
    >>> gpuops.subtract_background([5, 5, 5, 25, 5, 5], 50).round(1)
    array([ 0.,  0.,  0., 20.,  0.,  0.])
    """
    weights = (0.5 / checks.real("radius", radius, *limits.RADIUS),) * (image.ndim - 1)
    values = floats(image)
    (eroded,) = lower_envelope(_as_costs(values, 1), None, weights, math.inf)
    (negated,) = lower_envelope(_as_costs(eroded, -1), None, weights, math.inf)
    return _above_background(values, negated)
