"""Infers which axes of a graph's values are the same, and what each node needs along them."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from gpuops.core.arrays import Table
from gpuops.graph.nodes import Graph, Node, Traced
from gpuops.graph.rules import (
    POINTWISE,
    AxisMap,
    Components,
    Neighbourhood,
    Ranking,
    Resampling,
    Reshaping,
)


class Dimension:
    """A direction in which values can be cut, the same for all that have it."""

    __slots__ = ("length",)

    def __init__(self, length: int) -> None:
        self.length = length


# An axis of length 1 has no dimension, and a stack's first axis has those of all batch axes.
Axis: TypeAlias = tuple[Dimension, ...]


def _new_axis(length: int) -> Axis:
    return (Dimension(length),) if length > 1 else ()


def dimensions_of(axes: Iterable[Axis]) -> list[Dimension]:
    return [dimension for axis in axes for dimension in axis]


class Needs(NamedTuple):
    """What one node needs of its inputs if they are cut into tiles."""

    whole: set[Dimension]  # that cannot be cut
    halo: dict[Dimension, int]
    wraps: bool


def _regrouped(axes: Sequence[Axis], shape: Sequence[int]) -> list[Axis]:
    """As many of a new shape's axes as consist of whole dimensions."""
    waiting, found = dimensions_of(axes), []
    for length in shape:
        count = 0
        while math.prod(each.length for each in waiting[:count]) < length:
            count += 1
        if math.prod(each.length for each in waiting[:count]) != length:
            break
        found.append(tuple(waiting[:count]))
        waiting = waiting[count:]
    return found


class RegionAnalysis:
    def __init__(self, graph: Graph) -> None:
        self.axes: dict[Traced, list[Axis]] = {}
        self.needs: dict[Node, Needs] = {}
        named: dict[tuple[Hashable, int], Axis] = {}
        for value in graph.inputs:
            keys = zip(value.axis_names, value.shape, strict=True)
            self.axes[value] = [named.setdefault(key, _new_axis(key[1])) for key in keys]
        self._grids: dict[tuple[object, ...], list[Axis]] = {}
        for node in graph.nodes:
            self._add(node)

    def _add(self, node: Node) -> None:
        images = [each for each in node.inputs if not (each.node and each.node.kind == "constant")]
        tables = [each.entries for each in node.arguments if type(each) is Table]
        if node.rule.region is POINTWISE and node.outputs:
            # The result takes its axes from an argument of its own shape, so that comes first.
            images.sort(key=lambda each: each in tables or each.shape != node.outputs[0].shape)
        first = self.axes[images[0]] if images else []
        region = node.rule.region
        needs = Needs(set(), {}, isinstance(region, Neighbourhood) and region.wraps)
        for output in node.outputs:
            followed = _followed(node, first, output.shape)
            self.axes[output] = [
                _new_axis(length) if axis is None else axis
                for axis, length in zip(followed, output.shape, strict=True)
            ]
            if _is_resampling(node, first):  # what is resampled alike lies on one grid again
                self.axes[output] = self._grids.setdefault(
                    (*first, output.shape), self.axes[output]
                )
            changed = set(dimensions_of(first)) ^ set(dimensions_of(self.axes[output]))
            needs.whole.update(() if _is_resampling(node, first) else changed)
        for axis, width in zip(first, _halo(node, len(first)), strict=True):
            if width is None or (width and len(axis) > 1):
                needs.whole.update(axis)
            elif width:
                needs.halo.update(dict.fromkeys(axis, width))
        for other in images[1:]:
            for number, axis in enumerate(self.axes[other]):
                beside = first[number] if number < len(first) else ()
                if axis and axis != beside:
                    is_parallel = number == 0 or (
                        other.shape == images[0].shape and other not in tables
                    )
                    needs.whole.update(axis + beside if is_parallel else axis)
        self.needs[node] = needs


def _is_resampling(node: Node, axes: Sequence[Axis]) -> bool:
    return isinstance(node.rule.region, Resampling) and all(len(axis) <= 1 for axis in axes[1:])


def _halo(node: Node, ndim: int) -> Sequence[int | None]:
    """The node's halo along each axis of its first input, or None where it needs the whole axis."""
    region = node.rule.region
    if isinstance(region, Neighbourhood):
        return (0,) * (ndim - len(region.halo)) + region.halo
    if isinstance(region, Resampling) and region.numbers_images:
        return (None,) + (0,) * (ndim - 1)
    if isinstance(region, AxisMap | Reshaping | Resampling):
        return (0,) * ndim
    return (0, *[None] * (ndim - 1))


def _followed(node: Node, axes: Sequence[Axis], shape: Sequence[int]) -> list[Axis | None]:
    """For each axis of a result, the first input's axis that it is."""
    region = node.rule.region
    found: Sequence[Axis | None]
    if isinstance(region, Reshaping):
        found = _regrouped(axes, shape)
    elif isinstance(region, AxisMap):
        found = [None if number is None else axes[number] for number in region.axes]
    elif isinstance(region, Neighbourhood | Components | Ranking):
        lengths = [math.prod(each.length for each in axis) for axis in axes]
        found = [
            axis if old == new else None
            for axis, old, new in zip(axes, lengths, shape, strict=False)
        ]
    else:
        found = axes[:1]
    return [*found, *[None] * (len(shape) - len(found))]
