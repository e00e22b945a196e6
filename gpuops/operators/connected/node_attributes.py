"""The attributes of a component tree's nodes, in arithmetic that every backend rounds alike."""

import functools
import itertools
import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array, arange, astype, full, gather, namespace
from gpuops.core.borders import IGNORE
from gpuops.core.dtypes import FLOAT64
from gpuops.core.errors import BadValue
from gpuops.core.plans import Rows, Tree
from gpuops.core.windows import Window, check_taps
from gpuops.primitives.connected.trees import total_up
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.geometry.distance import distance
from gpuops.primitives.order import ordered
from gpuops.primitives.statistics.label_statistics import tally_places, tally_samples

Growing: TypeAlias = Literal["area", "diameter", "diagonal", "inradius"]
Summed: TypeAlias = Literal["area", "diameter", "diagonal", "rectangularity", "elongation"]
NAMES = (*get_args(Growing), "rectangularity", "elongation")
# A distance transform costs about as much as an erosion by a disk of this radius.
_RADIUS_OF_A_DISTANCE = 8


def checked_attribute(name: str, value: str, choices: tuple[str, ...], ndim: int) -> str:
    if isinstance(value, str) and value in NAMES and value not in choices:
        other = "attribute_opening" if value in get_args(Growing) else "attribute_thinning"
        raise BadValue(f"{name} must be one of {', '.join(choices)}; {other} takes {value!r}")
    if checks.choice(name, value, choices) == "elongation" and ndim != 2:
        raise BadValue(
            f"the {name} elongation is planar, but {ndim} axes are filtered; name two with axes="
        )
    return value


def eroded_by_disk(stack: Array, radius: int, dark: bool = False) -> Array:
    """Erode by a disk, leaving out the part of it that could never meet the image."""
    reaches = [min(radius, side - 1) for side in stack.shape[1:]]
    check_taps(f"the disk of radius {radius}", tuple(2 * reach + 1 for reach in reaches))
    offsets = np.ix_(*(np.arange(-reach, reach + 1) for reach in reaches))
    disk = np.asarray(sum(offset**2 for offset in offsets)) <= radius**2
    return extremum(stack, Window.of_mask(disk), IGNORE, dark)


def _areas(node: Array, parent: Array) -> Array:
    sums = tally_places(node, Rows(parent.shape[0]), 0, False).sums
    return total_up(sums, parent, False)[:, 0]


def _elongations(tree: Tree) -> Array:
    sums = tally_places(tree.node, Rows(tree.parent.shape[0]), 2, False).sums
    area, y, x, yy, _, xx = namespace(sums).unstack(total_up(sums, tree.parent, False), axis=1)
    spread = []
    for total, squares in ((y, yy), (x, xx)):
        # About a pixel near the centroid the sums are small, and so exact as floats.
        centre = total // area
        off = total - centre * area
        squares = astype(squares - centre * (total + off), FLOAT64)
        spread.append(astype(area, FLOAT64) * squares - astype(off * off, FLOAT64))
    return (spread[0] + spread[1]) / (astype(area * area, FLOAT64) * astype(area, FLOAT64))


def _inradii(tree: Tree) -> Array:
    """The inradii of one ordered tree, radius by radius until level by level is cheaper.

    The least number within a disk is that of the smallest node that holds the disk.
    """
    node, parent, level = tree
    xp = namespace(node)
    numbers = arange(node, 0, parent.shape[0])
    keys = ordered(level)
    is_new = xp.concat([full(node, True, (1,), np.bool_), keys[1:] != keys[:-1]])
    level_start = gather(numbers[is_new], xp.cumulative_sum(astype(is_new, np.int64)) - 1)
    found = full(node, 0, parent.shape, FLOAT64)
    is_open = numbers > 0
    for radius in itertools.count(1):
        starts = xp.unique_values(level_start[is_open])
        if starts.shape[0] * _RADIUS_OF_A_DISTANCE <= radius**2:
            break
        is_open = (_areas(eroded_by_disk(node, radius), parent) > 0) & (numbers > 0)
        found = found + astype(is_open, FLOAT64)
    for start in (int(starts[at]) for at in range(starts.shape[0])):
        depth = distance(node >= start, "euclidean", (1,) * (node.ndim - 1), FLOAT64)
        radii = astype(xp.ceil(depth), np.int32) - 1
        widest = tally_samples(node, Rows(parent.shape[0]), radii, None).most
        widest = astype(total_up(widest[:, None], parent, True)[:, 0], FLOAT64)
        found = xp.where(level_start == start, widest, found)
    return xp.where(numbers == 0, full(found, math.inf), found)


def node_attribute(tree: Tree, name: str) -> Array:
    """An attribute of each node. Areas and diameters are int64, and the others float64."""
    xp = namespace(tree.node)
    match name:
        case "area":
            return _areas(tree.node, tree.parent)
        case "elongation":
            return _elongations(tree)
        case "inradius":
            return _inradii(tree)
    own = tally_places(tree.node, Rows(tree.parent.shape[0]), 0, True)
    ends = xp.unstack(total_up(own.reach, tree.parent, True), axis=1)
    ndim = len(ends) // 2
    sides = [astype(ends[axis] + ends[ndim + axis], np.int64) for axis in range(ndim)]
    if name == "diameter":
        return functools.reduce(xp.maximum, sides)
    if name == "diagonal":
        return xp.sqrt(astype(sum(side * side for side in sides), FLOAT64))
    area = total_up(own.sums, tree.parent, False)[:, 0]
    return astype(area, FLOAT64) / astype(math.prod(sides), FLOAT64)
