"""Launches zones.cu: removes small pulses on the device, and lists the zones that are left."""

import functools
import itertools
from typing import NamedTuple

import cupy
import numpy as np

from gpuops.backends.cuda.connected.grids import (
    grid_of,
    keys_of,
    looping_blocks,
    step_table,
    values_of,
)
from gpuops.backends.cuda.device.arguments import pointer, struct
from gpuops.backends.cuda.device.launching import Kernel, pixels
from gpuops.backends.cuda.statistics.label_statistics import tally_places
from gpuops.backends.shared.grids import edges_with_detours
from gpuops.backends.shared.keys import codec_of
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.plans import Rows, Schedule, ZoneGraph
from gpuops.core.rounding import ceil_div, round_up

_kernel = functools.partial(Kernel, "zones.cu")
_SCANNED = 4096


class PulseLog(NamedTuple):
    """The host's side of the struct of this name in zones.cu."""

    found: Array
    zone: Array
    turn: Array
    parent: Array
    level: Array
    leaf: Array
    top: Array

    @staticmethod
    def for_stack(stack: Array) -> "PulseLog":
        zone, turn, parent, leaf = (cupy.empty(stack.size, np.int32) for _ in range(4))
        level = cupy.empty(stack.size, f"u{stack.itemsize}")
        top = cupy.full(stack.size, -1, np.int32)
        return PulseLog(cupy.zeros(1, np.int32), zone, turn, parent, level, leaf, top)


class Zones:
    """The flat zones of a stack, whose pulses of up to `most` pixels are to be removed."""

    def __init__(self, stack: Array, most: int, connectivity: int, border: Border) -> None:
        grid = grid_of(stack, connectivity)
        self._most = most
        self._dtype = stack.dtype
        self._edges = edges_with_detours(stack.shape[1:], connectivity)
        self.keys = keys_of(stack).copy()
        self._template = (self.keys.dtype,)
        self._parent, ring, joined = (cupy.empty(stack.size, np.int32) for _ in range(3))
        sizes = cupy.zeros(round_up(stack.size, _SCANNED), np.int32)
        self._arrays = self.keys, self._parent, ring, sizes, joined
        outer_walls = (4 ** (stack.ndim - 1) - 1) * (border.mode == "constant")
        outside = codec_of(stack.dtype, border.cval or 0, False).outside
        outside = outside.astype(f"u{max(stack.itemsize, 4)}")
        self._fields = struct(*map(pointer, self._arrays), grid, most, outer_walls, outside)

    def remove_pulses(self, schedule: Schedule, record: PulseLog | None = None) -> None:
        zones, count, template = self._fields, self.keys.size, self._template
        turns = cupy.zeros((2 * self._most + 1, 2), np.int32)
        moving, targets = cupy.empty(count, np.int32), cupy.empty_like(self.keys)
        fields = struct(*map(pointer, record or [None] * len(PulseLog._fields)))
        find, move, settle = (
            _kernel(name, template) for name in ("find_extrema", "move_extrema", "settle_zones")
        )
        _kernel("start_zones", template)(count, zones)
        _kernel("join_zones", template)(count, zones, turns[-1])
        settle.on_blocks(looping_blocks(count), zones, turns[-1])
        for number in range(2 * self._most):
            size, turn = number // 2 + 1, turns[number]
            pits = schedule.pits_first_at(size) == (number % 2 == 0)
            flip = self.keys.dtype.type(np.iinfo(self.keys.dtype).max * pits)
            blocks = looping_blocks(ceil_div(count, 4 * size))
            find.on_blocks(ceil_div(count, _SCANNED), zones, size, flip, turn, moving, targets)
            move.on_blocks(blocks, zones, moving, targets, turn, number, fields)
            settle.on_blocks(blocks, zones, turn)

    def _pairs(self, numbers: Array) -> Array:
        """The pairs of zones that touch, without repeats, sorted by their later column."""
        edges = step_table(self._edges), self._edges.shape[1]
        room = numbers.size
        while True:
            pairs, count = cupy.empty(room, np.int64), cupy.zeros(1, np.int32)
            _kernel("list_pairs", self._template)(
                numbers.size, self._fields, numbers, *edges, room, count, pairs
            )
            room = count.item()
            if room <= len(pairs):
                return cupy.unique(pairs[:room]).view(np.int32).reshape(-1, 2)

    def graphs(self) -> tuple[Array, list[ZoneGraph]]:
        """Each pixel's zone, counted through the stack, and on the host each image's graph."""
        count = self.keys.size
        roots = cupy.empty(self.keys.shape, np.int32)
        _kernel("flatten_zones")(count, self._parent, count, roots)
        is_root = roots.ravel() == cupy.arange(count, dtype=np.int32)
        numbers = (cupy.cumsum(is_root, dtype=np.int32) - 1)[roots]
        level = values_of(self.keys.ravel()[is_root], self._dtype).get()
        size = tally_places(numbers, Rows(len(level)), 0, False).sums
        size = cupy.asnumpy(size.astype(np.int32))[:, 0]
        pairs = self._pairs(numbers).get()
        starts = [*numbers.ravel()[:: pixels(numbers)].tolist(), len(level)]
        zone = pairs[:, 1].astype(np.int64)
        graphs = []
        for first, beyond in itertools.pairwise(starts):
            own = pairs[np.searchsorted(zone, first) : np.searchsorted(zone, beyond)]
            graphs.append(
                ZoneGraph(level[first:beyond], size[first:beyond], np.maximum(own - first, -1))
            )
        return numbers, graphs
