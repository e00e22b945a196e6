"""Takes images that are alike through the steps as one stack, and tells what became of each."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array
from gpuops.core.errors import BackendError
from gpuops.graph.rules import each_result
from gpuops.pipelines.chain import Chain
from gpuops.runtime.context import on_host
from gpuops.runtime.runner import Chunk, Runner
from gpuops.tiling.arrays import gathered
from gpuops.tiling.budget import Budget
from gpuops.tiling.engines import Local
from gpuops.tiling.jobs import Job

_NOTHING = Chunk([], tuple, tuple)  # keeps the place of a batch that needs no stack


@dataclasses.dataclass
class Item:
    """One image with its partners. It ends with a result or with an error."""

    kind: Hashable  # items of one kind can be stacked
    #: Its arrays, staged, and each as a stack of one.
    layers: Sequence[NDArray[Any]]
    #: For a partner's array, what it was taken from. One that a stack shares is not repeated.
    origins: Sequence[object]
    sources: Any = None
    result: Any = None
    error: Exception | None = None


class Stack(NamedTuple):
    """Items that have been computed. Its arrays are on the backend in use."""

    items: Sequence[Item]
    chain: Chain
    arrays: Sequence[Array]
    results: Any
    notes: Sequence[Sequence[str]]  # for each item, on values that were clipped and on its tiles
    download: Callable[[Sequence[Array]], list[NDArray[Any]]]


class Steps(Protocol):
    @property
    def extra_images(self) -> Sequence[NDArray[Any]]:
        """The chain takes them after the items' arrays."""

    def chain_of(self, kind: Any, is_tiled: bool) -> Chain: ...

    def collect(self, stack: Stack) -> Sequence[Any]:
        """The result of each item."""


def _parts(items: Sequence[Item]) -> list[list[NDArray[Any]]]:
    first, found = items[0], []
    for at, origin in enumerate(first.origins):
        is_shared = origin is not None and all(item.origins[at] is origin for item in items)
        found.append([first.layers[at]] if is_shared else [item.layers[at] for item in items])
    return found


class Stacker:
    def __init__(self, steps: Steps, runner: Runner, budget: Budget) -> None:
        self._steps, self._runner, self._budget = steps, runner, budget
        self._extra_images = list(map(runner.staged, steps.extra_images))
        #: For each kind, the most items that are known to fit without tiles.
        self._fitting: dict[Hashable, int] = {}
        self._too_many: dict[Hashable, int] = {}

    def _fit(self, items: Sequence[Item]) -> bool:
        kind, count = items[0].kind, len(items)
        if self._fitting.get(kind, 0) < count < self._too_many.get(kind, count + 1):
            arrays = [np.broadcast_to(p[0], (len(p), *p[0].shape[1:])) for p in _parts(items)]
            job = Job(self._steps.chain_of(kind, False), [*arrays, *self._extra_images])
            (self._fitting if job.fits_whole(self._budget) else self._too_many)[kind] = count
        return count <= self._fitting.get(kind, 0)

    def _chunk(self, items: Sequence[Item]) -> Chunk:
        chain = self._steps.chain_of(items[0].kind, False)
        clippings = chain.destination and chain.destination.clippings

        def compute(*arrays: Array) -> tuple[Sequence[Array], Any]:
            if clippings:
                clippings.forget()
            return arrays, chain(*arrays)

        def collect(computed: tuple[Sequence[Array], Any]) -> Sequence[Any]:
            clipped = clippings.of_stack(len(items)) if clippings else [()] * len(items)
            stack = Stack(items, chain, *computed, clipped, self._runner.download)
            return self._steps.collect(stack)

        return Chunk([*_parts(items), *([each] for each in self._extra_images)], compute, collect)

    def _in_tiles(self, item: Item) -> Any:
        chain, arrays = self._steps.chain_of(item.kind, True), [*item.layers, *self._extra_images]
        clippings = chain.destination and chain.destination.clippings
        job, notes = Job(chain, arrays), list[str]()
        engine = Local(self._runner, self._budget._replace(note=notes.append))
        try:
            found = iter(gathered(job.pieces(engine)))
        finally:
            notes += clippings.of_tiles() if clippings else []
        results = each_result(lambda _: next(found), job.result)
        with on_host():
            return self._steps.collect(Stack([item], chain, arrays, results, [notes], list))[0]

    @contextlib.contextmanager
    def _failing(self, items: Sequence[Item]) -> Iterator[None]:
        """A user's step may raise anything. Only a backend that fails ends the job."""
        fatal: tuple[type[Exception], ...] = BackendError, *self._runner.backend._device_faults
        try:
            yield
        except fatal:
            raise
        except Exception as error:
            for item in items:
                item.error = error

    def _stacks_of(self, items: Sequence[Item]) -> Iterator[Sequence[Item]]:
        """Cut items of one kind into the largest stacks that fit.

        One too large is tiled right here.
        """
        with self._failing(items):
            count = len(items)
            while count and not self._fit(items[:count]):
                count //= 2
        if items[0].error:
            return
        if count:
            yield from (items[at : at + count] for at in range(0, len(items), count))
            return
        for item in items:
            with self._failing([item]):
                item.result = self._in_tiles(item)

    def _settle(self, items: Sequence[Item], results: Callable[[], Sequence[Any]]) -> None:
        """If a stack fails, each item is tried alone, and in tiles if memory was short."""
        with self._failing(items):
            for item, result in zip(items, results(), strict=True):
                item.result = result
        error = items[0].error
        if not error or (
            len(items) == 1 and not isinstance(error, self._runner.backend.out_of_memory)
        ):
            return
        for item in items:
            item.error = None
        if len(items) == 1:
            with self._failing(items):
                items[0].result = self._in_tiles(items[0])
            return
        alone = self._runner.finished(self._chunk([item]) for item in items)
        with contextlib.closing(alone):
            for item, future in zip(items, alone, strict=True):
                self._settle([item], future.result)

    def finished(self, batches: Iterable[tuple[Any, Sequence[Item]]]) -> Generator[Any, None, None]:
        """Each batch is a tag and some items. Gives the tag once they are all done, in order."""
        # A stack for each chunk that has been started, and the tag after each batch's last stack.
        waiting: collections.deque[tuple[Sequence[Item], Any]] = collections.deque()

        def chunks() -> Iterator[Chunk]:
            for tag, items in batches:
                by_kind = collections.defaultdict(list)
                for item in items:
                    by_kind[item.kind].append(item)
                stacks = [stack for alike in by_kind.values() for stack in self._stacks_of(alike)]
                for stack in stacks or [()]:
                    waiting.append((stack, tag if not stacks or stack is stacks[-1] else None))
                    yield self._chunk(stack) if stack else _NOTHING

        with contextlib.closing(self._runner.finished(chunks())) as futures:
            for future in futures:
                stack, tag = waiting.popleft()
                if stack:
                    self._settle(stack, future.result)
                del future, stack
                if tag is not None:
                    yield tag
