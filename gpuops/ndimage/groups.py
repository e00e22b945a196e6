"""The values that a measurement covers: those of some labels, or all of one selection.

Both kinds give the same statistics. One selection needs no table, so its array library does it.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, Table, arange, dtype_of, full, namespace
from gpuops.core.dtypes import FLOAT64, is_float
from gpuops.core.plans import Samples
from gpuops.ndimage.arguments import check_kernel_axes, on_host
from gpuops.ndimage.handing_over import NotCovered, as_array
from gpuops.ndimage.running import placed
from gpuops.operators.measuring.region_totals import medians_by_row
from gpuops.primitives.statistics.label_statistics import tally_places, tally_samples
from gpuops.primitives.statistics.regions import numbering_of, renumbered
from gpuops.runtime.context import compact, computing_on
from gpuops.runtime.pointwise import converted, pointwise


class Selection:
    """All of an array, or its pixels under a mask."""

    def __init__(self, image: Array, mask: Array | None) -> None:
        self._image, self._mask, self._xp = image, mask, namespace(image)
        self._values = image if mask is None else image[mask]

    def sum(self) -> Any:
        return self._values.sum()

    def mean(self) -> Any:
        return self.sum() / np.float64(self._values.size)

    def variance(self) -> Any:
        return ((self._values - self._values.mean()) ** 2).sum() / np.float64(self._values.size)

    def extreme(self, largest: bool) -> Any:
        return self._values.max() if largest else self._values.min()

    def median(self) -> Any:
        return self._xp.median(self._values)

    def position(self, largest: bool) -> tuple[Any, ...]:
        number = int(self._values.argmax() if largest else self._values.argmin())
        index = number if self._mask is None else int(self._xp.flatnonzero(self._mask)[number])
        return tuple(np.unravel_index(index, self._image.shape))

    def centre(self) -> tuple[Any, ...]:
        """The centre of mass, from sums along the other axes, so no coordinates are stored."""
        masses = self._image if self._mask is None else self._xp.where(self._mask, self._image, 0)
        axes = range(masses.ndim)
        lines = [masses.sum(tuple(at for at in axes if at != axis), FLOAT64) for axis in axes]
        return tuple((line * self._xp.arange(len(line))).sum() / line.sum() for line in lines)


@pointwise
def _without_nan(values: Array) -> Array:
    return namespace(values).where(values == values, values, full(values, math.inf))


@pointwise
def _index_if_best(values: Array, rows: Array, best: Table, index: Array, otherwise: int) -> Array:
    own = best.at(rows)
    is_best = (values == own) | ((values != values) & (own != own))
    return namespace(values).where(is_best, index, full(index, otherwise))


class Labelled:
    """The pixels of each label in `index`. One that does not occur has none."""

    def __init__(self, image: Array, labels: Array, index: NDArray[Any]) -> None:
        check_kernel_axes(image.ndim)
        if image.size == 0:
            raise NotCovered("an empty array")
        self._caller, self._dtype = namespace(image), image.dtype.newbyteorder("=")
        self._target, arrays = placed(image, labels)
        with computing_on(self._target):
            values, labels = (compact(array)[None] for array in arrays)
            self._values = converted(values, np.promote_types(dtype_of(values), np.uint8))
            numbering = renumbered(labels) if is_float(labels) else numbering_of(labels, True)
        names = (
            np.arange(numbering.rows.length) if numbering.owners is None else numbering.owners[1]
        )
        self._rows = np.searchsorted(names, index).clip(max=len(names) - 1)
        self._is_known = names[self._rows] == index
        # The background is most of many images, and is left out unless it is asked for.
        least = numbering.rows.least if (self._rows[self._is_known] > 0).all() else 0
        self._numbering = numbering._replace(rows=numbering.rows._replace(least=least))

    def _areas(self) -> NDArray[Any]:
        with computing_on(self._target):
            sums = tally_places(*self._numbering[:2], 0, False).sums
        return self._target.backend.download(sums)[:, 0]

    def _statistics(self, values: Array, centres: NDArray[np.float64] | None = None) -> Samples:
        backend = self._target.backend
        with computing_on(self._target):
            given = None if centres is None else backend.upload(centres)
            return Samples(
                *backend._download_all(tally_samples(*self._numbering[:2], values, given))
            )

    def _totals(self) -> NDArray[np.float64]:
        with computing_on(self._target):  # the sums of 64-bit integers could wrap
            values = converted(self._values, FLOAT64) if self._dtype.itemsize == 8 else self._values
        return self._statistics(values).total.astype(FLOAT64)

    def _asked(self, by_row: NDArray[Any]) -> NDArray[Any]:
        return np.where(self._is_known, by_row[self._rows], by_row.dtype.type(0))

    def _of_occurring(self, by_row: NDArray[Any]) -> NDArray[Any]:
        return self._asked(np.where(self._areas() > 0, by_row, by_row.dtype.type(0)))

    def sum(self) -> Array:
        return self._caller.asarray(self._asked(self._totals()))

    def mean(self) -> Array:
        return self._caller.asarray(self._asked(self._totals()) / self._asked(self._areas()))

    def variance(self) -> Array:
        areas = self._areas()
        moments = self._statistics(self._values, self._totals() / np.maximum(areas, 1)).moments
        return self._caller.asarray(self._asked(moments[:, 1]) / self._asked(areas))

    def _extremes(self, largest: bool) -> NDArray[Any]:
        """Each label's extreme.

        SciPy sorts NaN last, so it is a minimum only if nothing else is there.
        """
        found = self._statistics(self._values)
        if largest or not np.isnan(found.least).any():
            return np.asarray(found.most if largest else found.least)
        with computing_on(self._target):
            least = self._statistics(_without_nan(self._values)).least
        return np.asarray(np.where(least == math.inf, found.least, least))

    def extreme(self, largest: bool) -> Array:
        return self._caller.asarray(self._of_occurring(self._extremes(largest)).astype(self._dtype))

    def median(self) -> Array:
        with computing_on(self._target):
            found = medians_by_row(self._numbering, self._values, self._areas())
        dtype = self._dtype if self._dtype.kind == "f" else FLOAT64
        return self._caller.asarray(self._of_occurring(found).astype(dtype))

    def position(self, largest: bool) -> list[tuple[Any, ...]]:
        """The first minimum in raster order, or the last maximum."""
        values, best = self._values, self._target.backend.upload(self._extremes(largest))
        with computing_on(self._target):
            index = arange(values, 0, values.size).reshape(values.shape)
            otherwise = 0 if largest else values.size
            indices = _index_if_best(values, self._numbering.numbers, Table(best), index, otherwise)
        found = self._statistics(indices)
        places = self._of_occurring(found.most if largest else found.least).ravel()
        return list(zip(*np.unravel_index(places, values.shape[1:]), strict=True))

    def centre(self) -> list[tuple[Any, ...]]:
        moments = self._statistics(self._values, np.zeros(self._numbering.rows.length)).moments
        mass, _, *weighted = map(self._asked, moments.T)
        return list(zip(*((each / mass).T for each in weighted), strict=True))


def groups_of(input: Array, labels: Any, index: Any) -> Selection | Labelled:
    if labels is None:
        return Selection(input, None)
    xp = namespace(input)
    names = xp.asarray(as_array(labels))
    if names.shape != input.shape:
        input, names = xp.broadcast_arrays(input, names)
    if index is None or np.isscalar(index):
        return Selection(input, names > 0 if index is None else names == index)
    numbers = on_host(index)
    if numbers.ndim == 0:
        raise NotCovered("an index that is an array without axes")
    return Labelled(input, names, numbers)
