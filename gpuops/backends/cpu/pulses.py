"""Runs the Roadmaker on images: in full for the pulse transform, or up to a size for a smoother."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu import roadmaker
from gpuops.backends.cpu.machine.threads import in_parallel
from gpuops.backends.cpu.roadmaker import NONE
from gpuops.core import limits
from gpuops.core.borders import Border
from gpuops.core.errors import Decline
from gpuops.core.plans import Forest, Schedule
from gpuops.core.windows import flat_offsets, neighbours

T = TypeVar("T")
_WORK_PER_PIXEL = 2000
_FEW_SIZES = 4


def fits(shape: tuple[int, ...], connectivity: int) -> bool:
    """Whether the cells and edges of an image and its frame can be counted in 32 bits."""
    edges_per_cell = sum(math.comb(len(shape), k) << k - 1 for k in range(1, connectivity + 1))
    return math.prod(n + 2 for n in shape) * max(edges_per_cell, 2) <= limits.PULSE_EDGES


def _ranked(image: NDArray[Any], border: Border) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """The image in a frame, as indices into a table of rising values; and that table."""
    values = np.append(image, image.dtype.type(border.cval))
    ranks: NDArray[Any]
    if image.dtype.kind in "iu" and 256**image.itemsize <= image.size:
        limit = np.iinfo(image.dtype)
        table = np.arange(limit.min, limit.max + 1, dtype=image.dtype)
        ranks = values.astype(np.int32) - limit.min
    else:
        table, ranks = np.unique(values, return_inverse=True)
    frame = ranks[-1] if border.mode == "constant" else NONE
    return np.pad(ranks[:-1].astype(np.int32).reshape(image.shape), 1, constant_values=frame), table


@functools.lru_cache(maxsize=16)
def _steps(framed: tuple[int, ...], connectivity: int) -> NDArray[np.int64]:
    strides = flat_offsets(np.eye(len(framed)), framed)
    rows = []
    for step in neighbours(len(framed), connectivity):
        parts = strides * step
        if (offset := parts.sum()) > 0:
            # A diagonal step is made of straight ones, and a straight one is a side of squares.
            sideways = [sign * stride for stride in strides[parts == 0] for sign in (-1, 1)]
            is_diagonal = np.count_nonzero(step) > 1
            detours = (
                [(p, p) for p in parts] if is_diagonal else [(s, s + offset) for s in sideways]
            )
            rows.append([offset, *np.ravel(detours), *[0] * (4 * len(framed) - 2 * len(detours))])
    return np.array(rows, np.int64)


def _flattened(
    image: NDArray[Any], n: int, schedule: Schedule, connectivity: int, border: Border
) -> tuple[NDArray[Any], Forest]:
    """What is left when the pulses of up to n pixels are gone, and those pulses."""
    framed, table = _ranked(image, border)
    levels = framed.ravel()
    cells = framed.size
    steps = _steps(framed.shape, connectivity)

    def block(*shape: int) -> NDArray[np.int32]:
        return np.empty(shape, np.int32)

    zones = block(cells, roadmaker.ZONE_COLUMNS)
    links = block(cells + image.size)
    count = roadmaker.connect(levels, steps, zones, block(0, roadmaker.EDGE_COLUMNS), links)
    edges = block(count, roadmaker.EDGE_COLUMNS)
    if count:
        roadmaker.connect(levels, steps, zones, edges, links)
    due = np.full(2 * min(n, image.size) + 2, NONE, np.int32)
    pulses = block(image.size, 2)
    anchor = 0 if border.mode == "constant" else NONE
    count = roadmaker.flatten(
        zones, edges, links, anchor, *schedule, due, block(image.size + 1, 2), pulses
    )
    del edges, due
    roadmaker.finish(zones, links, levels)
    del zones
    inner = (slice(1, -1),) * image.ndim
    left = table[framed[inner]]
    leaf = links[:cells].reshape(framed.shape)[inner].copy()
    area, level = pulses[:count].T
    parent = links[cells : cells + count].copy()
    return left, Forest(area.copy(), table[level], parent, leaf, np.array(left.flat[0]))


def for_each_image(task: Callable[[NDArray[Any]], T], stack: NDArray[Any]) -> list[T]:
    results: list[Any] = [None] * len(stack)

    def run(first: int, last: int) -> None:
        results[first:last] = map(task, stack[first:last])

    in_parallel(run, len(stack), _WORK_PER_PIXEL * stack.size)
    return results


def decompose(image: NDArray[Any], schedule: Schedule, connectivity: int, border: Border) -> Forest:
    return _flattened(image, image.size, schedule, connectivity, border)[1]


def peel(
    stack: NDArray[Any], n: int, schedule: Schedule, connectivity: int, border: Border
) -> NDArray[Any]:
    if n <= _FEW_SIZES:
        raise Decline("for so few sizes, an area filter for each is faster")
    if not fits(stack.shape[1:], connectivity):
        raise Decline("the image is too large for 32-bit indices")
    return np.stack(
        for_each_image(lambda image: _flattened(image, n, schedule, connectivity, border)[0], stack)
    )
