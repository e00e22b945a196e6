"""Cuts a stack into tiles that fit the cache, and copies them in and out with their borders.

A gathered tile holds every sample that its outputs read, in one flat array. A tap is then one
offset, whatever the border mode or the number of axes, and a kernel is a loop over a flat range.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, unsigned
from gpuops.backends.cpu.jit.lanes import LANE_BYTES, prefetch
from gpuops.backends.cpu.jit.target import CACHE_LINE
from gpuops.backends.cpu.keys import decode, encode
from gpuops.core.borders import MODES
from gpuops.core.rounding import round_up
from gpuops.core.windows import Window

Triple: TypeAlias = tuple[int, int, int]
Region: TypeAlias = tuple[Triple, Triple]  # a start and a stop
REFLECT, NEAREST, WRAP, IGNORE = map(MODES.index, ("reflect", "nearest", "wrap", "ignore"))
TILE_BYTES = 2**18
ROW_BYTES = 2**13
# The processor finds whole rows by itself, but not the parts of rows that a narrow tile reads.
_ROWS_AHEAD = 2


class Grid(NamedTuple):
    """How the outputs from `start` to `stop` of each image are tiled.

    Along the last axis everything counts elements, of which each pixel has `channels`.
    """

    shape: Triple
    start: Triple
    stop: Triple
    tile: Triple
    counts: Triple
    halo: Triple  # the window's sides less one
    before: Triple
    mode: int
    pitch: int  # from one row of a gathered tile to the next
    plane: int
    cells: int
    channels: int

    @property
    def tiles(self) -> int:
        return math.prod(self.counts)

    @property
    def outputs(self) -> int:
        """The length of the flat range that holds a tile's outputs."""
        return (self.tile[0] - 1) * self.plane + (self.tile[1] - 1) * self.pitch + self.tile[2]

    @property
    def is_mostly_halo(self) -> bool:
        """Whether a separable filter had better take one axis at a time."""
        several = sum(map(bool, self.halo)) > 1
        return several and self.cells > max(2**14, min(2.5 * math.prod(self.tile), 2**19))

    @property
    def strides(self) -> Triple:
        """From a pixel of a gathered tile to the next along each axis."""
        return self.plane, self.pitch, self.channels

    def offsets(self, positions: ArrayLike) -> NDArray[np.int64]:
        return np.reshape(positions, (-1, 3)) @ np.array(self.strides)


class Box(NamedTuple):
    """The outputs of one tile."""

    image: int
    corner: Triple
    size: Triple


def with_slack(cells: int, itemsize: int) -> int:
    """Room for `cells`, for lanes that run past them, and for alignment."""
    return round_up(cells * itemsize + 2 * LANE_BYTES + CACHE_LINE, CACHE_LINE) // itemsize


def _tile_shape(extent: list[int], halo: Triple, cells: int, row: int) -> list[int]:
    """Long rows, as many as fit `cells`, but never much more halo than outputs."""
    width = min(extent[2], max(row, 4 * halo[2]))
    rows = cells // (width + halo[2])
    share = math.isqrt(rows) if halo[0] and halo[1] else rows // (1 + 3 * halo[0])
    height = min(extent[1], max(share - halo[1], 3 * halo[1], 1))
    depth = min(extent[0], max(rows // (height + halo[1]) - halo[0], 3 * halo[0], 1))
    room = cells // ((depth + halo[0]) * (height + halo[1])) - halo[2]
    return [depth, height, min(extent[2], max(width, room))]


def _in_elements(sides: Sequence[int], channels: int) -> Triple:
    return sides[0], sides[1], sides[2] * channels


def _halo(window: Window, channels: int) -> Triple:
    return _in_elements([side - 1 for side in window.in_three_axes().shape], channels)


def grid_of(
    shape: tuple[int, ...],
    window: Window,
    mode: str,
    itemsize: int,
    tile: Triple,
    channels: int = 1,
    pitch_multiple: int = 1,
    region: Region | None = None,
) -> Grid:
    """For tiles of a given shape."""
    volume = _in_elements(volume_shape(shape), channels)
    start, stop = region or ((0, 0, 0), volume)
    halo = _halo(window, channels)
    depth, height, width = (-(-(b - a) // n) for a, b, n in zip(start, stop, tile, strict=True))
    pitch = round_up(tile[2] + halo[2], pitch_multiple)
    if pitch * itemsize >= 4 * CACHE_LINE:
        # An odd number of cache lines, so that the rows of a column use different cache sets.
        pitch = (-(-pitch * itemsize // CACHE_LINE) | 1) * CACHE_LINE // itemsize
    plane = pitch * (tile[1] + halo[1])
    return Grid(
        shape=volume,
        start=start,
        stop=stop,
        tile=tile,
        counts=(depth, height, width),
        halo=halo,
        before=_in_elements(window.in_three_axes().before, channels),
        mode=MODES.index(mode),
        pitch=pitch,
        plane=plane,
        cells=plane * (tile[0] + halo[0]),
        channels=channels,
    )


def tile_grid(
    shape: tuple[int, ...],
    window: Window,
    mode: str,
    itemsize: int,
    *,
    channels: int = 1,
    tile_bytes: int = TILE_BYTES,
    row_bytes: int = ROW_BYTES,
    multiple: Triple = (1, 1, 1),
    region: Region | None = None,
) -> Grid:
    """For tiles of about equal size that fit `tile_bytes`."""
    start, stop = region or ((0, 0, 0), _in_elements(volume_shape(shape), channels))
    extent = [b - a for a, b in zip(start, stop, strict=True)]
    halo = _halo(window, channels)
    # Shorter rows leave room for the halo above and below.
    row = min(row_bytes, max(tile_bytes // (5 * halo[1] + 1) // (5 * halo[0] + 1), row_bytes // 8))
    largest = _tile_shape(extent, halo, tile_bytes // itemsize, row // itemsize)
    counts = [-(-n // side) for n, side in zip(extent, largest, strict=True)]
    sides = zip(extent, counts, multiple, strict=True)
    depth, height, width = (round_up(-(-n // count), step) for n, count, step in sides)
    return grid_of(shape, window, mode, itemsize, (depth, height, width), channels, region=region)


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
    """A gathered tile's first column in the image, and from and to which of its own lie inside."""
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
