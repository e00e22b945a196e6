"""Rank filters on keys: by a selection network from a table, by counting or by a sliding set."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.buffers import when_running
from gpuops.backends.cpu import tiles
from gpuops.backends.cpu.jit import lanes
from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, inlined, kernel
from gpuops.backends.cpu.jit.target import LANE_BYTES
from gpuops.backends.cpu.keys import bits_of, codec_for, holds_nan
from gpuops.backends.cpu.launching import empty, launch
from gpuops.backends.cpu.selection import counting
from gpuops.backends.cpu.selection.extremum import extremum
from gpuops.backends.cpu.selection.sliding import slide
from gpuops.backends.cpu.selection.small_windows import select_in_registers
from gpuops.backends.cpu.tile_grids import Grid, Triple, tile_grid, with_slack
from gpuops.backends.shared.keys import Codec
from gpuops.backends.shared.networks import Network, rows_to_share, selection_network
from gpuops.core.borders import Border
from gpuops.core.windows import Window, edges

_ALWAYS_NETWORK_TAPS = 49
_NEVER_NETWORK_TAPS = 1100
_PIXELS_PER_TAP_TO_PLAN = 1000  # below this, building a large network takes longer than it saves


class _Table(NamedTuple):
    """A network as a table. Addresses below `tile` are scratch; the others move along the tile."""

    exchanges: NDArray[np.int32]  # rows of (a, b, where the lower goes, where the higher goes)
    tile: int
    rows: int  # of outputs that one run of the table serves, or 0 to treat the tile as one row


def _exchanges(network: Network, grid: Grid, lane_count: int) -> tuple[NDArray[np.int32], int]:
    """Pair each min with its max, and give each value a slot for as long as it is needed."""
    pairs: dict[tuple[int, int], dict[str, int]] = {}
    for value, (kind, a, b) in enumerate(network.steps, len(network.inputs)):
        pairs.setdefault((a, b), {})[kind] = value
    last_use = {value: number for number, pair in enumerate(pairs) for value in pair}
    last_use.update(dict.fromkeys(network.outputs, len(pairs)))
    # Until the number of slots is known, cell c of the tile is written ~c. Slot 0 takes waste.
    place = dict(enumerate((~grid.offsets(network.inputs)).tolist()))
    rows = []
    free = []
    slots = 1
    for number, (pair, results) in enumerate(pairs.items()):
        free += [place[value] for value in pair if last_use[value] == number and place[value] > 0]
        for value in results.values():
            place[value], slots = (free.pop(), slots) if free else (slots, slots + 1)
        rows.append(
            [
                *(place[value] for value in pair),
                *(place.get(results.get(kind, -1), 0) for kind in ("min", "max")),
            ]
        )
    rows += [[place[v], place[v], ~(row * grid.pitch), 0] for row, v in enumerate(network.outputs)]
    table = np.array(rows)
    tile = slots * lane_count
    return np.where(table < 0, tile + ~table, table * lane_count).astype(np.int32), tile


@functools.lru_cache(maxsize=128)
def _plan(
    shape: tuple[int, ...], window: Window, index: int, mode: str, itemsize: int
) -> tuple[Grid, _Table] | None:
    """The grid and the table for a selection network, or None if the sliding set is cheaper."""
    _, height, width = volume_shape(shape)
    lane_count = LANE_BYTES // itemsize
    window = window.in_three_axes()
    rows = rows_to_share(window.shape[1])
    if rows == 1 or height < rows or 2 * width < lane_count:
        rows = 0
    network = selection_network(window, index, (1, rows or 1, 1))
    # Both costs are in processor cycles for each pixel, as measured.
    sliding = 110 + 6 * len(edges(window.mask, 2)[0])
    if len(network.steps) / (rows or 1) * itemsize / 30 > sliding:
        return None
    grid = tile_grid(
        shape, window, mode, itemsize, multiple=(1, rows, lane_count) if rows else (1, 1, 1)
    )
    return grid, _Table(*_exchanges(network, grid, lane_count), rows)


@inlined
def _address(operand: int, tile: int, position: int) -> int:
    return operand + (position if operand >= tile else 0)


@helper
def _select_along(start: int, length: int, exchanges: Input, tile: int, arena: Writable) -> None:
    for at in range(start, start + length, lanes.lane_count(arena)):
        for i in range(len(exchanges)):
            a = lanes.load(arena, _address(exchanges[i, 0], tile, at))
            b = lanes.load(arena, _address(exchanges[i, 1], tile, at))
            lower = _address(exchanges[i, 2], tile, at)
            higher = exchanges[i, 3]
            lanes.store(arena, lower, lanes.minimum(a, b))
            lanes.store(arena, higher, lanes.maximum(a, b))


@kernel
def _by_network(
    first: int,
    last: int,
    source: Input,
    grid: Grid,
    exchanges: Input,
    tile_start: int,
    rows: int,
    codec: Codec,
    result: Writable,
    scratch: Writable,
) -> bool:
    """Run the table on tiles.

    Outputs replace their windows' corners, which no later window reads.
    """
    arena, saw_nan = scratch[lanes.to_cache_line(scratch) :], False
    tile = arena[tile_start:]
    for number in range(first, last):
        box = tiles.box_of(grid, number)
        tiles.gather_keys(source, grid, box, codec, codec.outside, tile)
        saw_nan = saw_nan or holds_nan(tile[: grid.cells], codec)
        planes, height, length = box.size
        if not rows:
            length += (planes - 1) * grid.plane + (height - 1) * grid.pitch
            planes = height = 1
        for z in range(planes):
            for y in range(0, height, max(rows, 1)):
                _select_along(z * grid.plane + y * grid.pitch, length, exchanges, tile_start, arena)
        tiles.scatter_keys(tile, source, grid, box, codec, result)
    return saw_nan


def _rims(shape: tuple[int, ...], window: Window) -> Iterator[tuple[Triple, Triple]]:
    """Disjoint boxes that cover the pixels whose windows reach outside."""
    spans = [(0, n) for n in volume_shape(shape)]
    window = window.in_three_axes()
    for axis, (_, length) in enumerate(spans):
        low = min(window.before[axis], length)
        high = max(length - window.after[axis], low)
        for rim in ((0, low), (high, length)):
            spans[axis] = rim
            if all(start < stop for start, stop in spans):
                yield tuple(zip(*spans, strict=True))  # type: ignore[misc]
        spans[axis] = low, high


def _from_table(
    stack: NDArray[Any], window: Window, index: int, border: Border, result: NDArray[Any]
) -> Any:
    """Returns which parts of the launch saw a NaN, or None if a network does not pay."""
    most_taps = min(_NEVER_NETWORK_TAPS, stack.size // _PIXELS_PER_TAP_TO_PLAN)
    if window.taps > max(most_taps, _ALWAYS_NETWORK_TAPS):
        return None
    if (plan := _plan(stack.shape[1:], window, index, border.mode, stack.itemsize)) is None:
        return None
    grid, table = plan
    source = bits_of(stack)
    size = table.tile + with_slack(grid.cells, stack.itemsize)
    return launch(
        _by_network,
        len(stack) * grid.tiles,
        stack.nbytes * window.taps // 8,
        source,
        grid,
        *table,
        codec_for(stack.dtype, border.cval),
        bits_of(result),
        scratch=lambda: (np.zeros(size, source.dtype),),
    )


# The arguments of `rank` after the stack.
Setting: TypeAlias = tuple[Window, int, Border, bool]


def _mend_nan(
    saw_nan: list[bool],
    stack: NDArray[Any],
    setting: Setting,
    has_slid: bool,
    result: NDArray[Any],
) -> None:
    window, _, border, omit_nan = setting
    if any(saw_nan) and not omit_nan:
        result[np.isnan(extremum(stack, window, border, True))] = np.nan
    elif any(saw_nan) and not has_slid:
        slide(stack, *setting, result, only_near_nan=True)


def _mend_rims(stack: NDArray[Any], setting: Setting, result: NDArray[Any]) -> None:
    """Do the windows that miss some samples again by sliding, which alone can skip samples."""
    window, _, border, _ = setting
    for rim in _rims(stack.shape[1:], window) if border.mode == "ignore" else ():
        slide(stack, *setting, result, region=rim)


def _by_keys(setting: Setting, stack: NDArray[Any]) -> NDArray[Any]:
    window, index, border, _ = setting
    result = empty(stack, stack.shape, stack.dtype)
    if counting.suits(stack, window):
        counting.select_by_counting(stack, window, index, border, result)
        _mend_rims(stack, setting, result)
        return result
    saw_nan = _from_table(stack, window, index, border, result)
    has_slid = saw_nan is None
    if has_slid:
        saw_nan = slide(stack, *setting, result)
    else:
        _mend_rims(stack, setting, result)
    if stack.dtype.kind == "f":
        when_running(_mend_nan, saw_nan, stack, setting, has_slid, result)
    return result


def in_planes(setting: Setting, stack: NDArray[Any]) -> NDArray[Any]:
    """The rank of each window of a stack without channels, in registers if a network suits."""
    selected = select_in_registers(stack, 1, *setting[:3])
    if selected is None:
        return _by_keys(setting, stack)
    _mend_rims(stack, setting, selected.result)
    return selected.mended(lambda stack, result: np.copyto(result, _by_keys(setting, stack)), stack)
