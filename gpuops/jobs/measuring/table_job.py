"""`Pipeline.measure`: a job whose outputs are the rows of each input, and then their table.

The rows and the job's record are in a hidden folder beside the table. It stays, so that a later
run can resume, try failed files again or add new ones.
"""

import collections
import os
import time
from typing import NamedTuple

from gpuops.core import checks
from gpuops.core.errors import BadType, BadValue
from gpuops.core.host.storage import PathLike
from gpuops.io import formats
from gpuops.io.formats.tiff import TIFF
from gpuops.jobs import claims, discovery, job, own_outputs, record, resuming, trials
from gpuops.jobs.claims import Claims
from gpuops.jobs.measuring import outlines, overlays, rows, tables
from gpuops.jobs.measuring.earlier_inputs import with_earlier_inputs
from gpuops.jobs.report import TableReport
from gpuops.jobs.task import Paths, Task
from gpuops.runtime.profiling import during


class Places(NamedTuple):
    """The real paths that a measuring job writes to."""

    table: str
    labels: str | None
    overlays: str | None
    outlines: str | None
    has_bom: bool  # whether the table begins with a byte-order mark

    @staticmethod
    def of(
        table: PathLike,
        labels: PathLike | None,
        overlays: PathLike | None,
        outlines: PathLike | None,
        bom: bool,
    ) -> "Places":
        def folder(name: str, path: PathLike | None) -> str | None:
            real = None if path is None else _real(name, path)
            if real and os.path.exists(real) and not os.path.isdir(real):
                raise BadValue(f"{name} must be a folder, but {real!r} is a file")
            return real

        real_table = _real("table", table)
        tables.check_name(real_table)
        if checks.flag("bom", bom) and tables.is_parquet(real_table):
            raise BadValue("a byte-order mark is for a .csv table, and Parquet needs none")
        places = Places(
            real_table,
            folder("labels", labels),
            folder("overlays", overlays),
            folder("outlines", outlines),
            bom,
        )
        if places.labels and places.labels == places.overlays:
            raise BadValue("labels and overlays need a folder each, since their names may be equal")
        return places

    @property
    def rows(self) -> str:
        folder, name = os.path.split(self.table)
        return os.path.join(folder, f"{discovery.OWN_PREFIX}-{name}")

    @property
    def made_of_labels(self) -> list[str]:
        """The folders besides that of the rows. The outlines may share one."""
        return list(dict.fromkeys(filter(None, (self.labels, self.overlays, self.outlines))))

    @property
    def folders(self) -> list[str]:
        return [self.rows, *self.made_of_labels]


def _real(name: str, path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike):
        raise BadType(f"{name} must be a path, not {checks.shown(path)}")
    return os.path.realpath(os.path.expanduser(path))


def _named(images: list[tuple[str, str]]) -> dict[str, str]:
    """Each input's path by its name.

    If two share a name, all are named from their common folder.
    """
    distinct: dict[str, tuple[str, str]] = {}
    for path, name in images:
        distinct.setdefault(os.path.abspath(path), (path, name))
    by_name = {name: path for path, name in distinct.values()}
    if len(by_name) == len(distinct):
        return by_name
    root = os.path.commonpath([os.path.dirname(path) for path in distinct])
    return {os.path.relpath(whole, root): path for whole, (path, _) in distinct.items()}


def _planned(
    named: dict[str, str],
    partners: dict[str, tuple[str, ...]],
    places: Places,
    format_name: str | None,
) -> dict[str, Paths]:
    """The paths for each input.

    Inputs that differ only in their suffix keep it in their pictures.
    """
    stems = collections.Counter(formats.stem_of(name).casefold() for name in named)
    planned = {}
    for name, path in named.items():
        stem = formats.stem_of(name)
        is_shared = stems[stem.casefold()] > 1
        holds_labels = "int32" in formats.result_format(path).dtypes
        wanted = formats.format_named(format_name or TIFF.name)
        labels = discovery.result_names(
            path, name, None if holds_labels and not format_name else wanted
        )
        base = name if is_shared else stem
        planned[name] = Paths(
            path,
            os.path.join(places.rows, rows.key_of(name)),
            places.labels and os.path.join(places.labels, labels[is_shared]),
            places.overlays and os.path.join(places.overlays, base),
            partners[path],
            tuple(sorted(places.made_of_labels, key=len, reverse=True)),
            name,
            places.outlines and os.path.join(places.outlines, base + outlines.SUFFIX),
        )
    return planned


def _pictures(paths: Paths, task: Task) -> list[list[str]]:
    """For each picture that is to be made, the names that it may get."""
    names = [[path] for path in (paths.labels, paths.outlines) if path]
    names += [list(overlays.names_of(paths.overlay))] if paths.overlay else []
    return [
        [paths.of_result(path, result) for path in each]
        for each in names
        for result in task.results
    ]


def _clear(folder: str) -> None:
    for name in os.listdir(folder):
        if not name.startswith(claims.PREFIX):
            os.remove(os.path.join(folder, name))


def _begun(
    task: Task,
    files: list[Paths],
    places: Places,
    batch: job.Batch,
    report: TableReport,
    held: Claims,
) -> list[Paths]:
    """Refuses what would replace anything unasked, and returns the files to do."""
    overwrite, resume, start = batch.overwrite, batch.resume, job.start_of(task, batch)
    pictures = {paths: _pictures(paths, task) for paths in files}
    made = {name: paths for paths in files for names in pictures[paths] for name in names}
    discovery.check_inputs_survive(files, [*made, places.table])
    held.take_alone(places.rows, places.table)
    earlier = record.read(places.rows) if resume else None
    begun = earlier.inputs or {} if earlier else {}
    unasked = [name for name, paths in made.items() if os.path.basename(paths.output) not in begun]
    resuming.check_free(unasked if earlier else [*unasked, places.table], overwrite, resume)
    was_searched = discovery.searched(batch.inputs, (paths.input for paths in files))
    for folder in places.made_of_labels:
        own = {
            name: paths.input for name, paths in made.items() if name.startswith(folder + os.sep)
        }
        with held.taking(folder, start.settings, own):
            if was_searched(folder):
                own_outputs.add_to_list(folder, own)
    if not earlier:
        _clear(places.rows)
    settings = start.settings | {
        "properties": list(task.properties or ()),
        "intensities": list(task.intensities) or None,
        "folder of labels": places.labels and os.path.relpath(places.labels, places.rows),
        "folder of overlays": places.overlays and os.path.relpath(places.overlays, places.rows),
        "folder of outlines": places.outlines and os.path.relpath(places.outlines, places.rows),
    }
    stored = rows.stored_in(places.rows)
    holders = {os.path.join(places.rows, key): each.path for key, each in stored.items()}
    start, outputs = start._replace(settings=settings), {paths: [paths.output] for paths in files}
    waiting = set(resuming.begin(start, outputs, places.rows, report, holders))

    def lacks_a_picture(paths: Paths) -> bool:
        return not all(any(map(os.path.exists, names)) for names in pictures[paths])

    for folder in places.folders if resume or overwrite else ():
        held.remove_partial_files(folder)
    return [paths for paths in files if paths in waiting or lacks_a_picture(paths)]


def _write_table(
    task: Task, planned: dict[str, Paths], places: Places, batch: job.Batch, report: TableReport
) -> None:
    stored = rows.stored_in(places.rows)
    done = {
        name: stored[os.path.basename(paths.output)]
        for name, paths in planned.items()
        if paths.input not in report.failed
    }
    searched = discovery.searched(batch.inputs, (paths.input for paths in planned.values()))
    done = with_earlier_inputs(done, planned, stored, places.rows, searched, report)
    for path in rows.files_in(places.rows).keys() - {each.path for each in stored.values()}:
        os.remove(path)  # all its inputs have been done again
    counts = [each.length for each in done.values()]
    report.objects, report.without_objects = sum(counts), counts.count(0)
    headings = {
        (each.path, number): each.headings[number]
        for each in done.values()
        for number, _, _ in each.spans
    }
    if done:
        columns = tables.all_columns(headings.values(), task.properties or (), task.intensities)
        tables.write(places.table, columns, done, places.has_bom)
    elif os.path.exists(places.table):
        report._add_note("the old table is left as it was, since no input could be measured")


def measure(task: Task, batch: job.Batch, places: Places) -> TableReport:
    start = time.perf_counter()
    report = TableReport()
    if task.format and formats.format_named(task.format).is_lossy:
        raise BadValue(f"the format {task.format} would blur labels; use png or tiff")
    images, partners = batch.images(places.folders, report, task.stack)
    planned = _planned(_named(images), partners, places, task.format)
    chosen = set(batch.sampled(list(planned.values())))
    planned = {name: paths for name, paths in planned.items() if paths in chosen}
    task = trials.tried(task, list(planned.values()))
    with Claims() as held:
        files = _begun(task, list(planned.values()), places, batch, report, held)
        report.total, report.skipped = report.total + len(planned), len(planned) - len(files)
        task = task._replace(run_number=1 + max(rows.files_in(places.rows).values(), default=0))
        job.work_through(task, files, batch, report)
        if not report.stopped:
            with during(batch.profile, "writing"):
                _write_table(task, planned, places, batch, report)
    batch.add_times(report, start)
    return report
