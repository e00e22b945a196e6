"""Finds the large pulses on the graph of flat zones that the small ones leave, on any backend."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.connected import roadmaker
from gpuops.backends.cpu.connected.roadmaker import NONE
from gpuops.backends.cpu.jit.threads import mapped
from gpuops.core.borders import Border
from gpuops.core.plans import Forest, Schedule, ZoneGraph

_WORK_PER_ZONE = 2000


def _ranked(values: NDArray[Any]) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """Values as indices into a table of rising values, and that table."""
    if values.dtype.kind in "iu" and 256**values.itemsize <= len(values):
        limit = np.iinfo(values.dtype)
        table = np.arange(limit.min, limit.max + 1, dtype=values.dtype)
        return values.astype(np.int32) - limit.min, table
    table, ranks = np.unique(values, return_inverse=True)
    return ranks.astype(np.int32), table


def _aligned_rows(count: int) -> NDArray[np.int32]:
    room = np.empty((count + 1) * roadmaker.COLUMNS, np.int32)
    start = -room.ctypes.data // room.itemsize % roadmaker.COLUMNS
    return room[start : start + count * roadmaker.COLUMNS].reshape(count, roadmaker.COLUMNS)


def flattened(
    graph: ZoneGraph, n: int, schedule: Schedule, border: Border
) -> tuple[NDArray[Any], Forest]:
    """Remove pulses of up to n pixels. Returns each zone's new level, and the pulses' forest."""

    def block(*shape: int) -> NDArray[np.int32]:
        return np.empty(shape, np.int32)

    count = len(graph.level) + 1  # with the outside, last
    values = np.append(graph.level, graph.level.dtype.type(border.cval))
    levels, table = _ranked(values)
    zones = _aligned_rows(count)
    edges = _aligned_rows(len(graph.pairs))
    links = block(2 * count)
    sizes = np.append(graph.size, np.int32(1))
    roadmaker.connect(levels, sizes, graph.pairs, zones, edges, links)
    due = np.full(2 * min(n, int(graph.size.sum())) + 2, NONE, np.int32)
    pulses = block(count, 2)
    anchor = count - 1 if border.mode == "constant" else NONE
    found = roadmaker.flatten(zones, edges, links, anchor, *schedule, due, block(count, 2), pulses)
    roadmaker.finish(zones, links[: count + found], levels)
    left = table[levels[:-1]]
    area, level = pulses[:found].T
    parent, leaf = links[count : count + found], links[: count - 1]
    return left, Forest(area.copy(), table[level], parent, leaf, np.array(left[0]))


def all_flattened(
    graphs: list[ZoneGraph], n: int, schedule: Schedule, border: Border
) -> list[tuple[NDArray[Any], Forest]]:
    work = _WORK_PER_ZONE * sum(len(graph.level) for graph in graphs)
    return mapped(lambda graph: flattened(graph, n, schedule, border), graphs, work)
