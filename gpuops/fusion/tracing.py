"""Runs a pointwise function once for each set of dtypes, to learn its expression."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from gpuops.core.dtypes import FLOAT32
from gpuops.fusion.expression import Expression, Node
from gpuops.fusion.namespace import Formula, Recording, TracedTable, Tracer, Unknown


class Argument(NamedTuple):
    """What tracing may know of an argument: its dtype, or for a setting its value."""

    role: str  # "array", "table", "number" or "setting"
    known: Hashable = None


class Trace(NamedTuple):
    expression: Expression
    # For each operand: the position of an argument, or how to work out a number and in what dtype.
    operands: tuple[int | tuple[Formula, np.dtype[Any]], ...]
    returns_tuple: bool


def _stand_in(recording: Recording, position: int, argument: Argument) -> object:
    if argument.role == "setting":
        return argument.known
    if argument.role == "number":
        return Unknown(lambda given: given[position])
    assert isinstance(argument.known, np.dtype)
    if argument.role == "table":
        return TracedTable(recording, recording.add(Node("table", argument.known, (), position)))
    return Tracer(recording, recording.add(Node("element", argument.known, (), position)))


def _computes_in_half(expression: Expression) -> bool:
    """Loops only read and write float16, by way of float32."""
    for node in expression.nodes:
        dtypes = {node.dtype, *(expression.nodes[at].dtype for at in node.arguments)}
        is_allowed = node.kind == "element" or (node.kind == "cast" and FLOAT32 in dtypes)
        if np.dtype(np.float16) in dtypes and not is_allowed:
            return True
    return False


@functools.cache
def traced(function: Callable[..., Any], arguments: tuple[Argument, ...]) -> Trace | None:
    """None if no loop can compute it."""
    recording = Recording(len(arguments))
    result = function(*(_stand_in(recording, *pair) for pair in enumerate(arguments)))
    outputs = result if isinstance(result, tuple) else (result,)
    expression, used = recording.finished(output.node for output in outputs)
    if _computes_in_half(expression):
        return None
    sources = (*range(len(arguments)), *recording.numbers)
    return Trace(expression, tuple(sources[at] for at in used), isinstance(result, tuple))
