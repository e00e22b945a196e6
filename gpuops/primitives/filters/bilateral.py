"""The bilateral filter."""

import math

import numpy as np

from gpuops.core.arrays import (
    Array,
    crop,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.borders import Border, extended
from gpuops.core.dtypes import as_float, clipped, computed_dtype
from gpuops.core.plans import BilateralPlan, far_value
from gpuops.graph.rules import (
    ArraySpec,
    Neighbourhood,
    Rule,
)
from gpuops.runtime.operations import primitive


def _rule(stack: Array, plan: BilateralPlan, border: Border) -> Rule:
    halo, wraps = Neighbourhood.of(plan.window, border)
    result = ArraySpec.of(stack, computed_dtype(dtype_of(stack)))
    return Rule(result, Neighbourhood((None, *halo), wraps), 2 * result.dtype.itemsize)


@primitive(_rule, fused_inputs=1)
def bilateral(stack: Array, plan: BilateralPlan, border: Border) -> Array:
    """The range-weighted mean of each window. `stack` has a channel axis after its batch axis."""
    xp = namespace(stack)
    window = plan.window
    shape = stack.shape[2:]
    values = as_float(stack)
    far = far_value(dtype_of(values).itemsize)
    # A missing sample is made NaN, and then given no weight.
    outside = Border("constant", math.nan) if border.mode == "ignore" else border
    scaled = clipped(extended(values, window.before, window.after, outside) * plan.scale, -far, far)
    present = ~xp.any(xp.isnan(scaled), axis=1, keepdims=True)
    if not plan.omit_nan:
        inside = Border("constant", border.mode != "ignore")
        present = extended(
            full(stack, True, (1, 1, *shape), np.bool_), window.before, window.after, inside
        )
    scaled = xp.where(present, scaled, full(scaled, 0))
    centre = crop(scaled, window.before, shape)
    total = weights = full(values, 0)
    for tap, spatial in zip(np.argwhere(window.mask), plan.spatial_terms().tolist(), strict=True):
        difference = crop(scaled, tap, shape) - centre
        distance = xp.sum(difference * difference, axis=1, keepdims=True)
        if plan.lorentzian:
            weight = spatial / (1 + distance)
        else:
            weight = xp.exp((spatial - distance) * math.log(2))
        weight = xp.where(crop(present, tap, shape), weight, full(weight, 0))
        total = total + weight * difference
        weights = weights + weight
    shift = total / xp.where(weights == 0, full(weights, 1), weights) / plan.scale
    return values + xp.where(crop(present, window.before, shape), shift, full(shift, math.nan))
