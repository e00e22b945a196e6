"""Sums and extremes along one axis."""

from typing import Any

import numpy as np

from gpuops.core.arrays import Array, astype, full, namespace
from gpuops.core.dtypes import is_float
from gpuops.graph.rules import WHOLE_IMAGE, ArraySpec, Rule
from gpuops.primitives.order import ordered
from gpuops.runtime.operations import primitive


def unless_nan(found: Array, image: Array, axis: int) -> Array:
    xp = namespace(image)
    if not is_float(image):
        return found
    return xp.where(xp.any(xp.isnan(image), axis=axis), full(found, np.nan), found)


def _rule(planes: Array, kind: str, dtype: np.dtype[Any]) -> Rule:
    return Rule(ArraySpec.per_image(planes, dtype, planes.shape[2]), WHOLE_IMAGE)


@primitive(_rule, composed=True)
def combine_rows(planes: Array, kind: str, dtype: np.dtype[Any]) -> Array:
    """The "sum", "min" or "max" of each column, in `dtype`. NaN spreads."""
    xp = namespace(planes)
    if kind == "sum":
        addends = planes if is_float(planes) else ordered(planes)
        return xp.sum(addends, axis=1, dtype=full(planes, 0, dtype=dtype).dtype)
    keys = ordered(planes)
    if keys is planes or not is_float(planes):
        return astype(getattr(xp, kind)(keys, axis=1), dtype)
    index = getattr(xp, f"arg{kind}")(keys, axis=1, keepdims=True)
    return unless_nan(xp.take_along_axis(planes, index, axis=1)[:, 0, :], planes, 1)
