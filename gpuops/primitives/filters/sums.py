"""Chooses how a weighted sum is taken, so that its rounding stays small and stays local."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.shared.long_factors import MOST_TAPS_IN_FLOAT32, as_waves
from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.borders import Border
from gpuops.core.dtypes import FLOAT32, FLOAT64, as_float, computed_dtype, is_float
from gpuops.core.factors import one_apart
from gpuops.core.spectra import FourierWeights
from gpuops.core.windows import IDENTITY, Factor, Weights, Window, border_after, is_derivative
from gpuops.primitives.filters.linear import (
    correlate,
    correlate_by_fft,
    correlate_separable,
    correlation_rule,
)
from gpuops.primitives.filters.selection import extremum
from gpuops.runtime.context import active_backend, may_read_values
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import converted, pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.views import each_image

FFT_FROM_TAPS = 3000
# Kernels add a window's samples in groups, so float32 serves for this many.
_MOST_GROUPED_TAPS = 2**13
_SHORT_TAPS = 47  # up to here, kernels add a factor's samples in the same order everywhere
# The FFT's error anywhere, as a share of the largest sample times the sum of the weights.
_FFT_ROUNDING = 2.0**-48
# By the result's dtype, how much fainter than the largest sample a window may be.
_FFT_CONTRAST = {FLOAT32: 2.0**24, FLOAT64: 2.0**8}


def _would_drift(factor: Factor) -> bool:
    """Whether float32 is too coarse for a factor. One made of waves looks after its own sums."""
    return len(factor) > MOST_TAPS_IN_FLOAT32 and as_waves(factor, FLOAT32, 0, 0) is None


def separable_sum(stack: Array, factors: tuple[Factor, ...], border: Border) -> Array:
    """`correlate_separable`, without drift. Any derivative of a constant is exactly 0."""
    slopes = [axis for axis, factor in enumerate(factors) if is_derivative(factor)]
    used = [factor for factor in factors if factor != IDENTITY]
    if slopes and len(used) > 1 and (border.cval or max(map(len, used)) > _SHORT_TAPS):
        # Smoothing first would round a constant differently from place to place.
        axis = slopes[0]
        alone = one_apart(axis, factors[axis], (IDENTITY,) * len(factors))
        stack = correlate_separable(stack, alone, border)
        factors, border = one_apart(axis, IDENTITY, factors), border_after(factors[axis], border)
    if not any(_would_drift(factor) and not is_derivative(factor) for factor in factors):
        return correlate_separable(stack, factors, border)
    real = computed_dtype(dtype_of(stack))
    return converted(correlate_separable(converted(stack, FLOAT64), factors, border), real)


def direct_sum(stack: Array, weights: NDArray[np.float64], border: Border) -> Array:
    """`correlate`, without drift."""
    is_long = max(weights.shape) > MOST_TAPS_IN_FLOAT32
    if not is_long and np.count_nonzero(weights) <= _MOST_GROUPED_TAPS:
        return correlate(stack, Weights.of(weights), border)
    return _in_float64(stack, weights, border)


def _in_float64(stack: Array, weights: NDArray[np.float64], border: Border) -> Array:
    real = computed_dtype(dtype_of(stack))
    return converted(correlate(converted(stack, FLOAT64), Weights.of(weights), border), real)


@pointwise
def _magnitude(stack: Array) -> Array:
    """The absolute value, with NaN as infinity."""
    xp, values = namespace(stack), as_float(stack)
    return xp.where(xp.isnan(values), full(values, math.inf), xp.abs(values))


@pointwise
def _unless_zero(values: Array) -> Array:
    return namespace(values).where(values == 0, full(values, math.inf), values)


@pointwise
def _without_noise(sums: Array, largest: Array, share: float, least: float) -> Array:
    xp = namespace(sums)
    largest = astype(largest, FLOAT64)
    noise = xp.maximum(largest, full(largest, least)) * share
    return xp.where(astype(xp.abs(sums), FLOAT64) <= noise, full(sums, 0), sums)


def _shows_no_rounding(
    stack: Array, largest: Array, shape: tuple[int, ...], border: Border
) -> bool:
    """Whether the rounding of the largest sample is too small to show in any window."""
    most = np.maximum(active_backend().download(largest), abs(border.cval), dtype=FLOAT64)
    if not (most < 1e290).all():
        return False
    contrast = _FFT_CONTRAST[computed_dtype(dtype_of(stack))]
    if not is_float(stack) and (most <= contrast).all():
        return True
    in_windows = extremum(_magnitude(stack), Window.box(shape), Border("ignore"), True)
    (faintest,) = reduced(("min", _unless_zero(in_windows)))
    return bool((most / contrast <= active_backend().download(faintest)).all())


def suits_fft(stack: Array, shape: tuple[int, ...], border: Border) -> bool:
    """`_shows_no_rounding` for a stack of arrays, asked once by a function that takes many FFTs."""
    if stack.shape[0] == 0 or not may_read_values():
        return False
    (largest,) = reduced(("max", _magnitude(stack)))
    return _shows_no_rounding(stack, largest, shape, border)


@opaque(lambda stack, weights, border: correlation_rule(stack, weights.shape, border, 16))
def fft_sum(stack: Array, weights: NDArray[np.float64], border: Border) -> Array:
    """`correlate` by the FFT, unless a NaN or a huge pixel would reach beyond its windows."""
    if stack.shape[0] == 0 or not may_read_values():
        return direct_sum(stack, weights, border)
    (largest,) = reduced(("max", _magnitude(stack)))
    if not _shows_no_rounding(stack, largest, weights.shape, border):
        return _in_float64(stack, weights, border)  # which rounds as the FFT would have
    sums = correlate_by_fft(stack, FourierWeights(weights), border)
    share = _FFT_ROUNDING * float(np.abs(weights).sum())
    return _without_noise(sums, each_image(largest, sums), share, abs(border.cval))
