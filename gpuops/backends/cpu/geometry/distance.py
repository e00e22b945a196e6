"""Distance transforms, one axis at a time (Meijster, Roerdink and Hesselink 2000).

Until the end, a Euclidean cost is the squared distance, which is exact on a unit grid.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.connected.runs import packed_lines
from gpuops.backends.cpu.jit.compiling import Input, Writable, inlined, kernel, unsigned
from gpuops.backends.cpu.jit.lanes import count_bits
from gpuops.backends.cpu.launching import empty, launch
from gpuops.core.dtypes import WHOLE_IN_FLOAT32
from gpuops.core.plans import METRICS
from gpuops.core.rounding import ceil_div

_EUCLIDEAN, _CITYBLOCK, _CHESSBOARD = range(len(METRICS))
_COLUMNS = 512


@inlined
def _changes_in(lines: Input, line: int, word: int) -> Any:
    """The bits that differ from the one before, which are where runs start and stop."""
    carried = lines[line, word - 1] >> unsigned(63) if word else unsigned(0)
    return lines[line, word] ^ (lines[line, word] << unsigned(1) | carried)


@inlined
def _combined(cost: float, length: float, metric: int) -> float:
    if metric == _EUCLIDEAN:
        return cost + length * length
    return cost + length if metric == _CITYBLOCK else max(cost, length)


@kernel
def _scan(
    first: int, last: int, values: Input, step: float, metric: int, costs: Writable, since: Writable
) -> None:
    """The cost of the nearest other value along axis 1, for blocks of columns side by side."""
    _, length, columns = values.shape
    blocks = -(-columns // _COLUMNS)
    for number in range(first, last):
        image = number // blocks
        left = number % blocks * _COLUMNS
        count = min(_COLUMNS, columns - left)
        for upwards in range(2):
            for x in range(count):
                since[x] = math.inf
            for i in range(length):
                y = length - 1 - i if upwards else i
                own, row = values[image, y, left:], costs[image, y, left:]
                before = values[image, y + (2 * upwards - 1) * (i > 0), left:]
                for x in range(count):
                    steps = since[x] + 1 if own[x] == before[x] else 1.0
                    since[x] = steps if own[x] else 0.0
                    row[x] = (
                        _combined(0.0, min(row[x], since[x]) * step, metric)
                        if upwards
                        else since[x]
                    )


@inlined
def _takeover(i: int, cost_i: float, j: int, cost_j: float, step: float, metric: int) -> float:
    """The position beyond which site j is cheaper than the earlier site i."""
    middle = (i + j) / 2
    if metric == _EUCLIDEAN:
        return middle + (cost_j - cost_i) / (2 * step * step * (j - i))
    if metric == _CHESSBOARD:
        return min(middle, j - cost_i / step) if cost_j < cost_i else max(middle, i + cost_j / step)
    crossing = middle + (cost_j - cost_i) / (2 * step)
    if crossing < i:
        return -math.inf
    return math.inf if crossing >= j else crossing


@inlined
def _stack_sites(
    line: Input,
    begin: int,
    end: int,
    step: float,
    metric: int,
    sites: Writable,
    site_costs: Writable,
    starts: Writable,
) -> int:
    """Stack the sites that are cheapest somewhere in a run, and return the top.

    The pixels just outside the run are sites that cost nothing.
    """
    top = -1
    for j in range(max(begin - 1, 0), min(end + 1, len(line))):
        cost, start = line[unsigned(j)] if begin <= j < end else 0.0, -math.inf
        if cost == math.inf:
            continue
        while top >= 0:
            start = _takeover(
                sites[unsigned(top)], site_costs[unsigned(top)], j, cost, step, metric
            )
            if start > starts[unsigned(top)]:
                break
            top = top - 1
            start = -math.inf
        if start < end:
            top += 1
            sites[unsigned(top)] = j
            site_costs[unsigned(top)] = cost
            starts[unsigned(top)] = start
    return top


@kernel
def _envelopes(
    first: int,
    last: int,
    values: Input,
    costs: Input,
    step: float,
    metric: int,
    take_root: bool,
    result: Writable,
    sites: Writable,
    site_costs: Writable,
    starts: Writable,
) -> None:
    """Along axis 1, for each run of one value: stack its sites, and then read them off."""
    _, length, columns = costs.shape
    for number in range(first, last):
        image, column = number // columns, number % columns
        own, line = values[image, :, column], costs[image, :, column]
        outputs, end = result[image, :, column], 0
        while end < length:
            begin, value = end, own[unsigned(end)]
            while end < length and own[unsigned(end)] == value:
                end += 1
            if not value:
                outputs[begin:end] = 0
                continue
            top = _stack_sites(line, begin, end, step, metric, sites, site_costs, starts)
            for x in range(end - 1, begin - 1, -1):
                while top >= 0 and starts[unsigned(top)] >= x:
                    top -= 1
                cost = math.inf
                if top >= 0:
                    cost = _combined(
                        site_costs[unsigned(top)], abs(x - sites[unsigned(top)]) * step, metric
                    )
                outputs[unsigned(x)] = math.sqrt(cost) if take_root else cost


@kernel
def _steps_along_rows(first: int, last: int, lines: Input, result: Writable) -> None:
    """Run by run, so that each is filled with vector instructions."""
    width = result.shape[1]
    for number in range(first, last):
        row = result[number]
        row[:] = 0
        start = -1
        for word in range(lines.shape[1]):
            changes = _changes_in(lines, number, word)
            while changes:
                rest = changes & (changes - unsigned(1))
                at = 64 * word + count_bits((changes ^ rest) - unsigned(1))
                changes = rest
                if start < 0:
                    start = at
                    continue
                run = row[start:at]
                left = row.dtype.type(1 if start else math.inf)
                right = row.dtype.type(len(run) if at < width else math.inf)
                for i in range(len(run)):
                    step = row.dtype.type(np.int32(i))
                    run[i] = min(left + step, right - step)
                start = -1


@inlined
def _step_from(other: Writable, diagonal: bool, row: Writable) -> None:
    one = row.dtype.type(1)
    if diagonal and len(row) > 1:
        row[0] = min(row[0], min(other[0], other[1]) + one)
        row[-1] = min(row[-1], min(other[-2], other[-1]) + one)
        inner, middle, right = row[1:], other[1:], other[2:]
        for x in range(len(right)):
            inner[x] = min(inner[x], min(other[x], middle[x], right[x]) + one)
    else:
        for x in range(len(row)):
            row[x] = min(row[x], other[x] + one)


@kernel
def _steps_between_rows(
    first: int, last: int, diagonal: bool, columns: int, result: Writable
) -> None:
    """A shortest path can take all its steps along the row first, and then go down or up."""
    _, height, width = result.shape
    blocks = -(-width // columns)
    for number in range(first, last):
        image, left = result[number // blocks], number % blocks * columns
        for i in range(1, 2 * height - 1):
            y, other = (i, i - 1) if i < height else (2 * height - 2 - i, 2 * height - 1 - i)
            _step_from(
                image[other, left : left + columns], diagonal, image[y, left : left + columns]
            )


def _count_steps(mask: NDArray[np.bool_], diagonal: bool, dtype: np.dtype[Any]) -> NDArray[Any]:
    """City-block or chessboard distances in planar images, on a unit grid."""
    result, width = empty(mask, mask.shape, dtype), mask.shape[-1]
    lines = packed_lines(mask)
    launch(_steps_along_rows, len(lines), 2 * mask.size, lines, result.reshape(-1, width))
    columns = width if diagonal else 2 * _COLUMNS
    launch(
        _steps_between_rows,
        len(mask) * ceil_div(width, columns),
        mask.size,
        diagonal,
        columns,
        result,
    )
    return result


def distance(
    mask: NDArray[np.bool_], metric: str, spacing: tuple[float, ...], dtype: np.dtype[Any]
) -> NDArray[Any]:
    if metric != "euclidean" and spacing == (1, 1) and sum(mask.shape[1:]) < WHOLE_IN_FLOAT32:
        return _count_steps(mask, metric == "chessboard", dtype)
    return distance_to_others(mask, metric, spacing, dtype)


def distance_to_others(
    labels: NDArray[Any], metric: str, spacing: tuple[float, ...], dtype: np.dtype[Any]
) -> NDArray[Any]:
    shape = labels.shape
    code = METRICS.index(metric)
    if labels.ndim == 2:  # a signal is an image of one row
        shape = (len(labels), 1, shape[1])
        spacing = (1.0, *spacing)
    costs = empty(labels, shape, np.float64)
    result = costs if dtype == costs.dtype else empty(labels, shape, dtype)

    def around(array: NDArray[Any], axis: int) -> NDArray[Any]:
        return array.reshape(math.prod(shape[:axis]), shape[axis], -1)

    columns = around(costs, 1)
    launch(
        _scan,
        len(labels) * ceil_div(columns.shape[2], _COLUMNS),
        8 * labels.size,
        around(labels.ravel(), 1),
        spacing[0],
        code,
        columns,
        scratch=lambda: (np.empty(_COLUMNS),),
    )
    for axis, length in enumerate(shape[2:], 2):
        is_last = axis == len(shape) - 1
        launch(
            _envelopes,
            labels.size // length,
            40 * labels.size,
            around(labels.ravel(), axis),
            around(costs, axis),
            spacing[axis - 1],
            code,
            is_last and code == _EUCLIDEAN,
            around(result if is_last else costs, axis),
            scratch=functools.partial(_stack_of_sites, length),
        )
    return result.reshape(labels.shape)


def _stack_of_sites(length: int) -> tuple[NDArray[Any], ...]:
    return np.empty(length, np.int32), np.empty(length), np.empty(length)
