"""Heights, boxes and sums of a forest of pulses, on the host or on a GPU, wherever it lies."""

import functools
import math
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuops.backends.cpu.jit import require_numba
from gpuops.backends.registry import is_cupy
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.dtypes import Number, computed_dtype
from gpuops.core.errors import BadValue
from gpuops.core.host.forking import loading
from gpuops.core.plans import Forest, Rows
from gpuops.primitives.connected.trees import total_up
from gpuops.primitives.order import above
from gpuops.primitives.statistics.label_statistics import tally_places


def host_passes() -> ModuleType:
    require_numba("the pulse transform")
    with loading():
        from gpuops.backends.cpu.connected import forest

    return forest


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


class Measures:
    """Measures a forest.

    A method that takes a dtype computes in that, and is meant for `exactly`.
    """

    def __init__(self, forest: Forest) -> None:
        self.forest = forest
        self.xp: ModuleType = np
        self._cast: Callable[[Array, Any], Array] = np.astype
        if is_cupy(forest.leaf):
            with loading():
                from gpuops.backends.cuda.connected import pulses

            self.xp, self._cast = sys.modules["cupy"], pulses.cast

    @property
    def _levels(self) -> Array:
        """The pulses' levels, with the base at the end, where a parent of -1 finds it."""
        return self.xp.concatenate([self.forest.level, self.forest.base[None]])

    def heights(self, dtype: type) -> Array:
        levels = self._cast(self._levels, dtype)
        return levels[:-1] - levels[self.forest.parent]

    def depths(self, dtype: type) -> Array:
        heights = self.heights(dtype)
        levels = self._levels
        is_pit = (
            heights < 0 if levels.dtype.kind == "f" else levels[:-1] < levels[self.forest.parent]
        )
        return self.xp.where(is_pit, -heights, heights)

    def exactly(self, compute: Callable[[type], Array], is_small: bool = False) -> Array:
        """Compute in int64, which is right modulo 2**64.

        The same in floats tells whether it wrapped.
        """
        with np.errstate(all="ignore"):
            if self.forest.base.dtype.kind == "f":
                return compute(np.float64)
            wrapped = compute(np.int64)
            if is_small:
                return wrapped
            rough = compute(np.float64)
        readings = wrapped, wrapped.view(np.uint64)
        return next((r for r in readings if (abs(r - rough) < 2.0**62).all()), rough)

    def summed(self, factors: Array, base: bool) -> Array:
        forest = self.forest
        sum_changes_down = host_passes().sum_changes_down
        if self.xp is not np:
            with loading():
                from gpuops.backends.cuda.connected import pulses

            sum_changes_down = functools.partial(pulses.sum_changes_down, forest.area)

        def values(dtype: type) -> Array:
            levels = self._cast(self._levels, dtype)
            sums = levels.copy() if base else self.xp.zeros_like(levels)
            sum_changes_down(forest.parent, factors.astype(dtype), levels, sums)
            return sums

        if forest.base.dtype.kind == "f":
            with np.errstate(over="ignore"):
                sums = self._cast(values(np.float64), computed_dtype(forest.base.dtype))
        elif factors.dtype.kind == "f":
            sums = values(np.float64)
        else:
            is_small = factors.dtype == np.bool_ and forest.base.itemsize <= 4
            sums = self.exactly(values, is_small)
        return sums[forest.leaf]

    def within(self, selection: Selection) -> Array:
        area = self.forest.area
        chosen = self.xp.ones(len(area), np.bool_)
        tests: list[tuple[Number | None, Number | None, Callable[[], Array]]] = [
            (selection.min_area, selection.max_area, lambda: area),
            (selection.min_height, selection.max_height, lambda: self.exactly(self.depths)),
            (selection.min_rectangularity, None, lambda: self.rectangularity),
        ]
        for least, most, measure in tests:
            if least is not None or most is not None:
                values = measure()
                chosen &= above(values, least or 0, or_equal=True)
                chosen &= ~above(values, math.inf if most is None else most)
        return chosen

    @functools.cached_property
    def boxes(self) -> Array:
        """Each pulse's bounding box.

        Counted backwards after the base, pulses are a tree's nodes.
        """
        xp, leaf, count = self.xp, self.forest.leaf, len(self.forest.area)
        if count == 0:
            return xp.zeros((0, 2 * leaf.ndim), np.int32)

        def nodes(pulses: Array) -> Array:
            return (count - pulses) % (count + 1)

        own = tally_places(nodes(leaf)[None], Rows(count + 1), 0, True).reach
        parent = xp.concatenate([xp.full(1, -1, np.int32), nodes(self.forest.parent[::-1])])
        boxes = total_up(own, parent, True)[:0:-1].copy()
        boxes[:, : leaf.ndim] *= -1
        return boxes

    @property
    def rectangularity(self) -> Array:
        first, beyond = self.xp.hsplit(self.boxes, 2)
        return self.forest.area / (beyond - first).prod(axis=1, dtype=np.float64)

    @functools.cached_property
    def perimeters(self) -> Array:
        """How many pairs of neighbours along an axis each pulse parts. For the host alone."""
        area, _, parent, leaf, _ = self.forest
        passes = host_passes()
        heads = np.empty_like(parent)
        marks = np.zeros(len(area) + 1, np.int64)
        passes.find_paths(parent, area, heads)
        for axis, length in enumerate(leaf.shape if leaf.size else ()):
            lines = leaf.reshape(math.prod(leaf.shape[:axis]), length, -1)
            passes.mark_crossings(lines, parent, heads, marks)
        passes.sum_up(parent, marks)
        return marks[:-1]
