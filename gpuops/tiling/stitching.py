"""Joins the components of tiles into those of the whole image.

Each tile is labelled alone. What is kept of it is some facts about each of its labels, and its
faces until the neighbours come. Labels that meet across a face are one component. Its number
follows from its first pixel, so it is the one that labelling the whole image gives.

Where corners connect, or values must be equal, each tile also takes in the first pixels of the
next. Any two neighbours then lie in one tile, and facing tiles have the same face.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, along
from gpuops.core.errors import BadValue
from gpuops.graph.rules import Components
from gpuops.operators.connected.regions import label
from gpuops.operators.declaration.gaps import filled
from gpuops.primitives.statistics.grouping import least_linked
from gpuops.primitives.statistics.regions import numbered_through
from gpuops.runtime.context import active_backend
from gpuops.runtime.reductions import reduced
from gpuops.tiling.regions import Region, everything, sides_of
from gpuops.tiling.runs import Runs

_NO_PIXEL = np.iinfo(np.int64).max


class Facts(NamedTuple):
    """What is kept of each label of a tile, from label 1 on."""

    first: NDArray[np.int64]  # its first pixel, as a flat index of the whole stack
    area: NDArray[np.int64]
    is_marked: NDArray[np.bool_]


class Summary(NamedTuple):
    """What is kept of one tile."""

    facts: Facts
    faces: list[tuple[Runs, Runs]]  # the first and the last along each filtered axis
    packed: bytes  # the runs of its own pixels


def _labelled(mask: Array, rule: Components) -> tuple[Array, int]:
    """A tile's labels and their number. No two images share a label."""
    axes = range(1, mask.ndim)
    labels = label(mask, connectivity=rule.connectivity, by_value=rule.by_value, axes=axes)
    counts = active_backend().download(*reduced(("max", labels)))
    return numbered_through(labels, counts) if len(counts) > 1 else labels, int(counts.sum())


def summary_of(
    members: Array,
    marks: Array | None,
    rule: Components,
    region: Region,
    shape: Sequence[int],
) -> Summary:
    """Label the tile `region` of a stack of `shape`. Both arrays may reach one pixel further.

    They are on the backend in use, and only runs of labels leave it.
    """
    labels, count = _labelled(members, rule)
    sides = sides_of(region)
    runs = Runs.of(labels[everything(sides)])
    first, is_marked = np.full(count + 1, _NO_PIXEL), np.zeros(count + 1, np.bool_)
    np.minimum.at(first, runs.labels, runs.starts)
    is_own = first < _NO_PIXEL
    places = zip(np.unravel_index(first[is_own], sides), region, strict=True)
    first[is_own] = np.ravel_multi_index([place + span.start for place, span in places], shape)
    area = np.bincount(runs.labels, runs.lengths(math.prod(sides)), count + 1).astype(np.int64)
    if marks is not None:
        is_marked[Runs.of(filled(labels, ~marks, 0)).labels] = True
    faces = []
    for axis in range(1, len(shape)):
        low, high = (Runs.of(along(labels, axis, *span)) for span in ((0, 1), (-1, None)))
        is_marked[low.labels] |= rule.touches_border and region[axis].start == 0
        is_marked[high.labels] |= rule.touches_border and region[axis].stop == shape[axis]
        faces.append((low, high))
    return Summary(Facts(first[1:], area[1:], is_marked[1:]), faces, runs.packed())


class Stitcher:
    """Takes the tiles of a stack, each after those that lie before it along any axis."""

    def __init__(self, shape: Sequence[int]) -> None:
        self._shape = shape
        self._facts: list[Facts] = []
        self._count = 0
        self._links = [np.empty((2, 0), np.int64)]
        # By its axis and the corner of the tile that it waits for: a face, and its first number.
        self._waiting: dict[tuple[int, ...], tuple[Runs, int]] = {}

    def add(self, region: Region, summary: Summary) -> None:
        corner = [span.start for span in region]
        for axis, (low, high) in enumerate(summary.faces, 1):
            if corner[axis]:
                face, count = self._waiting.pop((axis, *corner))
                pairs = face.beside(low).astype(np.int64)
                theirs, ours = np.divmod(np.unique(pairs[0] << 32 | pairs[1]), 2**32)
                self._links.append(np.stack([theirs + count, ours + self._count]) - 1)
            if region[axis].stop < self._shape[axis]:
                beyond = *corner[:axis], region[axis].stop, *corner[axis + 1 :]
                self._waiting[axis, *beyond] = high, self._count
        self._facts.append(summary.facts)
        self._count += len(summary.facts.area)

    def _numbers(self, root: NDArray[np.int64], first: NDArray[np.int64]) -> NDArray[np.int32]:
        np.minimum.at(first, root, first.copy())
        firsts = np.sort(first[root == np.arange(len(root))])
        first = first[root]
        earlier_images = np.searchsorted(firsts, first - first % math.prod(self._shape[1:]))
        numbers = np.searchsorted(firsts, first) - earlier_images + 1
        if numbers.max(initial=0) >= 2**31:
            raise BadValue("an image has more regions than int32 can number")
        return numbers.astype(np.int32)

    def tables(self, rule: Components) -> list[NDArray[Any]]:
        """For each tile, the result for its background and for each of its labels."""
        first, area, is_marked = map(np.concatenate, zip(*self._facts, strict=True))
        root = least_linked(self._count, *np.concatenate(self._links, axis=1))
        if rule.outcome is None:
            background, values = np.zeros(1, np.int32), self._numbers(root, first)
        else:
            area = np.bincount(root, area, self._count)
            is_chosen = np.bincount(root, is_marked, self._count) > 0
            if rule.least_area is not None:
                is_chosen |= area >= min(rule.least_area, _NO_PIXEL)
            background = np.array(rule.outcome[:1])
            values = np.where(is_chosen[root], *rule.outcome[1:])
        ends = np.cumsum([len(facts.area) for facts in self._facts])
        return [np.concatenate([background, part]) for part in np.split(values, ends[:-1])]
