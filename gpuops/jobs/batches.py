"""Opens a job's files on threads, ahead of their turn, and gathers them into batches."""

import collections
import functools
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from gpuops.backends.cpu.jit.threads import get_num_threads
from gpuops.io.formats.base import Format
from gpuops.jobs.computing import Computer
from gpuops.jobs.inputs import Opened, Opener
from gpuops.jobs.stacks import Item
from gpuops.jobs.task import Paths, Task
from gpuops.runtime.runner import Runner
from gpuops.tiling import regions

MOST_ITEMS = 128
# On the host a batch stays in the cache. A device needs larger ones to be kept busy.
_HOST_BATCH_BYTES = 2**21
_DEVICE_BATCH_BYTES = 2**24
_BYTES_AHEAD_PER_THREAD = 2**23
_TINY_BYTES = 2**15
_MOST_SECONDS_WAITED = 0.25  # for the disk, beyond the time at work, before threads take over


class File(NamedTuple):
    """One input. Unless it is small, it is still open, and has no items."""

    paths: Paths
    source: Opened | None = None
    items: Sequence[Item] = ()
    error: Exception | None = None

    @property
    def is_large(self) -> bool:
        return self.source is not None and not self.source.is_loaded

    @property
    def size(self) -> int:
        return self.source.size if self.source else 0

    @property
    def results(self) -> list[Any]:
        return [item.result for item in self.items]

    @property
    def failure(self) -> Exception | None:
        return self.error or next((item.error for item in self.items if item.error), None)


def _batch_bytes(runner: Runner, task: Task) -> int:
    return min(_DEVICE_BATCH_BYTES if runner.is_on_device else _HOST_BATCH_BYTES, task.most_held)


class Reader:
    """Reads a job's files. Its memory depends neither on their number nor on their sizes."""

    def __init__(
        self,
        computer: Computer,
        files: Sequence[Paths],
        runner: Runner,
        target_of: Callable[[Paths], Format],
    ) -> None:
        self._computer, self._files, self._runner = computer, files, runner
        self._target_of, task, threads = target_of, computer.task, get_num_threads()
        into_staging = functools.partial(regions.loaded_into, empty=runner.empty)
        self._opener = Opener(task, files, into_staging if runner.is_threaded else regions.loaded)
        self._batch_bytes = _batch_bytes(runner, task)
        for_threads = min(threads * _BYTES_AHEAD_PER_THREAD, 2 * task.most_held)
        self._bytes_ahead = max(self._batch_bytes, for_threads)
        #: One thread more than cores, since some wait for the disk. It writes files too.
        self.pool: ThreadPoolExecutor = runner.pool(threads + 1, "files")
        #: How many files may wait to be computed, and as many to be written.
        self.ahead = 2

    def _read(self, paths: Paths) -> File:
        with self._runner.during("reading"):
            try:
                target = self._target_of(paths)
                source = self._opener(paths, target.holds_cmyk)
                pictures = source.sources() if source.is_loaded else ()
                items = [self._computer.item(each, target, self._runner) for each in pictures]
            except Exception as error:  # each decoder has its own exceptions
                return File(paths, error=error)
            return File(paths, source, items)

    def _read_here(self, waiting: Iterator[Paths]) -> Iterator[File]:
        """Read on the calling thread, while files are tiny and the disk answers at once."""
        seconds_waited = 0.0
        for paths in waiting:
            start, busy = time.perf_counter(), time.thread_time()
            file = self._read(paths)
            busy, elapsed = time.thread_time() - busy, time.perf_counter() - start
            seconds_waited = max(seconds_waited + elapsed - 2 * busy, 0)
            yield file
            if file.size > _TINY_BYTES or seconds_waited > _MOST_SECONDS_WAITED:
                return

    def _read_ahead(self, waiting: Iterator[Paths]) -> Iterator[File]:
        reads = collections.deque[Future[File]]()

        def start_reads() -> None:
            while len(reads) < self.ahead and (paths := next(waiting, None)):
                reads.append(self.pool.submit(self._read, paths))

        try:
            start_reads()
            while reads:
                file = reads[0].result()
                reads.popleft()
                fitting = max(self._bytes_ahead // max(file.size, 1), 1)
                self.ahead = min(fitting, self.ahead + 1, MOST_ITEMS)
                start_reads()
                yield file
        finally:
            for future in [future for future in reads if not future.cancel()]:
                if source := future.result().source:
                    source.close()

    def files(self) -> Generator[File, None, None]:
        """All files in order.

        Tiny ones are read without threads, which would only fight for the GIL.
        """
        waiting = iter(self._files)
        yield from self._read_here(waiting)
        yield from self._read_ahead(waiting)

    def in_batches(
        self, files: Iterable[File], most_files: int = MOST_ITEMS
    ) -> Iterator[tuple[list[File], list[Item]]]:
        """Group files that are not large into batches, each with its items for the stacker."""
        batch: list[File] = []
        size = 0
        for file in files:
            batch.append(file)
            size += file.size
            if size >= self._batch_bytes or len(batch) >= most_files:
                yield batch, [item for each in batch for item in each.items]
                batch, size = [], 0
        if batch:
            yield batch, [item for each in batch for item in each.items]
