"""The pointwise part of the array API, on arrays that record what is done to them."""

from __future__ import annotations

import functools
import math
import operator
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from gpuops.core.dtypes import Number
from gpuops.graph.expressions.expression import Builder, Term

# From the arguments of a call to a number that the definition works out in Python.
Formula: TypeAlias = Callable[[Sequence[Any]], Number]
BOOL = np.dtype(np.bool_)


class Recording(Builder):
    """A function's arguments are its first operands. Each number that meets an array is another."""

    def __init__(self, arguments: int) -> None:
        super().__init__()
        self.first_number = arguments
        self.numbers: list[tuple[Formula, np.dtype[Any]]] = []

    def value_of(self, given: Value, dtype: np.dtype[Any]) -> int:
        if isinstance(given, Tracer):
            return self.cast(given.node, dtype)
        if isinstance(given, Unknown):
            self.numbers.append((given.formula, dtype))
            operand = self.first_number + len(self.numbers) - 1
            return self.add(Term("number", dtype, operand=operand))
        return self.add(Term("constant", dtype, bits=dtype.type(given).tobytes()))

    def record(self, kind: str, dtype: np.dtype[Any], *arguments: int) -> Tracer:
        return Tracer(self, self.add(Term(kind, dtype, arguments)))


class Unknown:
    """A number that differs from call to call. Arithmetic on numbers alone stays in Python."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula

    def _with(self, other: Value, operation: Callable[[Any, Any], Number]) -> Unknown:
        if isinstance(other, Tracer):
            return NotImplemented
        theirs = other.formula if isinstance(other, Unknown) else lambda _: other
        return Unknown(lambda given: operation(self.formula(given), theirs(given)))

    def __bool__(self) -> bool:
        raise TypeError("a pointwise function cannot branch on a number; pass it a bool")

    __add__ = functools.partialmethod(_with, operation=operator.add)
    __sub__ = functools.partialmethod(_with, operation=operator.sub)
    __mul__ = functools.partialmethod(_with, operation=operator.mul)
    __truediv__ = functools.partialmethod(_with, operation=operator.truediv)
    __rsub__ = functools.partialmethod(_with, operation=lambda a, b: b - a)
    __rtruediv__ = functools.partialmethod(_with, operation=lambda a, b: b / a)
    __radd__ = __add__
    __rmul__ = __mul__


def _promoted(*values: Value) -> tuple[Recording, np.dtype[Any]]:
    """Numbers take the dtype of the arrays that they meet."""
    arrays = [value for value in values if isinstance(value, Tracer)]
    return arrays[0].recording, np.result_type(*(array.dtype for array in arrays))


def _function(kind: str, result: np.dtype[Any] | None = None) -> Callable[..., Tracer]:
    def call(*values: Value) -> Tracer:
        recording, dtype = _promoted(*values)
        arguments = (recording.value_of(value, dtype) for value in values)
        return recording.record(kind, result or dtype, *arguments)

    return call


def _swapped(function: Callable[..., Tracer]) -> Callable[..., Tracer]:
    return lambda a, b: function(b, a)


class Tracer:
    """Stands for an array, of which only the dtype is known."""

    def __init__(self, recording: Recording, node: int) -> None:
        self.recording = self.device = recording  # new arrays are made on a device
        self.node = node
        self.dtype = recording.nodes[node].dtype

    def __array_namespace__(self, api_version: str | None = None) -> ModuleType:
        return sys.modules[__name__]

    def __bool__(self) -> bool:
        raise TypeError("a pointwise function cannot branch on a pixel; use where")

    __add__ = __radd__ = _function("add")
    __mul__ = __rmul__ = _function("multiply")
    __sub__ = _function("subtract")
    __rsub__ = _swapped(__sub__)
    __truediv__ = _function("divide")
    __rtruediv__ = _swapped(__truediv__)
    __pow__ = _function("pow")
    __and__ = _function("bitwise_and")
    __or__ = _function("bitwise_or")
    __xor__ = _function("bitwise_xor")
    __invert__ = _function("bitwise_invert")
    __lt__ = _function("less", BOOL)
    __le__ = _function("less_equal", BOOL)
    __gt__ = _swapped(__lt__)
    __ge__ = _swapped(__le__)
    __eq__ = _function("equal", BOOL)  # type: ignore[assignment]
    __ne__ = _function("not_equal", BOOL)  # type: ignore[assignment]


class TracedTable(Tracer):
    """Stands for a `Table`."""

    def at(self, index: Tracer) -> Tracer:
        position = self.recording.cast(index.node, np.dtype(np.int32))
        return self.recording.record("lookup", self.dtype, self.node, position)


Value: TypeAlias = Tracer | Unknown | Number

abs = _function("abs")
atan2 = _function("atan2")
copysign = _function("copysign")
exp = _function("exp")
floor = _function("floor")
log = _function("log")
log10 = _function("log10")
round = _function("round")
sqrt = _function("sqrt")


def where(condition: Tracer, a: Value, b: Value) -> Tracer:
    recording, dtype = _promoted(a, b)
    choices = (recording.value_of(value, dtype) for value in (a, b))
    return recording.record("where", dtype, condition.node, *choices)


def isnan(x: Tracer) -> Tracer:
    return x != x


def isinf(x: Tracer) -> Tracer:
    return abs(x) == math.inf


def isfinite(x: Tracer) -> Tracer:
    return abs(x) < math.inf


def _unless_nan(b: Tracer, takes_b: Tracer) -> Tracer:
    """A processor's own minimum and maximum would drop NaN."""
    node = b.recording.nodes[b.node]
    never_nan = b.dtype.kind != "f" or (node.kind == "constant" and not np.isnan(node.constant))
    return takes_b if never_nan else takes_b | isnan(b)


def maximum(a: Tracer, b: Tracer) -> Tracer:
    return where(_unless_nan(b, a < b), b, a)


def minimum(a: Tracer, b: Tracer) -> Tracer:
    return where(_unless_nan(b, b < a), b, a)


def astype(x: Tracer, dtype: np.dtype[Any]) -> Tracer:
    return Tracer(x.recording, x.recording.cast(x.node, dtype))


def full(
    shape: tuple[int, ...], value: Value, *, dtype: np.dtype[Any], device: Recording
) -> Tracer:
    return Tracer(device, device.value_of(value, dtype))
