"""`Pipeline.run`: checks a job before any work, runs it, and keeps count."""

import contextlib
import os
import sys
import time
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from tqdm import tqdm

from gpuops.backends.choice import current_choice
from gpuops.backends.registry import get_backend
from gpuops.core import checks
from gpuops.core.compiler_note import noting_compilation
from gpuops.core.dtypes import DTypeLike, checked_dtype
from gpuops.core.errors import BadValue
from gpuops.core.host.storage import PathLike
from gpuops.io import formats, remote
from gpuops.io.axes import checked_letters
from gpuops.io.slices import Slices
from gpuops.jobs import cluster, discovery, grouping, partners, processing, resuming, trials
from gpuops.jobs.claims import Claims
from gpuops.jobs.report import Hardware, Outcome, Report
from gpuops.jobs.task import Paths, Task
from gpuops.pipelines.chain import in_order
from gpuops.pipelines.compiled import Compiled
from gpuops.pipelines.dependencies import Dependencies
from gpuops.pipelines.steps import Step
from gpuops.runtime.profiling import Profile, during
from gpuops.tiling.budget import MemoryLimit, byte_count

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
    stack: str | None,
    max_pixels: int | None,
    memory_limit: MemoryLimit,
    properties: tuple[str, ...] | None = None,
    intensities: tuple[str, ...] = (),
) -> Task:
    wanted = None if format_name is None else formats.format_named(format_name)
    dtype = None if dtype is None else checked_dtype("dtype", dtype)
    if wanted and dtype is not None and dtype.name not in wanted.dtypes:
        raise BadValue(f"{wanted.title} holds {', '.join(wanted.dtypes)}, not {dtype}")
    return Task(
        steps=steps,
        format=wanted.name if wanted else None,
        dtype=dtype,
        volume=checks.flag("volume", volume),
        axes=checked_letters(axes),
        indices=checks.flag("indices", indices),
        stack=grouping.checked_letter(stack),
        memory_limit=byte_count(memory_limit),
        max_pixels=None if max_pixels is None else checks.integer("max_pixels", max_pixels, 1),
        properties=properties,
        intensities=intensities,
    )


class Batch(NamedTuple):
    """Which files a job is to do, and how."""

    inputs: list[str]
    others: Mapping[str, PathLike]  # in the order of the recipe's inputs
    sample: int | None
    overwrite: bool
    resume: bool
    client: "Client | None"
    progress: bool
    profile: Profile | None

    @staticmethod
    def of(
        task: Task,
        inputs: PathLike | Iterable[PathLike],
        others: Mapping[str, PathLike] | None,
        sample: int | None,
        overwrite: bool,
        resume: bool,
        client: "Client | None",
        progress: bool,
        profile: bool,
    ) -> "Batch":
        if client is None:  # workers have backends of their own
            get_backend(current_choice().name or "numpy")
        others = in_order(others, task.inputs, "--with {0}=PATH, or others={{'{0}': path}}")
        return Batch(
            discovery.listed(inputs),
            others,
            None if sample is None else checks.integer("sample", sample, 1),
            checks.flag("overwrite", overwrite),
            checks.flag("resume", resume),
            client,
            progress,
            Profile() if checks.flag("profile", profile) else None,
        )

    def images(
        self, outputs: Collection[str], report: Report, stack: str | None
    ) -> tuple[list[tuple[str, str]], dict[str, tuple[str, ...]]]:
        """The images as `discovery.found` gives them, and their partners.

        It sets the report's total.
        """
        with during(self.profile, "reading"):
            images = discovery.found(self.inputs, outputs, report, stack)
        failed = len(report.failed)
        found = partners.paired(images, self.inputs, self.others, outputs, report, stack)
        report.total = len(report.failed) - failed
        return [(path, name) for path, name in images if path in found], found

    def add_times(self, report: Report, start: float) -> None:
        report.seconds = time.perf_counter() - start
        if self.profile:
            report.profile = self.profile.seconds.copy()

    def sampled(self, files: list[Paths]) -> list[Paths]:
        return [files[at] for at in trials.evenly_chosen(self.sample or len(files), len(files))]


def _settings_of(task: Task) -> dict[str, object]:
    """The settings for the record. Those that its version 1 lacks are None by default."""
    return {
        "pipeline": " | ".join(map(str, task.steps)),
        "format": task.format,
        "dtype": None if task.dtype is None else task.dtype.name,
        "volume": task.volume,
        "axes": task.axes,
        "indices": task.indices or None,
        "stack": task.stack,
    }


def start_of(task: Task, batch: Batch) -> resuming.Start:
    functions = [
        step.recipe.function if isinstance(step.recipe, Compiled) else step.function
        for step in task.steps
        if isinstance(step.recipe, Compiled) or not step.is_foreseen
    ]
    dependencies = Dependencies(*functions)
    settings = _settings_of(task) | {
        resuming.DEPENDENCIES: dependencies.digest if functions else None
    }
    return resuming.Start(settings, batch.overwrite, batch.resume, dependencies.unknown)


def _count(report: Report, outcome: Outcome) -> None:
    if outcome.hardware:
        report._add_hardware(outcome.hardware)
    if outcome.failure:
        report.failed[str(outcome.path)] = outcome.failure
    elif not outcome.stop:
        report.written += 1
        report.megapixels += outcome.pixels / 1e6
    for note in dict.fromkeys(outcome.notes):
        report._add_note(note)
    report.stopped = outcome.stop


def _files_to_do(
    task: Task, batch: Batch, output: PathLike, report: Report, claims: Claims
) -> tuple[Task, list[Paths]]:
    """The task, which now knows the names of its results, and the files that are not yet done."""
    if isinstance(url := remote.path_or_url(os.fspath(output)), remote.Url):
        raise BadValue(f"a URL is only read, so {url!r} cannot be the output")
    folder = os.path.realpath(os.path.expanduser(output))
    alone = discovery.one_to_one(batch.inputs, output, task.format)
    images, found = batch.images([folder], report, task.stack)
    if len(images) == 1 and isinstance(images[0][0], Slices):
        alone = discovery.one_to_one([images[0][0]], output, task.format)
    if not alone and os.path.exists(folder) and not os.path.isdir(folder):
        raise BadValue(f"the output {os.fspath(output)!r} must be a folder, but is a file")
    files = [alone] if alone else batch.sampled(discovery.plan(images, folder, task.format))
    files = [
        paths._replace(partners=found[images[0][0] if alone else paths.input], roots=(folder,))
        for paths in files
    ]
    task = trials.tried(task, files)
    if alone and len(task.results) > 1:
        raise BadValue(f"the results {', '.join(task.results)} need a folder, not one file's name")
    made = {
        paths: [paths.of_result(paths.output, name) for name in task.results] for paths in files
    }
    targets = [path for each in made.values() for path in each]
    discovery.check_inputs_survive(files, targets)
    report.total += len(files)
    if alone:
        resuming.check_free([alone.output], batch.overwrite, resume=True)
        return task, files
    start = start_of(task, batch)._replace(results=list(filter(None, task.results)))
    with claims.taking(folder, start.settings, targets) as has_shards:
        waiting = resuming.begin(start._replace(has_shards=has_shards), made, folder, report)
    report.skipped = len(files) - len(waiting)
    if batch.resume or batch.overwrite:
        claims.remove_partial_files(folder)
    if batch.client is not None:  # a worker may be killed while the job goes on
        claims.callback(claims.remove_partial_files, folder)
    return task, waiting


def work_through(task: Task, files: list[Paths], batch: Batch, report: Report) -> None:
    client = batch.client
    bar = tqdm(
        total=report.total,
        initial=report.total - len(files),
        unit="file",
        leave=False,
        miniters=0,
        disable=None if batch.progress else True,
    )

    def show_within_file(stage: str, share: float) -> None:
        bar.set_postfix_str(f"{stage} {share:.0%}", refresh=False)
        bar.update(0)

    if client is None:
        report._add_hardware(Hardware.chosen())
        outcomes = processing.process(task, files, show_within_file, batch.profile)
    else:
        outcomes = cluster.process_on(client, task, files, current_choice(), batch.profile)

    def show_note(note: str) -> None:
        if not bar.disable:
            bar.write(note, sys.stderr)

    with bar, noting_compilation(show_note), contextlib.closing(outcomes):
        for outcome in outcomes:
            _count(report, outcome)
            bar.set_postfix_str("", refresh=False)
            bar.update()
            if report.stopped:
                break


def run(task: Task, batch: Batch, output: PathLike) -> Report:
    start = time.perf_counter()
    report = Report()
    with Claims() as claims:
        task, files = _files_to_do(task, batch, output, report, claims)
        work_through(task, files, batch, report)
    for paths in files:
        if paths.input not in report.failed:
            continue
        if os.path.exists(paths.of_result(paths.output, task.results[-1])):
            report._add_note("its old result is left as it was, since it failed")
    batch.add_times(report, start)
    return report
