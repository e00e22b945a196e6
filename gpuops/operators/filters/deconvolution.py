"""Undoes a known blur."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.borders import Border, LinearMode, computing_border
from gpuops.core.dtypes import FLOAT64, DTypeLike, Number, computed_dtype
from gpuops.core.errors import BadValue
from gpuops.core.factors import gaussian
from gpuops.core.layout import Axes
from gpuops.core.spectra import FourierWeights
from gpuops.core.windows import Factor, Weights, Window, window_array
from gpuops.footprints import disk
from gpuops.graph.rules import ArraySpec, Neighbourhood, Rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import Subject
from gpuops.primitives.filters.linear import correlate_by_fft
from gpuops.primitives.filters.sums import FFT_FROM_TAPS, direct_sum, separable_sum, suits_fft
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import converted, pointwise, scaled
from gpuops.runtime.rounds import planned

_FIRST_ESTIMATE = 0.5  # any level gives the same, since the first round divides by it


def _factors_of(psf: NDArray[np.float64], dtype: np.dtype[Any]) -> tuple[Factor, ...] | None:
    """The factors whose outer product is `psf` within that dtype's rounding, if there are any."""
    total, axes = psf.sum(), set(range(psf.ndim))
    sums = [psf.sum(axis=tuple(axes - {axis})) / (total if axis else 1) for axis in sorted(axes)]
    error = np.abs(functools.reduce(np.multiply.outer, sums) - psf).sum()
    is_product = error <= 4 * np.finfo(dtype).eps * abs(total)
    return tuple(tuple(each.tolist()) for each in sums) if is_product else None


def _correlated(image: Array, weights: NDArray[np.float64], border: Border) -> Array:
    factors = _factors_of(weights, computed_dtype(dtype_of(image)))
    return separable_sum(image, factors, border) if factors else direct_sum(image, weights, border)


@pointwise
def _ratio(image: Array, blurred: Array) -> Array:
    xp, is_dark = namespace(blurred), blurred == 0
    ratio = astype(image, dtype_of(blurred)) / xp.where(is_dark, full(blurred, 1), blurred)
    return xp.where(is_dark, full(ratio, 0), ratio)


def _of_ratio(border: Border) -> Border:
    """The ratio's border: 1, as the estimate is right outside, but 0 where no light comes from."""
    return border._replace(cval=float(border.cval != 0))


@planned
def _round(image: Array, estimate: Array, *, psf: Weights, border: Border) -> Array:
    ratio = _ratio(image, _correlated(estimate, np.flip(psf.values), border))
    return scaled(estimate, _correlated(ratio, psf.values, _of_ratio(border)))


def _rule(image: Array, psf: Weights, border: Border, iterations: int) -> Rule:
    result = ArraySpec.of(image, computed_dtype(dtype_of(image)))
    region = Neighbourhood.of(Window.box(psf.shape), border, 2 * iterations)
    return Rule(result, region, 128 if _takes_fft(image, psf) else 6 * result.dtype.itemsize)


def _takes_fft(image: Array, psf: Weights) -> bool:
    is_large = int(np.count_nonzero(psf.values)) >= FFT_FROM_TAPS
    return is_large and not _factors_of(psf.values, computed_dtype(dtype_of(image)))


@opaque(_rule)
def _deconvolved(image: Array, psf: Weights, border: Border, iterations: int) -> Array:
    real = computed_dtype(dtype_of(image))
    estimate = full(image, border.cval or _FIRST_ESTIMATE, image.shape, real)
    if not (_takes_fft(image, psf) and suits_fft(image, psf.shape, border)):
        for _ in range(iterations):
            estimate = _round(image, estimate, psf=psf, border=border)
        return estimate
    estimate = converted(estimate, FLOAT64)
    blur, spread = FourierWeights(np.flip(psf.values)), FourierWeights(psf.values)
    for _ in range(iterations):
        ratio = _ratio(image, correlate_by_fft(estimate, blur, border))
        estimate = scaled(estimate, correlate_by_fft(ratio, spread, _of_ratio(border)))
    return converted(estimate, real)


def _slope(subject: Subject) -> NDArray[np.float64]:
    weights = np.indices((4, 3, 2)[: len(subject.shape)]).sum(axis=0) + 1
    return weights / weights.sum()


@operator(
    "computed",
    examples=[{"psf": np.outer(gaussian(2), gaussian(2))}, {"psf": disk(4) / disk(4).sum()}],
    trials={"psf": (_slope,)},
)
def richardson_lucy(
    image: Array,
    psf: Array,
    *,
    iterations: int = 10,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Sharpen an image of light that the point spread function `psf` has blurred.

    Pixels should not be negative, and the `psf` should add up to 1. More `iterations` sharpen more,
    and raise the noise. Each costs two `convolve`s, or two separable filters if the `psf` is a
    product as a Gaussian is.

    Parameters
    ----------
    psf
        What the optics make of one point of light.
    iterations
        How many rounds.

    Returns
    -------
    array
        The estimate of the sharp image, in floats.

    See Also
    --------
    convolve, unsharp_mask

    Examples
    --------
    >>> gpuops.richardson_lucy([0, 1, 2, 1, 0], [0.25, 0.5, 0.25], iterations=999).round()
    array([0., 0., 4., 0., 0.])
    """
    weights = window_array("psf", psf, image.ndim - 1).astype(np.float64)
    if not 0 < weights.sum() < math.inf:
        raise BadValue(f"psf must add up to a positive number such as 1, not {weights.sum()}")
    border = computing_border(mode, cval)
    return _deconvolved(image, Weights.of(weights), border, checks.iterations(iterations))
