"""Tiles as Dask tasks."""

import bisect
import collections
import functools
import itertools
import operator
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from gpuops.backends.choice import Choice, current_choice, use_backend
from gpuops.backends.placement import clean_host_array
from gpuops.backends.registry import get_backend
from gpuops.core.arrays import Array
from gpuops.core.checks import host_array
from gpuops.graph.passes.regions import Dimension
from gpuops.graph.rules import ArraySpec
from gpuops.runtime.context import Target, computing_on
from gpuops.runtime.runner import chosen_target
from gpuops.tiling import dask_tasks, regions, targets
from gpuops.tiling.budget import Budget
from gpuops.tiling.engines import Finish, Piece, Work, pieces_of
from gpuops.tiling.jobs import Job
from gpuops.tiling.regions import Packed, Region
from gpuops.tiling.tiles import Bounds, Tile, Tiling, boxes_of, cuts_of, read

if TYPE_CHECKING:
    from distributed import Client


def _from_chunks(counts: Sequence[int], parts: Sequence[Region], chunks: Sequence[Array]) -> Array:
    """Put an array together from a part of each chunk of a grid."""
    found = [clean_host_array(chunk[part]) for chunk, part in zip(chunks, parts, strict=True)]
    return np.block(_nested(found, counts)) if len(found) > 1 else found[0]


def _nested(items: Sequence[Any], counts: Sequence[int]) -> Any:
    grid = np.empty(len(items), object)
    for number, item in enumerate(items):
        grid[number] = item
    return grid.reshape(counts).tolist()


def _chunks_along(stops: Sequence[int], stretches: Sequence[slice]) -> list[tuple[int, slice]]:
    """The number of each chunk that the stretches meet, with the part of it that they take."""
    found = []
    for stretch in stretches:
        start = stretch.start
        while start < stretch.stop:
            number = bisect.bisect_right(stops, start)
            first, stop = stops[number - 1] if number else 0, min(stops[number], stretch.stop)
            found.append((number, slice(start - first, stop - first)))
            start = stop
    return found


def _reader(array: Array) -> Callable[[list[list[slice]]], tuple[Any, ...]]:
    """A function from stretches to a task.

    A worker reads a store itself, but is sent an array's part.
    """
    if isinstance(array, np.ndarray):

        def from_memory(stretches: list[list[slice]]) -> tuple[Any, ...]:
            parts = [array[region] for region in itertools.product(*stretches)]
            return (
                functools.partial(
                    _from_chunks, list(map(len, stretches)), [()] * len(parts), parts
                ),
            )

        return from_memory
    if not isinstance(array, da.Array):
        return lambda stretches: (functools.partial(read, array, stretches),)
    stops = [list(itertools.accumulate(sides)) for sides in array.chunks]

    def from_dask(stretches: list[list[slice]]) -> tuple[Any, ...]:
        along = list(map(_chunks_along, stops, stretches))
        numbers, parts = zip(
            *(zip(*each, strict=True) for each in itertools.product(*along)), strict=True
        )
        keys = [(array.name, *each) for each in numbers]
        return functools.partial(_from_chunks, list(map(len, along)), parts), keys

    return from_dask


def _on_worker(
    choice: Choice,
    compute: Callable[..., Any],
    tiling: Tiling,
    finish: Finish,
    tile: Tile,
    *arrays: Array,
) -> Any:
    """Compute a tile on a worker. If the caller chose no backend, the worker's default holds."""
    with use_backend(choice.name or current_choice().name, choice.kernels):
        target = chosen_target()
        with target.backend.activate():
            results = compute(tile, *map(target.backend.upload, arrays))
        with computing_on(target):
            return finish(tile, pieces_of(tiling, tile, results))


def _values(tile: Tile, pieces: list[Piece]) -> list[Array]:
    return [np.ascontiguousarray(host_array("a tile", piece.values)) for piece in pieces]


def _tasks(work: Work, finish: Finish, boxes: Iterable[Bounds]) -> Iterator[tuple[Any, ...]]:
    readers = list(map(_reader, work.sources))
    run = functools.partial(_on_worker, current_choice(), work.compute, work.tiling, finish)
    for tile in map(work.tiling.tile, boxes):
        reads = (reader(each) for reader, each in zip(readers, work.stretches(tile), strict=True))
        yield functools.partial(run, tile), *reads


def _dask_sources(work: Work) -> list[da.Array]:
    return [source for source in work.sources if isinstance(source, da.Array)]


def _new_name() -> str:
    return f"gpuops-{uuid.uuid4().hex}"


def _following_chunks(work: Work, sides: dict[Dimension, int]) -> dict[Dimension, list[range]]:
    """Cuts at the borders of a Dask source's chunks, where those are wider than the halo."""
    cuts = cuts_of(work.tiling.everything, sides)
    value, source = work.tiling.sources[0], work.sources[0]
    if not isinstance(source, da.Array):
        return cuts
    for axis, lengths in zip(work.tiling.axes[value], source.chunks, strict=True):
        if len(axis) != 1 or axis[0] not in cuts:
            continue
        (dimension,), stops = axis, [0]
        least = max(work.tiling.halo(dimension), 1)
        for stop in itertools.accumulate(lengths):
            if (
                stop == dimension.length > stops[-1]
                or min(stop - stops[-1], dimension.length - stop) >= least
            ):
                stops.append(stop)
        spans = itertools.starmap(range, itertools.pairwise(stops))
        cuts[dimension] = [
            part for span in spans for part in cuts_of({dimension: span}, sides)[dimension]
        ]
    return cuts


class OnDask(NamedTuple):
    budget: Budget
    client: "Client | None"

    def each(
        self, work: Work, finish: Finish, boxes: Iterable[Bounds] | None = None
    ) -> Iterator[Any]:
        if boxes is None:
            boxes = boxes_of(_following_chunks(work, self.budget.sides(work.demand)))
        sources = _dask_sources(work)

        def delayed(task: tuple[Any, ...]) -> Delayed:
            name = _new_name()
            return Delayed(name, HighLevelGraph.from_collections(name, {name: task}, sources))

        tasks = map(delayed, _tasks(work, finish, boxes))
        if sources:  # their chunks may share work, such as a mean
            return dask_tasks.in_order(list(tasks), self.client)
        return dask_tasks.in_rounds(tasks, self.client)

    def for_share(self, share: Fraction) -> "OnDask":
        return self

    def lazy(self, work: Work) -> list[da.Array]:
        """A Dask array for each result. One task computes a tile of them all."""
        outputs, shared = work.tiling.outputs, _new_name()
        cuts = _following_chunks(work, self.budget.sides(work.demand))
        chunks = tuple(
            tuple(map(len, cuts[axis[0]])) if axis and axis[0] in cuts else (length,)
            for axis, length in zip(work.tiling.axes[outputs[0]], outputs[0].shape, strict=True)
        )
        blocks = list(itertools.product(*(range(len(each)) for each in chunks)))
        tasks = zip(blocks, _tasks(work, _values, boxes_of(cuts)), strict=True)
        tiles = {(shared, *block): task for block, task in tasks}
        found = []
        for number, value in enumerate(outputs):
            name = _new_name()
            own = {(name, *at): (operator.getitem, (shared, *at), number) for at in blocks}
            graph = HighLevelGraph.from_collections(name, tiles | own, _dask_sources(work))
            meta = np.empty((0,) * value.ndim, value.dtype)
            found.append(da.Array(graph, name, chunks, meta=meta))
        return found

    def assembled(self, spec: ArraySpec, parts: Sequence[Packed]) -> Array:
        name = _new_name()
        stops = [
            sorted({part.place[axis].stop for part in parts}) for axis in range(len(spec.shape))
        ]
        chunks = tuple(tuple(np.diff([0, *each]).tolist()) for each in stops)
        keys = itertools.product([name], *(range(len(each)) for each in chunks))
        layer = {
            key: (
                functools.partial(
                    part.decode, part.load(), regions.everything(regions.sides_of(part.place))
                ),
            )
            for key, part in zip(keys, parts, strict=True)
        }
        return da.Array(layer, name, chunks, meta=np.empty((0,) * len(chunks), spec.dtype))

    def stored(self, work: Work) -> None:
        """Workers share no disk, so each pass computes anew."""


def _lazy_results(job: Job, engine: OnDask) -> list[da.Array]:
    by_number: dict[int, dict[tuple[int, ...], da.Array]] = collections.defaultdict(dict)
    for part in job.parts(engine):
        for number, array in zip(part.numbers, engine.lazy(part.work), strict=True):
            by_number[number][tuple(part.corner or ())] = array

    def joined(groups: dict[tuple[int, ...], da.Array]) -> da.Array:
        counts, arrays = (
            [len(set(starts)) for starts in zip(*groups, strict=True)],
            [*groups.values()],
        )
        return da.block(_nested(arrays, counts)) if len(arrays) > 1 else arrays[0]

    return [joined(by_number[number]) for number in sorted(by_number)]


def mapped(
    job: Job, is_lazy: bool, outs: Sequence[Array], limit: int | None, client: "Client | None"
) -> Sequence[Array]:
    """A job's results on Dask. Passes before the last run at once, and only this process writes."""
    target = Target.of(get_backend("numpy"), current_choice().kernels, np.asarray)
    results = _lazy_results(job, OnDask(Budget(target, limit), client))
    if not outs and is_lazy:
        return results
    outs = outs or [np.empty(each.shape, each.dtype) for each in results]
    blocks = []
    for out, result in zip(outs, results, strict=True):
        places = da.core.slices_from_chunks(result.chunks)
        tasks = result.to_delayed(optimize_graph=len(results) == 1).ravel()
        blocks += [(at, out, *each) for at, each in enumerate(zip(places, tasks, strict=True))]
    blocks.sort(key=operator.itemgetter(0))  # a tile's results are then asked for together
    waiting = [task for *_, task in blocks]
    found = (
        dask_tasks.as_finished(waiting, client)
        if is_lazy
        else enumerate(dask_tasks.in_rounds(waiting, client))
    )
    for number, values in found:
        _, out, place, _ = blocks[number]
        targets.assign(out, place, values)
    return outs
