"""Runs steps on an array in this process, a chunk at a time."""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from numpy.typing import NDArray

from gpuops.backends.base import Backend
from gpuops.backends.placement import clean_host_array
from gpuops.core.arrays import Array
from gpuops.core.layout import Axes
from gpuops.pipelines import budget, chain, tiling
from gpuops.pipelines.planning import Form, Needs
from gpuops.pipelines.regions import Lazy, Region, Tile, from_parts, sides_of
from gpuops.pipelines.steps import Step
from gpuops.pipelines.tiling import Box

T = TypeVar("T")


class Work(NamedTuple):
    steps: Sequence[Step]
    array: Array
    axes: Axes
    needs: Needs


class Piece(NamedTuple):
    """A part of a result. Its values are valid until the next piece is asked for."""

    region: Region
    values: NDArray[Any]
    whole_shape: tuple[int, ...]


class Job(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[object, ...]
    box: Box  # of the input that it deals with


class Engine(Protocol):
    """Where chunks are computed: here, or on Dask's workers."""

    def holds_whole_images(self, needs: Needs) -> bool: ...

    def scan(self, work: Work, look: Callable[[NDArray[Any]], T]) -> Iterator[T]:
        """What `look` makes of each chunk of the result."""

    def sides(self, needs: Needs) -> list[int]:
        """Of a chunk that one worker can hold."""

    def read(self, work: Work, box: Box) -> Array:
        """A box of the input with its halo, as the argument of a job."""

    def each(self, work: Work, jobs: Iterable[Job]) -> Iterator[Any]:
        """Their results, in order."""

    def assembled(self, form: Form, tiles: Sequence[Tile]) -> Array:
        """An array that this engine can read, from a grid of tiles in raster order."""


class Local(NamedTuple):
    backend: Backend
    limit: int | None
    #: Hears of the input elements of each finished chunk, in every pass.
    progress: Callable[[int], object] = int

    def holds_whole_images(self, needs: Needs) -> bool:
        return budget.holds_whole_images(needs, self.limit, self.backend)

    def scan(self, work: Work, look: Callable[[NDArray[Any]], T]) -> Iterator[T]:
        return (look(piece.values) for piece in self.pieces(work))

    def sides(self, needs: Needs) -> list[int]:
        return budget.chunk_sides(needs, self.limit, self.backend)

    def read(self, work: Work, box: Box) -> Array:
        return tiling.read(work.array, box, work.needs)

    def each(self, work: Work, jobs: Iterable[Job]) -> Iterator[Any]:
        for function, arguments, box in jobs:
            yield function(*arguments)
            self.progress(tiling.elements_in(box))

    def assembled(self, form: Form, tiles: Sequence[Tile]) -> Array:
        parts = [(tile.place, Lazy(sides_of(tile.place), form.dtype, tile.read)) for tile in tiles]
        return from_parts(*form, parts, parts[0][1].shape)

    def pieces(self, work: Work) -> Iterator[Piece]:
        for box, result in self._results(work):
            kept, region = tiling.placement(box, work.needs, result.shape)
            values = result if box == tiling.whole(work.needs) else result[kept]
            yield Piece(region, values, tiling.whole_shape(box, work.needs, result.shape))
            self.progress(tiling.elements_in(box))

    def _results(self, work: Work) -> Iterator[tuple[Box, NDArray[Any]]]:
        """Each box with its result. After running out of memory, what is left is cut in half."""
        steps, _, axes, needs = work
        backend = self.backend
        sides = self.sides(needs)
        waiting = tiling.split(tiling.whole(needs), sides)
        started: collections.deque[Box] = collections.deque()

        def chunks() -> Iterator[NDArray[Any]]:
            for box in waiting:
                started.append(box)
                yield clean_host_array(self.read(work, box))

        while True:
            try:
                for result in backend.stream(lambda part: chain.apply(steps, part, axes), chunks()):
                    yield started.popleft(), result
                return
            except backend.out_of_memory:
                smaller = tiling.chunk_shape(sides, needs, tiling.chunk_elements(sides, needs) // 2)
                if smaller == sides:
                    why = budget.why_too_large(needs, sides, f"{backend.name} has free")
                    raise MemoryError(f"Pipeline.map: {why}") from None
            sides = smaller
            left = itertools.chain(list(started), waiting)
            waiting = itertools.chain.from_iterable(
                map(tiling.split, left, itertools.repeat(sides))
            )
            started.clear()
