"""Runs steps on an array in this process, a chunk at a time."""

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from numpy.typing import NDArray

from gpuops.backends.base import Backend
from gpuops.backends.placement import clean_host_array
from gpuops.core.arrays import Array
from gpuops.core.layout import Axes
from gpuops.pipelines import budget, chain, tiling
from gpuops.pipelines.planning import Needs
from gpuops.pipelines.regions import Region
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


class Engine(Protocol):
    """Where chunks are computed: here, or on Dask's workers."""

    def holds_whole_images(self, needs: Needs) -> bool: ...

    def scan(self, work: Work, look: Callable[[NDArray[Any]], T]) -> Iterator[T]:
        """What `look` makes of each chunk of the result."""


class Local(NamedTuple):
    backend: Backend
    limit: int | None
    #: Hears of the input elements of each finished chunk, in every pass.
    progress: Callable[[int], object] = int

    def holds_whole_images(self, needs: Needs) -> bool:
        return budget.holds_whole_images(needs, self.limit, self.backend)

    def scan(self, work: Work, look: Callable[[NDArray[Any]], T]) -> Iterator[T]:
        return (look(piece.values) for piece in self.pieces(work))

    def pieces(self, work: Work) -> Iterator[Piece]:
        for box, result in self._results(work):
            kept, region = tiling.placement(box, work.needs, result.shape)
            values = result if box == tiling.whole(work.needs) else result[kept]
            yield Piece(region, values, tiling.whole_shape(box, work.needs, result.shape))
            self.progress(tiling.elements_in(box))

    def _results(self, work: Work) -> Iterator[tuple[Box, NDArray[Any]]]:
        """Each box with its result. After running out of memory, what is left is cut in half."""
        steps, array, axes, needs = work
        backend = self.backend
        sides = budget.chunk_sides(needs, self.limit, backend)
        waiting = tiling.split(tiling.whole(needs), sides)
        started: collections.deque[Box] = collections.deque()

        def chunks() -> Iterator[NDArray[Any]]:
            for box in waiting:
                started.append(box)
                yield clean_host_array(tiling.read(array, box, needs))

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
