"""Where each pixel's nearest zero, or nearest other value, lies."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuops.core.arrays import Array, arange, astype, full, namespace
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
def _unless_none(index: Array, number: Array) -> Array:
    return namespace(index).where(number > 0, index, full(index, -1))


def _nearest_zero(mask: Array, numbers: Array, metric: str, spacing: Sequence[float]) -> Array:
    """Its number in raster order, from 1 on, or 0 if there is none."""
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
def _nearest(stack: Array, metric: str, spacing: Sequence[float], by_value: bool) -> list[Array]:
    xp, shape = namespace(stack), tuple(stack.shape[1:])
    if stack.shape[0] == 0:
        return [full(stack, 0, stack.shape, np.int32) for _ in shape]
    own = astype(arange(stack, 1, math.prod(shape) + 1), np.int32)
    found = numbers = xp.reshape(own, (1, *shape))
    for mask in masks_of_labels_apart(stack) if by_value else [nonzero(stack)]:
        found = filled(found, mask, _nearest_zero(mask, numbers, metric, spacing))
    indices = (
        (found - 1) // math.prod(shape[axis + 1 :]) % side for axis, side in enumerate(shape)
    )
    return [_unless_none(index, found) for index in indices]


def nearest_indices(
    stack: Array, metric: str, spacing: Sequence[float], by_value: bool
) -> list[Array]:
    """A stack for each axis."""
    if metric != "euclidean" and len(set(spacing)) > 1:
        raise BadValue(f"return_indices with the {metric} metric needs one spacing, not {spacing}")
    return _nearest(stack, metric, spacing, by_value)
