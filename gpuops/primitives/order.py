"""Comparisons that are exact for every dtype on every device."""

import math
import operator
from typing import Any

import numpy as np

from gpuops.core.arrays import (
    Array,
    astype,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.dtypes import Number, as_float, extremes, is_float
from gpuops.graph.expressions.namespace import Tracer
from gpuops.graph.parameters import Parameter, derived
from gpuops.runtime.context import active_backend
from gpuops.runtime.pointwise import converted, pointwise
from gpuops.runtime.reductions import reduced


def ordered(array: Array) -> Array:
    """An array that compares as `array` should. Where that holds NaN, it means nothing."""
    if dtype_of(array).kind == "b":
        return astype(array, np.uint8)
    return array if type(array) is Tracer else active_backend().comparable(array)


@pointwise
def extreme(a: Array, b: Array, largest: bool) -> Array:
    """The larger or smaller of each pair, or NaN if either is."""
    xp = namespace(a)
    key_a = ordered(a)
    key_b = ordered(b)
    if key_a is a:
        return xp.maximum(a, b) if largest else xp.minimum(a, b)
    take_b = key_b > key_a if largest else key_b < key_a
    if is_float(a):
        take_b = (take_b & ~xp.isnan(a)) | xp.isnan(b)
    return xp.where(take_b, b, a)


@pointwise
def excess(a: Array, b: Array) -> Array:
    """By how much `a` exceeds `b`, or 0. Exact for integers, whose result is unsigned."""
    xp = namespace(a)
    dtype = dtype_of(a)
    if dtype.kind == "b":
        return a & ~b
    if dtype.kind == "f":
        return xp.where(a <= b, full(a, 0), a - b)
    unsigned = np.dtype(f"u{dtype.itemsize}")
    return astype(xp.maximum(a, b), unsigned) - astype(b, unsigned)


@pointwise
def _nonzero(array: Array) -> Array:
    return ordered(array) != 0


def nonzero(array: Array) -> Array:
    return array if dtype_of(array).kind == "b" else _nonzero(array)


@pointwise
def _above_float(array: Array, bar: float, or_equal: bool) -> Array:
    key, level = ordered(array), ordered(full(array, bar))
    return (key >= level if or_equal else key > level) & ~namespace(array).isnan(array)


def _float_bar(level: Number, dtype: np.dtype[Any], or_equal: bool) -> float:
    """A member of `dtype` that parts its values as `level` does."""
    nearest = float(dtype.type(level))
    is_level = nearest == level or (isinstance(level, float) and 0 < abs(nearest) < math.inf)
    if is_level or (nearest > level) == or_equal:
        return nearest
    return float(np.nextafter(dtype.type(nearest), dtype.type(math.inf if or_equal else -math.inf)))


@pointwise
def _between(array: Array, least: int, most: int) -> Array:
    key = ordered(array)
    return (key >= least) & (key <= most)


def _integer_range(level: Number, dtype: np.dtype[Any], or_equal: bool) -> tuple[int, int]:
    """The least and the greatest member of `dtype` above `level`, or else an empty range."""
    low, high = map(int, extremes(dtype))
    level = min(max(level, low - 1), high + 1)
    least = max(math.ceil(level) if or_equal else math.floor(level) + 1, low)
    return (least, high) if least <= high else (high, low)


def above(array: Array, level: Number | Parameter, or_equal: bool = False) -> Array:
    """`array > level`, or `>=`, even if the dtype cannot hold `level`.

    As in NumPy, a float is rounded to a float array's dtype, so that a pixel of 0.7 equals 0.7.
    All else is compared exactly.
    """
    dtype = dtype_of(array)
    if dtype.kind == "f":
        return _above_float(array, derived(_float_bar, level, dtype, or_equal), or_equal)
    ends = derived(_integer_range, level, dtype, or_equal)
    return _between(array, *(derived(operator.getitem, ends, at) for at in range(2)))


def dense_ranks(values: Array) -> tuple[Array, Array]:
    """For a flat array, each value's index among the distinct values, and those values."""
    xp = namespace(values)
    keys = ordered(values)
    order = xp.argsort(keys)
    rising = xp.take(keys, order, axis=0)
    is_new = xp.concat([full(values, True, (1,), np.bool_), rising[1:] != rising[:-1]])
    return xp.searchsorted(rising[is_new], keys), xp.take(values, order[is_new], axis=0)


@pointwise
def _finite_candidates(values: Array) -> tuple[Array, Array]:
    """The values with all that is not finite made neutral: for a minimum, and for a maximum."""
    xp = namespace(values)
    values = as_float(values)
    for_least, for_most = (
        xp.where(xp.isfinite(values), values, full(values, end)) for end in (math.inf, -math.inf)
    )
    return for_least, for_most


def finite_ends(stack: Array) -> list[Array]:
    """Each image's least and greatest finite value, or infinities if it has none."""
    if is_float(stack):
        for_least, for_most = _finite_candidates(stack)
    else:
        for_least = for_most = (
            converted(stack, np.dtype(np.uint8)) if dtype_of(stack).kind == "b" else stack
        )
    return reduced(("min", for_least), ("max", for_most))


def finite_or_zero(values: Array) -> Array:
    return namespace(values).where(namespace(values).isfinite(values), values, full(values, 0))


@pointwise
def end_or_zero(end: Array) -> Array:
    """One of `finite_ends` in float64, or 0 for an image without finite values."""
    return finite_or_zero(astype(end, np.float64))


def finite_extremes(stack: Array) -> list[Array]:
    """Each image's least and greatest finite value in float64, or 0 if it has none."""
    return list(map(end_or_zero, finite_ends(stack)))


@pointwise
def kept_where(is_kept: Array, labels: Array) -> Array:
    return namespace(labels).where(is_kept, labels, full(labels, 0))
