"""Exact sums of integers over boxes, and the spread that follows from them."""

import math
from typing import Any

import numpy as np

from gpuops.core.arrays import Array, astype, dtype_of
from gpuops.core.borders import Border
from gpuops.core.dtypes import FLOAT32, FLOAT64, WHOLE_IN_FLOAT32, extremes
from gpuops.core.windows import Window
from gpuops.graph.rules import ArraySpec, Neighbourhood, Rule
from gpuops.primitives.filters.linear import correlate_separable
from gpuops.primitives.statistics.histograms import has_few_values
from gpuops.runtime.context import has_long_integers
from gpuops.runtime.operations import primitive
from gpuops.runtime.pointwise import converted, pointwise


def _in_floats(stack: Array, sides: tuple[int, ...], border: Border, real: np.dtype[Any]) -> Array:
    ones = tuple((1.0,) * side for side in sides)
    return correlate_separable(converted(stack, real), ones, border)


def _rule(stack: Array, sides: tuple[int, ...], border: Border, dtype: np.dtype[Any]) -> Rule:
    return Rule(ArraySpec.of(stack, dtype), Neighbourhood.of(Window.box(sides), border), 24)


@primitive(_rule, composed=True, fused_inputs=1)
def box_sums(stack: Array, sides: tuple[int, ...], border: Border, dtype: np.dtype[Any]) -> Array:
    """The sum of the integers in each box, in int32 or int64. It fits that, and is below 2**53."""
    return converted(_in_floats(stack, sides, border, FLOAT64), dtype)


def has_exact_sums(stack: Array, window: Window, border: Border, power: int = 1) -> bool:
    """Whether `exact_sums` takes these arguments, or `scaled_variance` for a `power` of 2."""
    if not (has_few_values(stack) and window.is_box and has_long_integers()):
        return False
    least, most = map(int, extremes(dtype_of(stack)))
    is_sample = float(border.cval).is_integer() and least <= border.cval <= most
    return is_sample and (_span(stack) * window.taps) ** power < 2 ** (53 if power == 1 else 62)


def _span(stack: Array) -> int:
    return 256 ** dtype_of(stack).itemsize


def exact_sums(stack: Array, window: Window, border: Border) -> Array:
    """The sum of each box, in an integer dtype that also holds the difference of two such sums."""
    bound = _span(stack) * math.prod(window.shape)
    dtype = np.dtype(np.int32 if bound < 2**31 else np.int64)
    if bound <= WHOLE_IN_FLOAT32:  # floats are exact too, and their kernels take a plane at once
        return converted(_in_floats(stack, window.shape, border, FLOAT32), dtype)
    return box_sums(stack, window.shape, border, dtype)


@pointwise
def _squares(stack: Array) -> Array:
    own = dtype_of(stack)
    wide = astype(stack, np.dtype(f"{'i' if own.kind == 'i' else 'u'}{2 * own.itemsize}"))
    return wide * wide


@pointwise
def _spread(total: Array, squares: Array, taps: int, dtype: np.dtype[Any]) -> Array:
    total = astype(total, dtype)
    return astype(astype(squares, dtype) * taps - total * total, FLOAT32)


def scaled_variance(stack: Array, total: Array, window: Window, border: Border) -> Array:
    """From its `exact_sums`, each window's variance times its taps squared, rounded only once."""
    squares = exact_sums(_squares(stack), window, border._replace(cval=border.cval**2))
    dtype = np.dtype(np.int32 if (_span(stack) * window.taps) ** 2 < 2**31 else np.int64)
    return _spread(total, squares, window.taps, dtype)
