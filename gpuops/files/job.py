"""`Pipeline.run`: checks a job before any work, runs it, and keeps count."""

import contextlib
import os
import shutil
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

from tqdm import tqdm

from gpuops.backends.choice import current_choice
from gpuops.backends.registry import get_backend
from gpuops.core import checks
from gpuops.core.dtypes import DTypeLike, checked_dtype
from gpuops.core.errors import BadValue
from gpuops.core.storage import PARTIAL_SUFFIX, PathLike
from gpuops.files import cluster, conveyor, discovery, formats, resuming
from gpuops.files.axes import checked_letters
from gpuops.files.recipe import check_steps
from gpuops.files.report import Outcome, Report
from gpuops.files.task import Paths, Task
from gpuops.pipelines.budget import MemoryLimit, byte_count
from gpuops.pipelines.steps import Step

if TYPE_CHECKING:
    from distributed import Client


def checked_task(
    steps: tuple[Step, ...],
    *,
    format_name: str | None,
    dtype: DTypeLike,
    volume: bool,
    axes: str | None,
    indices: bool,
    max_pixels: int | None,
    memory_limit: MemoryLimit,
    properties: tuple[str, ...] | None = None,
) -> Task:
    wanted = None if format_name is None else formats.format_named(format_name)
    dtype = None if dtype is None else checked_dtype("dtype", dtype)
    if wanted and dtype is not None and dtype.name not in wanted.dtypes:
        raise BadValue(f"{wanted.title} holds {', '.join(wanted.dtypes)}, not {dtype}")
    task = Task(
        steps=steps,
        format=wanted.name if wanted else None,
        dtype=dtype,
        volume=checks.flag("volume", volume),
        axes=checked_letters(axes),
        indices=checks.flag("indices", indices),
        memory_limit=byte_count(memory_limit),
        max_pixels=None if max_pixels is None else checks.integer("max_pixels", max_pixels, 1),
        properties=properties,
    )
    check_steps(task)
    return task


def settings_of(task: Task) -> dict[str, object]:
    """What version 1 of the record lacks is None by default."""
    return {
        "pipeline": " | ".join(map(str, task.steps)),
        "format": task.format,
        "dtype": None if task.dtype is None else task.dtype.name,
        "volume": task.volume,
        "axes": task.axes,
        "indices": task.indices or None,
    }


def _count(report: Report, outcome: Outcome) -> None:
    if outcome.failure:
        report.failed[outcome.path] = outcome.failure
    else:
        report.written += 1
        report.megapixels += outcome.pixels / 1e6
    for note in dict.fromkeys(outcome.notes):
        report._add_note(note)
    if outcome.disk_is_full:
        report.stopped = "the disk is full; make room, and run again with --resume"


def remove_partial_files(output: str) -> None:
    """A process that is killed leaves them behind."""
    for parent, folders, names in os.walk(output):
        for name in (name for name in names if name.endswith(PARTIAL_SUFFIX)):
            with contextlib.suppress(OSError):
                os.remove(os.path.join(parent, name))
        for name in (name for name in folders if name.endswith(PARTIAL_SUFFIX)):
            shutil.rmtree(os.path.join(parent, name), ignore_errors=True)


def _files_to_do(
    task: Task, inputs: list[str], output: PathLike, overwrite: bool, resume: bool, report: Report
) -> list[Paths]:
    if paths := discovery.one_to_one(inputs, output, task.format):
        report.total = 1
        resuming.check_free([paths.output], overwrite, resume=True)
        return [paths]
    folder = os.path.realpath(os.path.expanduser(output))
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise BadValue(f"the output {os.fspath(output)!r} must be a folder, but is a file")
    files = discovery.plan(inputs, folder, task.format, report)
    report.total = len(files)
    waiting = resuming.begin(settings_of(task), files, folder, overwrite, resume, report)
    report.skipped = report.total - len(waiting)
    if resume or overwrite:
        remove_partial_files(folder)
    return waiting


def check_backend(client: "Client | None") -> None:
    """Workers have backends of their own."""
    if client is None:
        get_backend(current_choice().name or "numpy")


def work_through(
    task: Task, files: list[Paths], report: Report, client: "Client | None", progress: bool
) -> None:
    bar = tqdm(
        total=report.total,
        initial=report.skipped,
        unit="file",
        leave=False,
        miniters=0,
        disable=None if progress else True,
    )

    def show_within_file(stage: str, share: float) -> None:
        bar.set_postfix_str(f"{stage} {share:.0%}", refresh=False)
        bar.update(0)

    if client is None:
        outcomes = conveyor.process(task, files, show_within_file)
    else:
        outcomes = cluster.process_on(client, task, files, current_choice())
    with bar, contextlib.closing(outcomes):
        for outcome in outcomes:
            _count(report, outcome)
            bar.set_postfix_str("", refresh=False)
            bar.update()
            if report.stopped:
                break


def run(
    task: Task,
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    overwrite: bool,
    resume: bool,
    client: "Client | None",
    progress: bool,
) -> Report:
    start = time.perf_counter()
    report = Report()
    check_backend(client)
    overwrite, resume = checks.flag("overwrite", overwrite), checks.flag("resume", resume)
    files = _files_to_do(task, discovery.listed(inputs), output, overwrite, resume, report)
    work_through(task, files, report, client, progress)
    if client is not None:
        remove_partial_files(os.path.expanduser(output))
    report.seconds = time.perf_counter() - start
    return report
