"""The flat zones of an image of keys, and which of them touch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.connected.union_find import root_of
from gpuops.backends.cpu.jit.compiling import Input, Writable, inlined, kernel, unsigned
from gpuops.backends.shared.grids import BLOCKED, OFFSET, edges_with_detours, steps_of, walls_of
from gpuops.core.plans import ZoneGraph

_OUTSIDE = -1
_BLOCK = 2048  # pixels whose edges are judged together, by vector code


@kernel
def _number(
    keys: Input, steps: Input, walls: Input, zone: Writable, levels: Writable, sizes: Writable
) -> int:
    """Number the zones in raster order, with the level and the size of each.

    `sizes` starts as 0.
    """
    for pixel in range(len(keys)):
        zone[pixel] = root = pixel
        for step in range(len(steps) // 2):
            other = pixel + steps[step, OFFSET]
            if not walls[pixel] & steps[step, BLOCKED] and keys[unsigned(other)] == keys[pixel]:
                other = root_of(zone, other)
                zone[unsigned(max(root, other))] = min(root, other)
                root = min(root, other)
    count = 0
    for pixel in range(len(keys)):
        above, zone[pixel], levels[unsigned(count)] = zone[pixel], count, keys[pixel]
        zone[pixel] = zone[unsigned(above)]
        sizes[unsigned(zone[pixel])] += 1
        count += above == pixel
    return count


@inlined
def _drop_implied(keys: Input, walls: Input, start: int, edge: Input, is_kept: Writable) -> None:
    """Drop an edge if a detour between its ends never turns back in level, and so implies it.

    Two edges must not be dropped for each other. So a straight edge needs a detour with shorter
    drops, or a twin that comes earlier.
    """
    for i in range(1, len(edge), 2):
        offsets = edge[0, OFFSET], edge[i, OFFSET], edge[i + 1, OFFSET]
        low = max(start, -min(offsets))
        high = min(start + len(is_kept), len(keys) - max(offsets))
        own, other = keys[low:], keys[low + offsets[0] :]
        first, second = keys[low + offsets[1] :], keys[low + offsets[2] :]
        wall, kept, blocked = (
            walls[low:],
            is_kept[low - start :],
            walls.dtype.type(edge[i, BLOCKED]),
        )
        is_diagonal = edge[i, BLOCKED] == edge[i + 1, BLOCKED]
        for x in range(high - low if blocked else 0):
            a, b, c, d = own[x], first[x], second[x], other[x]
            never_turns = ((a <= b) & (b <= c) & (c <= d)) | ((a >= b) & (b >= c) & (c >= d))
            has_shorter_drops = ((a != b) & (b != d)) | ((a != c) & (c != d))
            implies = is_diagonal | has_shorter_drops | ((offsets[1] < 0) & (b != c))
            kept[x] &= not (never_turns & implies & (wall[x] & blocked == 0))


@kernel
def _list_pairs(
    keys: Input,
    zone: Input,
    edges: Input,
    walls: Input,
    has_outside: bool,
    pairs: Writable,
    flags: Writable,
) -> int:
    """List the zones that touch.

    Returns the number of pairs, which may exceed the room for them.
    """
    count = 0
    for start in range(0, len(keys), _BLOCK):
        for edge in edges:
            offset, blocked = edge[0, OFFSET], walls.dtype.type(edge[0, BLOCKED])
            is_kept = flags[: max(min(_BLOCK, len(keys) - offset - start), 0)]
            own, other, wall = keys[start:], keys[start + offset :], walls[start:]
            for x in range(len(is_kept)):
                is_kept[x] = (own[x] != other[x]) & (wall[x] & blocked == 0)
            _drop_implied(keys, walls, start, edge, is_kept)
            for x in range(len(is_kept)):
                at = unsigned(min(count, len(pairs) - 1))
                pairs[at, 0], pairs[at, 1] = (
                    zone[unsigned(start + x)],
                    zone[unsigned(start + x + offset)],
                )
                count += is_kept[x]
    for pixel in range(len(keys) if has_outside else 0):
        at = unsigned(min(count, len(pairs) - 1))
        pairs[at, 0], pairs[at, 1] = zone[pixel], _OUTSIDE
        count += walls[pixel] != 0
    return count


def graph_of(
    keys: NDArray[Any], connectivity: int, has_outside: bool
) -> tuple[NDArray[np.int32], ZoneGraph]:
    """Each pixel's zone, flat, and the graph with keys for levels."""
    shape, keys = keys.shape, keys.ravel()
    walls = walls_of(shape)
    zone, levels, sizes = (
        np.empty(keys.size, np.int32),
        np.empty_like(keys),
        np.zeros(keys.size, np.int32),
    )
    count = _number(keys, steps_of(shape, connectivity), walls, zone, levels, sizes)
    levels, sizes = levels[:count].copy(), sizes[:count].copy()
    edges, flags = edges_with_detours(shape, connectivity), np.empty(_BLOCK, np.bool_)
    count = keys.size
    while True:
        pairs = np.empty((count + 1, 2), np.int32)
        count = _list_pairs(keys, zone, edges, walls, has_outside, pairs, flags)
        if count < len(pairs):
            return zone, ZoneGraph(levels, sizes, pairs[:count])
