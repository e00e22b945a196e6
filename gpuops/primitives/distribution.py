"""What an operator may ask about all values of each image.

An operator that reads the whole image in this way alone can be tiled: a pipeline then answers its
questions beforehand, by going through the tiles.
"""

import math
from contextvars import ContextVar

from gpuops.backends.evaluation import evaluated
from gpuops.backends.reductions import reduced
from gpuops.core.arrays import Array
from gpuops.primitives import histograms
from gpuops.primitives.order import finite_ends


class Distribution:
    """Of a stack in memory. Each answer has a value or a row for each image."""

    def __init__(self, stack: Array) -> None:
        self._stack = stack
        self.pixels = math.prod(stack.shape[1:])

    def ends(self) -> list[Array]:
        """The least and greatest finite values, or infinities if there are none."""
        return finite_ends(self._stack)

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
