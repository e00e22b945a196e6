"""Area opening by union-find in falling order of value (Meijster and Wilkinson 2002).

A pixel's result depends only on pixels within area - 1 steps. So tiles with that halo are exact,
stay in the cache and run side by side. A closing is the opening of reversed keys. A mask needs no
sorting: its components are labelled and measured.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cpu.connected.components import large_components
from gpuops.backends.cpu.jit.compiling import Input, Writable, helper, kernel, unsigned
from gpuops.backends.cpu.jit.threads import in_parallel, threads_for
from gpuops.backends.cpu.keys import (
    DIGIT_BITS,
    bits_of,
    codec_for,
    decode,
    encode,
    sort_by_key,
)
from gpuops.backends.cpu.tile_grids import Triple
from gpuops.backends.shared.grids import possible_moves
from gpuops.backends.shared.keys import Codec
from gpuops.core.errors import Decline
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import flat_offsets

_UNSEEN = -(2**31)  # in `parent`, where a root holds minus its area and others their parent's cell
_CACHED_CELLS = 2**18
_OUT_OF_CACHE_SLOWDOWN = 2.5
_WORK_PER_PIXEL = 100
_SAMPLED_PIXELS = 256  # enough to see that most images have over two levels


@helper
def _flood(count: int, cells: Writable, steps: Input, area: int, parent: Writable) -> None:
    """Visit cells from the highest down. Each takes in the small components it touches."""
    for i in range(count - 1, -1, -1):
        cell, size = cells[unsigned(i)], 1
        parent[unsigned(cell)] = -1
        for step in range(len(steps)):
            root = cell + steps[step]
            above = parent[unsigned(root)]
            if above == _UNSEEN:
                continue
            while above >= 0:
                further = parent[unsigned(above)]
                parent[unsigned(root)] = further if further >= 0 else above
                root, above = above, further
            if root != cell:
                size -= above
                parent[unsigned(root)] = cell if -above < area else above
        parent[unsigned(cell)] = -min(size, area)


@kernel
def _open(
    first: int,
    last: int,
    source: Input,
    shape: Triple,
    spans: Input,
    framed: Triple,
    steps: Input,
    area: int,
    codec: Codec,
    result: Writable,
    keys: Writable,
    levels: Writable,
    cells: Writable,
    parent: Writable,
    bins: Writable,
) -> None:
    """A row of `spans` gives for each axis (halo start, start, stop, halo stop) of one tile."""
    pitch = framed[2]
    plane = framed[1] * framed[2]
    origin = -steps[0]  # clear of the longest step back
    for number in range(first, last):
        image = number // len(spans)
        span = spans[number % len(spans)]
        count = 0
        for z in range(span[0, 0], span[0, 3]):
            for y in range(span[1, 0], span[1, 3]):
                line = source[((image * shape[0] + z) * shape[1] + y) * shape[2] + span[2, 0] :]
                start = origin + (z - span[0, 0]) * plane + (y - span[1, 0]) * pitch
                for x in range(span[2, 3] - span[2, 0]):
                    keys[unsigned(count)] = encode(line[x], codec)
                    cells[unsigned(count)] = start + x
                    count += 1
        sort_by_key(count, keys, cells, levels, parent, bins)
        for cell in range(len(parent)):
            parent[cell] = _UNSEEN
        _flood(count, cells, steps, area, parent)
        for i in range(count):
            above = parent[unsigned(cells[i])]
            levels[unsigned(cells[i])] = keys[i] if above < 0 else levels[unsigned(above)]
        for z in range(span[0, 1], span[0, 2]):
            for y in range(span[1, 1], span[1, 2]):
                outputs = result[((image * shape[0] + z) * shape[1] + y) * shape[2] + span[2, 1] :]
                start = origin + (z - span[0, 0]) * plane + (y - span[1, 0]) * pitch
                row = levels[start + span[2, 1] - span[2, 0] :]
                for x in range(span[2, 2] - span[2, 1]):
                    outputs[x] = decode(row[x], codec)


@functools.lru_cache(maxsize=64)
def _spans(shape: Triple, halo: int, threads_per_image: int) -> NDArray[np.int64]:
    """Cut the longest side again and again, and keep the tiling with the least estimated time."""

    def cost(counts: list[int]) -> float:
        cells = math.prod(
            min(ceil_div(n, c) + min(c - 1, 2) * halo, n)
            for n, c in zip(shape, counts, strict=True)
        )
        slowdown = min(max(cells / _CACHED_CELLS, 1) ** 0.4, _OUT_OF_CACHE_SLOWDOWN)
        return ceil_div(math.prod(counts), threads_per_image) * cells * slowdown

    best = counts = [1, 1, 1]
    while math.prod(shape) > math.prod(counts) * _CACHED_CELLS // 16:
        longest = max(range(3), key=lambda axis: shape[axis] / counts[axis])
        counts = [count + (axis == longest) * (1 + count // 8) for axis, count in enumerate(counts)]
        best = counts if cost(counts) < 0.98 * cost(best) else best
    corners = np.indices(best).reshape(3, -1).T
    start, stop = (np.array(shape) * at // best for at in (corners, corners + 1))
    return np.stack(
        [np.maximum(start - halo, 0), start, stop, np.minimum(stop + halo, shape)], axis=-1
    ).copy()


@functools.lru_cache(maxsize=64)
def _plan(
    image_shape: tuple[int, ...], area: int, connectivity: int, threads_per_image: int
) -> tuple[Any, ...]:
    shape = volume_shape(image_shape)
    spans = _spans(shape, area - 1, threads_per_image)
    # One unseen cell after each row, and one such row after each plane, frame the tile.
    framed = tuple(int(n + (n > 1)) for n in np.max(spans[..., 3] - spans[..., 0], axis=0))
    moves = possible_moves(shape, connectivity)
    return shape, spans, framed, np.sort(flat_offsets(moves, framed))


def _two_levels(stack: NDArray[Any]) -> NDArray[Any] | None:
    """The values of a mask that is stored as unsigned integers, such as 0 and 255."""
    if stack.dtype.kind != "u" or stack.size < _CACHED_CELLS:
        return None
    levels = np.unique(stack.flat[:: stack.size // _SAMPLED_PIXELS | 1])
    if len(levels) > 2:
        return None
    levels = np.array([stack.min(), stack.max()])
    return levels if ((stack == levels[0]) | (stack == levels[1])).all() else None


def area_filter(stack: NDArray[Any], area: int, connectivity: int, closing: bool) -> NDArray[Any]:
    if stack.dtype == np.bool_:
        return large_components(~stack if closing else stack, area, connectivity) != closing
    if (levels := _two_levels(stack)) is not None:
        ground, figure = levels[::-1] if closing else levels
        kept = large_components(stack == figure, area, connectivity)
        return kept.view(np.uint8) * (figure - ground) + ground
    work = _WORK_PER_PIXEL * stack.size
    plan = _plan(stack.shape[1:], area, connectivity, ceil_div(threads_for(work), len(stack)))
    _, spans, framed, steps = plan
    size = math.prod(framed) + 2 * int(steps[-1])
    if size >= 2**31:
        raise Decline("a tile with its frame is too large for 32-bit indices")
    source = bits_of(stack)
    result = np.empty(stack.shape, stack.dtype)

    def scratch() -> tuple[NDArray[Any], ...]:
        buffers = (
            np.empty(size, dtype) for dtype in (source.dtype, source.dtype, np.int32, np.int32)
        )
        return *buffers, np.empty(2**DIGIT_BITS, np.int32)

    codec = codec_for(stack.dtype, reverse=closing)
    in_parallel(
        _open,
        len(stack) * len(spans),
        work,
        source,
        *plan,
        area,
        codec,
        bits_of(result),
        scratch=scratch,
    )
    return result
