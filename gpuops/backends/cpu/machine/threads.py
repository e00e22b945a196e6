"""The thread pool of the CPU kernels. It is safe to use from several threads, and after fork."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from gpuops.core import checks, limits
from gpuops.core.errors import named

if TYPE_CHECKING:
    from concurrent.futures import Future, ThreadPoolExecutor

T = TypeVar("T")

# Waking a thread takes about as long as this many of the cheapest steps on a pixel.
_WORK_PER_THREAD = 2**18
_PARTS_PER_THREAD = 3
_chosen: int | None = None


def set_num_threads(count: int | None) -> None:
    """Set how many threads the CPU kernels use. None restores the default.

    That is `GPUOPS_NUM_THREADS`, or else the number of cores on which this process may run.
    """
    global _chosen
    with named("set_num_threads"):
        _chosen = None if count is None else checks.integer("count", count, 1, limits.THREADS)


def get_num_threads() -> int:
    """How many threads the CPU kernels use."""
    if _chosen:
        return _chosen
    if text := os.environ.get("GPUOPS_NUM_THREADS", "").strip():
        number = int(text) if text.isdecimal() else text
        return checks.integer("GPUOPS_NUM_THREADS", number, 1, limits.THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> "ThreadPoolExecutor":
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(limits.THREADS, "gpuops")  # it starts threads only as needed


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def threads_for(work: int) -> int:
    return 1 if work < 2 * _WORK_PER_THREAD else min(get_num_threads(), work // _WORK_PER_THREAD)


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
    parts = min(units, threads * _PARTS_PER_THREAD)
    waiting = [(units * i // parts, units * (i + 1) // parts) for i in reversed(range(parts))]
    results = []

    def take_parts() -> None:
        own = scratch()
        while True:
            try:
                first, last = waiting.pop()
            except IndexError:
                return
            results.append(task(first, last, *arguments, *own))

    helpers: list[Future[None]] = []
    with contextlib.suppress(RuntimeError):  # no thread can start, as while Python shuts down
        helpers.extend(_pool().submit(take_parts) for _ in range(threads - 1))
    try:
        take_parts()
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results
