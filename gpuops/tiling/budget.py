"""How much memory a tile may take, and the largest tiles that fit."""

import logging
import math
import re
import sys
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

from gpuops.core import checks, limits
from gpuops.core.errors import BadValue
from gpuops.core.host.memory import free_host_memory
from gpuops.core.rounding import ceil_div
from gpuops.graph.nodes import Node, Traced
from gpuops.graph.passes.regions import Dimension
from gpuops.graph.rules import WHOLE_IMAGE, ArraySpec, Neighbourhood, Resampling, Statistic
from gpuops.runtime import calls
from gpuops.runtime.context import Target
from gpuops.tiling.subgraphs import Subgraph
from gpuops.tiling.tiles import Sides, Tile, Tiling, takes_a_pass

MemoryLimit: TypeAlias = int | float | str | None

_HOST_BYTES = 2**30
_SHARE_OF_FREE_MEMORY = 0.8
# Larger tiles gain nothing, and leave the first upload and the last download with no overlap.
_MOST_TILE_ELEMENTS = 2**25
_SURELY_FITTING_BYTES = 2**21
_FLOAT_COPIES = 5  # that a portable definition or a user's function is taken to make
_WELL_FILLED, _MOST_TRIES = 0.7, 5
_WASTE_WORTH_A_NOTE, _FAIR_WASTE = 4, 2
_TILED_AS_MASKS = ("area_closing", "area_opening", "clear_border", "fill_holes", "reconstruction")
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def byte_count(limit: MemoryLimit) -> int | None:
    """A limit in bytes, from a number or from text such as "2GB" or "512 MiB"."""
    if limit is None:
        return None
    if not isinstance(limit, str):
        return math.ceil(checks.positive("memory_limit", limit))
    found = re.fullmatch(r"\s*(\d{1,20}\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", limit.lower())
    if not found or float(found[1]) == 0:
        raise BadValue(f"memory_limit must be a size such as '2GB' or '512MiB', not {limit!r}")
    number, prefix, is_binary = found.groups()
    return math.ceil(float(number) * (1024 if is_binary else 1000) ** _UNITS[prefix])


class Demand(NamedTuple):
    """One pass through the tiles, as far as its memory is concerned."""

    tiling: Tiling
    #: The sides of the blocks in which the sources are stored.
    blocks: Sides
    #: For each element of a tile's result, what becomes of it on the host.
    finishing_bytes: int = 0
    tables: Collection[Traced] = ()  # among the sources

    def elements(self, sides: Sides) -> int:
        """The elements of a tile with its halo, along the dimensions that can be cut."""
        halo = self.tiling.halo
        return math.prod(min(side + 2 * halo(each), each.length) for each, side in sides.items())

    def work_factor(self, sides: Sides) -> float:
        """How many times the halos multiply the work."""
        tiles = math.prod(ceil_div(each.length, side) for each, side in sides.items())
        return tiles * self.elements(sides) / math.prod(each.length for each in sides)

    def sides_for(self, elements: int, start: Sides | None = None) -> Sides:
        """The largest sides within so many `elements`, or else the smallest worth running."""
        halo = self.tiling.halo
        sides = dict(start or {each: each.length for each in self.tiling.dimensions})
        block = {each: self.blocks.get(each, 1) for each in sides}
        for each in sides:
            if halo(each) == 0:
                others = self.elements(sides) // sides[each]
                sides[each] = min(max(elements // others, block[each]), sides[each])
        while self.elements(sides) > elements:
            cuttable = [each for each in sides if _is_worth_cutting(each, sides[each], halo(each))]
            if not cuttable:
                break
            # A cut wastes the halo on both sides, and the rest of the stored blocks that it meets.
            cheapest = max(cuttable, key=lambda each: sides[each] / (2 * halo(each) + block[each]))
            sides[cheapest] -= max(sides[cheapest] // 8, 1)
        for each in sides:
            if block[each] < sides[each] < each.length:
                sides[each] -= sides[each] % block[each]
        return sides

    def _size(self, tile: Tile, value: Traced) -> int:
        return math.prod(tile.shape(self.tiling.axes[value]))

    def _bytes(self, tile: Tile, values: Sequence[Traced]) -> int:
        return sum(self._size(tile, value) * value.dtype.itemsize for value in values)

    @property
    def _images(self) -> list[Traced]:
        """The sources but for the results of statistics, which no tiling shrinks."""
        return [each for each in self.tiling.sources if each not in self.tables]

    def largest(self, tile: Tile) -> int:
        """The elements of its largest array."""
        made = [value for node in self.tiling.nodes for value in node.outputs]
        return max(self._size(tile, value) for value in (*self.tiling.sources, *made))

    def _eager_peak(self, tile: Tile) -> int:
        """A generous estimate of a tile's memory without a plan.

        Tables do not shrink, and are left out.
        """
        tiling, live, peak = self.tiling, set[Traced](), 0
        last_reader = {value: node for node in tiling.nodes for value in node.inputs}
        for node in tiling.nodes:
            if {*node.inputs[:1]} & {*live, *self._images}:
                made = [] if isinstance(node.rule.region, Statistic) else node.outputs
                live.update(made)
                widest = max(4, *(value.dtype.itemsize for value in (*node.inputs, *made)))
                elements = max(self._size(tile, value) for value in (node.inputs[0], *made))
                scratch_bytes = max(node.rule.scratch_bytes, _FLOAT_COPIES * widest)
                peak = max(peak, self._bytes(tile, list(live)) + elements * scratch_bytes)
                spent = {value for value in node.inputs if last_reader[value] is node}
                live -= spent.difference(tiling.outputs)
        return peak

    def _planned_peak(self, tile: Tile, target: Target) -> int:
        tiling = self.tiling
        specs = [ArraySpec(tile.shape(tiling.axes[each]), each.dtype) for each in tiling.sources]
        subgraph = Subgraph(tiling)

        def function(images: Sequence[Traced], _: object) -> calls.Described:
            return calls.Described(subgraph.compute(tile, images))

        return calls.plan_for(target, function, specs).plan.peak_bytes

    def bytes_for(self, tile: Tile, target: Target | None) -> int:
        """A tile's memory, by the target's own plan if it makes one, and else by an estimate.

        A source is there twice as it is decoded or copied, and a result until the next one is made.
        """
        tiling = self.tiling
        is_planned = target and target.fuser and self.largest(tile) <= limits.IMAGE_PIXELS
        peak = self._planned_peak(tile, target) if target and is_planned else self._eager_peak(tile)
        finishing = self._size(tile, tiling.outputs[0]) * self.finishing_bytes
        return (
            peak
            + 2 * self._bytes(tile, self._images)
            + self._bytes(tile, tiling.outputs)
            + finishing
        )

    def why_too_large(self, size: int, room: str) -> str:
        why = "the smallest tile, with its halo, is too large"
        blamed = [node for node in self.tiling.whole.values() if node and _needs_images(node)]
        if blamed:
            node = min(blamed, key=takes_a_pass)
            why = f"{node.caller} needs each image whole"
            if node.caller in _TILED_AS_MASKS and node.inputs[0].dtype.kind != "b":
                why += ", unless it is a bool mask"
        return f"{why}: about {size / 1e6:.3g} MB, which is more than {room}"


def _needs_images(node: Node) -> bool:
    """Whether a node needs whole images. Others only need all channels, or a whole table."""
    region = node.rule.region
    if isinstance(region, Neighbourhood):
        return region.halo[-1:] == (None,)
    return region is WHOLE_IMAGE or takes_a_pass(node) or isinstance(region, Resampling)


def _is_worth_cutting(dimension: Dimension, side: int, halo: int) -> bool:
    # Below a quarter of the halo, a tile gets hardly smaller and the work far larger.
    return side > max(halo // 4, 1) and 2 * halo + 1 < dimension.length


class Budget(NamedTuple):
    target: Target
    limit: int | None
    #: On the device as the job began. Asking again would empty the pool that the job is using.
    free: int | None = None
    #: Hears of tiles that waste work.
    note: Callable[[str], object] = logging.getLogger("gpuops").warning

    @staticmethod
    def of(target: Target, limit: int | None) -> "Budget":
        return Budget(target, limit, None if limit else target.backend.free_memory())

    def _bytes(self, demand: Demand, sides: Sides, room: float) -> int:
        """The memory of the largest tile.

        It is only planned if the estimate is too large for the room.
        """
        tiles = demand.tiling.typical_tiles(sides)
        estimate = max(demand.bytes_for(tile, None) for tile in tiles)
        is_whole = all(side == each.length for each, side in sides.items())
        if is_whole and estimate <= room / 2:
            return estimate
        return max(demand.bytes_for(tile, self.target) for tile in tiles)

    def holds_smallest_tile(self, demand: Demand) -> bool:
        """Whether the smallest tile fits. Without a limit, free memory is spent to save a pass."""
        sides = demand.sides_for(1)
        tiles = demand.tiling.typical_tiles(sides)
        if max(map(demand.largest, tiles)) > limits.IMAGE_PIXELS:
            return False
        estimate = max(demand.bytes_for(tile, None) for tile in tiles)
        if estimate <= (self.limit or 2 * _SURELY_FITTING_BYTES) / 2:
            return True
        free = self.limit or _SHARE_OF_FREE_MEMORY * (self.free or free_host_memory())
        return self._bytes(demand, sides, free) <= free

    def refuse_unless_it_fits(self, demand: Demand) -> None:
        if self.limit and not self.holds_smallest_tile(demand):
            size = self._bytes(demand, demand.sides_for(1), self.limit)
            raise BadValue(demand.why_too_large(size, f"memory_limit, {self.limit / 1e6:.3g} MB"))

    def _room_for_a_tile(self) -> float:
        backend, free = self.target.backend, self.free
        room = self.limit or (_HOST_BYTES if free is None else free * _SHARE_OF_FREE_MEMORY)
        return room / (backend.chunks_in_flight * (backend._device_count if self.limit else 1))

    def holds_whole(self, demand: Demand) -> bool:
        room, whole = self._room_for_a_tile(), demand.sides_for(sys.maxsize)
        (tile,) = demand.tiling.typical_tiles(whole)
        return (
            demand.largest(tile) <= _MOST_TILE_ELEMENTS and self._bytes(demand, whole, room) <= room
        )

    def sides(self, demand: Demand) -> Sides:
        """The sides of the largest tiles that fit.

        Each try scales them by how the last filled the room.
        """
        backend, room = self.target.backend, self._room_for_a_tile()
        whole, smallest = demand.sides_for(sys.maxsize), demand.sides_for(1)
        elements = most = ceil_div(demand.elements(whole), backend._device_count)
        fitting, tries = None, 0
        while fitting is None or tries < _MOST_TRIES:
            sides, tries = demand.sides_for(elements), tries + 1
            largest = max(map(demand.largest, demand.tiling.typical_tiles(sides)))
            filled = largest / _MOST_TILE_ELEMENTS
            if filled <= 1 or sides == smallest:
                filled = max(filled, self._bytes(demand, sides, room) / room)
            if filled <= 1 and (
                fitting is None or demand.elements(sides) > demand.elements(fitting)
            ):
                fitting = sides
            if (filled <= 1 and (filled >= _WELL_FILLED or elements >= most)) or (
                filled > 1 and sides == smallest
            ):
                break
            elements = min(int(min(elements, demand.elements(sides)) / filled * 0.95), most)
        if fitting is None:
            self.refuse_unless_it_fits(demand)
        self._note_waste(demand, fitting or smallest)
        return fitting or smallest

    def _note_waste(self, demand: Demand, sides: Sides) -> None:
        factor = demand.work_factor(sides)
        if factor <= _WASTE_WORTH_A_NOTE:
            return
        elements = demand.elements(sides)
        while demand.work_factor(demand.sides_for(elements)) > _FAIR_WASTE:
            elements += elements // 4 + 1
        size = self._bytes(demand, demand.sides_for(elements), 0) / _WELL_FILLED
        backend = self.target.backend
        megabytes = math.ceil(size * backend.chunks_in_flight * backend._device_count / 1e6)
        self.note(
            f"the halos of the tiles make the work {factor:.0f} times as large; with a memory "
            f"limit of {megabytes}MB it would be at most twice"
        )
