"""The record of a job, which lets it be resumed: one JSON file in the output folder.

Version 1 holds `format` ("gpuops-run"), `version`, `settings` (all that decides the results),
`overwrite`, and `started_ns` by the clock of the output's file system. Outputs appear whole or not
at all, so one that is not older than that is finished, and nothing is written as the job goes on.

Version 2 adds `inputs`. For each output's path it has an `Entry` as a list, so that another or a
changed input is noticed. Paths are relative to the output folder.

Version 3 ends each entry with the path, size and time of each of the input's partners. Of several
results, only the last has an entry. The record lists their names as `results`, and the settings
gain a digest of all that the user's functions read.
"""

import contextlib
import json
import os
import stat
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuops.core.errors import BadValue, FileFault
from gpuops.core.host.storage import atomically
from gpuops.io import remote
from gpuops.io.slices import Slices
from gpuops.jobs.real_paths import RealPaths

NAME = ".gpuops-run.json"
_FORMAT, _VERSION = "gpuops-run", 3


def _size_and_time(path: str) -> tuple[int, int]:
    """An input's size and last change.

    A store or a stack counts as all its files. An input that is missing gives zeros, and fails in
    its turn.
    """
    try:
        if isinstance(path, remote.Url):
            return remote.size_and_time(path)
        facts = os.stat(path)
    except (OSError, FileFault, ImportError):
        return 0, 0
    if not (stat.S_ISDIR(facts.st_mode) or isinstance(path, Slices)):
        return facts.st_size, facts.st_mtime_ns
    files = (os.path.join(at, name) for at, _, names in os.walk(path) for name in names)
    found = list(map(_size_and_time, path.members if isinstance(path, Slices) else files))
    return sum(size for size, _ in found), max((time for _, time in found), default=0)


class Entry(NamedTuple):
    source: str
    size: int
    changed_ns: int
    overwrite: bool
    started_ns: int | None = None  # None until it is written
    partners: tuple[tuple[str, int, int], ...] = ()

    @staticmethod
    def of(source: str, folder: str, overwrite: bool, real: RealPaths) -> "Entry":
        is_url = isinstance(source, remote.Url)
        name = str(source) if is_url else real.relative(real.resolved(source), folder)
        return Entry(name, *_size_and_time(source), overwrite)

    def has_same_content(self, other: "Entry") -> bool:
        """Whether the input and its partners are unchanged.

        A partner may have moved under its name.
        """

        def content(entry: Entry) -> object:
            partners = [(os.path.basename(path), *facts) for path, *facts in entry.partners]
            return entry.size, entry.changed_ns, partners

        return content(self) == content(other)

    def has_written(self, output: str) -> bool:
        with contextlib.suppress(OSError):
            # Within one tick of the clock, a file that may be replaced is better done again.
            return os.stat(output).st_mtime_ns >= (self.started_ns or 0) + self.overwrite
        return False


class Record(NamedTuple):
    settings: dict[str, object]
    overwrite: bool
    started_ns: int
    inputs: dict[str, Entry] | None  # None in version 1
    results: Sequence[str]  # their names, if there are several
    version: int = _VERSION

    def sources(self) -> dict[str, str]:
        """The input's path by that of each output. Each of several results has a folder."""
        entries = (self.inputs or {}).items()
        if not self.results:
            return {name: entry.source for name, entry in entries}
        return {
            os.path.join(result, name.partition(os.sep)[2]): entry.source
            for name, entry in entries
            for result in self.results
        }

    def entry_for(self, name: str, present: Entry, output: str) -> Entry | None:
        """An output's entry.

        Version 1 has none, so an input newer than its result counts as changed.
        """
        if self.inputs is not None:
            return self.inputs.get(name)
        entry = present._replace(overwrite=self.overwrite, started_ns=self.started_ns)
        is_newer = entry.has_written(output) and present.changed_ns > os.stat(output).st_mtime_ns
        return entry._replace(changed_ns=-1) if is_newer else entry


def _entry(fields: list[Any]) -> Entry:
    source, size, changed, overwrite, started, *rest = fields
    partners = tuple((str(path), int(n), int(ns)) for each in rest for path, n, ns in each)
    return Entry(str(source), int(size), int(changed), bool(overwrite), int(started), partners)


def read(folder: str) -> Record | None:
    path = os.path.join(folder, NAME)
    try:
        with open(path, encoding="utf-8") as file:
            fields = json.load(file)
        if fields["format"] != _FORMAT:
            raise ValueError
        if fields["version"] <= _VERSION:
            has_inputs = fields["version"] > 1
            return Record(
                dict(fields["settings"]),
                bool(fields["overwrite"]),
                int(fields["started_ns"]),
                {k: _entry(v) for k, v in dict(fields["inputs"]).items()} if has_inputs else None,
                list(map(str, fields.get("results", ()))),
                int(fields["version"]),
            )
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise BadValue(
            f"the record {path!r} is damaged; start again with --overwrite and without --resume"
        ) from None
    raise BadValue(
        f"the record {path!r} has version {fields['version']}, which needs a newer gpuops"
    )


def write(
    folder: str,
    settings: dict[str, object],
    overwrite: bool,
    inputs: dict[str, Entry],
    results: Sequence[str],
) -> None:
    with atomically(os.path.join(folder, NAME)) as file:
        now = os.fstat(file.fileno()).st_mtime_ns
        inputs = {
            name: each._replace(started_ns=each.started_ns or now) for name, each in inputs.items()
        }
        fields = {
            "format": _FORMAT,
            "version": _VERSION,
            **Record(settings, overwrite, now, inputs, results)._asdict(),
        }
        file.write(json.dumps(fields).encode() + b"\n")
