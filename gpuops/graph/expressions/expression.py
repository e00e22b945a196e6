"""Typed expressions: what one position of a loop computes, with every cast spelled out."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

# Nodes that read an operand of the loop: its element, one value for each row, a table, a number.
READS = ("element", "uniform", "table", "number")


class Term(NamedTuple):
    """`kind` is one of READS, "constant", "cast", "lookup", or a function of the array API."""

    kind: str
    dtype: np.dtype[Any]
    arguments: tuple[int, ...] = ()  # earlier nodes
    operand: int = -1
    # An operand has `channels` elements for each position, of which this node reads one.
    channel: int = 0
    channels: int = 1
    bits: bytes = b""  # of a constant; as a number, NaN would not equal itself

    @property
    def constant(self) -> np.generic:
        return np.frombuffer(self.bits, self.dtype)[0]


@dataclass(frozen=True, eq=False)
class Expression:
    """Equal expressions are one object, so they are cheap keys for what is compiled from them."""

    nodes: tuple[Term, ...]
    outputs: tuple[int, ...]

    @functools.cached_property
    def dtypes(self) -> tuple[np.dtype[Any], ...]:
        return tuple(self.nodes[output].dtype for output in self.outputs)

    @functools.cached_property
    def reads(self) -> tuple[Term, ...]:
        """For each operand, a node that reads it."""
        found = {node.operand: node for node in self.nodes if node.kind in READS}
        return tuple(found[operand] for operand in sorted(found))

    @functools.cached_property
    def kinds(self) -> frozenset[str]:
        return frozenset(node.kind for node in self.nodes)

    @functools.cached_property
    def is_copy(self) -> bool:
        """Whether its outputs are one operand's elements, in their order."""
        wanted = [("element", 0, at, len(self.outputs)) for at in range(len(self.outputs))]
        outputs = (self.nodes[output] for output in self.outputs)
        return [(n.kind, n.operand, n.channel, n.channels) for n in outputs] == wanted


_interned = functools.cache(Expression)


class Builder:
    """Collects nodes, each once."""

    def __init__(self) -> None:
        self.nodes: list[Term] = []
        self._numbers: dict[Term, int] = {}

    def add(self, node: Term) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def cast(self, value: int, dtype: np.dtype[Any]) -> int:
        if self.nodes[value].dtype == np.float16 != dtype:  # backends convert it to float32 alone
            value = self.add(Term("cast", np.dtype(np.float32), (value,)))
        return (
            value if self.nodes[value].dtype == dtype else self.add(Term("cast", dtype, (value,)))
        )

    def include(self, expression: Expression, read: Callable[[Term], int]) -> list[int]:
        """Copy an expression in, with `read(node)` for each of its reads. Returns its outputs."""
        values: list[int] = []
        for node in expression.nodes:
            if node.kind in READS:
                values.append(read(node))
            else:
                arguments = tuple(values[argument] for argument in node.arguments)
                values.append(self.add(node._replace(arguments=arguments)))
        return [values[output] for output in expression.outputs]

    def finished(self, outputs: Iterable[int]) -> "Rewritten":
        """The expression for some outputs, without the nodes that they do not need."""
        outputs = tuple(outputs)
        live = set(outputs)
        for number in reversed(range(len(self.nodes))):
            if number in live:
                live.update(self.nodes[number].arguments)
        place = {number: at for at, number in enumerate(sorted(live))}
        operands = sorted({self.nodes[number].operand for number in live} - {-1})

        def renumbered(node: Term) -> Term:
            arguments = tuple(place[argument] for argument in node.arguments)
            operand = operands.index(node.operand) if node.kind in READS else -1
            return node._replace(arguments=arguments, operand=operand)

        nodes = tuple(renumbered(self.nodes[number]) for number in place)
        return Rewritten(_interned(nodes, tuple(place[o] for o in outputs)), tuple(operands))


class Rewritten(NamedTuple):
    expression: Expression
    operands: tuple[int, ...]  # which of the earlier operands it still reads


@functools.cache
def reading(kind: str, dtype: np.dtype[Any]) -> Expression:
    return _interned((Term(kind, dtype, operand=0),), (0,))


@functools.cache
def joined(parts: tuple[Expression, ...], wiring: tuple[tuple[int, ...], ...]) -> Rewritten:
    """One expression with the outputs of all parts. `wiring` renumbers each part's operands."""
    builder = Builder()

    def outputs(part: Expression, numbers: Sequence[int]) -> list[int]:
        return builder.include(part, lambda n: builder.add(n._replace(operand=numbers[n.operand])))

    return builder.finished(o for pair in zip(parts, wiring, strict=True) for o in outputs(*pair))


@functools.cache
def applied(
    function: Expression, given: Expression, choices: tuple[tuple[int, ...], ...]
) -> Rewritten:
    """`function`, once for each choice of which outputs of `given` are its operands."""
    builder = Builder()
    values = builder.include(given, builder.add)

    def outputs(choice: Sequence[int]) -> list[int]:
        return builder.include(function, lambda node: values[choice[node.operand]])

    return builder.finished(output for choice in choices for output in outputs(choice))


@functools.cache
def selected(expression: Expression, output: int) -> Rewritten:
    builder = Builder()
    return builder.finished([builder.include(expression, builder.add)[output]])


@functools.cache
def converted(expression: Expression, dtype: np.dtype[Any]) -> Expression:
    builder = Builder()
    outputs = builder.include(expression, builder.add)
    return builder.finished([builder.cast(output, dtype) for output in outputs]).expression


@functools.cache
def regrouped(expression: Expression, count: int) -> Expression:
    """The same work, with `count` neighbouring positions taken as one."""
    builder = Builder()

    def outputs(position: int) -> list[int]:
        def read(node: Term) -> int:
            if node.kind == "element":
                channel = position * node.channels + node.channel
                node = node._replace(channel=channel, channels=node.channels * count)
            return builder.add(node)

        return builder.include(expression, read)

    return builder.finished(o for position in range(count) for o in outputs(position)).expression
