"""`Pipeline.run`: checks a job before any work, runs it, and keeps count."""

import contextlib
import os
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
from gpuops.files import cluster, conveyor, discovery, formats, pictures, record
from gpuops.files.conveyor import Paths, Task
from gpuops.files.report import Outcome, Report
from gpuops.pipelines.budget import MemoryLimit, byte_count
from gpuops.pipelines.steps import Step

if TYPE_CHECKING:
    from distributed import Client


def checked_task(
    steps: tuple[Step, ...],
    format_name: str | None,
    dtype: DTypeLike,
    volume: bool,
    max_pixels: int,
    memory_limit: MemoryLimit,
) -> Task:
    wanted = None if format_name is None else formats.format_named(format_name)
    dtype = None if dtype is None else checked_dtype("dtype", dtype)
    if wanted and dtype is not None and dtype.name not in wanted.dtypes:
        raise BadValue(f"{wanted.name.upper()} holds {', '.join(wanted.dtypes)}, not {dtype}")
    pictures.check_steps(steps, checks.flag("volume", volume))
    return Task(
        steps=steps,
        format=wanted.name if wanted else None,
        dtype=dtype,
        volume=volume,
        memory_limit=byte_count(memory_limit),
        max_pixels=checks.integer("max_pixels", max_pixels, 1),
    )


def _settings(task: Task) -> dict[str, object]:
    dtype = None if task.dtype is None else task.dtype.name
    return {
        "pipeline": " | ".join(map(str, task.steps)),
        "format": task.format,
        "dtype": dtype,
        "volume": task.volume,
    }


def _begin(
    task: Task, files: list[Paths], output: str, overwrite: bool, resume: bool
) -> list[Paths]:
    """Refuse what would replace or mix results, write the record, and return the files to do."""
    settings = _settings(task)
    earlier = None
    with contextlib.suppress(*() if resume else (BadValue,)):
        earlier = record.read(output)
    if resume and earlier:
        for name, value in settings.items():
            if earlier.settings.get(name) != value:
                raise BadValue(
                    f"cannot resume, since the {name} has changed from "
                    f"{earlier.settings.get(name)!r} to {value!r}"
                )
        files = [paths for paths in files if not earlier.finished(paths[1])]
        overwrite = overwrite or earlier.overwrite
    existing = [target for _, target in files if os.path.lexists(target)]
    if existing and not overwrite:
        advice = "" if resume else ", or --resume to finish an earlier job"
        raise BadValue(
            f"{len(existing)} output file(s) exist already, such as {existing[0]!r}; use "
            f"--overwrite to replace them{advice}"
        )
    os.makedirs(output, exist_ok=True)
    continues = earlier and earlier.settings == settings and (resume or not overwrite)
    if not continues:
        record.write(output, settings, overwrite)
    return files


def _count(report: Report, outcome: Outcome) -> None:
    if outcome.failure:
        report.failed[outcome.path] = outcome.failure
    else:
        report.written += 1
        report.megapixels += outcome.pixels / 1e6
    for note in set(outcome.notes):
        report.notes[note] = report.notes.get(note, 0) + 1
    if outcome.disk_is_full:
        report.stopped = "the disk is full; make room, and run again with --resume"


def _remove_partial_files(output: str) -> None:
    """A process that is killed leaves them behind."""
    for folder, _, names in os.walk(output):
        for name in (name for name in names if name.endswith(PARTIAL_SUFFIX)):
            with contextlib.suppress(OSError):
                os.remove(os.path.join(folder, name))


def run(
    task: Task,
    inputs: PathLike | Iterable[PathLike],
    output_folder: PathLike,
    overwrite: bool,
    resume: bool,
    client: "Client | None",
    progress: bool,
) -> Report:
    start = time.perf_counter()
    report = Report()
    output = os.path.realpath(os.path.expanduser(output_folder))
    if os.path.exists(output) and not os.path.isdir(output):
        raise BadValue(f"the output {os.fspath(output_folder)!r} must be a folder, but is a file")
    if client is None:
        get_backend(current_choice().name or "numpy")
    files = discovery.plan(inputs, output, task.format, report)
    report.total = len(files)
    files = _begin(
        task, files, output, checks.flag("overwrite", overwrite), checks.flag("resume", resume)
    )
    report.skipped = report.total - len(files)

    if client is None:
        outcomes = conveyor.process(task, files)
    else:
        outcomes = cluster.process_on(client, task, files, current_choice())
    bar = tqdm(
        total=report.total,
        initial=report.skipped,
        unit="file",
        leave=False,
        disable=None if progress else True,
    )
    with bar, contextlib.closing(outcomes):
        for outcome in outcomes:
            _count(report, outcome)
            bar.update()
            if report.stopped:
                break
    if resume or overwrite or client is not None:
        _remove_partial_files(output)
    report.seconds = time.perf_counter() - start
    return report
