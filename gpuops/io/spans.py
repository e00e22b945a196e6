"""The range of some values, as far as they have been seen."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.dtypes import extremes
from gpuops.tiling import regions
from gpuops.tiling.regions import Pixels


class ValueSpan(NamedTuple):
    """What is known of the values so far."""

    least: float = math.inf  # of those that are finite
    most: float = -math.inf
    has_nonfinite: bool = False  # NaN or infinities
    is_whole: bool = True

    @staticmethod
    def of(
        values: NDArray[Any], minds_fractions: bool = False, minds_nan: bool = True
    ) -> "ValueSpan":
        least, most = values.min().item(), values.max().item()
        has_nonfinite = not (math.isfinite(least) and math.isfinite(most))
        if has_nonfinite:
            has_nonfinite = minds_nan or bool(np.isinf(values).any())
            values = values[np.isfinite(values)]
            least, most = values.min(initial=np.inf).item(), values.max(initial=-np.inf).item()
        has_fractions = (
            minds_fractions and values.dtype.kind == "f" and (values != np.rint(values)).any()
        )
        return ValueSpan(least, most, has_nonfinite, not has_fractions)

    def joined(self, other: "ValueSpan") -> "ValueSpan":
        least, most = min(self.least, other.least), max(self.most, other.most)
        return ValueSpan(
            least, most, self.has_nonfinite or other.has_nonfinite, self.is_whole and other.is_whole
        )

    def fits(self, dtype: np.dtype[Any]) -> bool:
        """Whether the dtype holds the values, once they are rounded."""
        if self.least > self.most:
            return dtype.kind == "f" or not self.has_nonfinite
        if dtype.kind == "f":
            return max(-self.least, self.most) <= float(np.finfo(dtype).max)
        low, high = extremes(dtype)
        return not self.has_nonfinite and low <= round(self.least) and round(self.most) <= high


def span_of(pixels: Pixels) -> ValueSpan:
    spans = (ValueSpan.of(pixels[strip]) for strip in regions.strips(pixels))
    return functools.reduce(ValueSpan.joined, spans)
