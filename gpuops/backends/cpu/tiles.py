"""Cuts a stack into tiles that fit the cache, and copies them in and out with their borders.

A gathered tile holds every sample that its outputs read, in one flat array. A tap is then one
offset, whatever the border mode or the number of axes, and a kernel is a loop over a flat range.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.keys import decode, encode
from gpuops.backends.cpu.machine.compiling import Buffer, Input, helper, inlined
from gpuops.backends.cpu.machine.lanes import CACHE_LINE, LANE_BYTES, prefetch
from gpuops.core.borders import MODES
from gpuops.core.windows import Window

Triple: TypeAlias = tuple[int, int, int]
REFLECT, NEAREST, WRAP, IGNORE = map(MODES.index, ("reflect", "nearest", "wrap", "ignore"))
TILE_BYTES = 2**18
ROW_BYTES = 2**13
# The processor finds whole rows by itself, but not the parts of rows that a narrow tile reads.
_ROWS_AHEAD = 2


class Grid(NamedTuple):
    """How the outputs from `start` to `stop` of each image are tiled."""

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

    def offsets(self, positions: Any) -> NDArray[np.int64]:
        return np.reshape(positions, (-1, 3)) @ np.array([self.plane, self.pitch, 1])


class Box(NamedTuple):
    """The outputs of one tile."""

    image: int
    corner: Triple
    size: Triple


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def with_slack(cells: int, itemsize: int) -> int:
    """Room for `cells`, for lanes that run past them, and for alignment."""
    return round_up(cells * itemsize + LANE_BYTES + CACHE_LINE, CACHE_LINE) // itemsize


def _tile_shape(extent: list[int], halo: list[int], cells: int, row: int) -> list[int]:
    """Long rows, as many as fit `cells`, but never much more halo than outputs."""
    width = min(extent[2], max(row, 4 * halo[2]))
    rows = cells // (width + halo[2])
    share = math.isqrt(rows) if halo[0] and halo[1] else rows // (1 + 3 * halo[0])
    height = min(extent[1], max(share - halo[1], 3 * halo[1], 1))
    depth = min(extent[0], max(rows // (height + halo[1]) - halo[0], 3 * halo[0], 1))
    room = cells // ((depth + halo[0]) * (height + halo[1])) - halo[2]
    return [depth, height, min(extent[2], max(width, room))]


def tile_grid(
    shape: tuple[int, ...],
    window: Window,
    mode: str,
    itemsize: int,
    *,
    tile_bytes: int = TILE_BYTES,
    row_bytes: int = ROW_BYTES,
    multiple: Triple = (1, 1, 1),
    region: tuple[Triple, Triple] | None = None,
) -> Grid:
    volume = volume_shape(shape)
    window = window.in_three_axes()
    start, stop = region or ((0, 0, 0), volume)
    extent = [b - a for a, b in zip(start, stop, strict=True)]
    halo = [n - 1 for n in window.shape]
    # Shorter rows leave room for the halo above and below.
    row = min(row_bytes, max(tile_bytes // (5 * halo[1] + 1) // (5 * halo[0] + 1), row_bytes // 8))
    largest = _tile_shape(extent, halo, tile_bytes // itemsize, row // itemsize)
    tile = [
        round_up(-(-n // -(-n // t)), m) for n, t, m in zip(extent, largest, multiple, strict=True)
    ]
    counts = [-(-n // t) for n, t in zip(extent, tile, strict=True)]
    pitch = tile[2] + halo[2]
    if pitch * itemsize >= 4 * CACHE_LINE:
        # An odd number of cache lines, so that the rows of a column use different cache sets.
        pitch = (-(-pitch * itemsize // CACHE_LINE) | 1) * CACHE_LINE // itemsize
    plane = pitch * (tile[1] + halo[1])
    triples: Any = map(tuple, (volume, start, stop, tile, counts, halo, window.before))
    return Grid._make([*triples, MODES.index(mode), pitch, plane, plane * (tile[0] + halo[0])])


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
def row_start(grid: Grid, image: int, z: int, y: int) -> int:
    return ((image * grid.shape[0] + z) * grid.shape[1] + y) * grid.shape[2]


def gatherer(convert: Callable[[Any, Any], Any]) -> Callable[..., None]:
    """A helper that fills a tile with `convert(sample, setting)`, and with `outside`."""

    @helper
    def gather(
        source: Input, grid: Grid, box: Box, setting: Any, outside: Any, tile: Buffer
    ) -> None:
        left = box.corner[2] - grid.before[2]
        span = box.size[2] + grid.halo[2]
        skipped = min(max(-left, 0), span)
        inner = max(min(grid.shape[2] - left, span) - skipped, 0)
        for k in range(box.size[0] + grid.halo[0]):
            z = fold(box.corner[0] - grid.before[0] + k, grid.shape[0], grid.mode)
            for j in range(box.size[1] + grid.halo[1]):
                y = fold(box.corner[1] - grid.before[1] + j, grid.shape[1], grid.mode)
                row = tile[k * grid.plane + j * grid.pitch :]
                if z < 0 or y < 0:
                    for i in range(span):
                        row[i] = outside
                    continue
                line = source[row_start(grid, box.image, z, y) :]
                prefetch(line, left + _ROWS_AHEAD * grid.shape[2], span * (grid.counts[2] > 1))
                samples, middle = line[left + skipped :], row[skipped:]
                for i in range(inner):
                    middle[i] = convert(samples[i], setting)
                for i in range(span - inner):
                    at = i if i < skipped else i + inner
                    x = fold(left + at, grid.shape[2], grid.mode)
                    row[at] = outside if x < 0 else convert(line[x], setting)

    return gather


def scatterer(finish: Callable[[Any, Any, Any], Any]) -> Callable[..., None]:
    """A helper that writes `finish(value, own sample, setting)` for a tile's outputs."""

    @helper
    def scatter(
        tile: Buffer, source: Input, grid: Grid, box: Box, setting: Any, result: Buffer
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
