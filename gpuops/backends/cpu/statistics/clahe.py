"""The tables of adaptive equalisation, and their blend."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.jit.compiling import Input, Writable, inlined, kernel, unsigned
from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.backends.cpu.tile_grids import Triple
from gpuops.core.dtypes import extremes, saturating_cast
from gpuops.core.taps import tile_taps


@kernel
def _shares(first: int, last: int, counts: Input, clip: float, result: Writable) -> None:
    bins, real = counts.shape[1], result.dtype.type
    for number in range(first, last):
        row, shares = counts[number], result[number]
        total = cut = 0
        for at in range(bins):
            total += row[at]
        most = max(int(total * clip / bins), 1)
        for at in range(bins):
            cut += max(row[at] - most, 0)
        each, rest = divmod(cut, bins)
        if total == 0:
            each, total = 1, bins
        step, next_with_extra, reached = bins // max(rest, 1), 0, 0
        for at in range(bins):
            reached += min(row[at], most) + each
            if at == next_with_extra and rest:
                reached, rest, next_with_extra = reached + 1, rest - 1, next_with_extra + step
            shares[at] = reached
        for at in range(bins):
            shares[at] /= real(total)


def clipped_shares(counts: NDArray[np.int64], clip: float, dtype: np.dtype[Any]) -> NDArray[Any]:
    result = np.empty(counts.shape, dtype)
    in_parallel(_shares, len(counts), 4 * counts.size, np.ascontiguousarray(counts), clip, result)
    return result


@inlined
def _between(a: Any, b: Any, share: Any) -> Any:
    return a + share * (b - a)


@inlined
def _of_rows(rows: tuple[Input, ...], at: Any, down: Any, deep: Any) -> Any:
    near = _between(rows[0][at], rows[1][at], down)
    return _between(near, _between(rows[2][at], rows[3][at], down), deep)


@inlined
def _tiles_around(at: int, side: int, tiles: int) -> tuple[int, int, float]:
    before, rest = divmod(2 * at - side, 2 * side)
    return max(before, 0), min(before + 1, tiles - 1), rest / (2 * side)


@kernel
def _blend(
    first: int,
    last: int,
    lines: Input,
    shape: Triple,
    tables: Input,
    sides: Triple,
    count: int,
    shares: Input,
    scaling: Input,
    result: Writable,
    blended: Writable,
    ends: Writable,
) -> None:
    """Blend the tiles' tables. Those shorter than a line are first blended across the lines."""
    real, width = tables.dtype.type, lines.shape[1]
    low, span, largest = scaling[0], scaling[1], scaling[2]
    for number in range(first, last):
        plane, y = divmod(number, shape[1])
        image, z = divmod(plane, shape[0])
        front, back, deep = _tiles_around(z, sides[0], tables.shape[1])
        top, bottom, down = _tiles_around(y, sides[1], tables.shape[2])
        near, far = tables[image, front], tables[image, back]
        rows = near[top], near[bottom], far[top], far[bottom]
        for at in range(len(blended)):
            blended[at] = _of_rows(rows, at, real(down), real(deep))
        line, before, after, stop = lines[number], ends[0], ends[1], 0
        for tile in range(tables.shape[3] // count + 1):
            start, stop = stop, min((sides[2] + 1) // 2 + tile * sides[2], width)
            left, right = max(tile - 1, 0) * count, min(tile * count, tables.shape[3] - count)
            for x in range(start, stop):
                own = min(line[unsigned(x)], count - 1)
                a, b = unsigned(left + own), unsigned(right + own)
                if len(blended):
                    before[unsigned(x)], after[unsigned(x)] = blended[a], blended[b]
                else:
                    before[unsigned(x)] = _of_rows(rows, a, real(down), real(deep))
                    after[unsigned(x)] = _of_rows(rows, b, real(down), real(deep))
        found = result[number]
        for x in range(width):
            value = low + span * _between(before[x], after[x], shares[x])
            if largest:
                whole = np.int32(np.rint(min(max(value, real(0)), largest)))
                found[x] = whole * (line[x] < count)
            else:
                found[x] = value if line[x] < count else real(math.nan)


def _scratch(entries: int, width: int, dtype: np.dtype[Any]) -> tuple[NDArray[Any], ...]:
    return np.empty(entries * (entries <= 4 * width), dtype), np.empty((2, width), dtype)


def blend_tables(
    bins: NDArray[Any],
    tables: NDArray[Any],
    sides: tuple[int, ...],
    value_range: tuple[float, float],
    dtype: np.dtype[Any],
) -> NDArray[Any]:
    shape, real = volume_shape(bins.shape[1:]), tables.dtype
    rows = tables.ravel().reshape(len(tables), *volume_shape(tables.shape[1:-1])[:2], -1)
    rounds = dtype.kind == "u" and dtype.itemsize <= 2
    lines = bins.ravel().reshape(-1, shape[2])
    result = np.empty(lines.shape, dtype if rounds else real)
    shares = tile_taps(shape[2], sides[-1])[2].astype(real)
    low, high = value_range
    ends = np.array([low, high - low, extremes(dtype)[1] if rounds else 0], real)
    arguments = lines, shape, rows, volume_shape(sides), tables.shape[-1], shares, ends, result
    scratch = functools.partial(_scratch, rows.shape[3], shape[2], real)
    in_parallel(_blend, len(lines), 4 * bins.size, *arguments, scratch=scratch)
    return saturating_cast(result.reshape(bins.shape), dtype)
