"""Reads, computes and writes a stream of files, with decoding and encoding on threads."""

import collections
import errno
import os
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuops.backends.choice import current_choice
from gpuops.backends.cpu.machine.threads import get_num_threads
from gpuops.backends.registry import get_backend
from gpuops.core.errors import BackendError
from gpuops.core.storage import atomically
from gpuops.files import fitting, formats, pictures
from gpuops.files.formats.picture import FileFault, Format, Picture
from gpuops.files.report import Outcome
from gpuops.pipelines.steps import Step

Paths: TypeAlias = tuple[str, str]  # of an input and its output

# A batch ends at either limit. A device needs larger ones to be kept busy.
_BATCH_FILES = 128
_HOST_BATCH_BYTES = 2**22
_DEVICE_BATCH_BYTES = 2**26
_BYTES_AHEAD_PER_THREAD = 2**23

_DISK_IS_FULL = (errno.ENOSPC, getattr(errno, "EDQUOT", -1))


class Task(NamedTuple):
    """What to do with each file."""

    steps: tuple[Step, ...]
    format: str | None
    dtype: np.dtype[Any] | None
    volume: bool
    max_pixels: int
    memory_limit: int | None


def _failed(path: str, error: BaseException) -> Outcome:
    if isinstance(error, BackendError):
        raise error  # no other file would fare better
    is_expected = isinstance(error, FileFault | ValueError | TypeError | OSError)
    cause = str(error) if is_expected else f"{type(error).__name__}: {error}"
    is_full = isinstance(error, OSError) and error.errno in _DISK_IS_FULL
    return Outcome(path, failure=cause, disk_is_full=is_full)


def _target(paths: Paths) -> Format:
    found = formats.format_of(paths[1])
    assert found is not None, "outputs are named after a format"
    return found


def _read(task: Task, paths: Paths) -> Picture:
    picture = formats.read(paths[0], task.max_pixels)
    needs_rgb = any(step.settings.get("channel_axis") is not None for step in task.steps)
    return picture if _target(paths).holds_cmyk and not needs_rgb else formats.without_cmyk(picture)


def _write(task: Task, paths: Paths, source: Picture, result: Picture) -> Outcome:
    try:
        with np.errstate(all="ignore"):
            picture, notes = fitting.fitted(
                result, source, _target(paths), task.dtype, fitting.Meaning.of(task.steps)
            )
        os.makedirs(os.path.dirname(paths[1]), exist_ok=True)
        with atomically(paths[1]) as file:
            _target(paths).write(file, picture)
    except Exception as error:  # each encoder has its own exceptions
        return _failed(paths[0], error)
    pixels = sum(page.pixels.size // page.channels for page in source.pages)
    return Outcome(paths[0], pixels, notes=tuple(notes))


def _computed(task: Task, batch: list[tuple[Paths, Picture]]) -> list[Picture | Outcome]:
    sources = [picture for _, picture in batch]
    try:
        return [*pictures.transform(task.steps, sources, task.volume, task.memory_limit)]
    except Exception as error:  # a user's step may raise anything
        if len(batch) == 1:
            (path, _), _ = batch[0]
            return [_failed(path, error)]
    return [result for alone in batch for result in _computed(task, [alone])]


def _size(picture: Picture) -> int:
    return sum(page.pixels.nbytes for page in picture.pages)


def process(task: Task, files: Iterable[Paths]) -> Generator[Outcome, None, None]:
    """The outcome of each file. Memory is bounded by sizes of files, and not by their number."""
    threads = get_num_threads()
    waiting = iter(files)
    on_device = get_backend(current_choice().name or "numpy").free_memory() is not None
    batch_bytes = _DEVICE_BATCH_BYTES if on_device else _HOST_BATCH_BYTES
    reads: collections.deque[tuple[Paths, Future[Picture]]] = collections.deque()
    writes: collections.deque[Future[Outcome]] = collections.deque()
    # One thread more than cores, since some wait for the disk.
    pool = ThreadPoolExecutor(threads + 1, "gpuops-files")
    ahead = 2

    def read_ahead() -> bool:
        while len(reads) < ahead and (paths := next(waiting, None)):
            reads.append((paths, pool.submit(_read, task, paths)))
        return bool(reads)

    try:
        while read_ahead():
            batch: list[tuple[Paths, Picture]] = []
            size = 0
            while size < batch_bytes and len(batch) < _BATCH_FILES and read_ahead():
                paths, future = reads.popleft()
                if error := future.exception():
                    yield _failed(paths[0], error)
                    continue
                batch.append((paths, future.result()))
                size += _size(batch[-1][1])
                room = max(batch_bytes, threads * _BYTES_AHEAD_PER_THREAD) // _size(batch[-1][1])
                ahead = min(max(room, 1), ahead + 1, _BATCH_FILES)
            read_ahead()
            for (paths, source), result in zip(batch, _computed(task, batch), strict=True):
                if isinstance(result, Outcome):
                    yield result
                else:
                    writes.append(pool.submit(_write, task, paths, source, result))
            while writes and (len(writes) > ahead or writes[0].done()):
                yield writes.popleft().result()
        while writes:
            yield writes.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
