"""The record of a job, which lets it be resumed: one JSON file in the output folder.

Version 1 holds `format` ("gpuops-run"), `version`, `settings` (all that decides the results),
`overwrite`, and `started_ns` by the clock of the output's file system. Outputs appear whole or not
at all, so one that is not older than the record is finished, and no list of them is needed.
"""

import contextlib
import json
import os
from typing import NamedTuple

from gpuops.core.errors import BadValue
from gpuops.core.storage import atomically

NAME = ".gpuops-run.json"
_FORMAT, _VERSION = "gpuops-run", 1


class Record(NamedTuple):
    settings: dict[str, object]
    overwrite: bool
    started_ns: int

    def finished(self, output: str) -> bool:
        with contextlib.suppress(OSError):
            # Within one tick of the clock, a file that may be replaced is better done again.
            return os.stat(output).st_mtime_ns >= self.started_ns + self.overwrite
        return False


def read(folder: str) -> Record | None:
    path = os.path.join(folder, NAME)
    try:
        with open(path, encoding="utf-8") as file:
            fields = json.load(file)
        if fields["format"] != _FORMAT:
            raise ValueError
        if fields["version"] <= _VERSION:
            return Record(
                dict(fields["settings"]), bool(fields["overwrite"]), int(fields["started_ns"])
            )
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        raise BadValue(
            f"the record {path!r} is damaged; start again with --overwrite and without --resume"
        ) from None
    raise BadValue(
        f"the record {path!r} has version {fields['version']}, which needs a newer gpuops"
    )


def write(folder: str, settings: dict[str, object], overwrite: bool) -> None:
    with atomically(os.path.join(folder, NAME)) as file:
        record = Record(settings, overwrite, os.fstat(file.fileno()).st_mtime_ns)
        fields = {"format": _FORMAT, "version": _VERSION, **record._asdict()}
        file.write(json.dumps(fields, indent=2).encode() + b"\n")
