"""A graph of operations, and the traced arrays that pass between them."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NoReturn, TypeAlias

from gpuops.core.arrays import Array, Table
from gpuops.graph.rules import ArraySpec, Rule, each_result, listed

Kind: TypeAlias = Literal[
    "check",
    "constant",
    "neighbouring",
    "observe",
    "opaque",
    "permute",
    "pointwise",
    "primitive",
    "reduce",
    "reshape",
    "split_channels",
    "stack_channels",
]


class Traced:
    """Stands for an array, of which only the shape and the dtype are known."""

    __slots__ = ("axis_names", "dtype", "graph", "node", "shape")

    def __init__(self, graph: "Graph", spec: ArraySpec) -> None:
        self.graph = graph
        self.shape, self.dtype = spec
        self.node: Node | None = None  # an input has none
        #: Only an input has them. Axes of one name and length are cut into the same tiles.
        self.axis_names: Sequence[Hashable] = ()

    def __repr__(self) -> str:
        return f"<traced {self.dtype} array of shape {self.shape}>"

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _refuse_reading(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(f"{self!r} has no values yet; only an opaque function can read them")

    __array__ = __array_namespace__ = __bool__ = __getitem__ = _refuse_reading


@dataclass(eq=False, slots=True)
class Node:
    """One call. Its function computes if it is given arrays, and adds a node if they are traced."""

    kind: Kind
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    rule: Rule
    caller: str  # the operator whose name its errors get
    inputs: list[Traced]
    outputs: list[Traced]

    def arguments_from(self, values: Mapping[Traced, Array]) -> list[Any]:
        """Its arguments, with other values for the traced ones."""

        def replaced(argument: Any) -> Any:
            if type(argument) is Table:
                return Table(values[argument.entries])
            return values[argument] if type(argument) is Traced else argument

        return [replaced(argument) for argument in self.arguments]


class Graph:
    """Its nodes are in an order in which they can run."""

    def __init__(self, is_tiled: bool = False) -> None:
        self.inputs: list[Traced] = []
        self.nodes: list[Node] = []
        self.result: Any = None  # a traced array, or a tuple of them
        self.caller = ""  # the operator that is being traced
        #: Whether only tiles of it will run, so that its arrays may be larger than a kernel takes.
        self.is_tiled = is_tiled
        #: For a tiled graph, the arrays of its last inputs, which the traced function holds.
        self.captured: list[Array] = []

    @property
    def outputs(self) -> list[Traced]:
        return listed(self.result)

    def input(self, spec: ArraySpec) -> Traced:
        value = Traced(self, spec)
        value.axis_names = [(spec.shape, axis) for axis in range(value.ndim)]
        self.inputs.append(value)
        return value

    def up_to(self, result: Any, nodes: Sequence[Node] | None = None) -> "Graph":
        """The same graph, with another result."""
        graph = Graph()
        graph.inputs, graph.nodes, graph.result = self.inputs, list(nodes or self.nodes), result
        return graph

    def add(
        self, kind: Kind, function: Callable[..., Any], arguments: Sequence[Any], rule: Rule
    ) -> Any:
        """Returns what the function would, in traced arrays."""
        result = each_result(lambda spec: Traced(self, spec), rule.result)
        inputs, outputs = list(traced_among(arguments)), listed(result)
        self.nodes.append(
            Node(kind, function, tuple(arguments), rule, self.caller, inputs, outputs)
        )
        for output in outputs:
            output.node = self.nodes[-1]
        return result


def traced_among(arguments: Sequence[Any]) -> Iterator[Traced]:
    for argument in arguments:
        value = argument.entries if type(argument) is Table else argument
        if type(value) is Traced:
            yield value


def graph_of(arguments: Sequence[Any]) -> Graph | None:
    """The graph that a call with these arguments belongs to, or None if they are arrays."""
    return next((value.graph for value in traced_among(arguments)), None)
