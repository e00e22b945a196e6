"""Runs a graph whose nodes need whole images on images that do not fit, in several passes.

Each such node in turn gets a pass through the tiles of its inputs. Its result, a statistic or the
components, is then one more source of the passes that follow.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuops.core.arrays import Array
from gpuops.core.errors import named
from gpuops.graph.nodes import Graph, Node, Traced
from gpuops.graph.passes.regions import Dimension, RegionAnalysis, dimensions_of
from gpuops.graph.passes.segments import segment_ends
from gpuops.graph.passes.sharing import needed_for, share_equal_nodes
from gpuops.graph.rules import Components, Ranking, Statistic, listed
from gpuops.runtime.context import active_backend, on_host
from gpuops.tiling import components, statistics
from gpuops.tiling.budget import Demand
from gpuops.tiling.engines import Engine, Piece, Work
from gpuops.tiling.subgraphs import Subgraph
from gpuops.tiling.tiles import Tile, Tiling, takes_a_pass

# A value that so many passes need is computed once, and kept in a temporary file.
_PASSES_WORTH_STORING = 3
_CHEAP_KINDS = ("permute", "pointwise", "reshape")
_STATISTIC_BYTES = 8  # for each pixel, as a tile is summed up


def _block_sides(array: Array) -> Sequence[int]:
    """The sides of the blocks in which an array is stored."""
    chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None) or ()
    is_regular = len(chunks) == len(array.shape) and all(type(side) is int for side in chunks)
    return chunks if is_regular else (1,) * len(array.shape)


def _summed_up(
    subgraph: Subgraph,
    tables: dict[Traced, Array],
    look: Callable[..., Any],
    tile: Tile,
    pieces: list[Piece],
) -> Any:
    """What `look` makes of a subgraph's results. Its sources are the pieces, or else tables."""
    backend, images = active_backend(), iter(pieces)
    arrays = [
        backend.upload(tables[each]) if each in tables else next(images).values
        for each in subgraph.tiling.sources
    ]
    return look(*subgraph(tile.cropped(), *arrays))


class Passes:
    def __init__(self, graph: Graph, arrays: Sequence[Array]) -> None:
        self.graph = graph = share_equal_nodes(graph)
        self.regions = RegionAnalysis(graph)
        self._known: dict[Traced, Array] = dict(zip(graph.inputs, arrays, strict=True))
        self._tables: set[Traced] = set()  # the known statistics, and what follows from them alone
        self._stored: set[Traced] = set()
        self._stand_ins: dict[Node, Callable[..., Array]] = {}
        self._checks = [node for node in graph.nodes if not node.outputs]

    def work(
        self,
        outputs: Sequence[Traced],
        checks: Sequence[Node] = (),
        cuttable: Sequence[Dimension] | None = None,
        finishing_bytes: int = 0,
        also_read: Sequence[Traced] = (),
    ) -> Work:
        nodes = needed_for(outputs, self.graph.nodes, self._known, checks)
        tiling = Tiling(self.regions, nodes, outputs, cuttable, dict(self._stand_ins), also_read)
        sources = [self._known[each] for each in tiling.sources]
        blocks = {
            axis[0]: min(side, axis[0].length)
            for value, array in zip(tiling.sources[::-1], sources[::-1], strict=True)
            for axis, side in zip(self.regions.axes[value], _block_sides(array), strict=True)
            if len(axis) == 1
        }
        subgraph = Subgraph(tiling)
        demand = Demand(tiling, blocks, finishing_bytes, frozenset(self._tables))
        return Work(demand, sources, subgraph, subgraph.on_host)

    def last_work(
        self, cuttable: Sequence[Dimension] | None = None, also_read: Sequence[Traced] = ()
    ) -> Work:
        """The pass from what is known to the graph's results."""
        return self.work(self.graph.outputs, self._checks, cuttable, also_read=also_read)

    def approximate_work(self, outputs: Sequence[Traced]) -> Work:
        """A pass that treats each tile as an image, which serves to learn what a function gives."""
        self._stand_ins = {node: node.function for node in self.graph.nodes if takes_a_pass(node)}
        return self.work(outputs)

    def _work_for(self, node: Node, outputs: Sequence[Traced], finishing_bytes: int) -> Work:
        """The pass for a node's inputs, with the checks before it.

        Each tile has a part of every image.
        """
        earlier = self.graph.nodes[: self.graph.nodes.index(node)]
        checks = [check for check in self._checks if check in earlier]
        self._checks = [check for check in self._checks if check not in checks]
        cuttable = dimensions_of(self.regions.axes[node.inputs[0]][1:])
        return self.work(outputs, checks, cuttable, finishing_bytes)

    def _subjects(self, node: Node) -> list[Traced]:
        """The images that a statistic is about: its inputs, before the steps that only it needs."""
        ends, found, waiting = segment_ends(self.graph), [], list(node.inputs)
        makers = {value: each for each in self.graph.nodes for value in each.outputs}
        while waiting:
            value = waiting.pop()
            if value in self._tables or value in found:
                continue
            if value in self._known or value in ends or makers[value].kind not in _CHEAP_KINDS:
                found.append(value)
            else:
                waiting += makers[value].inputs
        return found

    def _readers(self, value: Traced, waiting: Sequence[Node]) -> int:
        """How many of the passes that remain would need a value."""
        known, count = set(self._known), 0
        for node in (*waiting, None):
            wanted = node.inputs if node else self.graph.outputs
            nodes = needed_for(wanted, self.graph.nodes, known)
            if value in wanted or any(value in each.inputs for each in nodes):
                count += (
                    statistics.passes_for_quantiles(value.dtype)
                    if node and _is_ordering(node)
                    else 1
                )
            known.update(node.outputs if node and not isinstance(node.rule.region, Ranking) else ())
        return count

    def _is_worth_storing(self, work: Work, waiting: Sequence[Node]) -> bool:
        value, *others = work.tiling.outputs
        is_at_hand = all(
            each in self._stored or each in self._tables or type(self._known[each]) is np.ndarray
            for each in work.tiling.sources
        )
        is_cheap = all(node.kind in _CHEAP_KINDS or not node.outputs for node in work.tiling.nodes)
        if others or (is_at_hand and is_cheap):
            return False
        return self._readers(value, waiting) >= _PASSES_WORTH_STORING + is_cheap

    def _store_if_worth_it(self, work: Work, waiting: Sequence[Node], engine: Engine) -> bool:
        """Store a value that many passes need.

        For a device, which recomputes sooner, store its source.
        """
        if engine.budget.target.backend._is_device and not work.on_host:
            source = work.tiling.sources[0]
            if self._readers(source, waiting) <= _PASSES_WORTH_STORING:
                return False
            work = self.work([source])
        stored = engine.stored(work) if self._is_worth_storing(work, waiting) else None
        if stored is not None:
            self._known[work.tiling.outputs[0]] = stored
            self._stored.add(work.tiling.outputs[0])
        return stored is not None

    def _take_statistic(self, waiting: Sequence[Node], engine: Engine) -> None:
        node = waiting[0]
        region, (stack, *_) = node.rule.region, node.inputs
        merges = region.merges if isinstance(region, Statistic) else ()
        wanted = node.outputs if merges else [stack]
        subjects = self._subjects(node)
        nodes = needed_for(wanted, self.graph.nodes, {*subjects, *self._tables})
        summing = Subgraph(Tiling(self.regions, nodes, wanted))
        subjects = [each for each in summing.tiling.sources if each not in self._tables]
        finishing_bytes = _STATISTIC_BYTES + node.rule.scratch_bytes
        work = self._work_for(node, subjects, finishing_bytes)
        if self._store_if_worth_it(work, waiting, engine):
            work = self._work_for(node, subjects, finishing_bytes)
        tables = {
            each: self._known[each] for each in summing.tiling.sources if each in self._tables
        }

        def scan(look: Callable[..., Any]) -> Iterator[Any]:
            return engine.each(work, functools.partial(_summed_up, summing, tables, look))

        if merges:
            may_end_early = all(each.outputs for each in work.tiling.nodes)  # it has no checks
            self._add_tables(node, statistics.merged(scan, merges, may_end_early))
        elif isinstance(region, Ranking):
            self._stand_ins[node] = statistics.ranking(scan, node.outputs[0].dtype)
        else:
            self._add_tables(node, [statistics.quantiles(scan, *node.arguments)])

    def _add_tables(self, statistic: Node, results: Sequence[Array] | None) -> None:
        """Keep a statistic's results, and work out all that follows from statistics alone.

        Without results, only note which values those will be.
        """
        for node in self.graph.nodes[self.graph.nodes.index(statistic) :]:
            follows = node.inputs and self._tables.issuperset(node.inputs)
            if node is not statistic and (not follows or self._tables.issuperset(node.outputs)):
                continue
            if node is not statistic and results is not None:
                with on_host(), named(node.caller):
                    results = listed(node.function(*node.arguments_from(self._known)))
            self._known |= zip(node.outputs, results or node.outputs, strict=True)
            self._tables.update(node.outputs)

    def _refuse_unless_all_fit(self, waiting: Sequence[Node], engine: Engine) -> None:
        """Refuse a job of which any pass is too large, before anything is read."""
        trial = Passes(self.graph, [self._known[each] for each in self.graph.inputs])
        trial.graph, trial.regions, trial._checks = self.graph, self.regions, []
        for node in waiting:
            images = [each for each in node.inputs if each not in trial._tables]
            engine.budget.refuse_unless_it_fits(trial._work_for(node, images, 0).demand)
            if isinstance(node.rule.region, Statistic):
                trial._add_tables(node, None)
            else:
                trial._known |= {each: each for each in node.outputs}
        engine.budget.refuse_unless_it_fits(trial.last_work().demand)

    def run_all_but_last(self, engine: Engine) -> None:
        waiting = [node for node in self.graph.nodes if takes_a_pass(node)]
        self._refuse_unless_all_fit(waiting, engine)
        for number, node in enumerate(waiting):
            if node.outputs[0] in self._known:
                continue
            if isinstance(node.rule.region, Components):
                work = self._work_for(node, node.inputs, components.FINISHING_BYTES)
                self._known[node.outputs[0]] = components.result_of(node, work, engine)
            else:
                self._take_statistic(waiting[number:], engine)


def _is_ordering(node: Node) -> bool:
    return isinstance(node.rule.region, Statistic) and not node.rule.region.merges
