"""Leaves out the nodes that repeat another, and those that nothing needs."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence

from gpuops.graph.keys import NoKey, key_of
from gpuops.graph.nodes import Graph, Node, Traced, traced_among
from gpuops.graph.rules import each_result


def _settings(node: Node) -> list[object]:
    """The node's arguments, with None in place of the traced ones."""
    return [None if list(traced_among([each])) else each for each in node.arguments]


def _are_alike(a: Node, b: Node) -> bool:
    try:
        return key_of(_settings(a)) == key_of(_settings(b))
    except NoKey:
        return False


def share_equal_nodes(graph: Graph) -> Graph:
    """A function that is called twice with the same arguments runs once."""
    shared = Graph()
    shared.inputs = graph.inputs
    first = {value: value for value in graph.inputs}
    earlier: dict[tuple[object, ...], list[Node]] = {}
    for node in graph.nodes:
        inputs = [first[value] for value in node.inputs]
        if inputs != node.inputs:
            arguments = tuple(node.arguments_from(first))
            node = dataclasses.replace(node, arguments=arguments, inputs=inputs)
        others = earlier.setdefault((node.function, *inputs), [])
        twin = next((other for other in others if _are_alike(node, other)), None)
        if twin is None:
            others.append(node)
            shared.nodes.append(node)
        first.update(zip(node.outputs, (twin or node).outputs, strict=True))
    shared.result = each_result(first.__getitem__, graph.result)
    checked = [node for node in shared.nodes if not node.outputs]
    shared.nodes = needed_for(shared.outputs, shared.nodes, graph.inputs, checked)
    return shared


def needed_for(
    wanted: Iterable[Traced],
    nodes: Sequence[Node],
    given: Collection[Traced],
    checks: Iterable[Node] = (),
) -> list[Node]:
    """The nodes that lead from the given values to the wanted ones, and to some checks."""
    live, kept = set(wanted), set(checks)
    for node in reversed(nodes):
        if node in kept or any(value in live and value not in given for value in node.outputs):
            kept.add(node)
            live.update(node.inputs)
    return [node for node in nodes if node in kept]
