"""The thread pool of the CPU kernels. It is safe to use from several threads, and after fork."""

import contextlib
import ctypes
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from gpuops.core import checks, limits
from gpuops.core.docstrings import documented
from gpuops.core.errors import named
from gpuops.core.host.control_groups import core_limits
from gpuops.core.host.environment import reader_of

T = TypeVar("T")

# Waking a thread takes about as long as this many of the cheapest steps on a pixel.
_WORK_PER_THREAD = 2**18
_WORK_PER_PART = 2**22
_PARTS_PER_THREAD = 4
_chosen: int | None = None
_this_thread = threading.local()
_from_environment = reader_of("GPUOPS_NUM_THREADS")


@documented()
def set_num_threads(count: int | None) -> None:
    """Set how many threads the CPU kernels use. None restores the default.

    That is `GPUOPS_NUM_THREADS`, or else the number of cores that this process may use.

    Parameters
    ----------
    count
        How many.

    Returns
    -------
    None
        The count holds for the whole process.

    See Also
    --------
    get_num_threads

    Examples
    --------
    >>> gpuops.set_num_threads(1)
    >>> gpuops.get_num_threads()
    1
    >>> gpuops.set_num_threads(None)
    """
    global _chosen
    with named("set_num_threads"):
        _usable_cores.cache_clear()
        _chosen = None if count is None else checks.integer("count", count, 1, limits.THREADS)


@functools.cache
def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *core_limits()])


@functools.cache
def _default_threads(variable: str | bytes | None) -> int | None:
    if text := os.fsdecode(variable or "").strip():
        number = int(text) if text.isdecimal() else text
        return checks.integer("GPUOPS_NUM_THREADS", number, 1, limits.THREADS)
    return None


def get_num_threads() -> int:
    """How many threads the CPU kernels use.

    Returns
    -------
    int
        The count.

    See Also
    --------
    set_num_threads

    Examples
    --------
    >>> gpuops.get_num_threads() >= 1
    True
    """
    return _chosen or _default_threads(_from_environment()) or _usable_cores()


def lasting_words(count: int) -> "ctypes.Array[ctypes.c_int64]":
    """Zeros that are never freed, since threads may still read them as Python shuts down."""
    words = (ctypes.c_int64 * count)()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(words))
    return words


class _Pool:
    """Lighter than the standard library's, whose futures take as long as a small kernel."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._threads = 0
        self._lock = threading.Lock()

    def _serve(self) -> None:
        while True:
            self._jobs.get()()

    def offer(self, job: Callable[[], object], times: int, threads: int) -> None:
        """Have `job` run some times by at least so many threads, soon or perhaps never."""
        with self._lock, contextlib.suppress(RuntimeError):  # none can start as Python shuts down
            while self._threads < threads:
                threading.Thread(target=self._serve, name="gpuops", daemon=True).start()
                self._threads += 1
        for _ in range(min(times, self._threads)):
            self._jobs.put(job)


pool = _Pool()
#: Counts those of `in_parallel`, which threads that are waiting in machine code must come back for.
python_jobs = lasting_words(1)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.__init__)  # type: ignore[misc]
    os.register_at_fork(after_in_child=_usable_cores.cache_clear)


def threads_for(work: int, per_thread: int = _WORK_PER_THREAD) -> int:
    if work < 2 * per_thread or getattr(_this_thread, "works_alone", False):
        return 1
    return min(get_num_threads(), work // per_thread)


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """Keep kernels on the calling thread, within work that is already spread over all."""
    earlier, _this_thread.works_alone = getattr(_this_thread, "works_alone", False), True
    try:
        yield
    finally:
        _this_thread.works_alone = earlier


class _Parts(Generic[T]):
    """Spans that any thread may take. One that comes too late finds none, and does no harm."""

    def __init__(
        self, spans: list[tuple[int, int]], start: Callable[[], Callable[[int, int], T]]
    ) -> None:
        self._waiting = spans
        self._count = len(spans)
        self._start: Callable[[], Callable[[int, int], T]] | None = start
        self._outcomes: queue.SimpleQueue[T | BaseException] = queue.SimpleQueue()

    def take(self) -> None:
        task = None
        while True:
            try:
                span = self._waiting.pop()
            except IndexError:
                return
            try:
                task = task or self._start()  # type: ignore[misc]
                self._outcomes.put(task(*span))
            except BaseException as error:
                while self._waiting:  # give up the rest
                    with contextlib.suppress(IndexError):
                        self._waiting.pop()
                        self._outcomes.put(error)
                self._outcomes.put(error)

    def finish(self) -> list[T]:
        """Take part, and wait for the others even if interrupted, since they use our arrays."""
        self.take()
        results: list[T] = []
        errors: list[BaseException] = []
        left = self._count
        while left:
            try:
                outcome = self._outcomes.get()
            except KeyboardInterrupt as interruption:
                errors.append(interruption)
                continue
            left -= 1
            if isinstance(outcome, BaseException):
                errors.append(outcome)
            else:
                results.append(outcome)
        self._start = None
        if errors:
            raise errors[0]
        return results


def in_parallel(
    task: Callable[..., T],
    units: int,
    work: int,
    *arguments: object,
    scratch: Callable[[], tuple[object, ...]] = tuple,
) -> list[T]:
    """Call `task(first, last, *arguments, *scratch())` on ranges that cover `units`.

    Each thread gets its own scratch. `work` estimates the whole cost, in cheap steps. Returns the
    results in no particular order.
    """
    threads = min(threads_for(work), units)
    if threads <= 1:
        return [task(0, units, *arguments, *scratch())]
    # Each part costs a hand-over of the GIL, so only long work is cut finer to even it out.
    parts = min(units, threads * min(1 + work // (threads * _WORK_PER_PART), _PARTS_PER_THREAD))
    spans = [(units * i // parts, units * (i + 1) // parts) for i in reversed(range(parts))]

    def start() -> Callable[[int, int], T]:
        own = (*arguments, *scratch())
        return lambda first, last: task(first, last, *own)

    shared = _Parts(spans, start)
    python_jobs[0] += 1
    pool.offer(shared.take, threads - 1, threads - 1)
    return shared.finish()


def mapped(task: Callable[[Any], T], items: Any, work: int) -> list[T]:
    """The results of `task` for a sequence's items, in their order."""
    results: list[Any] = [None] * len(items)

    def run(first: int, last: int) -> None:
        results[first:last] = map(task, items[first:last])

    in_parallel(run, len(items), work)
    return results
