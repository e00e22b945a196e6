"""Finds the rows for the labels of a stack, and measures regions."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.dispatch import active_backend
from gpuops.backends.primitive import primitive
from gpuops.core.arrays import Array, astype, dtype_of, flat, full, gather, namespace
from gpuops.core.errors import BadValue
from gpuops.core.plans import Regions, Rows
from gpuops.primitives.order import finite_ends
from gpuops.primitives.tallies import tally_places

# A table with a row for every label up to the largest is made only while it stays this small.
_PIXELS_PER_ROW = 8
_FEW_ROWS = 4096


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


def _distinct(values: Array) -> tuple[Array, Array]:
    """The rising values that occur, and the index of each among them."""
    xp = namespace(values)
    rising = xp.sort(values, stable=False)
    rising = rising[xp.concat([full(values, True, (1,), np.bool_), rising[1:] != rising[:-1]])]
    return rising, astype(xp.searchsorted(rising, values), np.int64)


def _renumbered(labels: Array) -> Numbering:
    """Only the first pixel of each run is sorted."""
    xp, pixels = namespace(labels), math.prod(labels.shape[1:])
    lines = xp.reshape(labels, (-1, pixels))
    begins = full(labels, True, (labels.shape[0], 1), np.bool_)
    is_first = flat(xp.concat([begins, lines[:, 1:] != lines[:, :-1]], axis=1))
    firsts = astype(xp.nonzero(is_first)[0], np.int64)
    values, rank = _distinct(gather(labels, firsts))
    pairs, row = _distinct(firsts // pixels * values.shape[0] + rank)
    run = xp.cumulative_sum(astype(is_first, np.int64)) - 1
    numbers = xp.reshape(gather(astype(row, np.int32), run), labels.shape)
    download = active_backend().download
    image, rank = np.divmod(download(pairs), values.shape[0])
    return Numbering(numbers, Rows(pairs.shape[0]), (image, download(values)[rank]))


def numbering_of(labels: Array) -> Numbering:
    """For a stack that is not empty."""
    download = active_backend().download
    least, most = map(download, finite_ends(labels))
    if least.min() < 0:
        raise BadValue(f"labels must not be negative, but hold {least.min()}")
    stride = int(most.max()) + 1
    length = labels.shape[0] * stride
    if length > min(math.prod(labels.shape) // _PIXELS_PER_ROW + _FEW_ROWS, 2**31 - 1):
        return _renumbered(labels)
    return Numbering(astype(labels, np.int32), Rows(length, stride, 1))


def box_of(reach: NDArray[Any]) -> NDArray[np.int64]:
    """The first index along each axis, then one past the last along each."""
    return reach * np.repeat(np.array([-1, 1], np.int64), reach.shape[1] // 2)


@primitive(if_empty=lambda stack: [], composed=True)
def measure_regions(stack: Array) -> list[Regions]:
    """For each image of labels, none of which is negative."""
    backend, numbering = active_backend(), numbering_of(stack)
    sums, reach = map(backend.download, tally_places(numbering.numbers, numbering.rows, 1, True))
    found, image, label = numbering.occurring(sums[:, 0])
    area = sums[found, 0].astype(np.int64)
    centroid = sums[found, 1:] / area[:, None]
    on_host = label.astype(dtype_of(stack)), area, box_of(reach[found]), centroid
    columns = list(map(backend.upload, on_host))
    spans = itertools.pairwise(np.searchsorted(image, np.arange(stack.shape[0] + 1)).tolist())
    return [Regions(*(column[start:stop, ...] for column in columns)) for start, stop in spans]
