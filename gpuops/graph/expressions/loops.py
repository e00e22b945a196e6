"""Loops: expressions with the arrays and numbers that they read."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuops.core.arrays import Array, dtype_of
from gpuops.core.dtypes import computed_dtype
from gpuops.graph.expressions import expression
from gpuops.graph.expressions.expression import Expression, Rewritten, Term


class Operand(NamedTuple):
    """An array in C order, a pending one, or a NumPy scalar.

    A loop's positions are cut into rows if an operand asks for that by a `length`. Its row r then
    starts at element `offset + r * pitch`.
    """

    value: Array
    length: int | None = None
    pitch: int = 0
    offset: int = 0

    @property
    def identity(self) -> tuple[int | None, ...]:
        return id(self.value), self.length, self.pitch, self.offset

    def pitch_in(self, read: Term, length: int) -> int:
        """The step between rows in a loop with rows of `length`, even if another operand set it."""
        if self.length:
            return self.pitch
        return length * read.channels if read.kind == "element" else 0


class Loop(NamedTuple):
    """Stands for an array in C order, with an element for each output at each position."""

    expression: Expression
    operands: tuple[Operand, ...]
    positions: int
    names: tuple[str, ...] = ()  # of the functions that went into it

    @staticmethod
    def reading(kind: str, operand: Operand, positions: int) -> "Loop":
        return Loop(expression.reading(kind, dtype_of(operand.value)), (operand,), positions)

    @staticmethod
    def over(array: Array) -> "Loop":
        return Loop.reading("element", Operand(array), array.size)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.expression.dtypes[0]

    @property
    def group(self) -> int:
        """How many neighbouring elements one position gives."""
        return len(self.expression.outputs)

    @property
    def size(self) -> int:
        return self.positions * self.group

    @property
    def row_lengths(self) -> set[int]:
        return {operand.length for operand in self.operands if operand.length}

    @property
    def is_copy(self) -> bool:
        return self.expression.is_copy and self.operands[0].length is None

    @property
    def is_cast_to_computed(self) -> bool:
        """Whether it does nothing but turn the integers of an array into floats."""
        first, *others = self.expression.nodes
        is_cast = [node.kind for node in others] == ["cast"] and self.is_elementwise
        is_whole = first.kind == "element" and first.channels == 1 and first.dtype.kind != "f"
        return is_cast and is_whole and computed_dtype(first.dtype) == self.dtype

    @property
    def is_elementwise(self) -> bool:
        """Whether any element can be had from its index alone, as a window kernel needs."""
        return self.group == 1 and not self.row_lengths and "table" not in self.expression.kinds

    def rewritten(self, change: Rewritten) -> "Loop":
        operands = tuple([self.operands[at] for at in change.operands])
        return Loop(change.expression, operands, self.positions, self.names)

    def output(self, number: int) -> "Loop":
        return self.rewritten(expression.selected(self.expression, number))

    def converted(self, dtype: np.dtype[Any]) -> "Loop":
        """The same loop with a plain cast at its end."""
        return self._replace(expression=expression.converted(self.expression, dtype))

    def in_groups_of(self, group: int) -> "Loop | None":
        """The same elements, or None if they cannot be grouped so."""
        if group == self.group:
            return self
        if self.group != 1 or any(length % group for length in self.row_lengths):
            return None
        operands = tuple(o._replace(length=o.length and o.length // group) for o in self.operands)
        regrouped = expression.regrouped(self.expression, group)
        return Loop(regrouped, operands, self.positions // group, self.names)

    def with_values(self, values: Mapping[int, Array]) -> "Loop":
        """With other values for some operands, which are named by the `id` of their present one."""
        operands = [
            Operand(values[id(o.value)], *o[1:]) if id(o.value) in values else o
            for o in self.operands
        ]
        return Loop(self.expression, tuple(operands), self.positions, self.names)

    def part(self, first: int, last: int, parts: int) -> "Loop":
        """Parts `first` to `last` of a loop without rows that is cut into equal `parts`."""

        def cut(operand: Operand, kind: str) -> Operand:
            # A pending value is computed for the part alone, and so is not cut.
            if kind != "element" or not hasattr(operand.value, "ravel"):
                return operand
            each = operand.value.size // parts
            return Operand(operand.value.ravel()[first * each : last * each])

        kinds = (read.kind for read in self.expression.reads)
        operands = tuple(map(cut, self.operands, kinds))
        return Loop(self.expression, operands, self.positions // parts * (last - first), self.names)


def side_by_side(loops: Sequence[Loop]) -> Loop:
    """One loop with the outputs of all. What they share is read and computed once."""
    numbers: dict[object, int] = {}
    operands: list[Operand] = []

    def wired(own: Iterable[Operand]) -> Iterable[int]:
        for operand in own:
            number = numbers.setdefault(operand.identity, len(operands))
            if number == len(operands):
                operands.append(operand)
            yield number

    wiring = tuple([tuple(wired(loop.operands)) for loop in loops])
    joined = expression.joined(tuple([loop.expression for loop in loops]), wiring)
    names = tuple(dict.fromkeys(name for loop in loops for name in loop.names))
    return Loop(joined.expression, tuple(operands), max(loop.positions for loop in loops), names)


def applied(function: Expression, name: str, arguments: Sequence[Loop]) -> Loop:
    """`function` of each element. An argument gives a whole group, or one value for all of it."""
    given = side_by_side(arguments)
    choices = []
    for member in range(max(argument.group for argument in arguments)):
        start, choice = 0, []
        for argument in arguments:
            choice.append(start + member % argument.group)
            start += argument.group
        choices.append(tuple(choice))
    result = given.rewritten(expression.applied(function, given.expression, tuple(choices)))
    return result._replace(names=(*given.names, name))
