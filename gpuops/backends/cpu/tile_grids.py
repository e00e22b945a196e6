"""Cuts a stack into tiles that fit the cache.

A gathered tile holds every sample that its outputs read, in one flat array. A tap is then one
offset, whatever the border mode or the number of axes, and a kernel is a loop over a flat range.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.jit.target import CACHE_LINE, LANE_BYTES
from gpuops.core.borders import MODES
from gpuops.core.rounding import ceil_div, round_up
from gpuops.core.windows import Window

Triple: TypeAlias = tuple[int, int, int]
Region: TypeAlias = tuple[Triple, Triple]  # a start and a stop
TILE_BYTES = 2**18
ROW_BYTES = 2**13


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
    """The grid for tiles of a given shape."""
    volume = _in_elements(volume_shape(shape), channels)
    start, stop = region or ((0, 0, 0), volume)
    halo = _halo(window, channels)
    depth, height, width = (ceil_div(b - a, n) for a, b, n in zip(start, stop, tile, strict=True))
    pitch = round_up(tile[2] + halo[2], pitch_multiple)
    if pitch * itemsize >= 4 * CACHE_LINE:
        # An odd number of cache lines, so that the rows of a column use different cache sets.
        pitch = (ceil_div(pitch * itemsize, CACHE_LINE) | 1) * CACHE_LINE // itemsize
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
    """The grid for tiles of about equal size that fit `tile_bytes`."""
    start, stop = region or ((0, 0, 0), _in_elements(volume_shape(shape), channels))
    extent = [b - a for a, b in zip(start, stop, strict=True)]
    halo = _halo(window, channels)
    # Shorter rows leave room for the halo above and below.
    row = min(row_bytes, max(tile_bytes // (5 * halo[1] + 1) // (5 * halo[0] + 1), row_bytes // 8))
    largest = _tile_shape(extent, halo, tile_bytes // itemsize, row // itemsize)
    counts = [ceil_div(n, side) for n, side in zip(extent, largest, strict=True)]
    sides = zip(extent, counts, multiple, strict=True)
    depth, height, width = (round_up(ceil_div(n, count), step) for n, count, step in sides)
    return grid_of(shape, window, mode, itemsize, (depth, height, width), channels, region=region)
