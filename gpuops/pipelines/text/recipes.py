"""A recipe from text: a list of instructions, each of which gives a value a name."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuops.core.dtypes import FLOAT64, Number, computed_dtype, extremes
from gpuops.core.errors import BadValue, at_line
from gpuops.pipelines import arithmetic
from gpuops.pipelines.applying import applied
from gpuops.pipelines.steps import Named, Recipe, Step
from gpuops.pipelines.values import Scope, Value

#: These compute in floats, so that nothing wraps around.
IN_FLOATS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
    "abs": np.absolute,
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
}
#: These keep the dtype, if it holds the numbers among their operands.
EXACT: dict[str, np.ufunc] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "minimum": np.minimum,
    "maximum": np.maximum,
}


class Instruction(NamedTuple):
    result: str
    work: Step | str  # an operator, or else "where" or a key of those tables
    operands: tuple[Named | Number, ...]  # of an operator, only its first image
    line: int | None
    text: str


def _in_floats(operand: Any) -> Any:
    return (
        arithmetic.cast(operand, computed_dtype(operand.dtype))
        if type(operand) is Value
        else operand
    )


def _holding_numbers(operands: Sequence[Any]) -> list[Any]:
    """Images become floats if a number beside them is none of their values."""
    numbers = [each for each in operands if type(each) is not Value]

    def holds(dtype: np.dtype[Any]) -> bool:
        low, high = extremes(dtype)
        return dtype.kind == "f" or all(
            type(each) is int and low <= each <= high for each in numbers
        )

    return [
        each if type(each) is Value and holds(each.dtype) else _in_floats(each) for each in operands
    ]


def computed(name: str, *operands: Any) -> Any:
    """The result of a sign or function on values and numbers. Numbers alone give a number."""
    if not any(type(each) is Value for each in operands):
        with np.errstate(all="ignore"):
            function = np.where if name == "where" else (IN_FLOATS | EXACT)[name]
            number = float(function(*(FLOAT64.type(each) for each in operands)))
        return int(number) if number.is_integer() and abs(number) < 2**53 else number
    if name == "where":
        return arithmetic.where(operands[0], *_holding_numbers(operands[1:]))
    if name in IN_FLOATS:
        return arithmetic.elementwise(IN_FLOATS[name], *map(_in_floats, operands))
    if name in ("minimum", "maximum"):
        return arithmetic.elementwise(EXACT[name], *_holding_numbers(operands))
    return arithmetic.elementwise(EXACT[name], *operands)


class TextRecipe(Recipe):
    def __init__(
        self,
        inputs: Sequence[str],
        instructions: Sequence[Instruction],
        names: dict[str, str],
        outputs: Sequence[str],
        text: str,
        idle_inputs: dict[str, int],
    ) -> None:
        """`names` leads from the text's own to the results'. Idle inputs come with their line."""
        self.inputs = tuple(inputs)
        self._instructions = instructions
        self._names = names
        self._outputs = outputs
        self._text = text
        self._idle_inputs = idle_inputs

    def key(self) -> Hashable:
        return self._text

    def text(self, settings: dict[str, Any]) -> str:
        return self._text

    def check_use(self, measured: tuple[str, ...] = ()) -> None:
        for name, line in self._idle_inputs.items():
            if name not in measured:
                raise BadValue(f"line {line}: the input {name} is never used")

    def _steps_after(self, number: int) -> list[Step]:
        """The operators that take an instruction's result in a row."""
        found, last = [], self._instructions[number].result
        for result, work, operands, *_ in self._instructions[number + 1 :]:
            if isinstance(work, Step) and getattr(operands[0], "name", None) == last:
                found.append(work)
                last = result
        return found

    def evaluate(self, image: Value, scope: Scope, **settings: Any) -> Any:
        values = {name: scope.inputs[name] for name in self.inputs[1:]} | {self.inputs[0]: image}
        for number, (result, work, operands, line, text) in enumerate(self._instructions):
            given = [values[each.name] if type(each) is Named else each for each in operands]
            with at_line(line):
                if isinstance(work, str):
                    values[result] = scope.step(text, functools.partial(computed, work, *given))
                else:
                    assert work.operator
                    arguments = {work.operator.positional[0]: given[0], **work.arguments_in(values)}
                    values[result] = applied(
                        work.operator, arguments, scope, self._steps_after(number)
                    )
        named = {name: values[result] for name, result in self._names.items()}
        scope.made |= named
        found = {name: (values | named)[name] for name in self._outputs}
        return found if len(found) > 1 else found[self._outputs[0]]
