"""Reads the arguments of a call: numbers, words, lists and footprints."""

import ast
import inspect
import math
from collections.abc import Mapping, Sequence

from gpuops import footprints
from gpuops.core.dtypes import Number
from gpuops.core.errors import BadType, BadValue
from gpuops.operators.declaration.record import types_in
from gpuops.pipelines.lengths import Quantity
from gpuops.pipelines.text import hints
from gpuops.pipelines.text.lines import comma_hint, quoted

WORDS = {"true": True, "false": False, "none": None, "inf": math.inf, "nan": math.nan}


def dotted_name(node: ast.expr) -> str | None:
    parts: list[str] = []
    while isinstance(node, ast.Attribute):
        parts = [node.attr, *parts]
        node = node.value
    if not isinstance(node, ast.Name):
        return None
    return ".".join([node.id, *parts]).lower().removeprefix("gpuops.")


def _as_typed(number: ast.Constant) -> str:
    """A number's text, with the zeros that Python drops from 000."""
    return str(number.value).zfill((number.end_col_offset or 0) - number.col_offset)


def _whole(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(map(_whole, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def by_parameter(call: ast.expr, name: str, positional: Sequence[str]) -> dict[str, ast.expr]:
    if not isinstance(call, ast.Call):
        return {}
    if len(call.args) > len(positional):
        taken = ", ".join(positional) or "nothing"
        numbers = [_as_typed(each) for each in call.args if isinstance(each, ast.Constant)]
        hint = comma_hint(f"({','.join(numbers[-2:])})")
        raise BadType(f"{name} takes {taken} by position; name its other arguments{hint}")
    arguments = dict(zip(positional, call.args, strict=False))
    for keyword in call.keywords:
        if keyword.arg is None or keyword.arg in arguments:
            raise BadType(
                f"{name} must get each argument once, by position or by name, unlike "
                f"{quoted(keyword)}"
            )
        arguments[keyword.arg] = keyword.value
    return arguments


def for_parameter(
    node: ast.expr, parameter: inspect.Parameter | None, numbers: Mapping[str, Number]
) -> object:
    """An argument's value for its parameter. `numbers` are those that the text has named."""
    value = literal(node, numbers)
    is_whole = parameter and types_in(parameter.annotation) & {int, float} == {int}
    return _whole(value) if is_whole else value  # as in 1e3


def _footprint(call: ast.Call, name: str, numbers: Mapping[str, Number]) -> object:
    make = getattr(footprints, name)
    parameters = inspect.signature(make).parameters
    given = by_parameter(call, name, tuple(parameters)).items()
    arguments = {key: for_parameter(each, parameters.get(key), numbers) for key, each in given}
    if any(map(Quantity.of, arguments.values())):
        raise BadValue(f"{name} counts pixels, and takes no unit; the size of a box does")
    return make(**arguments)


def _folded(word: str) -> str:
    """A word in lower case. Case matters only in NumPy's single letters for dtypes."""
    return word.lower() if word.isidentifier() and len(word) > 1 else word


def literal(node: ast.expr, numbers: Mapping[str, Number]) -> object:
    hint = ""
    match node:
        case ast.Constant(value=str(word)):
            return _folded(word)
        case ast.Constant(value=int() | float() | None):
            return node.value
        case ast.Tuple(items) | ast.List(items):
            return tuple(literal(item, numbers) for item in items)
        case ast.Name(word) if word in numbers:
            return numbers[word]
        case ast.Name(word):  # a shell may have eaten the quotes
            return WORDS.get(word.lower(), _folded(word))
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, ast.Constant() | ast.Name() as operand):
            if isinstance(number := literal(operand, numbers), int | float):
                return -number if isinstance(sign, ast.USub) else number
        case ast.Call(function):
            name = (dotted_name(function) or "").removeprefix("footprints.")
            if name in footprints.__all__:
                return _footprint(node, name, numbers)
            hint = hints.for_footprint(name)
    raise BadValue(
        "an argument must be a number, a word, a list or a footprint "
        f"({', '.join(footprints.__all__)}), "
        f"not {quoted(node)}.{hint}"
    )
