"""Computes a tile: the nodes of a tiling, called again on arrays of the tile's shapes."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gpuops.backends.choice import Choice, current_choice
from gpuops.backends.placement import place, place_beside
from gpuops.core.arrays import Array
from gpuops.core.errors import named
from gpuops.graph.nodes import Node, Traced
from gpuops.graph.rules import Resampling, Spans, listed
from gpuops.runtime import calls
from gpuops.runtime.cache import PlanCache
from gpuops.runtime.context import Target
from gpuops.runtime.operations import constant
from gpuops.tiling.tiles import Tile, Tiling

_VIEWS = ("permute", "reshape")


class Subgraph:
    """A function of a tile and its sources. It gives a tuple of results, halos included."""

    def __init__(self, tiling: Tiling) -> None:
        self.tiling = tiling
        #: Views alone are not worth the way to a device.
        self.on_host = all(
            node.kind in _VIEWS or hasattr(node.function, "changes_nothing")
            for node in tiling.nodes
        )
        self._cache = PlanCache()  # its own, since the nodes may hold a user's functions

    def __reduce__(self) -> tuple[Any, ...]:
        return Subgraph, (self.tiling,)

    def _call(self, node: Node, tile: Tile, arguments: list[Any], like: Array) -> Any:
        axes, region = self.tiling.axes, node.rule.region
        if node in self.tiling.stand_ins:
            return self.tiling.stand_ins[node](*arguments)
        if node.kind == "constant":
            return constant(like, *arguments)
        if node.kind == "reshape":
            return node.function(arguments[0], tile.shape(axes[node.outputs[0]]))
        if isinstance(region, Resampling) and (spans := self._resampled_spans(node, tile)):
            return region.part(arguments[0], *spans)
        return node.function(*arguments)

    def _resampled_spans(self, node: Node, tile: Tile) -> tuple[Spans, ...]:
        """The spans of a node's input and result in a tile, or none if it holds both whole."""
        stacks = node.inputs[0], node.outputs[0]
        found = tuple(tuple(map(tile.held, self.tiling.axes[each][1:])) for each in stacks)
        return () if found == tuple(tuple(map(range, each.shape[1:])) for each in stacks) else found

    def compute(self, tile: Tile, images: Sequence[Array]) -> tuple[Array, ...]:
        """Compute a tile on the backend in use. The images may be traced."""
        tiling, like = self.tiling, images[0]
        values = dict(zip(tiling.sources, images, strict=True))
        last_reader = {value: node for node in tiling.nodes for value in node.inputs}
        for node in tiling.nodes:
            if type(like) is Traced:
                like.graph.caller = node.caller
            with named(node.caller):
                result = self._call(node, tile, node.arguments_from(values), like)
            values.update(zip(node.outputs, listed(result), strict=True))
            for value in set(node.inputs):
                if last_reader[value] is node and value not in tiling.outputs:
                    del values[value]
        return tuple(values[output] for output in tiling.outputs)

    def _key(self, tile: Tile) -> Hashable:
        nodes = [node for node in self.tiling.nodes if isinstance(node.rule.region, Resampling)]
        return tuple(self._resampled_spans(node, tile) for node in nodes)

    def __call__(self, tile: Tile, *arrays: Array) -> tuple[Array, ...]:
        """Compute a tile on the chosen backend, and give results where the first array is."""
        if not self.tiling.nodes:
            # Views, which nobody takes for arrays of their own.
            return tuple(
                arrays[self.tiling.sources.index(each)][...] for each in self.tiling.outputs
            )
        stays_on_host = self.on_host and isinstance(arrays[0], np.ndarray)
        choice = Choice("numpy") if stays_on_host else current_choice()
        image, backend, restore = place(arrays[0], choice.name)
        images = [image, *(place_beside(each, backend, "image") for each in arrays[1:])]

        def function(images: Sequence[Array], _: object) -> calls.Described:
            return calls.Described(self.compute(tile, images))

        target = Target.of(backend, choice.kernels, restore)
        key = choice, self._key(tile)
        return calls.run(target, function, key, images, cache=self._cache).result
