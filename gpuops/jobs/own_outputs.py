"""Tells the results of earlier jobs from the inputs among which they lie.

A folder of results has its job's record. Labels and overlays have none, since theirs is beside the
table. If they lie among the inputs, their folder gets a list: a JSON file with `format`
("gpuops-made"), `version` (1), and `sources`, which has the input's path for that of each picture.
Paths are relative to the folder.
"""

import contextlib
import functools
import json
import os
from collections.abc import Mapping, Sequence

from gpuops.core.errors import BadValue
from gpuops.core.host.storage import atomically
from gpuops.jobs import record
from gpuops.jobs.real_paths import RealPaths

_NAME, _FORMAT, _VERSION = ".gpuops-made.json", "gpuops-made", 1


def _listed(folder: str) -> dict[str, str]:
    """The folder's list of outputs. One that is damaged, or of another version, counts as empty."""
    faults = OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError
    with contextlib.suppress(*faults), open(os.path.join(folder, _NAME), encoding="utf-8") as file:
        fields = json.load(file)
        if (fields["format"], fields["version"]) == (_FORMAT, _VERSION):
            return {name: str(source) for name, source in fields["sources"].items()}
    return {}


def add_to_list(folder: str, sources: Mapping[str, str]) -> None:
    """Add outputs to the folder's list. `sources` has the input's path for that of each picture."""
    real, listed = RealPaths(), _listed(folder)
    for path, source in sources.items():
        listed[real.relative(path, folder)] = real.relative(real.resolved(source), folder)
    with atomically(os.path.join(folder, _NAME)) as file:
        file.write(json.dumps({"format": _FORMAT, "version": _VERSION, "sources": listed}).encode())


def _sources_in(folder: str) -> dict[str, str]:
    """By the real path of each output, that of its input."""
    found = _listed(folder)
    with contextlib.suppress(BadValue, OSError):
        found |= earlier.sources() if (earlier := record.read(folder)) else {}
    return {
        os.path.join(folder, name): os.path.normpath(os.path.join(folder, source))
        for name, source in found.items()
    }


def among(paths: Sequence[str], root: str) -> set[str]:
    """The paths that were made from another of them. They have all been found below `root`."""
    real, root = RealPaths(), os.path.realpath(root)

    @functools.cache
    def sources_from(folder: str) -> list[dict[str, str]]:
        """The outputs and their inputs that this folder and those above it know."""
        parent = os.path.dirname(folder)
        above = [] if folder in (root, parent) else sources_from(parent)
        return [*above, *filter(None, [_sources_in(folder)])]

    entries = {path: real.entry(path) for path in paths}
    made = [
        (path, sources[entry])
        for path, entry in entries.items()
        for sources in sources_from(os.path.dirname(entry))
        if entry in sources
    ]
    found = set(map(real.resolved, paths)) if made else set()
    return {path for path, source in made if source in found}
