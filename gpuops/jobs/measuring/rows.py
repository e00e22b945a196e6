"""The rows of some inputs, which wait in a file until the table is put together.

A file is a line of JSON, and then the bytes of each column of each table in turn. The line holds
`format` ("gpuops-rows"), `version`, and `tables`: for each its number of `rows`, and the NumPy type
string of each of its `columns`.

In version 1 all tables belong to one input, and the file's name is that input's key.

Version 2 adds `inputs`. For the name of each it lists its rows, as a table's number, a start and a
stop. The file's name is a number, a dash and a key. Each run of a job has a higher number than
those before it, and an input's rows are those in the file with the highest.
"""

import hashlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core.errors import BadValue
from gpuops.core.host.storage import atomically

Table: TypeAlias = dict[str, NDArray[Any]]
# The columns that tell a file's pictures apart, its sets of objects, and their units.
SERIES, OBJECTS, UNIT = "series", "objects", "unit"
ON_PLATE = ("well", "field")
_FORMAT, _VERSION = "gpuops-rows", 2
_FILE_NAME = re.compile(r"(?:(\d+)-)?[0-9a-f]{32}")


def key_of(name: str) -> str:
    """The key under which the rows of the input of that name are stored."""
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:32]


def length_of(table: Table) -> int:
    return len(table[UNIT])


class Span(NamedTuple):
    table: Table
    start: int
    stop: int

    @staticmethod
    def of(table: Table) -> "Span":
        return Span(table, 0, length_of(table))

    def rows(self) -> Table:
        return {name: column[self.start : self.stop] for name, column in self.table.items()}


class Heading(NamedTuple):
    rows: int
    columns: dict[str, np.dtype[Any]]


class Stored(NamedTuple):
    """Where the rows of one input are."""

    name: str | None  # version 1 does not keep it
    path: str
    headings: list[Heading]  # of all tables in that file
    spans: list[tuple[int, int, int]]  # a table's number, a start and a stop

    @property
    def length(self) -> int:
        return sum(stop - start for _, start, stop in self.spans)


def write(folder: str, run_number: int, inputs: Mapping[str, Sequence[Span]]) -> None:
    """Write the rows of some inputs, which come in the order in which they were measured."""
    needed: dict[int, Span] = {}  # of each table, by its id
    for table, start, stop in (span for spans in inputs.values() for span in spans):
        known = needed.get(id(table), Span(table, start, stop))
        needed[id(table)] = Span(table, min(start, known.start), max(stop, known.stop))
    numbers = {table_id: number for number, table_id in enumerate(needed)}

    def place(span: Span) -> tuple[int, int, int]:
        first = needed[id(span.table)].start
        return numbers[id(span.table)], span.start - first, span.stop - first

    tables = [span.rows() for span in needed.values()]
    fields = {
        "format": _FORMAT,
        "version": _VERSION,
        "tables": [
            {"rows": length_of(table), "columns": {k: v.dtype.str for k, v in table.items()}}
            for table in tables
        ],
        "inputs": {name: list(map(place, spans)) for name, spans in inputs.items()},
    }
    with atomically(os.path.join(folder, f"{run_number}-{key_of(next(iter(inputs)))}")) as file:
        file.write(json.dumps(fields).encode() + b"\n")
        for table in tables:
            file.writelines(column.tobytes() for column in table.values())


def _inputs(fields: dict[str, Any], path: str, headings: list[Heading]) -> dict[str, Stored]:
    if fields["version"] == 1:
        spans = [(number, 0, heading.rows) for number, heading in enumerate(headings)]
        return {os.path.basename(path): Stored(None, path, headings, spans)}
    found = {}
    for name, listed in fields["inputs"].items():
        spans = [(int(number), int(start), int(stop)) for number, start, stop in listed]
        if not all(0 <= start <= stop <= headings[number].rows for number, start, stop in spans):
            raise ValueError
        found[key_of(name)] = Stored(name, path, headings, spans)
    return found


def _contents(file: BinaryIO) -> tuple[list[Heading], dict[str, Stored]]:
    """Read a file's headings and inputs, and leave it at its first column."""
    try:
        fields = json.loads(file.readline())
        if fields["format"] == _FORMAT and fields["version"] > _VERSION:
            raise BadValue(f"{file.name!r} has version {fields['version']}, from a newer gpuops")
        found = [
            Heading(int(each["rows"]), {k: np.dtype(v) for k, v in each["columns"].items()})
            for each in fields["tables"]
        ]
        start = file.tell()
        size = sum(rows * dtype.itemsize for rows, columns in found for dtype in columns.values())
        if file.seek(0, 2) - file.seek(start) == size:
            return found, _inputs(fields, file.name, found)
    except BadValue:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    raise BadValue(f"{file.name!r} is damaged; delete it, and run again with --resume")


def read(path: str | os.PathLike[str]) -> list[Table]:
    with open(path, "rb") as file:
        return [
            {k: np.frombuffer(file.read(rows * v.itemsize), v) for k, v in columns.items()}
            for rows, columns in _contents(file)[0]
        ]


def files_in(folder: str) -> dict[str, int]:
    """The path of each file of rows with the number of its run, from the oldest run on."""
    matches = filter(None, map(_FILE_NAME.fullmatch, os.listdir(folder)))
    found = sorted((int(match[1] or 0), match[0]) for match in matches)
    return {os.path.join(folder, name): number for number, name in found}


def stored_in(folder: str) -> dict[str, Stored]:
    """The newest rows of each input, by its key."""
    found: dict[str, Stored] = {}
    for path in files_in(folder):
        with open(path, "rb") as file:
            found |= _contents(file)[1]
    return found
