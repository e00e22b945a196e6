"""For Numba kernels: copies the tiles of a grid in and out, with their borders."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, unsigned
from gpuops.backends.cpu.jit.lanes import prefetch
from gpuops.backends.cpu.keys import decode, encode
from gpuops.backends.cpu.tile_grids import Grid, Triple
from gpuops.core.borders import MODES

REFLECT, NEAREST, WRAP, IGNORE = map(MODES.index, ("reflect", "nearest", "wrap", "ignore"))
# The processor finds whole rows by itself, but not the parts of rows that a narrow tile reads.
_ROWS_AHEAD = 2


class Box(NamedTuple):
    """The outputs of one tile."""

    image: int
    corner: Triple
    size: Triple


@helper
def box_of(grid: Grid, number: int) -> Box:
    x = grid.start[2] + number % grid.counts[2] * grid.tile[2]
    number //= grid.counts[2]
    y = grid.start[1] + number % grid.counts[1] * grid.tile[1]
    number //= grid.counts[1]
    z = grid.start[0] + number % grid.counts[0] * grid.tile[0]
    depth = min(grid.tile[0], grid.stop[0] - z)
    height = min(grid.tile[1], grid.stop[1] - y)
    return Box(
        number // grid.counts[0], (z, y, x), (depth, height, min(grid.tile[2], grid.stop[2] - x))
    )


@inlined
def fold(index: int, length: int, mode: int) -> int:
    """The index that a position copies, or -1."""
    if 0 <= index < length:
        return index
    if mode > WRAP:
        return -1
    if mode == NEAREST or length == 1:
        return 0 if index < 0 else length - 1
    repeats_edge = int(mode == REFLECT)
    period = length if mode == WRAP else 2 * (length - 1 + repeats_edge)
    if index < 0:
        index += period
    elif index >= period:
        index -= period
    if not 0 <= index < period:
        index %= period
    return index if index < length else period - repeats_edge - index


@inlined
def fold_column(grid: Grid, index: int) -> int:
    pixel = fold(index // grid.channels, grid.shape[2] // grid.channels, grid.mode)
    return pixel * grid.channels + index % grid.channels


@inlined
def row_start(grid: Grid, image: int, z: int, y: int) -> int:
    return ((image * grid.shape[0] + z) * grid.shape[1] + y) * grid.shape[2]


@inlined
def inner_columns(grid: Grid, box: Box) -> tuple[int, int, int]:
    """A gathered tile's first column in the image, and the span of its columns that lie inside."""
    left = box.corner[2] - grid.before[2]
    span = box.size[2] + grid.halo[2]
    start = min(max(-left, 0), span)
    return left, start, max(min(grid.shape[2] - left, span), start)


@inlined
def source_row(grid: Grid, box: Box, k: int, j: int) -> int:
    """Where the row that a gathered one copies starts, or -1."""
    z = fold(box.corner[0] - grid.before[0] + k, grid.shape[0], grid.mode)
    y = fold(box.corner[1] - grid.before[1] + j, grid.shape[1], grid.mode)
    return -1 if z < 0 or y < 0 else row_start(grid, box.image, z, y)


@helper
def mark_ignored(grid: Grid, box: Box, mark: int, tile: Writable) -> None:
    """If the border is ignored, set the cells of a gathered tile that lie outside the image."""
    if grid.mode != IGNORE:
        return
    _, start, stop = inner_columns(grid, box)
    for k in range(box.size[0] + grid.halo[0]):
        for j in range(box.size[1] + grid.halo[1]):
            row = tile[k * grid.plane + j * grid.pitch :]
            row[: stop if source_row(grid, box, k, j) < 0 else start] = mark
            row[stop : box.size[2] + grid.halo[2]] = mark


def filler(read: Callable[..., None], ask_for: Callable[..., None]) -> Callable[..., None]:
    """A helper that fills a tile by `read(source, setting, first, count, row)`, and with `outside`.

    `ask_for(source, first, count)` announces what will be read soon.
    """

    @helper
    def fill(source: Any, grid: Grid, box: Box, setting: Any, outside: Any, tile: Writable) -> None:
        left, start, stop = inner_columns(grid, box)
        planes, rows, span = (
            box.size[0] + grid.halo[0],
            box.size[1] + grid.halo[1],
            box.size[2] + grid.halo[2],
        )
        is_constant = grid.mode > WRAP
        for k in range(planes):
            for j in range(rows):
                row = tile[k * grid.plane + j * grid.pitch :]
                line = source_row(grid, box, k, j)
                if line < 0 or (is_constant and stop - start < span):
                    for i in range(span if line < 0 else start):
                        row[i] = outside
                    for i in range(span - stop):
                        row[unsigned(stop + i)] = outside
                if line >= 0:
                    ahead = line + left + _ROWS_AHEAD * grid.shape[2]
                    ask_for(source, ahead, span * (grid.counts[2] > 1))
                    read(source, setting, line + left + start, stop - start, row[start:])
        # Column by column, so that each is folded once. Most copy another column of the tile.
        for i in range(0 if is_constant else span - (stop - start)):
            at = i if i < start else i + stop - start
            x = fold_column(grid, left + at)
            for k in range(planes):
                cell = k * grid.plane
                for j in range(rows):
                    if start <= x - left < stop:
                        tile[unsigned(cell + at)] = tile[unsigned(cell + x - left)]
                    else:
                        read(source, setting, source_row(grid, box, k, j) + x, 1, tile[cell + at :])
                    cell += grid.pitch

    return fill


def gatherer(convert: Callable[[Any, Any], Any]) -> Callable[..., None]:
    """A helper that fills a tile from an array, with `convert(sample, setting)`."""

    @inlined
    def read(source: Input, setting: Any, first: int, count: int, row: Writable) -> None:
        samples = source[first:]
        for i in range(count):
            row[i] = convert(samples[i], setting)

    return filler(read, prefetch)


def scatterer(finish: Callable[[Any, Any, Any], Any]) -> Callable[..., None]:
    """A helper that writes `finish(value, own sample, setting)` for a tile's outputs."""

    @helper
    def scatter(
        tile: Writable, source: Input, grid: Grid, box: Box, setting: Any, result: Writable
    ) -> None:
        for k in range(box.size[0]):
            for j in range(box.size[1]):
                start = (
                    row_start(grid, box.image, box.corner[0] + k, box.corner[1] + j) + box.corner[2]
                )
                row = tile[k * grid.plane + j * grid.pitch :]
                own = source[start:]
                line = result[start:]
                prefetch(line, _ROWS_AHEAD * grid.shape[2], box.size[2] * (grid.counts[2] > 1))
                for i in range(box.size[2]):
                    line[i] = finish(row[i], own[i], setting)

    return scatter


gather_as_is = gatherer(inlined(lambda sample, _: sample))
gather_keys = gatherer(encode)
scatter_keys = scatterer(inlined(lambda key, own, codec: decode(key, codec)))
