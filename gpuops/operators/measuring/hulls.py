"""The convex hulls of planar regions, from the ends of their rows. All regions go at once."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core.ranges import spread_ranges

Numbers: TypeAlias = NDArray[np.int64]

_PAIRS_AT_ONCE = 2**20


class RowEnds(NamedTuple):
    """By region and row: the first and the last column that it has there."""

    region: Numbers
    row: Numbers
    first: Numbers
    last: Numbers


class _Chain(NamedTuple):
    """By region and y, the corners of one side of the hulls, in half pixels."""

    region: Numbers
    y: Numbers
    x: Numbers


def _starts(*keys: NDArray[Any]) -> Numbers:
    is_new = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(np.r_[True, is_new])


def row_ends(region: Numbers, row: Numbers, first: Numbers, last: Numbers) -> RowEnds:
    """The ends of each region's rows, from runs in raster order."""
    order = np.argsort(region, kind="stable")
    starts = _starts(region[order], row[order])
    ends = order[np.r_[starts[1:], len(order)] - 1]
    return RowEnds(region[ends], row[ends], first[order[starts]], last[ends])


def _left_side(region: Numbers, row: Numbers, column: Numbers) -> _Chain:
    """The left side of the hull of the middles of the pixels' edges, as scikit-image takes it."""
    y, x = (2 * row[:, None] + (-1, 0, 1)).ravel(), (2 * column[:, None] - (0, 1, 0)).ravel()
    region = np.repeat(region, 3)
    starts = _starts(region, y)
    chain, done = _Chain(region[starts], y[starts], np.minimum.reduceat(x, starts)), []
    while len(chain.y):
        region, down, across = chain.region, np.diff(chain.y), np.diff(chain.x)
        is_dent = (region[2:] == region[:-2]) & (across[:-1] * down[1:] >= across[1:] * down[:-1])
        is_dent = np.r_[False, is_dent, False]
        has_dent = np.zeros(region[-1] + 1, np.bool_)
        has_dent[region[is_dent]] = True
        done.append([field[~has_dent[region]] for field in chain])
        chain = _Chain(*(field[has_dent[region] & ~is_dent] for field in chain))
    region, y, x = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(region, kind="stable")
    return _Chain(region[order], y[order], x[order])


def _first_columns(chain: _Chain) -> tuple[Numbers, Numbers, Numbers]:
    """For each region and row, the first column on or within its side of the hull."""
    edges = np.flatnonzero(chain.region[1:] == chain.region[:-1])
    edge, row = spread_ranges(-(-chain.y[edges] // 2), -(-chain.y[edges + 1] // 2))
    top = edges[edge]
    down, across = chain.y[top + 1] - chain.y[top], chain.x[top + 1] - chain.x[top]
    scaled = chain.x[top] * down + (2 * row - chain.y[top]) * across
    return chain.region[top], row, -(-scaled // (2 * down))


def convex(ends: RowEnds) -> RowEnds:
    """The pixels whose centres lie in the hull. A row between far pieces may have none."""
    region, row, first = _first_columns(_left_side(ends.region, ends.row, ends.first))
    last = -_first_columns(_left_side(ends.region, ends.row, -ends.last))[2]
    return RowEnds(*(field[first <= last] for field in (region, row, first, last)))


def areas(ends: RowEnds) -> Numbers:
    return np.add.reduceat(ends.last - ends.first + 1, _starts(ends.region))


def diameters(ends: RowEnds, spacing: tuple[float, ...]) -> NDArray[np.float64]:
    """The longest distance between the middles of any two edges of a region's pixels."""
    left, right = (_left_side(ends.region, ends.row, at) for at in (ends.first, -ends.last))
    region = np.r_[left.region, right.region]
    order = np.argsort(region, kind="stable")
    y, x = np.r_[left.y, right.y][order] * spacing[0], np.r_[left.x, -right.x][order] * spacing[1]
    starts, region = _starts(region[order]), region[order]
    own, stops = np.arange(len(y)), np.r_[starts[1:], len(y)][region]
    farthest, batch = np.empty(len(y)), np.cumsum(stops - own) // _PAIRS_AT_ONCE
    for some in np.split(own, _starts(batch)[1:]):
        number, other = spread_ranges(some, stops[some])
        squares = (y[some][number] - y[other]) ** 2 + (x[some][number] - x[other]) ** 2
        farthest[some] = np.maximum.reduceat(squares, _starts(number))
    return np.sqrt(np.maximum.reduceat(farthest, starts)) / 2
