"""Projection along an axis."""

import math
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array, astype, dtype_of, namespace
from gpuops.core.dtypes import FLOAT64, DTypeLike, is_float, working_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, checked_axis
from gpuops.graph.rules import ArraySpec, Rule
from gpuops.operators.declaration.declaring import operator
from gpuops.primitives.statistics.projections import combine_rows, unless_nan
from gpuops.runtime.context import compact
from gpuops.runtime.operations import opaque
from gpuops.runtime.views import without_axis

Method: TypeAlias = Literal["max", "min", "mean", "sum", "median"]


def _combined(image: Array, axis: int, kind: str, dtype: np.dtype[Any]) -> Array:
    xp, before, after = namespace(image), image.shape[:axis], image.shape[axis + 1 :]
    planes = xp.reshape(image, (math.prod(before), image.shape[axis], math.prod(after)))
    return xp.reshape(combine_rows(planes, kind, dtype), (*before, *after))


def _total(image: Array, axis: int) -> Array:
    dtype = dtype_of(image)
    if dtype.kind == "f" or dtype.itemsize == 8:
        return _combined(image, axis, "sum", FLOAT64)
    is_narrow = 256**dtype.itemsize * image.shape[axis] < 2**31  # which sums faster
    wide = np.dtype(np.int32 if is_narrow else np.int64)
    return astype(_combined(image, axis, "sum", wide), np.int64)


def _median(image: Array, axis: int, dtype: DTypeLike) -> Array:
    xp, length = namespace(image), image.shape[axis]
    # Narrower values sort more slowly.
    values = astype(xp.moveaxis(image, axis, -1), working_dtype(dtype_of(image), dtype))
    rising = xp.sort(compact(values), axis=-1, stable=False)
    below, above = rising[..., (length - 1) // 2], rising[..., length // 2]
    return unless_nan(xp.where(below == above, below, below / 2 + above / 2), image, axis)


def _rule(image: Array, axis: int, method: str, dtype: DTypeLike) -> Rule:
    own = dtype_of(image)
    if method == "sum" and own.kind != "f" and own.itemsize < 8:
        own = np.dtype(np.int64)
    elif method not in ("max", "min"):
        own = working_dtype(own, dtype)
    rule = without_axis(image, axis)
    scratch_bytes = 16 if method == "median" else 2
    return Rule(ArraySpec(rule.result[0], own), rule.region, scratch_bytes)  # type: ignore[arg-type]


@opaque(_rule)
def _projected(image: Array, axis: int, method: str, dtype: DTypeLike) -> Array:
    xp, length, shape = namespace(image), image.shape[axis], tuple(image.shape)
    if length == 0:
        image = xp.reshape(image, (*shape[:axis], 1, *shape[axis + 1 :]))
    if method in ("max", "min"):
        return _combined(image, axis, method, dtype_of(image))
    if method == "median":
        return _median(image, axis, dtype)
    total, real = _total(image, axis), working_dtype(dtype_of(image), dtype)
    if method == "mean":
        return astype(astype(total, FLOAT64) / length, real)
    return astype(total, real) if is_float(total) else total


@operator(
    "computed",
    stacked=False,
    widens=False,
    drops_axis=True,
    examples=[{"axis": 0}, {"axis": 0, "method": "mean"}],
    gain=lambda arguments, shape: shape[arguments["axis"]] if arguments["method"] == "sum" else 1,
)
def project(
    image: Array, axis: int, *, method: Method = "max", axes: Axes = None, dtype: DTypeLike = None
) -> Array:
    """Collapse any one axis of the array, such as the depth of a stack or the time of a film.

    "max" and "min" keep the dtype. "sum" gives exact int64 for integers of up to 32 bits. The
    "median" of an even count lies between the middle two, and costs a sort. NaN spreads.

    Parameters
    ----------
    axis
        The axis of the array that goes.
    method
        What is taken along it.

    Returns
    -------
    array
        The array without that axis.

    See Also
    --------
    block_reduce

    Examples
    --------
    >>> gpuops.project([[1, 5, 2], [4, 0, 3]], 0)
    array([4, 5, 3])
    """
    axis = checked_axis("axis", axis, image.ndim)
    checks.choice("method", method, get_args(Method))
    length, shape = image.shape[axis], tuple(image.shape)
    if length == 0 and 0 not in shape[:axis] + shape[axis + 1 :]:
        raise BadValue(f"axis {axis} of shape {shape} has nothing to project")
    return _projected(image, axis, method, dtype)
