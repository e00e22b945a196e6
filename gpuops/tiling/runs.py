"""Labels as runs of equal values in raster order, which take little room between two passes."""

import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array
from gpuops.primitives.statistics.regions import list_runs
from gpuops.runtime.context import active_backend, compact
from gpuops.tiling.regions import Region, everything, sides_of


class Runs(NamedTuple):
    starts: NDArray[np.int64]
    labels: NDArray[np.int32]

    @staticmethod
    def of(labels: Array) -> "Runs":
        """The runs of int32 labels that are on the backend in use."""
        starts, values = active_backend()._download_all(list_runs(compact(labels)))
        order = np.argsort(starts, kind="stable")
        return Runs(starts[order].astype(np.int64, copy=False), values[order])

    def lengths(self, size: int) -> NDArray[np.int64]:
        return np.diff(self.starts, append=size)

    def covering(self, places: NDArray[np.int64]) -> NDArray[np.int64]:
        """The number of the run at each flat index."""
        return np.searchsorted(self.starts, places, "right") - 1

    def beside(self, other: "Runs") -> NDArray[np.int32]:
        """The pairs of labels that the two have at the same pixel, but for the background."""
        places = np.concatenate([self.starts, other.starts])
        pairs = np.stack([each.labels[each.covering(places)] for each in (self, other)])
        return pairs[:, pairs.all(axis=0)]

    def painted(self, shape: Sequence[int], region: Region, table: NDArray[Any]) -> NDArray[Any]:
        """Each label's entry in `table`, for a region of the array that the runs were made of."""
        if region == everything(shape):
            return np.repeat(table[self.labels], self.lengths(math.prod(shape))).reshape(shape)
        lines = np.ix_(*(np.arange(span.start, span.stop) for span in region[:-1]))
        left = np.ravel_multi_index((*lines, region[-1].start), shape).ravel()
        right = left + sides_of(region)[-1]
        first = self.covering(left)
        counts = self.covering(right - 1) - first + 1
        runs = np.arange(counts.sum()) + np.repeat(first - (counts.cumsum() - counts), counts)
        bounds = np.append(self.starts, math.prod(shape))
        stops = np.minimum(bounds[runs + 1], np.repeat(right, counts))
        lengths = stops - np.maximum(bounds[runs], np.repeat(left, counts))
        return np.repeat(table[self.labels[runs]], lengths).reshape(sides_of(region))

    def packed(self) -> bytes:
        steps = np.diff(self.starts, prepend=0)
        return zlib.compress(np.stack([steps, self.labels], dtype=np.int32).tobytes(), 1)

    @staticmethod
    def unpacked(data: bytes) -> "Runs":
        steps, labels = np.frombuffer(zlib.decompress(data), np.int32).reshape(2, -1)
        return Runs(np.cumsum(steps, dtype=np.int64), labels)
