"""Where each pixel's nearest zero, or nearest other value, lies."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuops.core.arrays import Array, astype, beside, full, namespace
from gpuops.core.dtypes import FLOAT32, FLOAT64, WHOLE_IN_FLOAT32
from gpuops.core.errors import BadValue
from gpuops.graph.rules import ArraySpec, Rule, whole_image_rule
from gpuops.operators.declaration.gaps import filled
from gpuops.primitives.connected.paths import drain
from gpuops.primitives.geometry.distance import distance
from gpuops.primitives.geometry.envelopes import lower_envelope
from gpuops.primitives.geometry.label_distance import masks_of_labels_apart
from gpuops.primitives.order import nonzero
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import pointwise

_SCRATCH_BYTES = 48


@pointwise
def _at_zeros(mask: Array, numbers: Array, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """What each pixel costs as a source, and its number if it is one."""
    xp = namespace(mask)
    costs = xp.where(mask, full(mask, math.inf, dtype=dtype), full(mask, 0, dtype=dtype))
    return costs, xp.where(mask, full(numbers, 0), numbers)


@pointwise
def _can_descend(levels: Array) -> Array:
    return astype((levels > 0) & (levels < math.inf), np.int32)


@pointwise
def _index_of(number: Array, stride: int, side: int) -> Array:
    """A pixel number's index along one axis, or -1 for none.

    Loops divide only floats, here exactly.
    """
    xp = namespace(number)
    steps = xp.floor((astype(number, FLOAT64) - 1) / stride)
    index = astype(steps - xp.floor(steps / side) * side, np.int32)
    return xp.where(number > 0, index, full(index, -1))


def _nearest_zero(mask: Array, numbers: Array, metric: str, spacing: Sequence[float]) -> Array:
    """The number of each pixel's nearest zero, from 1 on, or 0 if there is none."""
    is_small = len(set(spacing)) == 1 and sum(n**2 for n in mask.shape[1:]) < WHOLE_IN_FLOAT32
    costs, owners = _at_zeros(mask, numbers, FLOAT32 if is_small else FLOAT64)
    if metric == "euclidean":
        weights = tuple((step / spacing[0]) ** 2 for step in spacing)
        return lower_envelope(costs, owners, weights, math.inf)[1]
    # In these metrics, each step to the lowest neighbour leads towards a nearest zero.
    levels = distance(mask, metric, (1.0,) * len(spacing), FLOAT64)
    return drain(owners, levels, _can_descend(levels), 1 if metric == "cityblock" else len(spacing))


def _rule(stack: Array, *_: object) -> Rule:
    rule = whole_image_rule(stack, np.int32, _SCRATCH_BYTES)
    return rule._replace(result=[ArraySpec.of(stack, np.int32)] * (stack.ndim - 1))


@opaque(_rule)
def _nearest(
    stack: Array, metric: str, spacing: Sequence[float], by_value: bool, order: str
) -> list[Array]:
    xp, shape = namespace(stack), tuple(stack.shape[1:])
    if stack.shape[0] == 0:
        return [full(stack, 0, stack.shape, np.int32) for _ in shape]
    strides = [
        math.prod(shape[axis + 1 :] if order == "C" else shape[:axis]) for axis in range(len(shape))
    ]
    steps = np.ix_(*(np.arange(n) * stride for n, stride in zip(shape, strides, strict=True)))
    numbers = xp.expand_dims(sum((beside(stack, each, np.int32) for each in steps), 1), axis=0)
    if by_value:
        found = numbers
        for mask in masks_of_labels_apart(stack):
            found = filled(found, mask, _nearest_zero(mask, numbers, metric, spacing))
    else:
        found = _nearest_zero(nonzero(stack), numbers, metric, spacing)
    return [_index_of(found, *pair) for pair in zip(strides, shape, strict=True)]


def nearest_indices(
    stack: Array, metric: str, spacing: Sequence[float], by_value: bool, order: str = "C"
) -> list[Array]:
    """A stack for each axis. Of equally near pixels, the first in C's or Fortran's order wins."""
    if metric != "euclidean" and len(set(spacing)) > 1:
        raise BadValue(f"return_indices with the {metric} metric needs one spacing, not {spacing}")
    return _nearest(stack, metric, spacing, by_value, order)
