"""Correlation: general, separable and through the FFT."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuops.core.arrays import (
    Array,
    along,
    astype,
    crop,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.borders import Border, extended
from gpuops.core.dtypes import FLOAT64, as_float, computed_dtype
from gpuops.core.plans import GROUPED_TAPS
from gpuops.core.spectra import FourierWeights, fast_length
from gpuops.core.windows import IDENTITY, Factor, Weights, Window, is_long_derivative
from gpuops.graph.rules import (
    ArraySpec,
    Neighbourhood,
    Rule,
    whole_image_rule,
)
from gpuops.runtime.operations import primitive

_ONE_PASS_TAPS = 47  # up to here, kernels take both axes of a plane at once


def sum_in_groups(terms: Iterator[Array], zeros: Array) -> Array:
    """Add terms up group by group. One by one, many like terms would all round the same way."""
    total: Any = sum(itertools.islice(terms, GROUPED_TAPS), zeros)
    for first in terms:
        group = sum(itertools.islice(terms, GROUPED_TAPS - 1), first)
        total = astype(total, FLOAT64) + astype(group, FLOAT64)
    return astype(total, dtype_of(zeros))


def _extended_floats(stack: Array, shape: tuple[int, ...], border: Border) -> Array:
    window = Window.box(shape)
    return extended(as_float(stack), window.before, window.after, border)


def correlation_rule(stack: Array, sides: tuple[int, ...], border: Border, copies: int = 0) -> Rule:
    """The rule for a window of those sides, summed in a way that makes `copies` of the image."""
    result = ArraySpec.of(stack, computed_dtype(dtype_of(stack)))
    return Rule(result, Neighbourhood.of(Window.box(sides), border), copies * result.dtype.itemsize)


def _separable(stack: Array, factors: tuple[Factor, ...], border: Border) -> Rule:
    sides = tuple(map(len, factors))
    takes_one_pass = len(sides) <= 2 and max(sides) <= _ONE_PASS_TAPS
    return correlation_rule(stack, sides, border, 0 if takes_one_pass else 4)


@primitive(
    lambda stack, weights, border: correlation_rule(stack, weights.shape, border), fused_inputs=1
)
def correlate(stack: Array, weights: Weights, border: Border) -> Array:
    """The weighted sum over each window, in the computed dtype."""
    padded = _extended_floats(stack, weights.shape, border)
    terms = (
        float(weights.values[tuple(tap)]) * crop(padded, tap, stack.shape[1:])
        for tap in np.argwhere(weights.values)
    )
    return sum_in_groups(terms, full(padded, 0, stack.shape))


@primitive(_separable, fused_inputs=1)
def correlate_separable(stack: Array, factors: tuple[Factor, ...], border: Border) -> Array:
    """Correlation with the outer product of one factor per axis."""
    result = _extended_floats(stack, tuple(map(len, factors)), border)
    for axis, factor in enumerate(factors, 1):
        if factor != IDENTITY:
            result = _weighted_sum(result, axis, factor)
    return result


def _weighted_sum(padded: Array, axis: int, factor: Factor) -> Array:
    length = padded.shape[axis] - len(factor) + 1
    centre = along(padded, axis, len(factor) // 2, len(factor) // 2 + length)
    centred = is_long_derivative(factor)

    def term(tap: int) -> Array:
        sample = along(padded, axis, tap, tap + length)
        return factor[tap] * (sample - centre if centred else sample)

    return sum_in_groups(map(term, np.flatnonzero(factor).tolist()), full(padded, 0, centre.shape))


@primitive(lambda stack, gain: whole_image_rule(stack, scratch_bytes=32), composed=True)
def scale_spectrum(stack: Array, gain: Array) -> Array:
    """Multiply the real FFT of each image of a float stack by `gain`, and transform back."""
    xp, axes = namespace(stack), tuple(range(1, stack.ndim))
    spectrum = xp.fft.rfftn(stack, axes=axes) * gain
    return astype(xp.fft.irfftn(spectrum, s=stack.shape[1:], axes=axes), dtype_of(stack))


@primitive(
    lambda stack, weights, border: correlation_rule(stack, weights.shape, border, 16), composed=True
)
def correlate_by_fft(stack: Array, weights: FourierWeights, border: Border) -> Array:
    """`correlate`, by transforms in float64. NaN and infinity reach beyond their windows."""
    sides = tuple(stack.shape[1:])
    shape = tuple(map(fast_length, (np.add(sides, weights.shape) - 1).tolist()))
    after = np.subtract(shape, sides) - weights.before
    padded = extended(astype(stack, FLOAT64), weights.before, after.tolist(), border)
    sums = crop(scale_spectrum(padded, weights.gain(padded, shape)), (0,) * len(sides), sides)
    return astype(sums, computed_dtype(dtype_of(stack)))
