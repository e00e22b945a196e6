"""Decides which files a job has to do, and refuses what would replace or mix results."""

import contextlib
import functools
import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from gpuops.core.errors import BadValue
from gpuops.io.formats.zarr_stores import is_store
from gpuops.jobs import record
from gpuops.jobs.real_paths import RealPaths
from gpuops.jobs.record import Entry, Record
from gpuops.jobs.report import Report
from gpuops.jobs.task import Paths

#: The setting that stands for the globals, arrays and helpers of the user's functions.
DEPENDENCIES = "state of its functions"


class Start(NamedTuple):
    """How a job begins in a folder."""

    settings: dict[str, object]  # all that decides the results
    overwrite: bool
    resume: bool
    unknown: Sequence[str]  # what the steps read, but the settings cannot hold
    results: Sequence[str] = ()  # their names, if each has a folder
    has_shards: bool = False  # whether the same job is running there on other inputs


def check_free(targets: list[str], overwrite: bool, resume: bool) -> None:
    existing = [target for target in targets if os.path.lexists(target)]
    if existing and not overwrite:
        advice = "" if resume else ", or --resume to finish an earlier job"
        raise BadValue(
            f"{len(existing)} output file(s) exist already, such as {existing[0]!r}; use "
            f"--overwrite to replace them{advice}"
        )
    for target in existing:
        if (
            target.lower().endswith(".zarr")
            and os.path.isdir(target)
            and os.listdir(target)
            and not is_store(target)
        ):
            raise BadValue(
                f"the output {target!r} is a folder and no Zarr store, so it is not replaced"
            )


def _as_released(setting: object) -> object:
    """A setting as records of version 2 have it: without `bins=256`, which was the default."""
    return (
        re.sub(r", bins=256\b|\bbins=256\b(, )?", "", setting)
        if isinstance(setting, str)
        else setting
    )


def _check_settings(earlier: Record, settings: dict[str, object]) -> None:
    for name, value in settings.items():
        expected = _as_released(value) if earlier.version < 3 else value
        if earlier.settings.get(name) != expected and name != DEPENDENCIES:
            raise BadValue(
                f"cannot resume, since the {name} has changed from "
                f"{earlier.settings.get(name)!r} to {value!r}"
            )


def _is_outdated(earlier: Record, start: Start, names: Collection[str]) -> bool:
    """Whether all must be done again, which needs all inputs. `names` are those of the outputs."""
    if earlier.settings.get(DEPENDENCIES) in (None, start.settings[DEPENDENCIES]):
        return False
    if not all(name in names for name in earlier.inputs or ()):
        raise BadValue(
            "cannot resume on a part of the inputs, since a value that a step reads has changed; "
            "give them all, or start again with --overwrite and without --resume"
        )
    return True


def _doubts(earlier: Record, start: Start) -> list[str]:
    """The notes for a result that is kept."""
    if start.settings[DEPENDENCIES] and DEPENDENCIES not in earlier.settings:
        return ["kept, though the earlier job has not recorded the values that its steps read"]
    if start.unknown:
        return [f"kept, though it cannot be told whether {', '.join(start.unknown)} has changed"]
    return []


def _is_another(known: Entry, present: Entry, folder: str) -> bool:
    """Whether the output was made from another input. One that has only been moved is the same."""
    is_moved = known.has_same_content(present) and not os.path.exists(
        os.path.join(folder, known.source)
    )
    return known.source != present.source and not is_moved


def _resumed(known: Entry, present: Entry, target: str, folder: str, report: Report) -> Entry:
    """The entry for an output that the earlier job has written."""
    if _is_another(known, present, folder) and not present.overwrite:
        first, second = (os.path.normpath(os.path.join(folder, e.source)) for e in (known, present))
        raise BadValue(
            f"cannot resume, since {target!r} was made from {first!r} and not from {second!r}; "
            "choose another output folder, or add --overwrite"
        )
    if known.has_same_content(present) and not _is_another(known, present, folder):
        return known._replace(source=present.source)
    report._add_note("done again, since the input has changed")
    return present._replace(overwrite=True)


def begin(
    start: Start,
    files: Mapping[Paths, Sequence[str]],
    folder: str,
    report: Report,
    holders: Mapping[str, str] = {},
) -> list[Paths]:
    """Writes the record, and returns the files to do. Each has its outputs, in their order.

    `holders` has the file for each output that lies in one with others, as rows do.
    """
    settings, overwrite, resume, _, results, has_shards = start
    real, earlier = RealPaths(), None
    names = {paths: real.relative(targets[-1], folder) for paths, targets in files.items()}
    with contextlib.suppress(*() if resume else (BadValue,)):
        earlier = record.read(folder)
    resumed = earlier if resume else None
    if resumed:
        _check_settings(resumed, settings)
    is_outdated = resumed and _is_outdated(resumed, start, set(names.values()))
    is_same_job = earlier and all(earlier.settings.get(k) == v for k, v in settings.items())
    continues = earlier if resumed or (is_same_job and (has_shards or not overwrite)) else None
    entries = dict(continues.inputs or {}) if continues else {}
    replaces_old = overwrite or bool(resumed and resumed.overwrite)
    waiting, must_be_new = [], []
    facts = functools.cache(lambda source: Entry.of(source, folder, overwrite, real))
    for paths, (*earlier_targets, target) in files.items():
        partners = tuple(facts(partner)[:3] for partner in paths.partners)
        entry = facts(paths.input)._replace(partners=partners)
        known = resumed.entry_for(names[paths], entry, target) if resumed else None
        if known and known.has_written(holders.get(target, target)):
            entry = _resumed(known, entry, target, folder, report)
            if is_outdated:
                report._add_note("done again, since a value that a step reads has changed")
            if is_outdated or not all(map(os.path.exists, earlier_targets)):
                entry = entry._replace(overwrite=True, started_ns=None)
        else:
            entry = entry._replace(overwrite=replaces_old or bool(known and known.overwrite))
        entries[names[paths]] = entry
        if entry.started_ns is None:
            waiting.append(paths)
            # A job that was cut short may have written an input's earlier results.
            if not entry.overwrite:
                must_be_new += [target] if known else [*earlier_targets, target]
        elif resumed:
            for note in _doubts(resumed, start):
                report._add_note(note)
    check_free(must_be_new, False, resume)
    check_free([target for paths in waiting for target in files[paths]], True, resume)
    record.write(
        folder, settings, replaces_old or bool(continues and continues.overwrite), entries, results
    )
    return waiting
