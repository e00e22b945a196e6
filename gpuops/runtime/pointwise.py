"""Marks functions as pointwise, so that the built-in backends fuse them with their neighbours."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from gpuops.core.arrays import Array, astype, dtype_of
from gpuops.core.dtypes import DTypeLike, saturating_cast, working_dtype
from gpuops.graph.expressions.namespace import Tracer
from gpuops.graph.expressions.tracing import arrays_among, trace_of
from gpuops.graph.nodes import graph_of
from gpuops.graph.rules import POINTWISE, ArraySpec, Rule
from gpuops.runtime.context import active_backend, in_use, unfused
from gpuops.runtime.fusing import Fusion

F = TypeVar("F", bound=Callable[..., Any])


def _rule(function: Callable[..., Any], given: Sequence[Any]) -> Rule:
    trace = trace_of(function, given)
    shape = np.broadcast_shapes(*(array.shape for array in arrays_among(given)))
    specs = tuple(ArraySpec(shape, dtype) for dtype in trace.expression.dtypes)
    return Rule(specs if trace.returns_tuple else specs[0], POINTWISE)


def pointwise(function: F) -> F:
    """Mark a function whose result at each pixel depends on its arguments at that pixel alone.

    Its arguments, given by position, are arrays of equally many axes that broadcast, `Table`s,
    Python numbers, and settings such as a bool or a dtype. Only dtypes and settings compile anew.
    It returns an array or a tuple of them.
    """

    @functools.wraps(function)
    def call(*given: Any) -> Any:
        if graph := graph_of(given):
            return graph.add("pointwise", call, given, _rule(function, given))
        target = in_use.get()
        if target is None or target.fuser is None or any(type(each) is Tracer for each in given):
            return function(*given)
        fusion = Fusion(target)
        found = fusion.pointwise(function, given)
        if found is None:
            return unfused(function, *given)
        results = fusion.in_memory(*found)
        return tuple(results) if trace_of(function, given).returns_tuple else results[0]

    return call  # type: ignore[return-value]


@pointwise
def _convert(array: Array, dtype: np.dtype[Any]) -> Array:
    return astype(array, dtype)


_convert.__dict__["is_cast"] = True


@pointwise
def _saturate(array: Array, dtype: np.dtype[Any]) -> Array:
    if type(array) is Tracer:
        return saturating_cast(array, dtype)
    return active_backend().cast(array, dtype)


@pointwise
def total_of(*terms: Array) -> Array:
    return functools.reduce(lambda total, term: total + term, terms)


@pointwise
def difference(a: Array, b: Array) -> Array:
    return a - b


@pointwise
def squared(values: Array) -> Array:
    return values * values


@pointwise
def scaled(values: Array, factor: Array | float) -> Array:
    return values * factor


@pointwise
def _divide(values: Array, divisor: float) -> Array:
    return values / divisor


def divided(values: Array, divisor: float) -> Array:
    return values if divisor == 1 else _divide(values, divisor)


@pointwise
def complement(values: Array) -> Array:
    return ~values


def converted(array: Array, dtype: np.dtype[Any]) -> Array:
    """A plain cast."""
    return array if dtype_of(array) == dtype else _convert(array, dtype)


def floats(array: Array, result: DTypeLike = None) -> Array:
    """`as_float`, for an array that may be traced."""
    return converted(array, working_dtype(dtype_of(array), result))


def saturated(array: Array, dtype: np.dtype[Any] | None) -> Array:
    """What `dtype=` does to a result."""
    return array if dtype is None or dtype_of(array) == dtype else _saturate(array, dtype)
