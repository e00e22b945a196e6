"""Image files as the items of a stream."""

import contextlib
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

from gpuops.core.errors import BadValue
from gpuops.core.host.storage import PathLike
from gpuops.io.formats.base import Format
from gpuops.io.formats.npy import NPY
from gpuops.jobs import discovery, partners
from gpuops.jobs.batches import MOST_ITEMS, File, Reader
from gpuops.jobs.computing import Computer
from gpuops.jobs.finishing import ForStream
from gpuops.jobs.report import Report
from gpuops.jobs.stacks import Stack, Stacker
from gpuops.jobs.streaming.delivery import Batches, Done, Options, delivered, places_in
from gpuops.jobs.task import Paths, Task
from gpuops.runtime.runner import Runner
from gpuops.tiling import regions
from gpuops.tiling.budget import Budget


class _Streamer(Computer):
    def _destination(self, target: Format) -> None:
        """No format bounds the results, and nothing is downloaded to tell of clipped values."""

    def collect(self, stack: Stack) -> Sequence[Any]:
        return places_in(stack)


def _loaded(file: File, streamer: _Streamer, runner: Runner) -> File:
    """The file in memory.

    A stream hands results over whole, so even a large one is read at once.
    """
    if not (file.source and file.is_large):
        return file
    with contextlib.closing(file.source):
        try:
            loaded = [
                [each.with_layers(regions.loaded) for each in own] for own in file.source.sources()
            ]
            return file._replace(items=[streamer.item(each, NPY, runner) for each in loaded])
        except Exception as error:  # each decoder has its own exceptions
            return file._replace(error=error)


def _done(file: File) -> Iterator[Done]:
    """The outcome of each picture of a file, all under that file's key."""
    for result in [file.failure] if file.failure else file.results:
        yield Done(file.paths.name, file.paths.input, result)


def stream(
    task: Task, inputs: list[str], others: Mapping[str, PathLike], options: Options
) -> Batches:
    report = Report()
    names = dict(discovery.found(inputs, [], report, task.stack))
    paired = partners.paired(list(names.items()), inputs, others, [], report, task.stack)
    found = [Paths(path, "", partners=own, name=names[path]) for path, own in paired.items()]
    files = [found[number] for number in options.order(len(found))]

    def items(runner: Runner) -> Generator[Done, None, None]:
        for path, cause in report.failed.items():
            yield Done(path, path, BadValue(cause))
        streamer = _Streamer(task, ForStream())
        reader = Reader(streamer, files, runner, lambda _: NPY)
        stacker = Stacker(streamer, runner, Budget.of(runner.target, task.memory_limit))
        with contextlib.closing(reader.files()) as opened:
            loaded = (_loaded(file, streamer, runner) for file in opened)
            batches = reader.in_batches(loaded, min(options.batch_size, MOST_ITEMS))
            with contextlib.closing(stacker.finished(batches)) as finished:
                for batch in finished:
                    yield from (done for file in batch for done in _done(file))

    return delivered(items, options)
