"""Contours. The backend finds the cells that they cross, and the host joins those."""

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.dtypes import FLOAT64
from gpuops.core.marching import EXITS, HUGE, SIDES
from gpuops.graph.rules import dynamic_rule
from gpuops.primitives.geometry.cells import chosen_cells
from gpuops.primitives.geometry.chains import Numbers, chained
from gpuops.runtime.operations import primitive
from gpuops.runtime.pointwise import pointwise

_MISSING = 16  # for NaN. It exceeds the sum of four high pixels, so its cells are not crossed.


@pointwise
def _height_class(image: Array, level: float) -> Array:
    xp, is_high = namespace(image), astype(astype(image, FLOAT64) > level, np.uint8)
    if dtype_of(image).kind != "f":
        return is_high
    return xp.where(xp.isnan(image), full(is_high, _MISSING), is_high)


@pointwise
def _is_crossed(*corners: Array) -> Array:
    high = corners[0] + corners[1] + corners[2] + corners[3]
    return (high > 0) & (high < 4)


def _segments(
    cells: Numbers, corners: NDArray[np.float64], level: float, width: int
) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """For each segment: its cell's row in `cells`, its first and last side, and its successor."""
    high = (corners > level).view(np.uint8)
    exits = EXITS[high[:, 0] | high[:, 1] << 1 | high[:, 2] << 2 | high[:, 3] << 3].ravel()
    found = np.flatnonzero(exits >= 0)
    (rows, entry), last = np.divmod(found, 4), exits[found].astype(np.int64)
    names = cells[rows] * 4 + entry
    # The next segment enters the cell beyond the last side, by the opposite side.
    wanted = (cells[rows] + np.array([-width, 1, width, -1])[last]) * 4 + (last + 2) % 4
    successors = np.searchsorted(names, wanted).clip(max=len(names) - 1)
    return rows, entry, last, np.where(names[successors] == wanted, successors, -1)


@primitive(dynamic_rule, composed=True)
def trace_contours(stack: Array, level: float) -> tuple[NDArray[np.float64], Numbers, Numbers]:
    """On the host: all points, the bounds of the contours among them, and the image of each.

    Images have at least two rows and columns. A contour may be a single point.
    """
    _, height, width = stack.shape
    cells, samples = chosen_cells(stack, _height_class(stack, level), _is_crossed)
    corners = np.stack(samples, axis=1).astype(np.float64)
    rows, entry, last, successors = _segments(cells, corners, level, width)
    order, bounds = chained(successors)
    # A contour has the first point of each segment, and the last point of its last.
    ends = order[bounds[1:] - 1]
    rows = np.insert(rows[order], bounds[1:], rows[ends])
    sides = np.insert(entry[order], bounds[1:], last[ends])
    bounds = bounds + np.arange(len(bounds))
    values = corners.clip(-HUGE, HUGE).ravel()
    before, after = (values[4 * rows + SIDES[:, at][sides]] for at in (0, 1))
    share, (line, column) = (level - before) / (after - before), np.divmod(cells[rows], width)
    is_upright = sides & 1 == 1
    y = line % height + np.where(is_upright, share, sides == 2)
    x = column + np.where(is_upright, sides == 1, share)
    # A pixel that is exactly at the level lies on two sides.
    is_new = np.r_[True, (y[1:] != y[:-1]) | (x[1:] != x[:-1])][: len(y)]
    is_new[bounds[:-1]] = True
    kept = np.flatnonzero(is_new)
    points = np.column_stack([y[kept], x[kept]])
    return points, np.searchsorted(kept, bounds), line[bounds[:-1]] // height
