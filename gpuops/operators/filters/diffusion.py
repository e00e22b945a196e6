"""Smoothing by the heat equation, and by frequency."""

import functools
import math
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, factors, limits
from gpuops.core.arrays import (
    Array,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.borders import LinearMode, computing_border
from gpuops.core.dtypes import DTypeLike, Number
from gpuops.core.layout import Axes
from gpuops.operators.declaration.declaring import operator
from gpuops.primitives.filters.linear import correlate_separable, scale_spectrum
from gpuops.primitives.order import finite_ends, finite_or_zero
from gpuops.runtime.operations import constant
from gpuops.runtime.pointwise import floats, pointwise
from gpuops.runtime.views import each_image

Kind: TypeAlias = Literal["box", "disk", "gaussian"]
Band: TypeAlias = Literal["low", "high"]
# Steps of 1/6 are stable, and cancel the leading error of the second difference.
_STEPS_PER_TIME = 6
_STEPS_PER_PASS = 64


def _steps(time: float) -> int:
    return math.ceil(time * _STEPS_PER_TIME)


@operator(
    "computed",
    examples=[{"time": 2}],
)
def diffuse(
    image: Array,
    time: float,
    *,
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Let the values flow like heat, which tends to a Gaussian blur of sigma sqrt(2 time).

    Explicit steps of at most 1/6 are taken along each axis. The cost grows with `time`.

    Parameters
    ----------
    time
        How long, in pixels squared.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    gaussian_filter, laplacian

    Examples
    --------
    >>> gpuops.diffuse([0, 0, 6, 0, 0], 1 / 6)
    array([0., 1., 4., 1., 0.])
    """
    time = checks.real("time", time, 0, limits.DIFFUSION_TIME)
    border = computing_border(mode, cval)
    steps = _steps(time)
    if mode == "nearest":
        border = border._replace(mode="reflect")  # one step cannot tell them apart
    # Steps merge into one wider filter, unless the border must be reset after each.
    per_pass = 1 if mode == "constant" else _STEPS_PER_PASS
    for done in range(0, steps if image.shape[0] else 0, per_pass):
        flow = time / steps
        factor = factors.repeated((flow, 1 - 2 * flow, flow), min(per_pass, steps - done))
        image = correlate_separable(image, (factor,) * (image.ndim - 1), border)
    return floats(image)


def _gain(shape: tuple[int, ...], cutoff: float, kind: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    """The gain of the low band, for a real FFT."""
    shares = [np.minimum(np.arange(n), n - np.arange(n)) / n / cutoff for n in shape]
    shares[-1] = shares[-1][: shape[-1] // 2 + 1]
    if kind == "disk":
        return np.asarray(sum(share**2 for share in np.ix_(*shares)) <= 1 + 1e-12, dtype)
    along_axes = (
        share <= 1 + 1e-12 if kind == "box" else np.exp(-(share**2) / 2) for share in shares
    )
    return functools.reduce(np.multiply.outer, (gain.astype(dtype) for gain in along_axes))


@pointwise
def _common_level(least: Array, most: Array) -> Array:
    """The value between `least` and `most` that is nearest to 0."""
    xp = namespace(least)
    return finite_or_zero(xp.minimum(xp.maximum(least, full(least, 0)), most))


@pointwise
def _shifted(values: Array, level: Array, sign: int) -> Array:
    return values + sign * level


@operator(
    "computed", examples=[{"cutoff": 0.1}], gain=lambda arguments, _: arguments["band"] == "low"
)
def fourier_filter(
    image: Array,
    cutoff: float,
    *,
    kind: Kind = "box",
    band: Band = "low",
    axes: Axes = None,
    dtype: DTypeLike = None,
) -> Array:
    """Keep the frequencies up to `cutoff` cycles per pixel, or those above it.

    The image is taken as periodic. "box" bounds the frequency along each axis, "disk" its norm,
    and "gaussian" weighs it by exp(-f²/2 cutoff²). A NaN reaches every pixel. It costs two FFTs.

    Parameters
    ----------
    cutoff
        In cycles per pixel, where 0.5 is the highest along an axis.
    kind
        The shape of the band, as given above.
    band
        Whether to keep the low frequencies, or the high ones.

    Returns
    -------
    array
        The filtered image in its own shape, in floats unless `dtype` is given.

    See Also
    --------
    gaussian_filter, difference_of_gaussians

    Examples
    --------
    >>> gpuops.fourier_filter([1, 3, 1, 3], 0.25)
    array([2., 2., 2., 2.])
    """
    cutoff = checks.positive("cutoff", cutoff)
    checks.choice("kind", kind, get_args(Kind))
    checks.choice("band", band, get_args(Band))
    values = floats(image)
    if image.shape[0] == 0:
        return values
    gain = _gain(tuple(image.shape[1:]), cutoff, kind, dtype_of(values))
    # Taking the common level out first keeps its rounding out of the other frequencies.
    level = each_image(_common_level(*finite_ends(values)), values)
    gain = constant(values, gain if band == "low" else 1 - gain)
    filtered = scale_spectrum(_shifted(values, level, -1), gain)
    return _shifted(filtered, level, 1) if band == "low" else filtered
