"""Takes the chunks of a job through a backend: tiles, stacks of files or stacks of arrays.

On a GPU each lane is a stream with a host thread of its own. A lane that waits, for a table's size
or a check, so holds up no other, and CuPy keeps an FFT plan for each. The lanes of one device take
turns to compute, so that a user's function sees the chunks one at a time and in order.
"""

import collections
import contextlib
import contextvars
import itertools
import threading
import traceback
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import Lane
from gpuops.backends.choice import current_choice
from gpuops.backends.registry import get_backend
from gpuops.core.arrays import Array
from gpuops.runtime.context import Target, computing_on
from gpuops.runtime.profiling import Profile, Stage, during

T = TypeVar("T")

_CHUNKS_READ_AHEAD = 2


class Chunk(NamedTuple):
    #: For each array, the staged parts that are joined along its first axis.
    arrays: Sequence[Sequence[NDArray[Any]]]
    compute: Callable[..., Any]
    #: From what was computed to what the caller gets. It may call primitives, and download.
    collect: Callable[[Any], Any]


def chosen_target() -> Target:
    choice = current_choice()
    return Target.of(get_backend(choice.name or "numpy"), choice.kernels, lambda array: array)


def _ordered(started: Iterable[Future[T]], most_waiting: int) -> Generator[Future[T], None, None]:
    """Yield futures in order, each once it is done.

    Those that are left when this is closed are cancelled or awaited.
    """
    waiting: collections.deque[Future[T]] = collections.deque()
    try:
        for future in started:
            waiting.append(future)
            del future  # it holds a result, which must not outlive its use
            while waiting and (len(waiting) > most_waiting or waiting[0].done()):
                futures.wait([waiting[0]])
                yield waiting.popleft()
        while waiting:
            futures.wait([waiting[0]])
            yield waiting.popleft()
    finally:
        futures.wait([future for future in waiting if not future.cancel()])


class Runner(contextlib.ExitStack):
    """Runs the chunks of one job. Its threads, streams and buffers live until it is closed."""

    def __init__(self, profile: Profile | None = None, releases: bool = False) -> None:
        """Unless it `releases` them, pinned buffers stay in CuPy's pool for the next call."""
        super().__init__()
        self.target = chosen_target()
        self.backend, self._profile = self.target.backend, profile
        if releases:
            self.callback(self.backend._release)
        self._context = contextvars.copy_context()
        self.lanes = self.backend._lanes()
        self.is_threaded = self.lanes[0].has_thread
        self.is_on_device = self.backend._is_device
        for lane in self.lanes:
            self.callback(lane.close)
        threads = [self.pool(1, "lane") for lane in self.lanes if lane.has_thread]
        self._next_lanes = itertools.cycle(zip(self.lanes, threads, strict=False))
        self._last_turns: dict[int, threading.Event] = {}  # by device

    def pool(self, threads: int, name: str) -> ThreadPoolExecutor:
        pool = ThreadPoolExecutor(threads, f"gpuops-{name}")
        self.callback(pool.shutdown, cancel_futures=True)
        return pool

    def during(self, stage: Stage | None) -> AbstractContextManager[None]:
        return during(self._profile, stage)

    def empty(self, shape: Sequence[int], dtype: np.dtype[Any]) -> NDArray[Any]:
        """Host memory to read into, from which a lane uploads without a copy."""
        return self.backend._host_empty(shape, dtype)

    def staged(self, array: NDArray[Any]) -> NDArray[Any]:
        """The array in memory that uploads without a copy.

        The threads that read call this, so that those that launch copy no pixels.
        """
        if self.backend._is_staged(array):
            return array
        staged = self.empty(array.shape, array.dtype)
        staged[...] = array
        return staged

    def download(self, arrays: Sequence[Array]) -> list[NDArray[Any]]:
        """Bring arrays to the host, from within a chunk's `collect`."""
        if not self.is_on_device:
            return list(arrays)
        with self.during("transfers"):
            return self.backend._download_all(list(map(self.backend.compact, arrays)))

    def read_ahead(
        self, read: Callable[[Any], T], items: Iterable[Any]
    ) -> Generator[T, None, None]:
        """Read items while a device computes.

        One thread does so, since a user's array may not be safe for more.
        """

        def timed(item: Any) -> T:
            with self.during("reading"):
                return read(item)

        if not self.is_threaded:
            yield from map(timed, items)
            return
        with ThreadPoolExecutor(1, "gpuops-reading") as pool:
            started = (pool.submit(self._context.copy().run, timed, item) for item in items)
            with contextlib.closing(_ordered(started, _CHUNKS_READ_AHEAD)) as done:
                yield from map(Future.result, done)

    def wait_for_caller(self) -> None:
        """No lane starts anything more until the device has done what this thread has queued."""
        for lane in self.lanes:
            lane.wait_for_caller()

    def _settle(self, lane: Lane) -> None:
        """A profile must see when a stage has ended on the device."""
        if self._profile:
            lane.wait()

    def _through(
        self,
        lane: Lane,
        chunk: Chunk,
        earlier_turn: threading.Event | None = None,
        turn: threading.Event | None = None,
    ) -> Any:
        with lane.entered():
            try:
                with self.during("transfers" if self.is_on_device else "computing"):
                    arrays = list(map(lane.upload, chunk.arrays))
                    self._settle(lane)
                if earlier_turn:
                    earlier_turn.wait()
                with self.during("computing"):
                    computed = chunk.compute(*arrays)
                    if turn:
                        turn.set()
                    del arrays
                    self._settle(lane)
                    with computing_on(self.target):
                        return chunk.collect(computed)
            except BaseException as error:
                traceback.clear_frames(error.__traceback__)  # they hold the chunk's device memory
                raise
            finally:
                computed = None
                lane.wait()

    def _start(self, chunk: Chunk) -> Future[Any]:
        if not self.is_threaded:
            future: Future[Any] = Future()
            try:
                future.set_result(self._through(self.lanes[0], chunk))
            except Exception as error:
                future.set_exception(error)
            return future
        (lane, thread), turn = next(self._next_lanes), threading.Event()
        earlier_turn, self._last_turns[lane.device] = self._last_turns.get(lane.device), turn
        run = self._context.copy().run
        future = thread.submit(run, self._through, lane, chunk, earlier_turn, turn)
        future.add_done_callback(lambda _: turn.set())  # also if it failed or was cancelled
        return future

    def finished(self, chunks: Iterable[Chunk]) -> Generator[Future[Any], None, None]:
        """Yield each chunk's future in order. The lanes go on while the caller is busy with it."""
        with contextlib.closing(_ordered(map(self._start, chunks), len(self.lanes))) as done:
            while True:
                with self.during(None):  # the caller may be writing what it asks for
                    future = next(done, None)
                if future is None:
                    return
                yield future
