"""Shortest paths within flat zones, and the paths of steepest descent that a watershed follows."""

import math

import numpy as np

from gpuops.core.arrays import Array, arange, beside, crop, flat, full, gather, namespace
from gpuops.core.borders import Border, extended
from gpuops.core.plans import BESIDE_SOURCE, OPEN, SOURCE, UNREACHED, WALL
from gpuops.core.windows import flat_offsets, neighbours
from gpuops.graph.rules import (
    whole_image_rule,
)
from gpuops.primitives.connected.components import around
from gpuops.primitives.order import ordered
from gpuops.primitives.statistics.grouping import by_group, followed, is_among
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import primitive


@primitive(lambda start, *_: whole_image_rule(start, np.int32, 24))
def count_steps(start: Array, zones: Array, connectivity: int) -> Array:
    """The fewest steps to a source as int32, or UNREACHED. `start` tells what is known, as uint8.

    A step leads to a neighbour that is OPEN, and has the same value in `zones`.
    """
    refuse_traced()
    xp = namespace(start)
    shape = start.shape[1:]
    ones = (1,) * len(shape)
    framed = extended(start, ones, ones, Border("constant", WALL))
    keys = flat(ordered(extended(zones, ones, ones, Border("nearest"))))
    offsets = beside(start, flat_offsets(neighbours(len(shape), connectivity), framed.shape[1:]))
    cells = arange(start, 0, math.prod(framed.shape))
    fronts = [cells[:0], cells[flat(framed) == SOURCE]]
    given = cells[flat(framed) == BESIDE_SOURCE]
    while fronts[-1].shape[0] or given.shape[0]:
        origins = fronts[-1][:, None]
        targets = origins + offsets
        leads = (gather(framed, targets) == OPEN) & (gather(keys, targets) == gather(keys, origins))
        reached = xp.sort(xp.unique_values(xp.concat([targets[leads], given])))
        # Steps can be taken back, so only the last two fronts can be met again.
        fronts.append(reached[~(is_among(reached, fronts[-1]) | is_among(reached, fronts[-2]))])
        given = cells[:0]
    steps = [full(start, count, front.shape, np.int32) for count, front in enumerate(fronts, -1)]
    unreached = full(start, UNREACHED, cells.shape, np.int32)
    found = by_group(xp.concat(steps), xp.concat(fronts), unreached, xp.maximum)
    return crop(xp.reshape(found, framed.shape), ones, shape)


@primitive(lambda markers, *_: whole_image_rule(markers, scratch_bytes=12))
def drain(markers: Array, levels: Array, steps: Array, connectivity: int) -> Array:
    """The watershed's descent: each pixel gets the int32 marker that its steepest path ends at.

    A path goes on to the neighbour with the least (level, steps), the first in raster order
    among equals. Pixels with 0 steps lead nowhere else, and those that are UNREACHED get 0.
    """
    refuse_traced()
    xp = namespace(markers)
    moves = neighbours(markers.ndim - 1, connectivity)
    own = xp.reshape(arange(markers, 0, math.prod(markers.shape)), markers.shape)
    level, count, pointer = ordered(levels), steps + 1, own
    offsets = flat_offsets(moves, markers.shape[1:]).tolist()
    for offset, other_level, other_count in zip(
        offsets, around(level, moves), around(count, moves), strict=True
    ):
        is_less = (other_level < level) | ((other_level == level) & (other_count < count))
        wins = is_less & (other_count > 0) & (steps > 0)
        level = xp.where(wins, other_level, level)
        count = xp.where(wins, other_count, count)
        pointer = xp.where(wins, own + offset, pointer)
    return xp.where(steps == UNREACHED, full(markers, 0), gather(markers, followed(pointer)))
