"""Numbers that may differ from call to call of one graph, such as a threshold."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np


class Parameter:
    """Stands for a number while a call is traced. `derived` computes with it."""

    __slots__ = ("formulas", "index")

    def __init__(self, formulas: "Formulas", index: int) -> None:
        self.formulas = formulas
        self.index = index

    @property
    def value(self) -> Any:
        """The number that it stands for in the call that is being traced."""
        return self.formulas.traced_values[self.index]

    def __bool__(self) -> NoReturn:
        raise TypeError("a parameter differs from call to call, so nothing can branch on it")


class _Formula(NamedTuple):
    function: Callable[..., Any]
    arguments: list[Any]
    parameters: list[tuple[int, int]]  # a position among the arguments, and whose value goes there


class Formulas:
    """The numbers that a call is given, followed by all that it works out from them."""

    def __init__(self, given: Sequence[Any]) -> None:
        self.traced_values = list(given)
        self.given = [Parameter(self, index) for index in range(len(given))]
        self._formulas: list[_Formula] = []

    def add(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Parameter:
        places = [(at, each.index) for at, each in enumerate(arguments) if type(each) is Parameter]
        values = [each.value if type(each) is Parameter else each for each in arguments]
        self.traced_values.append(function(*values))
        self._formulas.append(_Formula(function, values, places))
        return Parameter(self, len(self.traced_values) - 1)

    def values_for(self, given: Sequence[Any]) -> list[Any]:
        """The value of every parameter, by its index. A check among the formulas may raise."""
        values = list(given)
        with np.errstate(all="ignore"):
            for function, traced_arguments, places in self._formulas:
                arguments = traced_arguments.copy()
                for at, index in places:
                    arguments[at] = values[index]
                values.append(function(*arguments))
        return values


def derived(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, worked out anew in each call if any argument is a parameter."""
    for argument in arguments:
        if type(argument) is Parameter:
            return argument.formulas.add(function, arguments)
    return function(*arguments)
