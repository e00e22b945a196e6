"""Non-local means, and the rounds of total variation denoising."""

import math

import numpy as np

from gpuops.core.arrays import Array, along, crop, dtype_of, full, namespace
from gpuops.core.borders import Border, extended
from gpuops.core.dtypes import as_float, computed_dtype
from gpuops.core.plans import PatchSearch
from gpuops.graph.rules import ArraySpec, Neighbourhood, Rule
from gpuops.primitives.filters.linear import sum_in_groups
from gpuops.primitives.lengths import root
from gpuops.runtime.operations import primitive


def _searching_rule(stack: Array, plan: PatchSearch, border: Border) -> Rule:
    result = ArraySpec.of(stack, computed_dtype(dtype_of(stack)))
    return Rule(result, Neighbourhood.of(plan.window, border), 2 * result.dtype.itemsize)


def _patch_sums(values: Array, patch: tuple[int, ...]) -> Array:
    for axis, side in enumerate(patch, 1):
        length = values.shape[axis] - side + 1
        terms = (along(values, axis, tap, tap + length) for tap in range(side))
        values = sum_in_groups(terms, full(values, 0))
    return values


@primitive(_searching_rule, composed=True, fused_inputs=1)
def patch_means(stack: Array, plan: PatchSearch, border: Border) -> Array:
    """The mean over each search box, weighted by how alike the patches around two pixels are."""
    xp, shape, window = namespace(stack), stack.shape[1:], plan.window
    padded = extended(as_float(stack), window.before, window.after, border)
    middle, with_patches = np.floor_divide(plan.search, 2), np.add(shape, plan.patch) - 1
    own, own_patches = crop(padded, window.before, shape), crop(padded, middle, with_patches)
    total, weights = full(own, 0), full(own, 1)
    for tap in np.ndindex(plan.search):
        if tap != tuple(middle):
            differences = (crop(padded, tap, with_patches) - own_patches) * plan.scale
            weight = xp.exp(-math.log(2) * _patch_sums(differences * differences, plan.patch))
            other = crop(padded, tap + np.floor_divide(plan.patch, 2), shape)
            total, weights = total + weight * (other - own), weights + weight
    return own + total / weights


def _difference(values: Array, axis: int, is_forward: bool) -> Array:
    """Differences along an axis.

    Forward ones are 0 at the far border, and backward ones take 0 to lie before the near one.
    """
    one = [int(each == axis) for each in range(1, values.ndim)]
    none = [0] * len(one)
    if is_forward:
        return along(extended(values, none, one, Border("nearest")), axis, 1, None) - values
    return values - along(extended(values, one, none, Border("constant")), axis, 0, -1)


def _dual_rule(stack: Array, weight: float, rounds: int, *field: Array) -> Rule:
    region = Neighbourhood((rounds,) * len(field))
    return Rule([ArraySpec.of(stack)] * len(field), region, len(field) * dtype_of(stack).itemsize)


@primitive(_dual_rule, composed=True)
def chambolle_rounds(stack: Array, weight: float, rounds: int, *field: Array) -> list[Array]:
    """Improve the dual field of a float stack, which has a part for each axis (Chambolle 2004).

    The denoised image is the stack less `weight` times the field's divergence.
    """
    axes, step = range(1, stack.ndim), 1 / (2 * len(field) * weight)
    parts = list(field)
    for _ in range(rounds):
        divergence = sum(_difference(parts[axis - 1], axis, False) for axis in axes)
        denoised = stack - weight * divergence
        slopes = [_difference(denoised, axis, True) * step for axis in axes]
        shrinking = 1 / (1 + root(sum(slope * slope for slope in slopes)))
        parts = [(part - slope) * shrinking for part, slope in zip(parts, slopes, strict=True)]
    return parts
