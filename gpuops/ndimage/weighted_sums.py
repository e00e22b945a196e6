"""Linear filters as SciPy runs them: in passes, each of which ends in the result's dtype."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, Table, astype, dtype_of, full, namespace
from gpuops.core.borders import Border
from gpuops.core.dtypes import FLOAT32, FLOAT64, WHOLE_IN_FLOAT32, clipped, computed_dtype, extremes
from gpuops.core.layout import Layout
from gpuops.core.windows import IDENTITY, Factor, Weights
from gpuops.ndimage.arguments import axes_around, check_kernel_axes, filtered_axes
from gpuops.ndimage.handing_over import NotCovered
from gpuops.ndimage.running import on_backend, truncated
from gpuops.operators.filters.linear import weighted_sum
from gpuops.primitives.filters.sums import separable_sum
from gpuops.primitives.lengths import length
from gpuops.runtime.operations import constant
from gpuops.runtime.pointwise import converted, divided, pointwise, squared, total_of
from gpuops.runtime.views import stacked, unstacked

_ROUNDING = 2.0**-44  # of a sum in float64, as a share of it


class Line(NamedTuple):
    """One pass, along one axis."""

    axis: int
    factor: Factor
    border: Border
    divisor: int = 1


def centred(weights: NDArray[Any], centre: Sequence[int]) -> NDArray[np.float64]:
    """Weights with zeros added on one side, so that the given tap is the middle one."""
    if not np.isfinite(weights).all():
        raise NotCovered("weights that are not finite")
    lacking = [side - 1 - 2 * at for side, at in zip(weights.shape, centre, strict=True)]
    widths = [(max(each, 0), max(-each - 1, 0)) for each in lacking]
    return (np.pad(weights, widths) if np.any(widths) else weights).astype(np.float64)


def _working_dtype(image: Array, weights: NDArray[Any], cval: float, dtype: np.dtype[Any]) -> Any:
    """The float type to sum in. For an integer result, float32 will do only if it rounds no sum."""
    own = dtype_of(image)
    if dtype.kind == "f":
        return np.promote_types(computed_dtype(own), dtype)
    terms = np.append(weights, cval)
    largest = max(256**own.itemsize, abs(cval)) * np.abs(weights).sum()
    is_whole = own.kind != "f" and (terms == np.rint(terms)).all()
    return FLOAT32 if is_whole and largest <= WHOLE_IN_FLOAT32 else FLOAT64


def _sums_of_flats(levels: NDArray[np.float64], weights: NDArray[np.float64]) -> NDArray[Any]:
    """Each level's sum on flat ground, in SciPy's order: folded in half, from the ends inwards."""
    middle = len(weights) // 2
    if weights.ndim == 1 and len(weights) % 2 and (weights == weights[::-1]).all():
        weights = np.append(weights[middle], 2 * weights[:middle])
    return functools.reduce(np.add, (levels * weight for weight in weights.ravel()))


@pointwise
def _settled(sums: Array, of_flats: Table | None, least: int, most: int) -> Array:
    xp, nearest = namespace(sums), namespace(sums).round(sums)
    is_whole = xp.abs(sums - nearest) <= _ROUNDING * xp.abs(sums)
    if of_flats is not None:
        level = clipped(xp.where(is_whole, nearest, full(sums, 0)), least, most)
        nearest = nearest + astype(of_flats.at(astype(level - least, np.int32)), FLOAT64)
    return xp.where(is_whole, nearest, sums)


def _cast(sums: Array, image: Array, weights: NDArray[np.float64], dtype: np.dtype[Any]) -> Array:
    """On flat ground a blur's sum is whole but for rounding, which decides what is cut off.

    For narrow integers, a table tells where SciPy's own sum falls short. Others count as whole.
    """
    if dtype.kind == "f" or (weights == np.rint(weights)).all():
        return truncated(sums, dtype)
    own, table, least, most = dtype_of(image), None, 0, 0
    if own.kind != "f" and own.itemsize <= 2 and math.isclose(weights.sum(), 1):
        least, most = map(int, extremes(own))
        levels = np.arange(least, most + 1.0)
        shortfalls = np.trunc(_sums_of_flats(levels, weights)) - levels
        table = Table(constant(sums, shortfalls.astype(np.int8)))
    return truncated(_settled(sums, table, least, most), dtype)


def _along_lines(image: Array, lines: Sequence[Line], real: np.dtype[Any]) -> Array:
    by_axis = {line.axis: line.factor for line in lines}
    layout = Layout.of(image.shape, axes_around(image.shape, sorted(by_axis)))
    factors = tuple(by_axis.get(axis, IDENTITY) for axis in layout.axes)
    border = lines[0].border._replace(cval=float(lines[0].border.cval))
    stack = converted(stacked(image, layout), real)
    return unstacked(separable_sum(stack, factors, border), layout)


def _are_one_filter(lines: Sequence[Line]) -> bool:
    """Whether passes can merge. SciPy surrounds each by `cval` anew, which only a blur keeps."""
    keeps_cval = all(math.isclose(sum(line.factor), line.divisor) for line in lines)
    return len({line.border for line in lines}) == 1 and (keeps_cval or not lines[0].border.cval)


def _after_passes(image: Array, lines: Sequence[Line], dtype: np.dtype[Any]) -> Array:
    if dtype.kind == "f" and lines and _are_one_filter(lines):
        shares = [
            line._replace(factor=tuple(np.divide(line.factor, line.divisor).tolist()))
            for line in lines
        ]
        real = np.promote_types(computed_dtype(dtype_of(image)), dtype)
        return truncated(_along_lines(image, shares, real), dtype)
    for line in lines:
        weights = np.array(line.factor)
        sums = _along_lines(image, [line], _working_dtype(image, weights, line.border.cval, dtype))
        image = _cast(divided(sums, line.divisor), image, weights, dtype)
    return truncated(image, dtype)


@on_backend
def separable(image: Array, *, lines: Sequence[Line], dtype: np.dtype[Any]) -> Array:
    return _after_passes(image, lines, dtype)


@pointwise
def _root(total: Array) -> Array:
    """The square root, which is NaN for an integer sum that has wrapped below 0."""
    return namespace(total).sqrt(astype(total, FLOAT64))


@on_backend
def combined(
    image: Array, *, parts: Sequence[Sequence[Line]], as_norm: bool, dtype: np.dtype[Any]
) -> Array:
    """The sum of some separable filters or their Euclidean norm, in the arithmetic of `dtype`."""
    if not parts:
        return truncated(image, dtype)
    found = [_after_passes(image, lines, dtype) for lines in parts]
    if not as_norm:
        return total_of(*found)
    if dtype.kind == "f":
        return length(*found)
    return truncated(_root(total_of(*map(squared, found))), dtype)


@on_backend
def correlated(image: Array, *, weights: Weights, border: Border, dtype: np.dtype[Any]) -> Array:
    layout = Layout.of(image.shape, filtered_axes(image.shape, weights.shape))
    check_kernel_axes(len(layout.axes))
    values = weights.values.reshape([weights.shape[axis] for axis in layout.axes])
    stack = converted(stacked(image, layout), _working_dtype(image, values, border.cval, dtype))
    method = "auto" if dtype.kind == "f" else "direct"
    sums = weighted_sum(stack, values, method, border._replace(cval=float(border.cval)))
    return unstacked(_cast(sums, image, weights.values[None], dtype), layout)
