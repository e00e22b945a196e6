"""What an operator may ask about all values of each image.

An operator that reads the whole image in this way alone can be tiled: a pipeline then answers its
questions beforehand, by going through the tiles.
"""

import math
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.dispatch import active_backend
from gpuops.backends.evaluation import evaluated
from gpuops.backends.pointwise import pointwise
from gpuops.backends.reductions import reduced
from gpuops.core.arrays import Array, astype, full, namespace, per_image
from gpuops.core.dtypes import as_float, clipped
from gpuops.primitives import histograms
from gpuops.primitives.order import finite_ends

GRID_STEPS = 2**16


@pointwise
def _grain(stack: Array, least: Array, step: Array) -> Array:
    xp, values = namespace(stack), as_float(stack)
    steps = xp.where(xp.isfinite(values), values, least) / step
    count = astype(clipped(steps - least / step, 0, GRID_STEPS), np.int32) | GRID_STEPS
    return xp.where(steps == xp.round(steps), count & (0 - count), full(count, 0))


class Distribution:
    """Of a stack in memory. Each answer has a value or a row for each image."""

    def __init__(self, stack: Array) -> None:
        self._stack = stack
        self.pixels = math.prod(stack.shape[1:])

    def ends(self) -> list[Array]:
        """The least and greatest finite values, or infinities if there are none."""
        return finite_ends(self._stack)

    def grain(self, least: NDArray[Any], step: NDArray[Any]) -> Array:
        """The greatest power of two that divides each value's number of steps from the least.

        It is 0 if a value is no multiple of `step`.
        """
        given = (per_image(active_backend().upload(each), self._stack) for each in (least, step))
        return reduced(("min", _grain(self._stack, *given)))[0]

    def quantiles(self, shares: tuple[float, ...]) -> Array:
        return histograms.quantiles(evaluated(self._stack), shares)

    def counts(self) -> Array:
        """Of each value of a small integer type."""
        return histograms.count_values(self._stack)

    def histogram(self, edges: Array) -> Array:
        return histograms.histogram(self._stack, edges)

    def reached(self, stack: Array) -> tuple[Array, Array]:
        """For each pixel, how many of its image are at or below it, and how many are not NaN."""
        counts = histograms.count_up_to(stack)
        return counts, reduced(("max", counts))[0]


surveyed: ContextVar[Distribution | None] = ContextVar("gpuops_surveyed", default=None)


def distribution_of(stack: Array) -> Distribution:
    """Of the whole images, even if the stack holds only a tile of each."""
    return surveyed.get() or Distribution(stack)
