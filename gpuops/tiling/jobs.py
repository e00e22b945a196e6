"""Chooses how a function of images runs on arrays of any size: in one pass, or in several."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Protocol, TypeAlias

from gpuops.backends.fusing import MOST_CHANNELS
from gpuops.core.arrays import Array, dtype_of
from gpuops.core.dtypes import checked_dtype
from gpuops.core.errors import BadValue
from gpuops.graph.nodes import Graph, Traced
from gpuops.graph.passes.regions import RegionAnalysis
from gpuops.graph.passes.sharing import needed_for, share_equal_nodes
from gpuops.graph.rules import DYNAMIC, ArraySpec, listed
from gpuops.tiling import regions
from gpuops.tiling.budget import Budget
from gpuops.tiling.engines import Engine, Local, Piece, Work, pieces_of
from gpuops.tiling.passes import Passes
from gpuops.tiling.subgraphs import Subgraph
from gpuops.tiling.targets import is_dask
from gpuops.tiling.tiles import Sides, Tile, Tiling, boxes_of, cuts_of, read, takes_a_pass

# From a value, the halo along each of its axes and a user's function, to what that gives for it.
Probe: TypeAlias = Callable[[Traced, Sequence[int | None], Callable[[Array], Array]], ArraySpec]

_PROBE_SIDE = 16


class Computation(Protocol):
    """A function of images that gives arrays, and can be traced."""

    @property
    def is_foreseen(self) -> bool:
        """False if only running it tells the shape and dtype of some step's result."""

    @property
    def suits_tiles(self) -> bool:
        """Whether calling it on a tile gives that tile's result, as long as no grid changes."""

    def __call__(self, *images: Array) -> Any: ...

    def traced(self, specs: Sequence[ArraySpec], probe: Probe | None) -> Graph:
        """Without a probe, a user's function is taken to keep its image's shape and dtype."""


def _probe(
    arrays: Sequence[Array],
    value: Traced,
    halo: Sequence[int | None],
    function: Callable[[Array], Array],
) -> ArraySpec:
    """Run the function on a corner. Along the axes that are cut, its result is taken as whole."""
    passes = Passes(value.graph.up_to(value), [*arrays, *value.graph.captured])
    work = passes.approximate_work(passes.graph.outputs)
    axes, box = work.tiling.axes[work.tiling.outputs[0]], work.tiling.everything
    for axis, width in zip(axes, halo, strict=True):
        if axis and axis[0] in box and width is not None:
            box[axis[0]] = box[axis[0]][: 1 if None in halo else _PROBE_SIDE + 2 * width]
    tile = work.tiling.tile(box)
    results = work.compute(tile, *map(read, work.sources, work.stretches(tile)))
    sample = function(pieces_of(work.tiling, tile, results)[0].values)
    return ArraySpec(tile.whole_shape(axes, sample.shape), dtype_of(sample))


def _directly(
    computation: Computation, order: Sequence[int], tile: Tile, *arrays: Array
) -> tuple[Array, ...]:
    return tuple(listed(computation(*(arrays[at] for at in order))))


def _alike_results(graph: Graph) -> list[list[int]]:
    """The numbers of the results, in groups that can be cut into the same tiles."""
    if len(graph.outputs) == 1:
        return [[0]]
    shared = share_equal_nodes(graph)
    axes, groups = RegionAnalysis(shared).axes, dict[object, list[int]]()
    for number, value in enumerate(shared.outputs):
        groups.setdefault(tuple(axes[value]), []).append(number)
    return list(groups.values())


def _leading_to(graph: Graph, numbers: Sequence[int]) -> Graph:
    """The graph for some results, with the checks that need no other costly node or input."""
    wanted = [graph.outputs[number] for number in numbers]
    if len(wanted) == len(graph.outputs):
        return graph
    nodes = needed_for(wanted, graph.nodes, ())
    known = {*wanted, *(value for node in nodes for value in (*node.inputs, *node.outputs))}
    for node in graph.nodes:
        is_cheap = node.kind in ("pointwise", "permute", "reshape") or not node.outputs
        if is_cheap and known.issuperset(node.inputs):
            known.update(node.outputs)
    checks = [node for node in graph.nodes if not node.outputs and known.issuperset(node.inputs)]
    return graph.up_to(tuple(wanted), needed_for(wanted, graph.nodes, (), checks))


def _group_sides(tiling: Tiling) -> Sides:
    """The sides of a group of images: one index of each batch axis, but colours stay together."""
    stacks = [node.inputs[0] for node in tiling.nodes if takes_a_pass(node)]
    batch = {each for stack in stacks for each in tiling.axes[stack][0]}
    sides = {each: 1 for each in tiling.dimensions if each in batch and tiling.halo(each) == 0}
    for last in tiling.axes[tiling.sources[0]][-1]:
        if last in sides and last.length <= MOST_CHANNELS:
            del sides[last]
    return sides


def _passes_of(work: Work, group: Tile) -> Passes:
    """The passes of the same nodes, on a group of whole images."""
    tiling, graph = work.tiling, Graph(is_tiled=True)
    arrays = []
    for value, array, stretches in zip(
        tiling.sources, work.sources, work.stretches(group), strict=True
    ):
        region = tuple(stretch for (stretch,) in stretches)
        arrays.append(array[region] if is_dask(array) else regions.window(array, region))
        graph.input(ArraySpec(arrays[-1].shape, value.dtype)).axis_names = tiling.axes[value]
    graph.result = Subgraph(tiling).compute(group, graph.inputs)
    return Passes(graph, arrays)


class Part(NamedTuple):
    """The last pass for some results, or for a group of their images."""

    numbers: Sequence[int]  # of the results
    work: Work
    #: For a group: where it starts in the results, and the results' own shape.
    corner: Sequence[int] | None = None
    whole_shape: tuple[int, ...] = ()

    def placed(self, piece: Piece) -> Piece:
        if self.corner is None:
            return piece
        return Piece(regions.shifted(piece.region, self.corner), piece.values, self.whole_shape)


class Job:
    def __init__(
        self, computation: Computation, arrays: Sequence[Array], probes: bool = False
    ) -> None:
        """With `probes`, each of the user's functions is first run on a corner."""
        self._computation, self._arrays = computation, arrays
        specs = [
            ArraySpec(tuple(each.shape), checked_dtype("the dtype of array", each.dtype))
            for each in arrays
        ]
        probe = functools.partial(_probe, arrays)
        probes = probes or not computation.suits_tiles
        try:
            graph = computation.traced(specs, probe if probes else None)
        except (TypeError, ValueError):  # a function may give the dtype that the next step needs
            if probes or computation.is_foreseen:
                raise
            graph, probes = computation.traced(specs, probe), True
        if any(ArraySpec(each.shape, each.dtype) == DYNAMIC for each in graph.outputs):
            raise BadValue("only images can be made in parts, and no table or list")
        #: The results, in their tuple or dict.
        self.result = graph.result
        is_known = probes or computation.is_foreseen
        #: Of each result. None if only running it tells.
        self.specs = [ArraySpec.of(each) for each in graph.outputs] if is_known else None
        self._passes = [
            (numbers, Passes(_leading_to(graph, numbers), [*arrays, *graph.captured]))
            for numbers in _alike_results(graph)
        ]
        is_plain = len(self._passes) == 1 and not graph.captured
        self._may_call = is_plain and computation.suits_tiles

    def _probed(self) -> "Job":
        return self if self.specs else Job(self._computation, self._arrays, probes=True)

    def _in_one_pass(self, passes: Passes, engine: Engine) -> Work:
        """Unless a grid changes, a tile's graph is that of the whole function on the tile."""
        work, inputs = passes.last_work(), passes.graph.inputs
        if not self._may_call:
            return work
        cuttable = None
        if work.tiling.cuts_resampled(dict.fromkeys(work.tiling.dimensions, 1)):
            if work.tiling.cuts_resampled(engine.budget.sides(work.demand)):
                return self._probed()._passes[0][1].last_work()
            cuttable = [each for each in work.tiling.dimensions if work.tiling.halo(each) == 0]
        work = passes.last_work(cuttable, also_read=inputs)
        order = [work.tiling.sources.index(each) for each in inputs]
        compute = functools.partial(_directly, self._computation, order)
        return work._replace(compute=compute, on_host=False)

    def _may_take_passes(self, passes: Passes, tiling: Tiling) -> bool:
        """A user's function may give a mask, whose components a later step joins across tiles."""
        blamed = [node for node in tiling.whole.values() if node]
        if self.specs is None and any(hasattr(node.function, "is_unforeseen") for node in blamed):
            return False
        return self.specs is None or any(map(takes_a_pass, passes.graph.nodes))

    def fits_whole(self, budget: Budget) -> bool:
        """Whether one tile would hold everything."""
        demands = [passes.last_work().demand for _, passes in self._passes]
        return all(map(budget.holds_whole, demands))

    def parts(self, engine: Engine) -> Iterator[Part]:
        """The last pass of each part. Its earlier passes run before it is yielded."""
        for at, (numbers, passes) in enumerate(self._passes):
            work = passes.last_work()
            if engine.budget.holds_smallest_tile(work.demand) or not self._may_take_passes(
                passes, work.tiling
            ):
                yield Part(numbers, self._in_one_pass(passes, engine))
                continue
            work = self._probed()._passes[at][1].last_work()
            tiling, sides = work.tiling, _group_sides(work.tiling)
            boxes = list(boxes_of(cuts_of({each: range(each.length) for each in sides}, sides)))
            for group in map(tiling.tile, boxes):
                own = _passes_of(work, group)
                own.run_all_but_last(engine.for_share(group.share))
                axes = tiling.axes[tiling.outputs[0]]
                corner = [group.held(axis).start for axis in axes]
                yield Part(numbers, own.last_work(), corner, tiling.outputs[0].shape)

    def pieces(self, engine: Local) -> Iterator[tuple[int, Piece]]:
        """The results in parts that fit, each with its result's number."""
        for part in self.parts(engine):
            size = math.prod(part.work.tiling.outputs[0].shape)
            share = Fraction(size, math.prod(part.whole_shape)) if part.corner else Fraction(1)
            for pieces in engine.for_share(share).pieces(part.work):
                yield from zip(part.numbers, map(part.placed, pieces), strict=True)
