"""The places at which SciPy interpolates, in its own arithmetic, and its ways at the border.

Rounding decides whether a place on the image's edge counts as inside, so the sums are SciPy's.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, astype, full, namespace
from gpuops.core.dtypes import FLOAT64
from gpuops.runtime.pointwise import pointwise


class Grid(NamedTuple):
    """A new pixel reads the input at `matrix @ index + offset`."""

    matrix: NDArray[np.float64]
    offset: NDArray[np.float64]
    shape: tuple[int, ...]
    #: If each axis is only scaled: what is added to an index before that, and what after.
    shifts: tuple[NDArray[np.float64], float] | None = None

    @staticmethod
    def scaling(scales: Any, before: Any, after: float, shape: tuple[int, ...]) -> "Grid":
        scales, before = (np.full(len(shape), each, FLOAT64) for each in (scales, before))
        return Grid(np.diag(scales), before * scales + after, shape, (before, after))

    def line(self, axis: int) -> NDArray[np.float64]:
        """The places along one axis, for a grid that only scales."""
        assert self.shifts is not None
        before, after = self.shifts
        return (np.arange(self.shape[axis]) + before[axis]) * self.matrix[axis, axis] + after

    def terms(self, axis: int) -> list[NDArray[np.float64]]:
        """For each axis of the result, what it adds to the places along an axis of the input."""
        if self.shifts is not None:
            return [self.line(at) if at == axis else np.zeros(n) for at, n in enumerate(self.shape)]
        terms = [np.arange(n) * step for n, step in zip(self.shape, self.matrix[axis], strict=True)]
        return [self.offset[axis] + terms[0], *terms[1:]]

    def places(self) -> NDArray[np.float64]:
        """All places, with a first axis that has an entry for each axis of the input."""
        return np.stack([sum(np.ix_(*self.terms(axis))) for axis in range(len(self.matrix))])

    def spans_within(self, lengths: tuple[int, ...]) -> tuple[NDArray[Any], NDArray[Any]]:
        """In each row of the result, where the places enter the image, and where they have left."""
        starts, stops = [], []
        for axis, length in enumerate(lengths):
            *others, along = np.ix_(*self.terms(axis))
            rows, along, low, high = np.ravel(sum(others)), along.ravel(), 0, length - 1
            if along[-1] < along[0]:
                rows, along, low, high = -rows, -along, -high, 0
            starts.append(_count_below(rows, along, low))
            stops.append(_count_below(rows, along, np.nextafter(high, np.inf)))
        return np.max(starts, axis=0), np.min(stops, axis=0)


def _count_below(rows: NDArray[Any], rising: NDArray[Any], bound: float) -> NDArray[np.int32]:
    """For each row, how many of the rounded sums `row + rising` are below the bound."""
    count = np.zeros(len(rows), np.int32)
    for bit in reversed(range(len(rising).bit_length())):
        trial = np.minimum(count + 2**bit, len(rising))
        count = np.where(rows + rising[trial - 1] < bound, trial, count)
    return count


@pointwise
def is_within(place: Array, last: int) -> Array:
    return (place >= 0) & (place <= last)


@pointwise
def folded(place: Array, length: int, mode: str) -> Array:
    """Move a place into the image, as SciPy does before it finds the taps around it."""
    xp, place, last = namespace(place), astype(place, FLOAT64), length - 1
    periods = {"wrap": last, "mirror": 2 * last, "reflect": 2 * length, "grid-wrap": length}
    if mode not in periods:
        return place
    period = xp.maximum(full(place, 1), full(place, 0) + periods[mode])
    rest = place - period * xp.floor(place / period)
    if mode == "wrap":  # whose ends are one place, which from below is the last
        rest = xp.where((place < 0) & (rest == 0), period, rest)
    if mode in ("mirror", "reflect"):
        is_beyond = (rest >= length) | ((place < 0) & (rest > last) & (mode == "mirror"))
        rest = xp.where(is_beyond, period - int(mode == "reflect") - rest, rest)
    return xp.where(is_within(place, last), place, rest)
