"""Computes many Dask tasks without holding all their results."""

import itertools
import queue
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import dask
import dask.base
import dask.local
import dask.system
from dask.delayed import Delayed

from gpuops.core.host.forking import loading

if TYPE_CHECKING:
    from distributed import Client


def _local_threads() -> int:
    return dask.config.get("num_workers", None) or dask.system.CPU_COUNT


def in_rounds(tasks: Iterable[Delayed], client: "Client | None") -> Iterator[Any]:
    """The tasks' results in order, a few at a time.

    Each round does anew what it shares with others.
    """
    waiting = iter(tasks)
    threads = sum(client.nthreads().values()) if client else _local_threads()
    while round_ := list(itertools.islice(waiting, 2 * max(threads, 1))):
        yield from dask.compute(*round_, scheduler=client)


def as_finished(tasks: Sequence[Delayed], client: "Client | None") -> Iterator[tuple[int, Any]]:
    """Each task's number and result. They form one graph, so what they share is done once."""
    scheduler = dask.base.get_scheduler(scheduler=client)
    cluster: Any = getattr(scheduler, "__self__", None)
    if hasattr(cluster, "nthreads"):
        return _on_cluster(tasks, cluster)
    return _on_threads(tasks, 1 if scheduler is dask.local.get_sync else _local_threads())


def in_order(tasks: Sequence[Delayed], client: "Client | None") -> Iterator[Any]:
    """The results of one graph in order. Early ones wait in memory, so they must be small."""
    early: dict[int, Any] = {}
    wanted = 0
    for number, result in as_finished(tasks, client):
        early[number] = result
        while wanted in early:
            yield early.pop(wanted)
            wanted += 1


def _numbered(number: int, result: Any) -> tuple[int, Any]:
    return number, result


def _on_cluster(tasks: Sequence[Delayed], client: "Client") -> Iterator[tuple[int, Any]]:
    with loading():
        from distributed import as_completed

    numbered = [dask.delayed(_numbered)(number, task) for number, task in enumerate(tasks)]
    for future in as_completed(client.compute(numbered)):
        yield future.result()
        future.release()


def _on_threads(tasks: Sequence[Delayed], threads: int) -> Iterator[tuple[int, Any]]:
    """`as_finished` on local threads, each of which waits until its result has been taken."""
    finished: queue.Queue[tuple[int, Any] | None] = queue.Queue(1)
    is_abandoned = threading.Event()
    errors: list[BaseException] = []

    def hand_over(number: int, result: Any) -> None:
        if is_abandoned.is_set():
            raise InterruptedError
        finished.put((number, result))

    def compute() -> None:
        try:
            with ThreadPoolExecutor(threads) as pool:
                last = itertools.starmap(dask.delayed(hand_over), enumerate(tasks))
                dask.compute(*last, scheduler=pool)
        except BaseException as error:
            errors.append(error)
        finally:
            finished.put(None)

    threading.Thread(target=compute, name="gpuops-dask", daemon=True).start()
    item = None
    try:
        while item := finished.get():
            yield item
    finally:
        is_abandoned.set()
        while item:
            item = finished.get()
    if errors:
        raise errors[0]
