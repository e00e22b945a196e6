"""Totals for each label, from the runs of each line. Each thread has a table, if they are small."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.jit.compiling import (
    Input,
    Writable,
    flat_input,
    inlined,
    kernel,
    unsigned,
)
from gpuops.backends.cpu.jit.threads import in_parallel, threads_for
from gpuops.backends.cpu.tile_grids import Triple
from gpuops.core.dtypes import extremes
from gpuops.core.plans import NO_REACH, Places, Rows, Samples, place_sums, total_dtype

_WORK_PER_PIXEL = 4
_PIXELS_PER_COPIED_ROW = 16
_LEAP = 16


def _tables(labels: NDArray[Any], rows: Rows) -> int:
    affordable = labels.size // (_PIXELS_PER_COPIED_ROW * rows.length)
    return max(min(threads_for(_WORK_PER_PIXEL * labels.size), affordable), 1)


@inlined
def _end_of_run(line: Input, start: int) -> int:
    label, stop = line[unsigned(start)], start + 1
    if stop < len(line) and line[unsigned(stop)] != label:
        return stop
    while stop + _LEAP <= len(line):
        differences = 0
        for x in range(_LEAP):
            differences |= line[unsigned(stop + x)] ^ label
        if differences:
            break
        stop += _LEAP
    while stop < len(line) and line[unsigned(stop)] == label:
        stop += 1
    return stop


@inlined
def _add_products(row: Writable, ndim: int, place: Triple, length: int) -> None:
    """Add the coordinate products of a run that starts at `place`, along the last axis."""
    kind = row.dtype.type
    n = kind(length)
    numbers = kind(length * (length - 1) // 2)
    column = 1 + ndim
    for a in range(3 - ndim, 3):
        for b in range(a, 3):
            one, other = kind(place[a]), kind(place[b])
            row[column] += n * one * other + (numbers * one if b == 2 else 0)
            column += 1
    row[column - 1] += numbers * kind(place[2]) + numbers * (2 * n - 1) // 3


@kernel
def _add_places(
    first: int,
    last: int,
    lines: Input,
    shape: Triple,
    ndim: int,
    stride: int,
    least: int,
    sums: Writable,
    reach: Writable,
) -> None:
    for part in range(first, last):
        for number in range(len(lines) * part // len(sums), len(lines) * (part + 1) // len(sums)):
            plane, y = divmod(number, shape[1])
            image, z = divmod(plane, shape[0])
            line = lines[number]
            stop = 0
            while stop < len(line):
                start, stop = stop, _end_of_run(line, stop)
                if line[unsigned(start)] < least:
                    continue
                at = unsigned(image * stride + line[unsigned(start)])
                place, length = (z, y, start), stop - start
                row, ends = sums[part, at], reach[part, at]
                row[0] += length
                for axis in range(ndim if len(row) > 1 else 0):
                    row[1 + axis] += length * place[3 - ndim + axis]
                if len(row) > 1:
                    row[ndim] += length * (length - 1) // 2
                if len(row) > 1 + ndim:
                    _add_products(row, ndim, place, length)
                for axis in range(len(ends) // 2):
                    low = place[3 - ndim + axis]
                    ends[axis] = max(ends[axis], -low)
                    ends[ndim + axis] = max(
                        ends[ndim + axis], stop if axis == ndim - 1 else low + 1
                    )


def tally_places(labels: NDArray[np.int32], rows: Rows, order: int, with_boxes: bool) -> Places:
    shape, ndim = volume_shape(labels.shape[1:]), labels.ndim - 1
    columns, dtype = place_sums(labels.shape[1:], order)
    tables = _tables(labels, rows)
    sums = np.zeros((tables, rows.length, columns), dtype)
    reach = np.full((tables, rows.length, 2 * ndim * with_boxes), NO_REACH, np.int32)
    lines = labels.ravel().reshape(-1, shape[2])
    setting = lines, shape, ndim, rows.stride, rows.least
    in_parallel(_add_places, tables, _WORK_PER_PIXEL * labels.size, *setting, sums, reach)
    return Places(sums[0], reach[0]) if tables == 1 else Places(sums.sum(0), reach.max(0))


@inlined
def _add_moments(row: Writable, run: Input, centre: float, place: Triple) -> None:
    total = squares = weighted = 0.0
    for x in range(len(run)):
        apart = run[x] - centre
        total += apart
        squares += apart * apart
        weighted += apart * (place[2] + x)
    row[0] += total
    row[1] += squares
    for column in range(2, len(row) - 1):
        row[column] += total * place[3 - len(row) + column]
    row[len(row) - 1] += weighted


@kernel
def _add_samples(
    first: int,
    last: int,
    lines: Input,
    shape: Triple,
    stride: int,
    least: int,
    values: Input,
    centres: Input,
    totals: Writable,
    ends: Writable,
    moments: Writable,
) -> None:
    for part in range(first, last):
        for number in range(len(lines) * part // len(ends), len(lines) * (part + 1) // len(ends)):
            plane, y = divmod(number, shape[1])
            image, z = divmod(plane, shape[0])
            line = lines[number]
            stop = 0
            while stop < len(line):
                start, stop = stop, _end_of_run(line, stop)
                if line[unsigned(start)] < least:
                    continue
                at = unsigned(image * stride + line[unsigned(start)])
                run = values[number, start:stop]
                total, low, high = totals[part, at], ends[part, at, 0], ends[part, at, 1]
                for x in range(len(run)):
                    total += totals.dtype.type(run[x])
                    low = run[x] if run[x] < low or run[x] != run[x] else low
                    high = run[x] if run[x] > high or run[x] != run[x] else high
                totals[part, at], ends[part, at, 0], ends[part, at, 1] = total, low, high
                if len(centres):
                    _add_moments(moments[part, at], run, centres[at], (z, y, start))


def tally_samples(
    labels: NDArray[np.int32], rows: Rows, image: NDArray[Any], centres: NDArray[np.float64] | None
) -> Samples:
    shape = volume_shape(labels.shape[1:])
    lines, values = (flat_input(each).reshape(-1, shape[2]) for each in (labels, image))
    tables = _tables(labels, rows)
    totals = np.zeros((tables, rows.length), total_dtype(image.dtype))
    ends = np.tile(np.array(extremes(image.dtype)[::-1], values.dtype), (tables, rows.length, 1))
    moments = np.zeros((tables, rows.length, 0 if centres is None else 1 + labels.ndim))
    centres = np.zeros(0) if centres is None else centres.ravel()
    setting = lines, shape, rows.stride, rows.least, values, centres
    in_parallel(
        _add_samples, tables, _WORK_PER_PIXEL * labels.size, *setting, totals, ends, moments
    )
    ends = ends.astype(image.dtype)
    return Samples(totals.sum(0), ends[..., 0].min(0), ends[..., 1].max(0), moments.sum(0))
