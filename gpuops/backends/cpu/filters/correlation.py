"""Correlation: chooses among sweeps, running sums and waves, for each axis or pair of axes."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.buffers import when_running
from gpuops.backends.cpu.filters.box_sums import box_means
from gpuops.backends.cpu.filters.sweeps import swept
from gpuops.backends.cpu.fusing import FUSER
from gpuops.backends.cpu.jit import module_with_numba
from gpuops.backends.fusing import FusedStack
from gpuops.backends.shared.long_factors import Waves, as_waves
from gpuops.core.borders import Border
from gpuops.core.dtypes import computed_dtype
from gpuops.core.windows import IDENTITY, Factor, Weights, border_after, is_long_derivative
from gpuops.graph.rules import ArraySpec

_WAVES_FROM = {"box": 48, "other": 97}  # taps


def correlate(stack: NDArray[Any] | FusedStack, weights: Weights, border: Border) -> NDArray[Any]:
    fused = FusedStack.of(stack, FUSER)
    return swept(fused, fused.shape[1:], IDENTITY, weights, False, border)


@functools.lru_cache(maxsize=256)
def _as_weights(factor: Factor) -> tuple[Weights, bool]:
    return Weights.of(np.array(factor)), is_long_derivative(factor)


def _waves_for(factor: Factor, dtype: np.dtype[Any]) -> Waves | None:
    if len(factor) < _WAVES_FROM["box"]:
        return None
    return as_waves(factor, computed_dtype(dtype), *_WAVES_FROM.values())


def _along_one(fused: FusedStack, axis: int, factor: Factor, border: Border) -> NDArray[Any]:
    """Correlate along one axis, which is counted among the filtered ones."""
    if waves := _waves_for(factor, fused.dtype):
        long_sums = module_with_numba("filters.long_sums")
        spec = ArraySpec(fused.array_shape(), fused.stored_dtype(computed_dtype(fused.dtype)))
        return when_running(long_sums.along, fused, axis, factor, waves, border, result=spec)
    if axis == len(fused.shape) - 2:
        shape = math.prod(fused.shape[:-1]), fused.shape[-1]
        return swept(fused, shape, IDENTITY, *_as_weights(factor), border)
    shape = fused.shape[axis + 1], math.prod(fused.shape[axis + 2 :])
    return swept(fused, shape, factor, *_as_weights(IDENTITY), border)


def correlate_separable(
    stack: NDArray[Any] | FusedStack, factors: tuple[Factor, ...], border: Border
) -> NDArray[Any]:
    fused = FusedStack.of(stack, FUSER)
    if (means := box_means(fused, factors, border)) is not None:
        return means
    axes = [axis for axis, factor in enumerate(factors) if factor != IDENTITY] or [len(factors) - 1]
    plane = [len(factors) - 2, len(factors) - 1]
    ends_in_plane = axes[-2:] == plane and not any(_waves_for(f, fused.dtype) for f in factors[-2:])
    for axis in axes:
        if ends_in_plane and axis == plane[0]:
            return swept(fused, fused.shape[-2:], factors[-2], *_as_weights(factors[-1]), border)
        this_pass = fused if axis == axes[-1] else fused.without_store()
        result = _along_one(this_pass, axis, factors[axis], border)
        fused = fused.continued(result)
        border = border_after(factors[axis], border)
    return result
