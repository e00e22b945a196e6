"""Where tiles are computed. This process is one such place, and Dask's workers are another."""

import collections
import contextlib
import functools
import itertools
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import Backend
from gpuops.core.arrays import Array
from gpuops.graph.rules import ArraySpec
from gpuops.runtime.runner import Chunk, Runner
from gpuops.tiling import raw, regions
from gpuops.tiling.budget import Budget, Demand
from gpuops.tiling.regions import Lazy, Packed, Region
from gpuops.tiling.tiles import Bounds, Tile, Tiling, boxes_of, cuts_of, read

_SHARE_OF_FREE_DISK = 0.25


class Work(NamedTuple):
    """One pass through the tiles."""

    demand: Demand
    sources: Sequence[Array]  # one for each of the tiling's
    #: From a tile and its part of each source, to a tuple of results with their halos.
    compute: Callable[..., tuple[Array, ...]]
    on_host: bool = False  # whatever backend is chosen

    @property
    def tiling(self) -> Tiling:
        return self.demand.tiling

    def stretches(self, tile: Tile) -> list[list[list[slice]]]:
        return [tile.stretches(self.tiling.axes[each]) for each in self.tiling.sources]


class Piece(NamedTuple):
    """A part of a result."""

    region: Region
    values: Array
    whole_shape: tuple[int, ...]


def pieces_of(tiling: Tiling, tile: Tile, results: Sequence[Array]) -> list[Piece]:
    """A tile's results, without their halos."""
    found = []
    for value, result in zip(tiling.outputs, results, strict=True):
        kept, region = tile.placement(tiling.axes[value], result.shape)
        values = result if regions.sides_of(kept) == result.shape else result[kept]
        found.append(Piece(region, values, tile.whole_shape(tiling.axes[value], result.shape)))
    return found


Finish: TypeAlias = Callable[[Tile, list[Piece]], Any]
Results: TypeAlias = Iterator[tuple[Tile, Any]]


class Engine(Protocol):
    @property
    def budget(self) -> Budget: ...

    def each(
        self,
        work: Work,
        finish: Finish,
        boxes: Iterable[Bounds] | None = None,
    ) -> Iterator[Any]:
        """What `finish` makes of each tile, in order. By default the tiles are as large as fit.

        It gets the pieces on the backend in use, so that only what it returns leaves a device.
        """

    def for_share(self, share: Fraction) -> "Engine":
        """The same engine, for passes through only that share of the images."""

    def assembled(self, spec: ArraySpec, parts: Sequence[Packed]) -> Array:
        """An array that this engine can read, from a grid of parts in raster order."""

    def stored(self, work: Work) -> Array | None:
        """The one result of a pass, for later passes to read. None if there is no room for it."""


def _free_disk_bytes() -> int:
    try:
        return shutil.disk_usage(tempfile.gettempdir()).free
    except OSError:  # there is no folder for temporary files
        return 0


class Local(NamedTuple):
    runner: Runner
    budget: Budget
    #: Hears what share of a pass each finished tile was.
    progress: Callable[[Fraction], object] = float
    #: Whether `pieces` brings them to the host.
    downloads: bool = True

    def each(
        self, work: Work, finish: Finish, boxes: Iterable[Bounds] | None = None
    ) -> Iterator[Any]:
        results = functools.partial(self._through_runner, work, finish)
        return self._counted(self._halving(work, results) if boxes is None else results(boxes))

    def pieces(self, work: Work) -> Iterator[list[Piece]]:
        """For each tile, a piece of each result."""
        results = functools.partial(self._through_runner, work, self._delivered)
        has_own_stream = type(self.runner.backend).stream is not Backend.stream
        if work.on_host:
            results = functools.partial(self._on_host, work)
        elif has_own_stream and len(work.tiling.outputs) == 1:
            results = functools.partial(self._through_plugin, work)
        return self._counted(self._halving(work, results))

    def _counted(self, results: Iterable[tuple[Tile, Any]]) -> Iterator[Any]:
        for tile, result in results:
            yield result
            self.progress(tile.share)

    def _delivered(self, tile: Tile, pieces: list[Piece]) -> list[Piece]:
        if not (self.downloads and self.runner.is_on_device):
            return pieces
        on_host = self.runner.download([piece.values for piece in pieces])
        return [piece._replace(values=each) for piece, each in zip(pieces, on_host, strict=True)]

    def for_share(self, share: Fraction) -> "Local":
        return self._replace(progress=lambda done: self.progress(done * share))

    def assembled(self, spec: ArraySpec, parts: Sequence[Packed]) -> Array:
        found = [
            (each.place, Lazy(regions.sides_of(each.place), spec.dtype, each.read))
            for each in parts
        ]
        return regions.from_parts(*spec, found, found[0][1].shape)

    def stored(self, work: Work) -> Array | None:
        (value,) = work.tiling.outputs
        if value.size * value.dtype.itemsize > _SHARE_OF_FREE_DISK * _free_disk_bytes():
            return None
        file = tempfile.TemporaryFile()  # noqa: SIM115
        appender = raw.Appender(file, value.shape, value.dtype)
        try:
            for ((region, values, _),) in self._replace(downloads=True).pieces(work):
                appender[region] = values
        except BaseException:
            file.close()
            raise
        array = appender.finished()
        weakref.finalize(array, file.close)
        return array

    def _staged(self, source: Array, stretches: list[list[slice]]) -> NDArray[Any]:
        runner = self.runner
        if runner.is_threaded and type(source) is Lazy and all(len(s) == 1 for s in stretches):
            window = regions.window(source, tuple(stretch for (stretch,) in stretches))
            return regions.loaded_into(window, runner.empty)
        return runner.staged(read(source, stretches))

    def _through_runner(self, work: Work, finish: Finish, boxes: Iterable[Bounds]) -> Results:
        def chunk_for(box: Bounds) -> Chunk:
            tile = work.tiling.tile(box)
            return Chunk(
                [[each] for each in map(self._staged, work.sources, work.stretches(tile))],
                functools.partial(work.compute, tile),
                lambda results: (tile, finish(tile, pieces_of(work.tiling, tile, results))),
            )

        with (
            contextlib.closing(self.runner.read_ahead(chunk_for, boxes)) as chunks,
            contextlib.closing(self.runner.finished(chunks)) as finished,
        ):
            yield from (future.result() for future in finished)

    def _on_host(self, work: Work, boxes: Iterable[Bounds]) -> Results:
        for tile in map(work.tiling.tile, boxes):
            with self.runner.during("reading"):
                results = work.compute(tile, *map(read, work.sources, work.stretches(tile)))
            yield tile, pieces_of(work.tiling, tile, results)

    def _through_plugin(self, work: Work, boxes: Iterable[Bounds]) -> Results:
        """`Backend.stream` takes one array each way, and may reuse the memory of its results."""
        computing: collections.deque[tuple[Tile, list[Array]]] = collections.deque()
        started: collections.deque[Tile] = collections.deque()

        def chunks() -> Iterator[NDArray[Any]]:
            for tile in map(work.tiling.tile, boxes):
                first, *others = map(read, work.sources, work.stretches(tile))
                computing.append((tile, others))
                started.append(tile)
                yield first

        def compute(first: Array) -> Array:
            tile, others = computing.popleft()
            return work.compute(tile, first, *others)[0]

        for result in self.runner.backend.stream(compute, chunks()):
            tile = started.popleft()
            yield tile, pieces_of(work.tiling, tile, [np.array(result)])

    def _halving(self, work: Work, results: Callable[[Iterable[Bounds]], Results]) -> Results:
        """Run all tiles. After running out of memory, those that are left are cut in half."""
        demand, backend = work.demand, self.budget.target.backend
        sides = self.budget.sides(demand)
        waiting = boxes_of(cuts_of(work.tiling.everything, sides))
        unfinished: collections.deque[Bounds] = collections.deque()

        def noted(box: Bounds) -> Bounds:
            unfinished.append(box)
            return box

        while True:
            try:
                for found in results(map(noted, waiting)):
                    unfinished.popleft()
                    yield found
                return
            except backend.out_of_memory:
                smaller = demand.sides_for(demand.elements(sides) // 2, sides)
                if smaller == sides:
                    size = demand.bytes_for(work.tiling.typical_tiles(sides)[0], None)
                    why = demand.why_too_large(size, f"{backend.name} has free")
                    raise MemoryError(f"Pipeline.map: {why}") from None
            sides, left = smaller, itertools.chain(list(unfinished), waiting)
            cuts = map(cuts_of, left, itertools.repeat(sides))
            waiting = itertools.chain.from_iterable(map(boxes_of, cuts))
            unfinished.clear()
