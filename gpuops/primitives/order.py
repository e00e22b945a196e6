"""Comparisons that are exact for every dtype on every device."""

import math

import numpy as np

from gpuops.backends.dispatch import active_backend
from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.dtypes import Number, extremes, is_float


def ordered(array: Array) -> Array:
    """An array that compares as `array` should. Where that holds NaN, it means nothing."""
    if dtype_of(array).kind == "b":
        return astype(array, np.uint8)
    return active_backend().comparable(array)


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


def nonzero(array: Array) -> Array:
    if dtype_of(array).kind == "b":
        return array
    return ordered(array) != 0


def above(array: Array, level: Number, or_equal: bool = False) -> Array:
    """`array > level`, or `>=`, exactly, even if the dtype cannot hold `level`."""
    xp = namespace(array)
    dtype = dtype_of(array)
    if dtype.kind == "f":
        nearest: Number = float(dtype.type(level))
        if nearest != level:
            or_equal = nearest > level
        key = ordered(array)
        bar = ordered(full(array, nearest, (1,) * array.ndim))
        return (key >= bar if or_equal else key > bar) & ~xp.isnan(array)
    low, high = extremes(dtype)
    level = min(max(level, low - 1), high + 1)
    least = math.ceil(level) if or_equal else math.floor(level) + 1
    if not low < least <= high:
        return full(array, least <= low, array.shape, np.bool_)
    return ordered(array) >= least


def dense_ranks(values: Array) -> tuple[Array, Array]:
    """For a flat array, each value's index among the distinct values, and those values."""
    xp = namespace(values)
    keys = ordered(values)
    order = xp.argsort(keys)
    rising = xp.take(keys, order, axis=0)
    is_new = xp.concat([full(values, True, (1,), np.bool_), rising[1:] != rising[:-1]])
    return xp.searchsorted(rising[is_new], keys), xp.take(values, order[is_new], axis=0)
