"""Keeps in a resumed table the rows of inputs that only an earlier run was given."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from gpuops.jobs import record
from gpuops.jobs.measuring import rows
from gpuops.jobs.measuring.rows import Stored
from gpuops.jobs.real_paths import RealPaths
from gpuops.jobs.report import Report
from gpuops.jobs.task import Paths


def _name_for(key: str, source: str) -> str:
    """Find an input's name from its key, which is all that version 1 keeps. It ends its path."""
    parts = Path(source).parts
    ends = (os.path.join(*parts[at:]) for at in range(len(parts)))
    return next((name for name in ends if rows.key_of(name) == key), parts[-1])


def with_earlier_inputs(
    done: dict[str, Stored],
    planned: Mapping[str, Paths],
    stored: Mapping[str, Stored],
    folder: str,
    was_searched: Callable[[str], bool],
    report: Report,
) -> dict[str, Stored]:
    """The rows of all inputs by name, in the order first given. `stored` has all rows, by key.

    An input is only dropped if it has gone from a folder that this run has searched.
    """
    keys = {os.path.basename(paths.output): name for name, paths in planned.items()}
    earlier = record.read(folder) if stored.keys() - keys.keys() else None
    if not (earlier and earlier.inputs):
        return done
    given = set(map(RealPaths().resolved, (paths.input for paths in planned.values())))
    # An input that has had several names counts under the last.
    last_keys = {entry.source: key for key, entry in earlier.inputs.items()}
    found, has_kept = {}, False
    for key, entry in earlier.inputs.items():
        source = os.path.normpath(os.path.join(folder, entry.source))
        if keys.get(key) in done:
            found[keys[key]] = done[keys[key]]
        if key in keys or source in given or key != last_keys[entry.source]:
            continue
        # Rows from the very tick in which their run began count too, as nothing would redo them.
        if key not in stored or not entry._replace(overwrite=False).has_written(stored[key].path):
            continue
        if not os.path.exists(source) and was_searched(os.path.dirname(source)):
            report._add_note("its rows were dropped, since the input has gone")
        else:
            report._add_note("its rows were kept from an earlier run on other inputs")
            found[stored[key].name or _name_for(key, source)], has_kept = stored[key], True
    return found if has_kept else done
