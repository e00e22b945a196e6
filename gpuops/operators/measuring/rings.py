"""Joins the corners of labelled regions into rings along the edges of their pixels."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuops.core.arrays import Array
from gpuops.core.borders import Border, extended
from gpuops.core.errors import BadValue
from gpuops.core.ranges import spread_ranges
from gpuops.operators.measuring.region_totals import Column
from gpuops.primitives.geometry.cells import chosen_cells
from gpuops.primitives.geometry.chains import chained
from gpuops.primitives.statistics.grouping import followed
from gpuops.runtime.pointwise import pointwise


class Corners(NamedTuple):
    """Where the outline of a label turns. The grid point (y, x) is the first of that pixel."""

    image: Column
    label: Column
    y: Column
    x: Column
    quadrant: Column  # that its two edges enclose: 1 if it lies to the right, plus 2 if below
    is_convex: Column  # whether that quadrant is the label's


@pointwise
def _is_turn(a: Array, b: Array, c: Array, d: Array) -> Array:
    return ((a != b) | (c != d)) & ((a != c) | (b != d))


def corners_between(stack: Array) -> Corners:
    """The corners between a stack's pixels. The grid point (0, 0) lies between the first four."""
    points, around = chosen_cells(stack, stack, _is_turn)
    parts = []
    for quadrant, own in enumerate(around):
        if own.min(initial=0) < 0:
            raise BadValue(f"labels must not be negative, but hold {own.min()}")
        beside, over, opposite = (around[quadrant ^ flip] for flip in (1, 2, 3))
        is_convex = (beside != own) & (over != own)
        is_concave = (beside == own) & (over == own) & (opposite != own)
        at = np.flatnonzero((is_convex | is_concave) & (own != 0))
        parts.append(
            (own[at], points[at], np.where(is_convex[at], quadrant, quadrant ^ 3), is_convex[at])
        )
    label, points, quadrants, is_convex = map(np.concatenate, zip(*parts, strict=True))
    image, y, x = np.unravel_index(points, stack.shape)
    return Corners(image, label, y, x, quadrants, is_convex)


def corners_of(stack: Array) -> Corners:
    return corners_between(extended(stack, (1, 1), (1, 1), Border("constant", 0)))


class Rings(NamedTuple):
    """Rings by image and label. Each outer ring is followed by those of its holes.

    They are as OGC wants them: rings may touch each other at a point, but none touches itself.
    Outer rings run clockwise as displayed, and those of holes the other way.
    """

    points: Column  # (y, x) on the grid. A ring ends with its first point.
    bounds: Column  # where each ring begins among them, and then their number
    image: Column
    label: Column
    is_hole: Column

    def by_object(self) -> Iterator[tuple[int, int, range]]:
        """Each image and label, with the numbers of its rings."""
        is_new = (self.image[1:] != self.image[:-1]) | (self.label[1:] != self.label[:-1])
        firsts = np.flatnonzero(np.r_[True, is_new][: len(self.label)])
        spans = itertools.starmap(range, itertools.pairwise([*firsts.tolist(), len(self.label)]))
        return zip(self.image[firsts].tolist(), self.label[firsts].tolist(), spans, strict=True)


def _enclosing(
    corners: Corners,
    objects: Column,
    upright: Column,
    ring: Column,
    firsts: Column,
    is_hole: Column,
) -> Column:
    """For each ring, the outer one of its piece. A hole's is that of the next edge to its left."""
    height, width = corners.y.max() + 1, corners.x.max() + 1
    tops, bottoms = upright[::2], upright[1::2]
    edge, rows = spread_ranges(corners.y[tops], corners.y[bottoms])
    # Counting only the rows that occur keeps the keys within 64 bits.
    lines, line = np.unique(objects[tops][edge] * height + rows, return_inverse=True)
    places = line * width + corners.x[tops][edge]
    order = np.argsort(places)
    own = (
        np.searchsorted(lines, objects[firsts] * height + corners.y[firsts]) * width
        + corners.x[firsts]
    )
    to_the_left = ring[tops[edge[order[np.searchsorted(places[order], own) - 1]]]]
    return followed(np.where(is_hole, to_the_left, np.arange(len(firsts))))


def rings_of(corners: Corners) -> Rings:
    if not len(corners.label):
        return Rings(
            np.zeros((0, 2), np.int64), np.zeros(1, np.int64), *corners[:2], corners.is_convex
        )
    labels, rank = np.unique(corners.label, return_inverse=True)
    objects, height, width = (
        corners.image * len(labels) + rank,
        corners.y.max() + 1,
        corners.x.max() + 1,
    )
    # Along a line of the grid, an object's corners are the two ends of one edge after another.
    order = np.argsort(
        ((objects * height + corners.y) * width + corners.x) * 2 + corners.quadrant % 2
    )
    corners, objects = Corners(*(field[order] for field in corners)), objects[order]
    (image, label, y, x, quadrant, is_convex), own = corners, np.arange(len(order))
    upright = np.argsort(((objects * width + x) * height + y) * 2 + quadrant // 2)
    partners = np.empty_like(own)
    partners[upright] = upright[own ^ 1]
    leaves_sideways = ((quadrant == 0) | (quadrant == 3)) == is_convex
    successors = np.where(leaves_sideways, own ^ 1, partners)

    def traced() -> tuple[Column, Column, Column]:
        order, bounds = chained(successors)
        ring = np.empty_like(own)
        ring[order] = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        return order, bounds, ring

    order, bounds, ring = traced()
    # A ring that comes to one point twice becomes two, if it goes on the other way there.
    twice = np.flatnonzero((y[1:] == y[:-1]) & (x[1:] == x[:-1]) & (ring[1:] == ring[:-1]))
    if len(twice):
        successors[twice], successors[twice + 1] = successors[twice + 1], successors[twice]
        order, bounds, ring = traced()
    firsts = order[bounds[:-1]]
    # A ring begins at its top left corner, which an outer one leaves to the right.
    is_hole = y[successors[firsts]] != y[firsts]
    by_piece = np.arange(len(firsts))
    if is_hole.any():
        by_piece = np.lexsort(
            (is_hole, _enclosing(corners, objects, upright, ring, firsts, is_hole))
        )
    lengths = np.diff(bounds)[by_piece]
    number, step = spread_ranges(np.zeros_like(lengths), lengths + 1)
    chosen = order[bounds[by_piece][number] + step % lengths[number]]
    firsts, points = firsts[by_piece], np.column_stack([y[chosen], x[chosen]])
    bounds = np.r_[0, np.cumsum(lengths + 1)]
    return Rings(points, bounds, image[firsts], label[firsts], is_hole[by_piece])
