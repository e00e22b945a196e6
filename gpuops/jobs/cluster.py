"""Spreads the files of a job over dask.distributed workers, with Dask's scheduling and retries."""

import contextlib
import functools
import itertools
import logging
import os
from collections.abc import Generator, Iterator
from types import ModuleType
from typing import TYPE_CHECKING

from gpuops.backends.choice import Choice, current_choice, use_backend
from gpuops.backends.cpu.jit.threads import get_num_threads
from gpuops.core.errors import BackendError
from gpuops.core.host.forking import loading
from gpuops.io.remote import Url
from gpuops.io.slices import Slices
from gpuops.jobs.processing import process
from gpuops.jobs.report import Hardware, Outcome
from gpuops.jobs.task import Paths, Task
from gpuops.runtime.profiling import Profile

if TYPE_CHECKING:
    from distributed import Client

_MOST_FILES_PER_TASK = 32
_TASKS_PER_THREAD = 4
_RETRIES = 2
_CONNECT_SECONDS = 10


def _distributed() -> ModuleType:
    try:
        with loading():
            import distributed
    except ImportError:
        raise ImportError(
            'a cluster needs Dask; from the gpuops checkout: pip install ".[dask]"'
        ) from None
    return distributed


@contextlib.contextmanager
def connected(address: str | None, workers: int | None) -> Iterator["Client | None"]:
    """A client of the scheduler at `address`, or of a new local cluster, or None for neither."""
    if address:
        with _distributed().Client(address, timeout=_CONNECT_SECONDS) as client:
            yield client
    elif workers:
        cluster = _distributed().LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            dashboard_address=None,
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            env={"GPUOPS_NUM_THREADS": str(max(get_num_threads() // workers, 1))},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        with cluster, _distributed().Client(cluster) as client:
            yield client
    else:
        yield None


def _on_worker(
    task: Task, choice: Choice, files: list[Paths], is_profiled: bool
) -> tuple[list[Outcome], dict[str, float]]:
    """Do some files on a worker.

    If the caller chose no backend, the worker's default or best runs.
    """
    with use_backend(choice.name or current_choice().name or "auto", choice.kernels):
        hardware, profile = Hardware.chosen(), Profile() if is_profiled else None
        outcomes = [
            each._replace(hardware=hardware) for each in process(task, files, profile=profile)
        ]
        return outcomes, profile.seconds if profile else {}


def wait_for_a_worker(client: "Client") -> None:
    """Wait for a first worker, since a cluster behind a queue may get its workers late."""
    if not client.nthreads():
        logging.getLogger("gpuops").warning(
            "gpuops: the scheduler has no workers; waiting for one (start it with `dask worker`)"
        )
        client.wait_for_workers(1)


def _absolute(path: str) -> str:
    if isinstance(path, Slices):
        return Slices(list(map(os.path.abspath, path.members)), path.letter)
    return path if isinstance(path, Url) else os.path.abspath(path)


def process_on(
    client: "Client", task: Task, files: list[Paths], choice: Choice, profile: Profile | None
) -> Generator[Outcome, None, None]:
    """Do the files on a cluster, whose workers must see them under the same paths.

    A profile gets the sums of the workers' times.
    """
    wait_for_a_worker(client)
    window = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
    size = min(max(len(files) // (2 * window), 1), _MOST_FILES_PER_TASK)
    parts = (files[at : at + size] for at in range(0, len(files), size))
    running = {}
    done = _distributed().as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for part in itertools.islice(parts, count):
            absolute = [
                paths._replace(
                    input=_absolute(paths.input),
                    partners=tuple(map(_absolute, paths.partners)),
                )
                for paths in part
            ]
            work = functools.partial(_on_worker, task, choice, absolute, bool(profile))
            future = client.submit(work, key=f"gpuops-{os.urandom(8).hex()}", retries=_RETRIES)
            running[future] = part
            done.add(future)

    try:
        submit(window)
        for future in done:
            part = running.pop(future)
            given = {_absolute(path): path for path, *_ in part}
            try:
                found, seconds = future.result()
                outcomes = [outcome._replace(path=given[outcome.path]) for outcome in found]
                if profile:
                    profile.add(seconds)
            except BackendError:
                raise
            except Exception as error:  # Dask has given up on the task
                outcomes = [
                    Outcome(path, failure=f"its worker failed: {error!r}") for path, *_ in part
                ]
            submit(1)
            yield from outcomes
    finally:
        client.cancel(list(running))
