"""Cuts a part of a graph into tiles, and tells what each tile reads and gives."""

import collections
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuops.backends.placement import clean_host_array
from gpuops.core.arrays import Array
from gpuops.graph.nodes import Node, Traced
from gpuops.graph.passes.regions import Axis, Dimension, Needs, RegionAnalysis, dimensions_of
from gpuops.graph.rules import Components, Ranking, Resampling, Statistic
from gpuops.tiling.regions import Region, everything

# A span along each dimension of the results that can be cut.
Bounds: TypeAlias = dict[Dimension, range]
Sides: TypeAlias = dict[Dimension, int]

# Resampling reads a few pixels more than it gives, and thin tiles would read far more.
_RESAMPLING_HALO = 2


class Span(NamedTuple):
    """What a tile holds along one dimension."""

    stretches: tuple[range, ...]  # of the whole, one after another
    held: range  # the same, numbered so that what is wanted has its true indices

    @staticmethod
    def around(wanted: range, halo: int, length: int, wraps: bool) -> "Span":
        """What wraps around is put where it lies in the image: at the far end.

        The tile then has the image's own two borders, and each node finds there what it expects.
        """
        start, stop = wanted.start - halo, wanted.stop + halo
        if wraps and stop - start >= length:
            start, stop = 0, length
        if wraps and start < 0:
            return Span((range(stop), range(length + start, length)), range(stop - start))
        if wraps and stop > length:
            stretches = range(stop - length), range(start, length)
            return Span(stretches, range(start - (stop - length), length))
        held = range(max(start, 0), min(stop, length))
        return Span((held,), held)


class Tile(NamedTuple):
    box: Bounds
    spans: dict[Dimension, Span]  # it holds all of any other dimension

    def span(self, dimension: Dimension) -> Span:
        return self.spans.get(dimension) or Span(
            (range(dimension.length),), range(dimension.length)
        )

    def held(self, axis: Axis) -> range:
        """The indices that it holds along an axis.

        For several dimensions, only their count matters.
        """
        if len(axis) == 1:
            return self.span(axis[0]).held
        return range(math.prod(len(self.span(each).held) for each in axis))

    def shape(self, axes: Sequence[Axis]) -> tuple[int, ...]:
        return tuple(len(self.held(axis)) for axis in axes)

    def stretches(self, axes: Sequence[Axis]) -> list[list[slice]]:
        """The slices to read along each axis of an array with those axes."""
        found = [
            self.span(axis[0]).stretches if len(axis) == 1 else [self.held(axis)] for axis in axes
        ]
        return [[slice(each.start, each.stop) for each in along] for along in found]

    def placement(self, axes: Sequence[Axis], shape: Sequence[int]) -> tuple[Region, Region]:
        """Which part of a result of `shape` counts, and where in the whole result it goes."""
        kept, target = list(everything(shape)), list(everything(shape))
        for number, axis in enumerate(axes[: len(shape)]):
            span = self.box.get(axis[0]) if len(axis) == 1 else None
            if span is not None and len(span) < axis[0].length:
                start = span.start - self.held(axis).start
                kept[number] = slice(start, start + len(span))
                target[number] = slice(span.start, span.stop)
        return tuple(kept), tuple(target)

    def whole_shape(self, axes: Sequence[Axis], shape: Sequence[int]) -> tuple[int, ...]:
        """The shape of the whole result, from that of this tile's."""
        lengths = list(shape)
        for number, axis in enumerate(axes[: len(shape)]):
            if (
                len(axis) == 1
                and len(self.box.get(axis[0], range(axis[0].length))) < axis[0].length
            ):
                lengths[number] = axis[0].length
        return tuple(lengths)

    def cropped(self) -> "Tile":
        """The same tile without its halo."""
        return Tile(self.box, {each: Span((span,), span) for each, span in self.box.items()})

    @property
    def share(self) -> Fraction:
        """The share of the whole result that it gives."""
        return math.prod(
            (Fraction(len(span), each.length) for each, span in self.box.items()), start=Fraction(1)
        )


def read(array: Array, stretches: Sequence[Sequence[slice]]) -> Array:
    """Read and join the stretches of anything that can be sliced."""

    def joined(chosen: tuple[slice, ...]) -> Array:
        if len(chosen) == len(stretches):
            return clean_host_array(array[chosen])
        parts = [joined((*chosen, stretch)) for stretch in stretches[len(chosen)]]
        return np.concatenate(parts, axis=len(chosen)) if len(parts) > 1 else parts[0]

    return joined(())


class Tiling:
    """The nodes that lead from some known values to others, and how they can be cut."""

    def __init__(
        self,
        regions: RegionAnalysis,
        nodes: Sequence[Node],
        outputs: Sequence[Traced],
        cuttable: Collection[Dimension] | None = None,
        stand_ins: Mapping[Node, Callable[..., Array]] | None = None,
        also_read: Sequence[Traced] = (),
    ) -> None:
        """`stand_ins` are functions that need only a pixel, for nodes that would need an image."""
        self.axes, self.nodes, self.outputs = regions.axes, nodes, outputs
        self.stand_ins = stand_ins or {}
        made = {value for node in nodes for value in node.outputs}
        inputs = (value for node in nodes for value in node.inputs)
        read = dict.fromkeys([*also_read, *inputs, *outputs])
        self.sources = sorted(
            (each for each in read if each not in made), key=lambda each: -each.size
        )
        by_grid = collections.defaultdict(list)
        for node in nodes:
            if isinstance(node.rule.region, Resampling):
                by_grid[tuple(self.axes[node.outputs[0]])].append(node)
        self._resampling = [node for alike in by_grid.values() for node in alike]
        needs = {node: regions.needs[node] for node in nodes}
        for node in needs.keys() & self.stand_ins:  # it knows the images by their number
            needs[node] = Needs(set(self.axes[node.inputs[0]][0]), {}, False)
        self._halo = _halos(nodes, needs)
        self._wrapping = {each for own in needs.values() if own.wraps for each in own.halo}
        #: The dimensions that cannot be cut, each with the node that is to blame if any is.
        self.whole = self._whole(needs)
        #: The dimensions of the results that can be cut.
        self.dimensions = [
            each
            for each in dimensions_of(self.axes[outputs[0]])
            if each not in self.whole and (cuttable is None or each in cuttable)
        ]
        self._resampled = {
            each for node in self._resampling for each in self._grid(node.outputs[0])
        }

    def _grid(self, stack: Traced) -> list[Dimension]:
        return dimensions_of(self.axes[stack][1:])

    def _whole(self, needs: Mapping[Node, Needs]) -> dict[Dimension, Node | None]:
        whole: dict[Dimension, Node | None] = {}
        # Blame goes to the nodes for which no further pass would help.
        for node in sorted(needs, key=takes_a_pass, reverse=True):
            whole |= dict.fromkeys(needs[node].whole, node)
        for value in (*self.sources, *self.outputs):  # a box of these must be one slice
            whole = dict.fromkeys(dimensions_of(a for a in self.axes[value] if len(a) > 1)) | whole
        for node in self._resampling:
            results = self._grid(node.outputs[0])
            blamed = [whole[each] for each in self._grid(node.inputs[0]) if each in whole]
            if blamed or self._wrapping.intersection(results):
                whole = dict.fromkeys(results, blamed[0] if blamed else node) | whole
        return whole

    def halo(self, dimension: Dimension) -> int:
        return self._halo.get(dimension, 0) + _RESAMPLING_HALO * (dimension in self._resampled)

    def cuts_resampled(self, sides: Sides) -> bool:
        return any(side < each.length and each in self._resampled for each, side in sides.items())

    def tile(self, box: Bounds) -> Tile:
        """The tile that gives a box, traced back from the results through each change of grid."""
        tile, wanted = Tile(box, {}), dict(box)

        def settle(dimensions: Sequence[Dimension]) -> None:
            for each in dimensions:
                if each in wanted and each not in self.whole:
                    halo, wraps = self._halo.get(each, 0), each in self._wrapping
                    tile.spans[each] = Span.around(wanted[each], halo, each.length, wraps)

        for node in reversed(self._resampling):
            assert isinstance(node.rule.region, Resampling)
            settle(self._grid(node.outputs[0]))
            results = tuple(map(tile.held, self.axes[node.outputs[0]][1:]))
            if all(
                len(span) == n for span, n in zip(results, node.outputs[0].shape[1:], strict=True)
            ):
                spans = tuple(map(range, node.inputs[0].shape[1:]))
            else:
                spans = node.rule.region.sources(results)
            for axis, span in zip(self.axes[node.inputs[0]][1:], spans, strict=True):
                for each in axis:
                    other = wanted.get(each, span)
                    wanted[each] = range(min(span.start, other.start), max(span.stop, other.stop))
        settle(list(wanted))
        return tile

    @property
    def everything(self) -> Bounds:
        return {each: range(each.length) for each in self.dimensions}

    def typical_tiles(self, sides: Sides) -> list[Tile]:
        """One of each shape that the tiles at the edges and in the middle have."""

        def typical(dimension: Dimension) -> list[range]:
            starts = range(0, dimension.length, sides[dimension])
            chosen = {starts[0], starts[len(starts) // 2], starts[-1]}
            return [range(dimension.length)[at : at + sides[dimension]] for at in sorted(chosen)]

        def shape_of(tile: Tile) -> tuple[int, ...]:
            return tuple(len(span.held) for span in tile.spans.values())

        boxes = boxes_of({each: typical(each) for each in self.dimensions})
        return list({shape_of(tile): tile for tile in map(self.tile, boxes)}.values())


def takes_a_pass(node: Node) -> bool:
    """Whether it needs whole images, but can be done by going through their tiles."""
    return isinstance(node.rule.region, Statistic | Ranking | Components)


def _halos(nodes: Sequence[Node], needs: Mapping[Node, Needs]) -> dict[Dimension, int]:
    """The halo along each dimension, which is that of the longest way through the nodes."""
    reached: dict[Traced, collections.Counter[Dimension]] = {}
    widest: collections.Counter[Dimension] = collections.Counter()
    for node in nodes:
        own: collections.Counter[Dimension] = collections.Counter()
        for value in node.inputs:
            own |= reached.get(value, own)  # the maximum of each
        own.update(needs[node].halo)
        reached |= dict.fromkeys(node.outputs, own)
        widest |= own
    return widest


def boxes_of(cuts: Mapping[Dimension, Sequence[range]]) -> Iterator[Bounds]:
    """The boxes of a grid of cuts, in raster order."""
    return (dict(zip(cuts, spans, strict=True)) for spans in itertools.product(*cuts.values()))


def cuts_of(box: Bounds, sides: Sides) -> dict[Dimension, list[range]]:
    return {
        each: [span[at : at + sides[each]] for at in range(0, len(span), sides[each])]
        for each, span in box.items()
    }
