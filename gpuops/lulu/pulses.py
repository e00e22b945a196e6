"""The result of the Discrete Pulse Transform."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.machine import require_numba
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.dtypes import Number, computed_dtype
from gpuops.core.errors import BadValue, named
from gpuops.core.plans import Forest
from gpuops.core.storage import PathLike
from gpuops.lulu import archive


def _passes() -> ModuleType:
    require_numba("the pulse transform")
    from gpuops.backends.cpu import forest

    return forest


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


class Selection(NamedTuple):
    """Inclusive limits on pulses. None is no limit."""

    min_area: Number | None = None
    max_area: Number | None = None
    min_height: Number | None = None
    max_height: Number | None = None
    min_rectangularity: float | None = None

    @staticmethod
    def of(*limits: Number | None) -> "Selection":
        checked = []
        for name, limit in zip(Selection._fields, limits, strict=False):
            checked.append(None if limit is None else checks.level(name, limit))
            if (checked[-1] or 0) < 0:
                raise BadValue(f"{name} must be at least 0, not {limit}")
        return Selection(*checked)


class Pulses:
    """An image as a constant plus pulses: connected supports, each with one height.

    Two supports are nested or disjoint, so the pulses form a forest. They are listed by rising
    area. Arrays have the type and device of the image. Make one with `dpt` or `Pulses.load`.

    For an integer image, heights, sums and reconstructions are exact, in int64. Values beyond that
    come in uint64 if they fit, and else in float64.
    """

    def __init__(
        self, forest: Forest, deliver: Callable[[NDArray[Any]], Array] | None = None
    ) -> None:
        self._forest, self._to_caller = forest, deliver

    def __len__(self) -> int:
        return len(self._forest.area)

    def __repr__(self) -> str:
        return f"<{len(self)} pulses of an image of shape {self._forest.leaf.shape}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Pulses, (self._forest,)

    def _deliver(self, array: NDArray[Any]) -> Array:
        return self._to_caller(array) if self._to_caller else array

    def _attribute(self, array: NDArray[Any]) -> Array:
        """Read-only, or a copy, so that no caller can break the forest."""
        return self._to_caller(array.copy()) if self._to_caller else _frozen(array.view())

    @functools.cached_property
    def area(self) -> Array:
        """The number of pixels in each pulse."""
        return self._attribute(self._forest.area.astype(np.int64))

    @functools.cached_property
    def height(self) -> Array:
        """Each pulse's height, negative for pits."""
        return self._attribute(self._exactly(self._heights))

    @functools.cached_property
    def parent(self) -> Array:
        """The smallest pulse that encloses each, or -1."""
        return self._attribute(self._forest.parent)

    @functools.cached_property
    def leaf(self) -> Array:
        """For each pixel, the smallest pulse that holds it, or -1."""
        return self._attribute(self._forest.leaf)

    @property
    def base(self) -> Number:
        """The constant that is left when all pulses are gone."""
        return self._forest.base.item()

    @functools.cached_property
    def bbox(self) -> Array:
        """For each pulse, its first index along each axis, then one past its last along each."""
        return self._attribute(self._boxes)

    @functools.cached_property
    def rectangularity(self) -> Array:
        """Each pulse's area over that of its bounding box."""
        return self._attribute(self._rectangularity)

    @functools.cached_property
    def variation(self) -> Array:
        """Each pulse's total variation. Together they make up the image's."""
        return self._attribute(self._exactly(lambda dtype: self._depths(dtype) * self._perimeters))

    def support(self, index: int) -> Array:
        """The mask of one pulse."""
        with named("Pulses.support"):
            index = checks.integer("index", index, -len(self), len(self) - 1) % len(self)
        inside = np.zeros(len(self) + 1, np.int64)
        inside[index] = 1
        _passes().sum_down(self._forest.parent, inside)
        return self._deliver(inside.astype(np.bool_)[self._forest.leaf])

    def select(
        self,
        *,
        min_area: Number | None = None,
        max_area: Number | None = None,
        min_height: Number | None = None,
        max_height: Number | None = None,
        min_rectangularity: float | None = None,
    ) -> Array:
        """The mask of the pulses within inclusive limits, with heights taken by absolute value."""
        with named("Pulses.select"):
            return self._deliver(
                self._within(
                    Selection.of(min_area, max_area, min_height, max_height, min_rectangularity)
                )
            )

    def reconstruct(
        self,
        weights: Array = None,
        *,
        min_area: Number | None = None,
        max_area: Number | None = None,
        base: bool = True,
    ) -> Array:
        """The sum of the pulses within inclusive limits of area, and of the base if `base`.

        `weights` is a mask, or one factor for each pulse. It costs one pass over the forest.
        """
        with named("Pulses.reconstruct"):
            factors = self._within(Selection.of(min_area, max_area))
            if weights is not None:
                given = checks.host_array("weights", weights)
                if given.shape != factors.shape or not np.isfinite(given).all():
                    raise BadValue(
                        f"weights must be {len(self)} finite values, one for each pulse, but has "
                        f"shape {given.shape}"
                    )
                factors = factors * given
            return self._deliver(self._summed(factors, checks.flag("base", base)))

    def counts(self) -> tuple[Array, Array]:
        """The areas that occur, and the number of pulses of each."""
        return self._spectrum(lambda dtype: np.ones(len(self), np.int64))

    def variation_spectrum(self) -> tuple[Array, Array]:
        """The areas that occur, and the total variation of the pulses of each."""
        return self._spectrum(lambda dtype: self._depths(dtype) * self._perimeters)

    def pattern_spectrum(self) -> tuple[Array, Array]:
        """The areas that occur, and for each the sum of area times absolute height."""
        return self._spectrum(lambda dtype: self._depths(dtype) * self._forest.area)

    def save(self, path: PathLike) -> None:
        """Write one versioned .npz file, at exactly `path`."""
        archive.write(path, self._forest)

    @staticmethod
    def load(path: PathLike) -> "Pulses":
        """Read what `save` wrote, as NumPy arrays. A damaged, foreign or newer file is refused."""
        return Pulses(archive.read(path))

    @property
    def _levels(self) -> NDArray[Any]:
        """With the base at the end, where a parent of -1 finds it."""
        return np.append(self._forest.level, self._forest.base)

    def _heights(self, dtype: type) -> NDArray[Any]:
        levels: NDArray[Any] = self._levels.astype(dtype)
        return levels[:-1] - levels[self._forest.parent]

    def _depths(self, dtype: type) -> NDArray[Any]:
        heights = self._heights(dtype)
        levels = self._levels
        return np.where(levels[:-1] < levels[self._forest.parent], -heights, heights)

    def _exactly(
        self, compute: Callable[[type], NDArray[Any]], is_small: bool = False
    ) -> NDArray[Any]:
        """int64 sums are right modulo 2**64. The same sums in floats tell whether they wrapped."""
        with np.errstate(all="ignore"):
            if self._forest.base.dtype.kind == "f":
                return compute(np.float64)
            wrapped = compute(np.int64)
            if is_small:
                return wrapped
            rough = compute(np.float64)
        readings = wrapped, wrapped.view(np.uint64)
        return next((r for r in readings if (np.abs(r - rough) < 2.0**62).all()), rough)

    def _summed(self, factors: NDArray[Any], base: bool) -> NDArray[Any]:
        forest = self._forest

        def values(dtype: type) -> NDArray[Any]:
            levels: NDArray[Any] = self._levels.astype(dtype)
            sums = levels.copy() if base else np.zeros_like(levels)
            _passes().sum_changes_down(forest.parent, factors.astype(dtype), levels, sums)
            return sums

        if factors.dtype.kind == "f" or forest.base.dtype.kind == "f":
            is_float = forest.base.dtype.kind == "f"
            with np.errstate(over="ignore"):
                sums = values(np.float64).astype(
                    computed_dtype(forest.base.dtype) if is_float else np.float64
                )
        else:
            sums = self._exactly(
                values, is_small=factors.dtype == np.bool_ and forest.base.itemsize <= 4
            )
        return sums[forest.leaf]

    def _within(self, selection: Selection) -> NDArray[np.bool_]:
        area = self._forest.area
        chosen = np.ones(len(self), np.bool_)
        tests: list[tuple[Number | None, Number | None, Callable[[], NDArray[Any]]]] = [
            (selection.min_area, selection.max_area, lambda: area),
            (selection.min_height, selection.max_height, lambda: self._exactly(self._depths)),
            (selection.min_rectangularity, None, lambda: self._rectangularity),
        ]
        for least, most, measure in tests:
            if least is not None or most is not None:
                values = measure()
                chosen &= (values >= (least or 0)) & (
                    values <= (math.inf if most is None else most)
                )
        return chosen

    def _spectrum(self, measure: Callable[[type], NDArray[Any]]) -> tuple[Array, Array]:
        starts = np.flatnonzero(np.diff(self._forest.area, prepend=0))
        sums = self._exactly(lambda dtype: np.add.reduceat(measure(dtype), starts))
        return self._deliver(self._forest.area[starts].astype(np.int64)), self._deliver(sums)

    @functools.cached_property
    def _boxes(self) -> NDArray[np.int32]:
        leaf = self._forest.leaf
        boxes = np.tile(np.array([*leaf.shape, *[0] * leaf.ndim], np.int32), (len(self) + 1, 1))
        _passes().grow_boxes(
            leaf.ravel(),
            np.array(leaf.shape),
            self._forest.parent,
            np.zeros(leaf.ndim, np.int64),
            boxes,
        )
        return boxes[:-1]

    @property
    def _rectangularity(self) -> NDArray[np.float64]:
        first, beyond = np.hsplit(self._boxes, 2)
        return self._forest.area / np.prod(beyond - first, axis=1, dtype=np.float64)

    @functools.cached_property
    def _perimeters(self) -> NDArray[np.int64]:
        """How many pairs of neighbours along an axis each pulse parts."""
        area, _, parent, leaf, _ = self._forest
        passes = _passes()
        heads = np.empty_like(parent)
        marks = np.zeros(len(self) + 1, np.int64)
        passes.find_paths(parent, area, heads)
        for axis, length in enumerate(leaf.shape if leaf.size else ()):
            passes.mark_crossings(
                leaf.reshape(math.prod(leaf.shape[:axis]), length, -1), parent, heads, marks
            )
        passes.sum_up(parent, marks)
        return marks[:-1]


def filtered(forest: Forest, selection: Selection, base: bool) -> NDArray[Any]:
    """The sum of the selected pulses."""
    pulses = Pulses(forest)
    return pulses._summed(pulses._within(selection), base)
