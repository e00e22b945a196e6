"""Writes the rows of many inputs as one table. A column that an input lacks stays empty."""

import codecs
import functools
import itertools
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core.errors import BadValue
from gpuops.core.host.forking import loading
from gpuops.core.host.storage import atomically
from gpuops.jobs.measuring import rows
from gpuops.jobs.measuring.rows import Heading, Span, Stored, Table

Columns: TypeAlias = dict[str, np.dtype[Any]]
Part: TypeAlias = tuple[list[str], Table]  # with the input's name for each row
FILE = "file"
_SEPARATOR = re.compile(r'[,;"\t\r\n]')
_PARQUET_SUFFIXES = (".parquet", ".pq")
_ROWS_AT_ONCE = 2**14
_ROWS_PER_GROUP = 2**17


def _arrow() -> ModuleType:
    try:
        with loading():
            import pyarrow.parquet
    except ImportError:
        raise ImportError(
            'Parquet needs PyArrow; from the gpuops checkout: pip install ".[parquet]"'
        ) from None
    return pyarrow


def is_parquet(path: str) -> bool:
    return path.lower().endswith(_PARQUET_SUFFIXES)


def check_name(path: str) -> None:
    if is_parquet(path):
        _arrow()
    elif not path.lower().endswith(".csv"):
        raise BadValue(f"the table's name must end in .csv or .parquet, unlike {path!r}")
    if os.path.isdir(path):
        raise BadValue(f"the table {path!r} is a folder")


def all_columns(
    headings: Iterable[Heading], properties: Sequence[str], intensities: Sequence[str]
) -> Columns:
    """The positions first, and then the properties in their order."""
    found: Columns = {}
    for name, dtype in itertools.chain.from_iterable(each.columns.items() for each in headings):
        found[name] = np.promote_types(found.get(name, dtype), dtype)
    order = [*properties, rows.UNIT]

    def rank(suffix: str) -> int:
        """A value's name comes after the numbers of the axes."""
        return int(suffix) if suffix.isdigit() else 2**31 + intensities.index(suffix)

    def place(name: str) -> tuple[int, list[int]]:
        stem, *suffixes = name.split("-")
        if stem in order:
            return order.index(stem), list(map(rank, suffixes))
        leading = (rows.SERIES, *rows.ON_PLATE, rows.OBJECTS)
        return -1, [*(name != each for each in leading), "CS".find(name), -"ZT".find(name)]

    return {name: found[name] for name in sorted(found, key=place)}


def _as_text(text: str, guard: str) -> str:
    """Put `guard` before a text that a spreadsheet would take for a formula."""
    start = unicodedata.normalize("NFKC", text)[:1]
    is_risky = start in ("=", "+", "-", "@") or start.isspace() or not start.isprintable()
    return guard + text if is_risky else text


def _cell(text: str, guard: str) -> str:
    """A text as a CSV cell, quoted also for a spreadsheet that splits at semicolons or tabs."""
    text = _as_text(text, guard)
    return '"' + text.replace('"', '""') + '"' if _SEPARATOR.search(text) else text


def _cells(column: NDArray[Any]) -> Iterable[str]:
    if column.dtype.kind != "U":
        return map(str, column.tolist())
    return map(functools.cache(functools.partial(_cell, guard="'")), column.tolist())


def _write_csv(file: BinaryIO, columns: Columns, parts: Iterable[Part]) -> None:
    def write_lines(lines: Iterable[Iterable[str]]) -> None:
        text = "\r\n".join(map(",".join, lines)) + "\r\n"
        file.write(text.encode("utf-8", "backslashreplace"))

    write_lines([[FILE, *(_cell(name, "'") for name in columns)]])
    for names, table in parts:
        files = map(functools.cache(functools.partial(_cell, guard=os.curdir + os.sep)), names)
        cells = [_cells(table[k]) if k in table else itertools.repeat("") for k in columns]
        write_lines(zip(files, *cells, strict=False))


def _write_parquet(file: BinaryIO, columns: Columns, parts: Iterable[Part]) -> None:
    arrow = _arrow()
    columns = {k: np.dtype(np.float32) if v == np.float16 else v for k, v in columns.items()}
    types = {name: arrow.from_numpy_dtype(dtype) for name, dtype in columns.items()}
    schema = arrow.schema({FILE: arrow.string(), **types})
    with arrow.parquet.ParquetWriter(file, schema) as writer:
        waiting, count = [], 0
        for names, table in parts:
            valid = {name: name.encode("utf-8", "backslashreplace").decode() for name in set(names)}
            arrays = [
                table[k].astype(dtype) if k in table else arrow.nulls(len(names), types[k])
                for k, dtype in columns.items()
            ]
            waiting.append(
                arrow.record_batch([list(map(valid.get, names)), *arrays], schema=schema)
            )
            if (count := count + len(names)) >= _ROWS_PER_GROUP:
                writer.write_table(arrow.Table.from_batches(waiting, schema))
                waiting, count = [], 0
        writer.write_table(arrow.Table.from_batches(waiting, schema))


def _joined_spans(inputs: Mapping[str, Stored]) -> Iterator[tuple[list[str], Span]]:
    """Rows that follow each other in their file come at once, with the input's name for each."""
    read = functools.lru_cache(2)(rows.read)
    names, joined = list[str](), Span({}, 0, 0)
    for name, stored in inputs.items():
        for number, start, stop in stored.spans:
            table = read(stored.path)[number]
            if table is not joined.table or start != joined.stop:
                yield names, joined
                names, joined = [], Span(table, start, start)
            names += [name] * (stop - start)
            joined = Span(table, joined.start, stop)
    yield names, joined


def _parts(inputs: Mapping[str, Stored]) -> Iterator[Part]:
    for names, span in _joined_spans(inputs):
        table = span.rows()
        for at in range(0, len(names), _ROWS_AT_ONCE):
            part = slice(at, at + _ROWS_AT_ONCE)
            yield names[part], {key: column[part] for key, column in table.items()}


def write(path: str, columns: Columns, inputs: Mapping[str, Stored], has_bom: bool) -> None:
    """Write one table from the stored rows of inputs, which are given by name."""
    write_to = _write_parquet if is_parquet(path) else _write_csv
    with atomically(path, beside=next(iter(inputs.values())).path) as file:
        if has_bom:
            file.write(codecs.BOM_UTF8)
        write_to(file, columns, _parts(inputs))
