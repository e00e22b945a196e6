"""Finds the rows for the labels of a stack, and measures regions."""

import functools
import itertools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, Table, astype, dtype_of, flat, full, gather, namespace, rows
from gpuops.core.errors import BadValue
from gpuops.core.plans import Regions, Rows
from gpuops.graph.rules import (
    dynamic_rule,
)
from gpuops.primitives.order import finite_ends
from gpuops.primitives.statistics.label_statistics import tally_places
from gpuops.runtime.context import active_backend, current_target
from gpuops.runtime.operations import primitive
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.views import each_image

# A table with a row for every label up to the largest is made only while it stays this small.
_PIXELS_PER_ROW = 8
_FEW_ROWS = 4096
_MOST_ROWS_PER_LABEL = 1.5
_PIXELS_PER_LIKELY_LABEL, _FEW_LABELS = 256, 1024


class Numbering(NamedTuple):
    """Labels of any size as the rows of one table, by image and then by label."""

    numbers: Array  # int32, for each pixel
    rows: Rows
    #: On the host, the image and the label of each row. None if `rows` tells them.
    owners: tuple[NDArray[Any], NDArray[Any]] | None = None

    def occurring(self, area: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        """The rows that have pixels and are no background, with their images and labels."""
        found = np.flatnonzero(area)
        if self.owners is None:
            return found, *np.divmod(found, self.rows.stride)
        image, label = self.owners
        found = found[label[found] != 0]
        return found, image[found], label[found]

    def painted(self, values: NDArray[Any]) -> Array:
        """Give each pixel the value of its row, from a value on the host for each row."""
        table = values.reshape(-1, self.rows.stride) if self.owners is None else values
        return _looked_up(self.numbers, Table(active_backend().upload(table)))


@pointwise
def _looked_up(numbers: Array, table: Table) -> Array:
    return table.at(numbers)


def _distinct(values: Array) -> tuple[Array, Array]:
    """The rising values that occur, and the index of each among them."""
    xp = namespace(values)
    rising = xp.sort(values, stable=False)
    rising = rising[xp.concat([full(values, True, (1,), np.bool_), rising[1:] != rising[:-1]])]
    return rising, astype(xp.searchsorted(rising, values), np.int64)


def begins_run(*stacks: Array) -> Array:
    """A flat mask of each image's first pixel, and of those at which any of the stacks changes."""
    xp, images = namespace(stacks[0]), stacks[0].shape[0]
    changes = (lines[:, 1:] != lines[:, :-1] for lines in map(rows, stacks))
    begins = full(stacks[0], True, (images, 1), np.bool_)
    return flat(xp.concat([begins, functools.reduce(operator.or_, changes)], axis=1))


def renumbered(labels: Array) -> Numbering:
    """Number labels of any size densely. Only the first pixel of each run is sorted."""
    xp, pixels, is_first = namespace(labels), math.prod(labels.shape[1:]), begins_run(labels)
    firsts = astype(xp.nonzero(is_first)[0], np.int64)
    values, rank = _distinct(gather(labels, firsts))
    pairs, row = _distinct(firsts // pixels * values.shape[0] + rank)
    run = xp.cumulative_sum(astype(is_first, np.int64)) - 1
    numbers = xp.reshape(gather(astype(row, np.int32), run), labels.shape)
    download = active_backend().download
    image, rank = np.divmod(download(pairs), values.shape[0])
    return Numbering(numbers, Rows(pairs.shape[0]), (image, download(values)[rank]))


@pointwise
def _counting_on(labels: Array, earlier: Array) -> Array:
    return namespace(labels).where(labels > 0, astype(labels, np.int32) + earlier, full(earlier, 0))


def numbered_through(labels: Array, greatest: NDArray[Any]) -> Array:
    """Renumber so that no two images share a label. Each counts on from those before it."""
    earlier = np.cumulative_sum(greatest[:-1], dtype=np.int32, include_initial=True)
    return _counting_on(labels, each_image(active_backend().upload(earlier), labels))


def _without_spare_rows(labels: Array, greatest: NDArray[np.int64]) -> Numbering:
    """A numbering for a stack in which a few images have most of the labels."""
    image = np.repeat(np.arange(len(greatest)), greatest)
    label = np.arange(len(image)) - (np.cumsum(greatest) - greatest)[image] + 1
    owners = np.insert(image, 0, 0), np.insert(label, 0, 0)  # the first row is the background's
    return Numbering(numbered_through(labels, greatest), Rows(len(image) + 1, 0, 1), owners)


def numbering_of(labels: Array, takes_negative: bool = False) -> Numbering:
    """The most compact numbering that is cheap to have, for a stack that is not empty."""
    least, most = active_backend()._download_all(finite_ends(labels))
    if least.min() < 0 and takes_negative:
        return renumbered(labels)
    if least.min() < 0:
        raise BadValue(f"labels must not be negative, but hold {least.min()}")
    stride, needed = int(most.max()) + 1, sum(most.tolist()) + len(most)
    if needed > min(math.prod(labels.shape) // _PIXELS_PER_ROW + _FEW_ROWS, 2**30):
        return renumbered(labels)
    if labels.shape[0] * stride > _MOST_ROWS_PER_LABEL * needed:
        return _without_spare_rows(labels, most.astype(np.int64))
    return Numbering(astype(labels, np.int32), Rows(labels.shape[0] * stride, stride, 1))


def likely_numbering(labels: Array) -> Numbering | None:
    """Rows for as many labels as an image of this size mostly has, on a device that runs ahead.

    That saves waiting for the greatest label. The device's kernels leave out any without a row.
    """
    fuser, pixels = current_target().fuser, math.prod(labels.shape[1:])
    stride = min(pixels // _PIXELS_PER_ROW, pixels // _PIXELS_PER_LIKELY_LABEL + _FEW_LABELS) + 2
    if not (fuser and fuser.is_asynchronous) or labels.shape[0] * stride >= 2**31:
        return None
    return Numbering(astype(labels, np.int32), Rows(labels.shape[0] * stride, stride, 1))


@primitive(dynamic_rule, composed=True)
def list_runs(labels: Array) -> tuple[Array, Array]:
    """The flat index and the label at which each run of a stack of int32 starts, in any order."""
    xp, line = namespace(labels), flat(labels)
    later = astype(xp.nonzero(line[1:] != line[:-1])[0], np.int64) + 1
    starts = xp.concat([full(later, 0, (1,)), later])
    return starts, gather(line, starts)


def box_of(reach: NDArray[Any]) -> NDArray[np.int64]:
    """The first index along each axis, then one past the last along each."""
    return reach * np.repeat(np.array([-1, 1], np.int64), reach.shape[1] // 2)


@primitive(dynamic_rule, composed=True)
def measure_regions(stack: Array) -> list[Regions]:
    """The regions of each image of labels, none of which is negative."""
    backend, numbering = active_backend(), numbering_of(stack)
    sums, reach = map(backend.download, tally_places(numbering.numbers, numbering.rows, 1, True))
    found, image, label = numbering.occurring(sums[:, 0])
    area = sums[found, 0].astype(np.int64)
    centroid = sums[found, 1:] / area[:, None]
    on_host = label.astype(dtype_of(stack)), area, box_of(reach[found]), centroid
    columns = list(map(backend.upload, on_host))
    spans = itertools.pairwise(np.searchsorted(image, np.arange(stack.shape[0] + 1)).tolist())
    return [Regions(*(column[start:stop, ...] for column in columns)) for start, stop in spans]
