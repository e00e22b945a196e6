"""Distance transforms."""

import math
from typing import Any

import numpy as np

from gpuops.core.arrays import (
    Array,
    along,
    astype,
    full,
    namespace,
)
from gpuops.core.borders import Border, extended
from gpuops.graph.rules import (
    whole_image_rule,
)
from gpuops.runtime.context import refuse_traced
from gpuops.runtime.operations import primitive


@primitive(lambda mask, metric, spacing, dtype: whole_image_rule(mask, dtype, 24), fused_inputs=1)
def distance(mask: Array, metric: str, spacing: tuple[float, ...], dtype: np.dtype[Any]) -> Array:
    """Each pixel's distance to the nearest False, found one axis at a time."""
    refuse_traced()
    xp = namespace(mask)
    # Squared, for the Euclidean metric: on a unit grid these are whole numbers, and so exact.
    best = xp.where(mask, full(mask, math.inf, dtype=np.float64), full(mask, 0, dtype=np.float64))
    for axis, step in enumerate(spacing, 1):
        length = mask.shape[axis]
        widths = [length - 1 if at == axis else 0 for at in range(1, mask.ndim)]
        padded = extended(best, widths, widths, Border("constant", math.inf))
        for offset in range(1, length):
            cost = (offset * step) ** 2 if metric == "euclidean" else offset * step
            # The test for being done waits for the device, so it is made at powers of two only.
            if offset.bit_count() == 1 and bool(xp.all(best <= cost)):
                break
            starts = (length - 1 - offset, length - 1 + offset)
            other = xp.minimum(*(along(padded, axis, at, at + length) for at in starts))
            other = xp.maximum(other, full(other, cost)) if metric == "chessboard" else other + cost
            best = xp.minimum(best, other)
    return astype(xp.sqrt(best) if metric == "euclidean" else best, dtype)
