"""Marks functions as pointwise, so that the built-in backends fuse them with their neighbours."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from gpuops.backends.dispatch import Run, compact, running
from gpuops.backends.evaluation import all_evaluated, evaluated
from gpuops.core.arrays import Array, Table, astype, dtype_of
from gpuops.core.dtypes import DTypeLike, saturating_cast, working_dtype
from gpuops.fusion import loops
from gpuops.fusion.deferred import Deferred
from gpuops.fusion.expression import selected
from gpuops.fusion.loops import Loop, Operand
from gpuops.fusion.namespace import Tracer
from gpuops.fusion.tracing import Argument, Trace, traced

F = TypeVar("F", bound=Callable[..., Any])
# Longer expressions take long to compile, and more operands than this run out of registers.
_MOST_NODES = 400
_MOST_ARRAYS = 12
_NUMBER = Argument("number")


def loop_of(array: Array) -> Loop:
    return array.loop if type(array) is Deferred else Loop.over(compact(array))


def _described(value: object) -> Argument:
    if type(value) is float or type(value) is int:
        return _NUMBER
    if type(value) is Table:
        return Argument("table", dtype_of(value.entries))
    if hasattr(value, "ndim") and not isinstance(value, np.dtype | type):
        return Argument("array", dtype_of(value))
    return Argument("setting", value)


def _is_per_image(array: Array, shape: tuple[int, ...]) -> bool:
    return array.shape != shape and array.shape == (shape[0],) + (1,) * (len(shape) - 1)


def _is_too_long(found: Sequence[Loop]) -> bool:
    arrays = {id(o.value) for loop in found for o in loop.operands if not np.isscalar(o.value)}
    return len(arrays) > _MOST_ARRAYS or any(
        len(loop.expression.nodes) > _MOST_NODES for loop in found
    )


def aligned(arrays: Sequence[Array], pixels: int | None = None) -> tuple[list[Loop], int]:
    """Loops for arrays of one shape that can share their positions, and the stacks' channels.

    With `pixels`, a position is a pixel with its channels, and a row has that many. Arrays that do
    not agree in the order of their elements or in their rows, or that have grown too long, are
    computed first.
    """
    found = [loop_of(array) for array in arrays]
    channels = {array.channels if type(array) is Deferred else 1 for array in arrays}
    group = max(channels) if pixels else max(loop.group for loop in found)
    grouped = [regrouped for loop in found if (regrouped := loop.in_groups_of(group))]
    lengths = {length for loop in grouped for length in loop.row_lengths} | {pixels}
    agree = len(grouped) == len(found) and len(channels) == 1 and len(lengths - {None}) <= 1
    if agree and not _is_too_long(grouped):
        return grouped, channels.pop()
    return [loop_of(array) for array in all_evaluated(*arrays)], 1


def _by_image(kind: str, values: Array, pixels: int, channels: int) -> Loop:
    """For an array with a value or a row of them for each image."""
    values = compact(evaluated(values))
    each = values.size // len(values)
    operands = (Operand(values, pixels, channels * each, at * each) for at in range(channels))
    return loops.side_by_side([Loop.reading(kind, operand, 0) for operand in operands])


def _applied(
    trace: Trace, name: str, given: Sequence[Any], shape: tuple[int, ...]
) -> list[Deferred]:
    by_operand: dict[int, Loop] = {}
    by_image: dict[int, tuple[str, Array]] = {}
    images: dict[int, Array] = {}
    for at, source in enumerate(trace.operands):
        if not isinstance(source, int):
            formula, dtype = source
            by_operand[at] = Loop.reading("number", Operand(dtype.type(formula(given))), 0)
        elif type(value := given[source]) is Table and value.entries.ndim == 1:
            by_operand[at] = Loop.reading("table", Operand(compact(value.entries)), 0)
        elif type(value) is Table:
            by_image[at] = "table", value.entries
        elif _is_per_image(value, shape):
            by_image[at] = "uniform", value
        else:
            images[at] = value
    pixels = math.prod(shape[1:])
    found, channels = aligned(list(images.values()), pixels if by_image else None)
    by_operand |= zip(images, found, strict=True)
    by_operand |= {at: _by_image(*each, pixels, channels) for at, each in by_image.items()}

    def output(number: int) -> Deferred:
        function, used = selected(trace.expression, number)
        loop = loops.applied(function, name, [by_operand[at] for at in used])
        return Deferred(loop, shape, channels)

    return [output(number) for number in range(len(trace.expression.outputs))]


def _fused(function: Callable[..., Any], given: Sequence[Any], run: Run) -> Any:
    """None if the definition must run."""
    arguments = tuple([_described(value) for value in given])
    arrays = [v for v, argument in zip(given, arguments, strict=True) if argument.role == "array"]
    shape = max((array.shape for array in arrays), key=math.prod)
    if not all(array.shape == shape or _is_per_image(array, shape) for array in arrays):
        return None
    trace = None if 0 in shape else traced(function, arguments)
    if trace is None or not (run.fuser and run.fuser.supports(trace.expression)):
        return None
    results: list[Array] = _applied(trace, function.__name__.lstrip("_"), given, shape)
    if not run.defers:
        results = all_evaluated(*results)
    return tuple(results) if trace.returns_tuple else results[0]


def pointwise(function: F) -> F:
    """Mark a function whose result at each pixel depends on its arguments at that pixel alone.

    Its arguments, given by position, are arrays of one shape, values from `per_image`, `Table`s,
    Python numbers, and settings such as a bool or a dtype. Only dtypes and settings compile anew.
    It returns an array or a tuple of them, which are deferred if the operator `fuses`.
    """

    @functools.wraps(function)
    def call(*given: Any) -> Any:
        run = running.get()
        if run is None or run.fuser is None or any(type(value) is Tracer for value in given):
            return function(*given)
        result = _fused(function, given, run)
        if result is not None:
            return result
        given = tuple(all_evaluated(*given))
        with run.unfused():
            return function(*given)

    return call  # type: ignore[return-value]


@pointwise
def _convert(array: Array, dtype: np.dtype[Any]) -> Array:
    return astype(array, dtype)


@pointwise
def _saturate(array: Array, dtype: np.dtype[Any]) -> Array:
    return saturating_cast(array, dtype)


@pointwise
def total_of(*terms: Array) -> Array:
    return functools.reduce(lambda total, term: total + term, terms)


@pointwise
def _divide(values: Array, divisor: float) -> Array:
    return values / divisor


def divided(values: Array, divisor: float) -> Array:
    return values if divisor == 1 else _divide(values, divisor)


def converted(array: Array, dtype: np.dtype[Any]) -> Array:
    """A plain cast."""
    return array if dtype_of(array) == dtype else _convert(array, dtype)


def floats(array: Array, result: DTypeLike = None) -> Array:
    """`as_float`, for an array that may be deferred."""
    return converted(array, working_dtype(dtype_of(array), result))


def saturated(array: Array, dtype: np.dtype[Any] | None) -> Array:
    """What `dtype=` does to a result."""
    run = running.get()
    if dtype is None or run is None:
        return array
    if run.fuser is None:
        return run.backend.cast(array, dtype)
    return array if dtype_of(array) == dtype else _saturate(array, dtype)
