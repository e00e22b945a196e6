"""The component tree by union-find in falling order (Berger et al. 2007), and passes along it.

Nodes always come in order here, so a pass is one loop.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, kernel, unsigned
from gpuops.backends.cpu.jit.lanes import prefetch_line
from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.backends.cpu.keys import DIGIT_BITS, bits_of, keys_of, sort_by_key, values_of
from gpuops.backends.shared.grids import BLOCKED, OFFSET, steps_of, walls_of
from gpuops.core.plans import Tree

# In `sets`, a pixel that was seen links to another of its component. A root holds ~its lowest.
_UNSEEN = -(2**31)
_AHEAD = 12  # pixels, whose surroundings are asked for before they are needed
_WORK_PER_PIXEL = 200


@helper
def _merge_downward(
    order: Writable, steps: Input, walls: Input, sets: Writable, below: Writable
) -> None:
    """Give each pixel the one that takes in its component: a lower one, or an earlier equal."""
    for i in range(len(order) - 1, -1, -1):
        coming = order[unsigned(max(i - _AHEAD, 0))]
        prefetch_line(walls, coming)
        for step in range(len(steps)):
            prefetch_line(sets, coming + steps[step, OFFSET])
        pixel = own = order[unsigned(i)]
        sets[unsigned(pixel)] = ~pixel
        blocking = walls[unsigned(pixel)]
        for step in range(len(steps)):
            if blocking & steps[step, BLOCKED]:
                continue
            root = pixel + steps[step, OFFSET]
            above = sets[unsigned(root)]
            if above == _UNSEEN:
                continue
            while above >= 0:
                further = sets[unsigned(above)]
                sets[unsigned(root)] = further if further >= 0 else above
                root, above = above, further
            if root != own:
                below[unsigned(~above)] = pixel
                # Uniting by a hash of the roots keeps trees about as shallow as uniting by size.
                stays = own != pixel and (own * 40503) & 65535 > (root * 40503) & 65535
                sets[unsigned(root if stays else own)] = own if stays else root
                own = own if stays else root
                sets[unsigned(own)] = ~pixel


@kernel
def _grow(
    first: int,
    last: int,
    keys: Input,
    steps: Input,
    walls: Input,
    node: Writable,
    parent: Writable,
    level: Writable,
    counts: Writable,
    rising: Writable,
    order: Writable,
    bins: Writable,
) -> None:
    """Build max-trees.

    Until they are filled, `parent` and `level` are scratch, and `node` has pixels.
    """
    for image in range(first, last):
        own, parents, levels = node[image], parent[image], level[image]
        for pixel in range(len(own)):
            rising[pixel], order[pixel] = keys[image, pixel], pixel
        sort_by_key(len(own), rising, order, levels, parents, bins)
        for pixel in range(len(own)):
            parents[pixel] = _UNSEEN
        _merge_downward(order, steps, walls, parents, own)
        own[order[0]], parents[0], levels[0] = 0, -1, rising[0]
        count = level_start = 1
        for i in range(1, len(own)):
            prefetch_line(own, order[unsigned(min(i + 2 * _AHEAD, len(own) - 1))])
            prefetch_line(own, own[unsigned(order[unsigned(min(i + _AHEAD, len(own) - 1))])])
            pixel = unsigned(order[i])
            below = own[unsigned(own[pixel])]
            level_start = count if rising[i] != rising[i - 1] else level_start
            is_new = below < level_start and rising[i] != rising[0]
            own[pixel] = count if is_new else below
            parents[unsigned(count)], levels[unsigned(count)] = below, rising[i]
            count += is_new
        counts[image] = count


def grow_tree(stack: NDArray[Any], connectivity: int, dark: bool, in_order: bool) -> Tree:
    shape = stack.shape[1:]
    keys = keys_of(stack, reverse=dark)
    node, parent = (np.empty(keys.shape, np.int32) for _ in range(2))
    level = np.empty_like(keys)
    counts = np.empty(len(keys), np.int32)

    def scratch() -> tuple[NDArray[Any], ...]:
        return np.empty_like(keys[0]), np.empty_like(node[0]), np.empty(2**DIGIT_BITS, np.int32)

    grid = steps_of(shape, connectivity), walls_of(shape)
    work = _WORK_PER_PIXEL * stack.size
    in_parallel(_grow, len(keys), work, keys, *grid, node, parent, level, counts, scratch=scratch)
    if len(keys) == 1:
        parent, level = parent[0, : counts[0]].copy(), level[0, : counts[0]].copy()
    else:
        starts = np.cumsum(counts, dtype=np.int32) - counts
        node += starts[:, None]
        parent[:, 1:] += starts[:, None]
        is_used = np.arange(keys.shape[1], dtype=np.int32) < counts[:, None]
        parent, level = parent[is_used], level[is_used]
    return Tree(node.reshape(stack.shape), parent, values_of(level, stack.dtype, reverse=dark))


@kernel
def _total_up(parent: Input, largest: bool, values: Writable) -> None:
    for child in range(len(parent) - 1, -1, -1):
        prefetch_line(values, parent[unsigned(max(child - _AHEAD, 0))] * values.shape[1])
        for column in range(values.shape[1] if parent[child] >= 0 else 0):
            own, other = values[child, column], values[unsigned(parent[child]), column]
            values[unsigned(parent[child]), column] = max(own, other) if largest else own + other


def total_up(values: NDArray[Any], parent: NDArray[np.int32], largest: bool) -> NDArray[Any]:
    totals = np.array(values, order="C")
    _total_up(parent.ravel(), largest, totals)
    return totals


@kernel
def _inherit(keep: Input, parent: Input, nearest: Writable) -> None:
    for node in range(len(parent)):
        nearest[node] = node
        nearest[node] = nearest[unsigned(node if keep[node] or parent[node] < 0 else parent[node])]


def nearest_kept(keep: NDArray[np.bool_], parent: NDArray[np.int32]) -> NDArray[np.int32]:
    nearest = np.empty(len(parent), np.int32)
    _inherit(keep.ravel(), parent.ravel(), nearest)
    return nearest


@kernel
def _paint(first: int, last: int, node: Input, values: Input, result: Writable) -> None:
    for pixel in range(first, last):
        result[unsigned(pixel)] = values[unsigned(node[unsigned(pixel)])]


def paint(node: NDArray[np.int32], values: NDArray[Any]) -> NDArray[Any]:
    result = np.empty(node.shape, values.dtype)
    in_parallel(_paint, node.size, 4 * node.size, node.ravel(), bits_of(values), bits_of(result))
    return result
