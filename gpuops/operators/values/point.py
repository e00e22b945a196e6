"""Operators that change each pixel by its own value alone."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.fusing import MOST_CHANNELS
from gpuops.core import checks, limits
from gpuops.core.arrays import (
    Array,
    Table,
    astype,
    dtype_of,
    flat,
    full,
    namespace,
)
from gpuops.core.dtypes import (
    NAMES,
    DTypeLike,
    Number,
    as_float,
    checked_dtype,
    clipped,
    extremes,
    is_float,
    representable,
    saturating_cast,
)
from gpuops.core.errors import BadType, BadValue
from gpuops.core.layout import Axes
from gpuops.graph.parameters import derived
from gpuops.graph.rules import ArraySpec, AxisMap, Rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import Subject
from gpuops.operators.values.ranges import ValueRange, assumed_range
from gpuops.primitives.order import ordered
from gpuops.runtime.operations import constant, opaque
from gpuops.runtime.pointwise import complement, converted, pointwise
from gpuops.runtime.reductions import check_values
from gpuops.runtime.views import reshaped, stack_channels

point_operator = functools.partial(operator, stacked=False, widens=False)


@point_operator(
    "exact",
    examples=[{"dtype": "int16"}],
    trials={"dtype": NAMES},
    keeps_range=True,
    keeps_labels=True,
)
def convert(image: Array, dtype: DTypeLike, *, axes: Axes = None) -> Array:
    """Change the dtype, and keep the values as far as it can hold them.

    They are rounded half to even and saturate; NaN becomes 0 in an integer type. Nothing is
    rescaled.

    Parameters
    ----------
    dtype : dtype
        The new one.

    Returns
    -------
    array
        The image in the new dtype.

    See Also
    --------
    stretch_contrast, clip

    Examples
    --------
    >>> gpuops.convert([-3.0, 2.5, 300.0], "uint8")
    array([  0,   2, 255], dtype=uint8)
    """
    if dtype is None:
        raise BadType("dtype must be given, not None")
    return image  # every operator's result is cast to its `dtype`


@pointwise
def _clip(image: Array, low: Number, high: Number) -> Array:
    values = as_float(image) if is_float(image) else ordered(image)
    return astype(clipped(values, low, high), dtype_of(image))


def _limit(name: str, value: Number, dtype: np.dtype[Any]) -> Number:
    """A limit as a member of the dtype. One beyond its range clips nothing, or everything."""
    least, most = extremes(dtype)
    level = min(max(checks.level(name, value), least), most)
    return float(dtype.type(level)) if dtype.kind == "f" else int(representable(name, level, dtype))


@point_operator(
    "exact", examples=[{"low": 0, "high": 1}], trials={"low": (None, 9)}, keeps_labels=True
)
def clip(
    image: Array, low: Number | None = None, high: Number | None = None, *, axes: Axes = None
) -> Array:
    """Raise what is below `low` to it, and lower what is above `high` to that.

    The dtype stays, so the limits of integers must be whole. NaN stays.

    Parameters
    ----------
    low
        The least value that stays.
    high
        The greatest value that stays.

    Returns
    -------
    array
        The bounded image, in its own dtype.

    See Also
    --------
    stretch_contrast, convert

    Examples
    --------
    >>> gpuops.clip([1, 5, 9], 2, 6)
    array([2, 5, 6])
    """
    dtype = dtype_of(image)
    low = checks.level("low", -math.inf if low is None else low)
    high = checks.level("high", math.inf if high is None else high)
    if low > high:
        raise BadValue(f"low must not be above high, but {low} is above {high}")
    return _clip(image, _limit("low", low, dtype), _limit("high", high, dtype))


@pointwise
def _quantize(image: Array, steps: int, low: float, high: float, dtype: DTypeLike) -> Array:
    level = namespace(image).round((as_float(image, dtype) - low) * (steps / (high - low)))
    return low + clipped(level, 0, steps) * (high - low) / steps


@point_operator("computed", examples=[{"levels": 8}], range_use="clips", keeps_range=True)
def quantize(
    image: Array,
    levels: int,
    *,
    value_range: ValueRange = None,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """Posterise: move each pixel to the nearest of `levels` equally spaced values.

    The first is black and the last is white.

    Parameters
    ----------
    levels
        How many values are left.

    Returns
    -------
    array
        The image with its new tones, in floats unless `dtype` is given.

    See Also
    --------
    binarize, multi_otsu

    Examples
    --------
    >>> gpuops.quantize([0.1, 0.4, 0.8], 3)
    array([0. , 0.5, 1. ])
    """
    steps = checks.integer("levels", levels, 2, limits.BINS) - 1
    return _quantize(image, steps, *assumed_range(image, value_range), dtype)


def _inverting_table(subject: Subject) -> Array:
    white = int(subject.white)
    return np.arange(white, -1, -1).astype(np.min_scalar_type(white))


@pointwise
def _apply_lut(image: Array, table: Table, columns: range) -> tuple[Array, ...]:
    if len(columns) == 1:
        return (table.at(image),)
    start = astype(image, np.int64) * len(columns)
    return tuple(table.at(start + column) for column in columns)


def _judge_indices(entries: int, least: NDArray[Any], most: NDArray[Any]) -> None:
    if least.min() < 0 or most.max() >= entries:
        raise BadValue(
            f"image holds values from {least.min()} to {most.max()}, but table has {entries} "
            "entries"
        )


@pointwise
def _within(image: Array, last: int) -> Array:
    return clipped(image, 0, last)


def _checked_indices(image: Array, entries: int) -> Array:
    """Indices that stay within the table, since their check may come only after the lookup."""
    least, most = extremes(dtype_of(image))
    if (least >= 0 and most < entries) or 0 in image.shape:
        return image
    indices = converted(image, np.dtype(np.uint8)) if dtype_of(image).kind == "b" else image
    row = reshaped(indices, (1, math.prod(image.shape)))
    check_values(functools.partial(_judge_indices, entries), ("min", row), ("max", row))
    return _within(indices, min(entries - 1, int(most)))


def _rows_rule(image: Array, rows: Table) -> Rule:
    spec = ArraySpec((*image.shape, rows.entries.shape[1]), dtype_of(rows.entries))
    return Rule(spec, AxisMap(tuple(range(image.ndim))), 8)


@opaque(_rows_rule)
def _table_rows(image: Array, rows: Table) -> Array:
    xp, indices = namespace(image), flat(astype(image, np.int64))
    return xp.reshape(xp.take(rows.entries, indices, axis=0), (*image.shape, rows.entries.shape[1]))


@point_operator("exact", takes="indices", examples=[{"table": _inverting_table}])
def apply_lut(image: Array, table: Array, *, axes: Axes = None, dtype: DTypeLike = None) -> Array:
    """Replace each integer pixel by its entry in `table`, whose dtype the result has.

    A table of rows, such as a colour map, adds a last axis.

    Parameters
    ----------
    image
        Integers that index the table.
    table
        An entry, or a row of them, for each value from 0 on.

    Returns
    -------
    array
        Each pixel's entry.

    See Also
    --------
    gamma, equalize_histogram

    Examples
    --------
    >>> gpuops.apply_lut([2, 0, 1], [10, 20, 30])
    array([30, 10, 20])
    """
    entries = checks.host_array("table", table)
    if dtype_of(image).kind == "f":
        raise BadType(f"image must hold integers to index the table, not {dtype_of(image)}")
    if entries.ndim not in (1, 2) or entries.size == 0:
        raise BadValue(f"table must be a list of values or of rows, not shape {entries.shape}")
    image = _checked_indices(image, len(entries))
    entries = np.ascontiguousarray(entries, checked_dtype("the dtype of table", entries.dtype))
    columns = range(entries[0].size)
    if len(columns) > MOST_CHANNELS:
        return _table_rows(image, Table(constant(image, entries)))
    found = _apply_lut(image, Table(constant(image, entries.ravel())), columns)
    return found[0] if entries.ndim == 1 else stack_channels(found, -1)


@pointwise
def _gamma(image: Array, power: float, low: float, high: float, dtype: DTypeLike) -> Array:
    xp = namespace(image)
    share = (as_float(image, dtype) - low) / (high - low)
    is_black = share == 0  # where the power's own derivative may be infinite
    curved = xp.abs(xp.where(is_black, full(share, 1), share)) ** power
    return low + (high - low) * xp.where(is_black, share, xp.copysign(curved, share))


@point_operator("computed", examples=[{"gamma": 2.2}], numbers="gamma", keeps_range=True)
def gamma(
    image: Array,
    gamma: float,
    *,
    value_range: ValueRange = None,
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """Darken the middle tones if `gamma` is above 1, or brighten them if it is below.

    It is the power law on the nominal range. Values below black are mirrored, so none turns NaN.

    Parameters
    ----------
    gamma
        The exponent.

    Returns
    -------
    array
        The image with its new tones, in floats unless `dtype` is given.

    See Also
    --------
    stretch_contrast, apply_lut

    Examples
    --------
    >>> gpuops.gamma([0.0, 0.5, 1.0], 2)
    array([0.  , 0.25, 1.  ])
    """
    power = derived(checks.positive, "gamma", gamma)
    return _gamma(image, power, *assumed_range(image, value_range), dtype)


@pointwise
def _mirrored(image: Array, total: float) -> Array:
    return saturating_cast(total - as_float(image), dtype_of(image))


@pointwise
def _mirrored_integers(image: Array, total: int, least: int, most: int) -> Array:
    """`total` less each value.

    From `least` to `most` that fits, so wrapping on the way is harmless.
    """
    unsigned = np.dtype(f"u{dtype_of(image).itemsize}")
    kept = astype(clipped(image, least, most), unsigned)
    return astype(full(kept, total) - kept, dtype_of(image))


@point_operator(
    "exact", range_use="saturates", trials={"value_range": (None, (10, 100))}, keeps_range=True
)
def invert(image: Array, *, value_range: ValueRange = None, axes: Axes = None) -> Array:
    """Swap black and white: give black + white - image in its dtype, or a mask's complement.

    Integers saturate.

    Returns
    -------
    array
        The negative, in the image's own dtype.

    See Also
    --------
    gamma

    Examples
    --------
    >>> gpuops.invert(np.uint8([0, 55, 255]))
    array([255, 200,   0], dtype=uint8)
    """
    dtype, ends = dtype_of(image), assumed_range(image, value_range)
    if dtype.kind == "b":
        return complement(image)
    if dtype.kind == "f":
        return _mirrored(image, float(sum(ends)))
    given = ends if value_range is None else value_range  # 64-bit ends are not rounded there
    exact = (representable("value_range", checks.level("value_range", n), dtype) for n in given)
    total, (low, high) = int(sum(exact)), extremes(dtype)
    if total == low + high:
        return complement(image)
    least, most = int(max(low, total - high)), int(min(high, total - low))
    return _mirrored_integers(image, total % 256**dtype.itemsize, least, most)
