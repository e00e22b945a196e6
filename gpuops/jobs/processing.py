"""Reads, computes and writes the files of a job, with all three going on at once."""

import collections
import contextlib
import errno
import functools
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

from gpuops.core.errors import BackendError, FileFault
from gpuops.io import formats
from gpuops.io.formats.base import Format
from gpuops.io.formats.npy import NPY
from gpuops.jobs import outputs
from gpuops.jobs.batches import File, Reader
from gpuops.jobs.computing import Computed, Computer, Progress
from gpuops.jobs.measuring import measurer, rows
from gpuops.jobs.measuring.measurer import Measured, Measurer
from gpuops.jobs.report import Outcome
from gpuops.jobs.stacks import Stacker
from gpuops.jobs.task import Paths, Task
from gpuops.runtime.profiling import Profile
from gpuops.runtime.runner import Runner, chosen_target
from gpuops.tiling.budget import Budget

_NO_ROOM_ERRNOS = (errno.ENOSPC, getattr(errno, "EDQUOT", -1))
_FULL_DISK = "the disk is full; make room, and run again with --resume"


def _failed(path: str, error: BaseException) -> Outcome:
    if isinstance(error, BackendError):
        raise error  # no other file would fare better
    is_expected = isinstance(error, FileFault | ValueError | TypeError | OSError | ImportError)
    cause = str(error) if is_expected else f"{type(error).__name__}: {error}"
    if isinstance(error, MemoryError):
        cause = f"there is not enough memory for it. {error}".removesuffix(". ")
    is_full = isinstance(error, OSError) and error.errno in _NO_ROOM_ERRNOS
    return Outcome(path, failure=cause, stop=_FULL_DISK if is_full else None)


def target_of(task: Task, paths: Paths) -> Format:
    """The format that bounds a file's results. Results that are measured are bound by none."""
    return NPY if task.properties else outputs.format_for(paths.output)


class _Processing:
    """Takes the files of `Pipeline.run` from reading to writing."""

    def __init__(self, computer: Computer, files: Sequence[Paths], runner: Runner) -> None:
        self._task, self._runner, self._computer = computer.task, runner, computer
        self._budget = Budget.of(runner.target, self._task.memory_limit)
        self._stacker = Stacker(computer, runner, self._budget)
        self.reader = Reader(computer, files, runner, functools.partial(target_of, self._task))

    def _outcome(self, file: File, write: Callable[[], list[str]]) -> Outcome:
        """Write a file's results with `write`, which returns its notes, and tell how that went."""
        if error := file.failure:
            return _failed(file.paths.input, error)
        try:
            notes = write()
        except self._runner.backend._device_faults:
            raise
        except Exception as error:  # each encoder has its own exceptions
            return _failed(file.paths.input, error)
        assert file.source
        pixels = sum(each.pixel_count for each in file.source.files[0].pictures)
        remarks = [
            remark
            for name, each in zip(("", *self._task.inputs[1:]), file.source.files, strict=True)
            for remark in outputs.about(name, each.reading.remarks)
        ]
        return Outcome(file.paths.input, pixels, notes=(*remarks, *notes))

    def _write(self, paths: Paths, results: Sequence[Any], progress: Progress | None) -> list[str]:
        notes = outputs.write(paths, results, self._task, progress)
        if not (self._task.format or _is_written_too(paths.input)):
            title = target_of(self._task, paths).title
            notes.append(f"written as {title}, since its own format is only read")
        return notes

    def _write_large(
        self, paths: Paths, computed: Sequence[Computed], progress: Progress
    ) -> list[str]:
        return self._write(paths, computed, progress)

    def large(self, file: File, progress: Progress) -> Outcome:
        target, source = target_of(self._task, file.paths), file.source
        assert source

        def tell(stage: str, share: float) -> None:
            progress(f"{os.path.basename(file.paths.input)}, {stage}", share)

        def write() -> list[str]:
            computed = [
                self._computer.in_pieces(each, target, self._runner, self._budget, tell)
                for each in source.sources()
            ]
            return self._write_large(file.paths, computed, tell)

        with contextlib.closing(source), self._runner.during("writing"):
            return self._outcome(file, write)

    def _finish(self, files: Sequence[File]) -> list[Outcome]:
        with self._runner.during("writing"):
            return [
                self._outcome(file, functools.partial(self._write, file.paths, file.results, None))
                for file in files
            ]

    def _written_together(self, batch: list[File]) -> list[list[File]]:
        return [[file] for file in batch]

    def small(self, files: Iterable[File]) -> Iterator[Outcome]:
        writes: collections.deque[Future[list[Outcome]]] = collections.deque()
        fault, batches = None, self._stacker.finished(self.reader.in_batches(files))
        try:
            for batch in batches:
                groups = self._written_together(batch)
                writes += (self.reader.pool.submit(self._finish, group) for group in groups)
                most_waiting = max(self.reader.ahead // len(groups[0]), 1)
                del batch, groups
                while writes and (len(writes) > most_waiting or writes[0].done()):
                    yield from writes.popleft().result()
        except self._runner.backend._device_faults as error:
            fault = error  # what was computed before it is still written
        finally:
            batches.close()
        while writes:
            yield from writes.popleft().result()
        if fault:
            raise fault


class _Measuring(_Processing):
    """The same for `Pipeline.measure`. Rows are written last, as they mark their inputs as done."""

    def __init__(self, task: Task, files: Sequence[Paths], runner: Runner) -> None:
        self._has_pictures = any(paths.needs_labels for paths in files)
        self._measurer = Measurer(task, self._has_pictures)
        super().__init__(self._measurer, files, runner)

    def _write(self, paths: Paths, results: Sequence[Any], progress: Progress | None) -> list[str]:
        notes = [note for each in results for note in each.notes]
        notes += measurer.memory_notes(results, self._task)
        return notes + measurer.write_pictures(paths, results, self._task)

    def _write_rows(self, done: Sequence[tuple[Paths, Sequence[Measured]]]) -> None:
        spans = {paths.name: measurer.spans_of(measured) for paths, measured in done}
        rows.write(os.path.dirname(done[0][0].output), self._task.run_number, spans)

    def _write_large(
        self, paths: Paths, computed: Sequence[Computed], progress: Progress
    ) -> list[str]:
        with measurer.scratch_for(paths, self._task, len(computed)) as scratch:
            with self._runner.during("computing"):
                measured = [self._measurer.from_pieces(each, scratch) for each in computed]
            notes = self._write(paths, measured, progress)
        self._write_rows([(paths, measured)])
        return notes

    def _finish(self, files: Sequence[File]) -> list[Outcome]:
        outcomes = super()._finish(files)
        pairs = zip(files, outcomes, strict=True)
        done = [(file.paths, file.results) for file, outcome in pairs if not outcome.failure]
        try:
            with self._runner.during("writing"):
                if done:
                    self._write_rows(done)
        except OSError as error:
            return [each if each.failure else _failed(each.path, error) for each in outcomes]
        return outcomes

    def _written_together(self, batch: list[File]) -> list[list[File]]:
        return super()._written_together(batch) if self._has_pictures else [batch]


def _is_written_too(path: str) -> bool:
    return not (formats.is_only_read(path) or formats.is_dicom(path))


def _outcomes(
    task: Task, files: Sequence[Paths], runner: Runner, progress: Progress
) -> Iterator[Outcome]:
    if task.properties:
        processing: _Processing = _Measuring(task, files, runner)
    else:
        processing = _Processing(Computer(task), files, runner)
    opened = runner.enter_context(contextlib.closing(processing.reader.files()))
    for are_large, alike in itertools.groupby(opened, lambda file: file.is_large):
        if are_large:
            yield from (processing.large(file, progress) for file in alike)
        else:
            yield from processing.small(alike)


def process(
    task: Task,
    files: Sequence[Paths],
    progress: Progress = lambda stage, share: None,
    profile: Profile | None = None,
) -> Generator[Outcome, None, None]:
    """The outcome of each file, in order. If the device fails, the last says so."""
    faults, done = chosen_target().backend._device_faults, 0
    try:
        with Runner(profile=profile, releases=True) as runner:
            for outcome in _outcomes(task, files, runner, progress):
                done += 1
                yield outcome
    except faults as fault:
        stop = f"the device failed ({fault}); run again with --resume, in a new process"
        yield from (Outcome(paths.input, stop=stop) for paths in files[done : done + 1])
