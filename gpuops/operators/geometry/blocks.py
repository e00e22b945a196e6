"""Sums up blocks of pixels."""

import functools
import math
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, limits
from gpuops.core.arrays import Array, beside, dtype_of, namespace
from gpuops.core.borders import IGNORE, Border, extended
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import FLOAT32, FLOAT64, DTypeLike, Number, working_dtype
from gpuops.core.layout import Axes
from gpuops.core.plans import GROUPED_TAPS, Interpolating
from gpuops.core.rounding import ceil_div
from gpuops.core.taps import Picks, border_picks, range_picks
from gpuops.core.windows import Window
from gpuops.graph.rules import ArraySpec, Resampling, Rule, Spans
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.record import Arguments
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.geometry.sampling import interpolate, pick
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import converted, floats, saturated

Method: TypeAlias = Literal["mean", "sum", "min", "max", "median"]
Sides: TypeAlias = tuple[int, ...]
_MOST_LEVELS = 64


def _checked_size(size: object, ndim: int) -> Sides:
    return checks.per_axis("size", size, ndim, checks.integer, 1, limits.IMAGE_PIXELS)


def _counts(stack: Array, sides: Sides) -> Sides:
    return tuple(map(ceil_div, stack.shape[1:], sides))


def _extended_to(stack: Array, lengths: list[int]) -> Array:
    widths = tuple(
        (0, max(new - old, 0)) for old, new in zip(stack.shape[1:], lengths, strict=True)
    )
    if not np.any(widths):
        return stack
    return pick(stack, border_picks(tuple(stack.shape[1:]), widths, "nearest"), 0)


def _extremes(stack: Array, sides: Sides, largest: bool) -> Array:
    """Each block's extreme, as that of the window around its centre. The last may lie outside."""
    pairs = zip(sides, _counts(stack, sides), strict=True)
    centres = tuple(range(side // 2, side * count, side) for side, count in pairs)
    stack = _extended_to(stack, [each[-1] + 1 for each in centres])
    return pick(extremum(stack, Window.box(sides), IGNORE, largest), range_picks(centres), 0)


def _totals(stack: Array, sides: Sides, method: str, dtype: DTypeLike) -> Array:
    own = dtype_of(stack)
    is_count = method == "sum" and own.kind != "f" and own.itemsize < 8
    result = np.dtype(np.int64) if is_count else working_dtype(own, dtype)
    real: np.dtype[Any]
    if is_count:
        real = FLOAT32 if 256**own.itemsize * math.prod(sides) <= 2**24 else FLOAT64
    else:  # long sums would drift in float32
        real = result if sum(sides) <= 2 * GROUPED_TAPS else FLOAT64
    plan = Interpolating(_counts(stack, sides), method, blocks=sides)
    return converted(interpolate(converted(stack, real), plan, Border("nearest")), result)


def _median_rule(stack: Array, sides: Sides) -> Rule:
    def sources(wanted: Spans) -> Spans:
        axes = zip(wanted, sides, stack.shape[1:], strict=True)
        return tuple(range(at.start * side, min(at.stop * side, n)) for at, side, n in axes)

    def of_part(tile: Array, given: Spans, wanted: Spans) -> Array:
        pairs = zip(sources(wanted), given, strict=True)
        box = tuple(range(own.start - held.start, own.stop - held.start) for own, held in pairs)
        return _medians(pick(tile, range_picks(box), 0), sides)

    result = ArraySpec.per_image(stack, dtype_of(stack), *_counts(stack, sides))
    return Rule(result, Resampling(sources, of_part), 3 * result.dtype.itemsize)


@opaque(_median_rule)
def _medians(stack: Array, sides: Sides) -> Array:
    """The median of each block of floats. A partial block is filled with what sorts last."""
    xp, images, counts = namespace(stack), stack.shape[0], _counts(stack, sides)
    lacking = [-length % side for length, side in zip(stack.shape[1:], sides, strict=True)]
    stack = extended(stack, [0] * len(sides), lacking, Border("constant", math.inf))
    split = xp.reshape(
        stack, (images, *(n for pair in zip(counts, sides, strict=True) for n in pair))
    )
    order = 0, *range(1, split.ndim, 2), *range(2, split.ndim, 2)
    blocks = xp.reshape(xp.permute_dims(split, order), (images, *counts, math.prod(sides)))
    rising = xp.sort(blocks, axis=-1, stable=False)
    axes = zip(counts, sides, lacking, strict=True)
    lengths = (np.array([side] * (count - 1) + [side - lack]) for count, side, lack in axes)
    pixels = functools.reduce(np.multiply.outer, lengths)[None, ..., None]

    def at_rank(ranks: NDArray[np.int64]) -> Array:
        if not any(lacking):
            return rising[..., int(ranks.flat[0])]
        indices = xp.broadcast_to(beside(stack, ranks), (images, *counts, 1))
        return xp.take_along_axis(rising, indices, axis=-1)[..., 0]

    below, above, last = at_rank((pixels - 1) // 2), at_rank(pixels // 2), rising[..., -1]
    return xp.where(xp.isnan(last), last, xp.where(below == above, below, below / 2 + above / 2))


def _centres(arguments: Arguments, old: Sides, _: Sides) -> NDArray[np.float64]:
    size = _checked_size(arguments["size"], len(old))
    matrix = np.diag([*size, 1.0])
    matrix[:-1, -1] = np.subtract(size, 1) / 2
    return matrix


def _gain(arguments: Arguments, shape: Sides) -> Number:
    if arguments["method"] != "sum":
        return 1
    return math.prod(_checked_size(arguments["size"], len(arguments["axes"] or shape)))


@operator(
    "computed",
    widens=False,
    motion=_centres,
    gain=_gain,
    examples=[
        {"size": 2},
        {"size": 4},
        {"size": 4, "method": "max"},
        {"size": 3, "method": "median"},
    ],
)
def block_reduce(
    image: Array,
    size: PerAxis[int],
    *,
    method: Method = "mean",
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """Make one pixel of each block of `size`. A last, partial block counts its own pixels only.

    "max" and "min" keep the dtype. "sum" gives int64 for integers of up to 32 bits, exactly if it
    is below 2**53. The "median" of an even count lies between the middle two, and costs a sort. NaN
    spreads to its block.

    Parameters
    ----------
    size
        The side of a block: one number, or one for each filtered axis.
    method
        What is taken of each block.

    Returns
    -------
    array
        The image with a pixel for each block.

    See Also
    --------
    resize, project, haar_smooth

    Examples
    --------
    >>> gpuops.block_reduce([1, 3, 5, 7, 9], 2)
    array([2., 6., 9.])
    """
    checks.choice("method", method, get_args(Method))
    sides = tuple(map(min, _checked_size(size, image.ndim - 1), image.shape[1:]))
    if method in ("min", "max"):
        return _extremes(image, sides, method == "max")
    if method == "median":
        return _medians(floats(image, dtype), sides)
    return _totals(image, sides, method, dtype)


@operator(
    "computed",
    widens=False,
    examples=[{"levels": 2}],
    trials={"levels": (0, 1, 3)},
    keeps_range=True,
)
def haar_smooth(
    image: Array, levels: PerAxis[int], *, axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Drop the finest `levels` of the Haar wavelet: each aligned block of 2**levels takes its mean.

    The shape stays. A last, partial block counts its own pixels only. It costs a `block_reduce`.

    Parameters
    ----------
    levels
        How many, for all axes or for each.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    block_reduce

    Examples
    --------
    >>> gpuops.haar_smooth([1, 3, 5, 7, 9], 1)
    array([2., 2., 6., 6., 9.])
    """
    lengths = image.shape[1:]
    depths = checks.per_axis("levels", levels, len(lengths), checks.integer, 0, _MOST_LEVELS)
    sides = tuple(min(2**depth, length) for depth, length in zip(depths, lengths, strict=True))
    means = saturated(_totals(image, sides, "mean", dtype), dtype)
    blocks = (np.arange(length) // side for length, side in zip(lengths, sides, strict=True))
    return pick(means, Picks(tuple(blocks)), 0)
