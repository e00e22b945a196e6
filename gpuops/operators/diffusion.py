"""Smoothing by the heat equation, and by frequency."""

import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks, factors, limits
from gpuops.core.arrays import Array, astype, beside, dtype_of, namespace
from gpuops.core.borders import LinearMode, computing_border
from gpuops.core.dtypes import DTypeLike, Number, as_float
from gpuops.core.layout import Axes
from gpuops.declaration.declaring import operator
from gpuops.primitives.linear import correlate_separable

Kind: TypeAlias = Literal["box", "disk", "gaussian"]
Band: TypeAlias = Literal["low", "high"]
# Steps of 1/6 are stable, and cancel the leading error of the second difference.
_STEPS_PER_TIME = 6
_STEPS_PER_PASS = 64


def _steps(time: float) -> int:
    return math.ceil(time * _STEPS_PER_TIME)


@operator(
    "computed",
    halo=lambda arguments, ndim: _steps(arguments["time"]),
    primitives="correlate_separable",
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
    return as_float(image)


@operator("computed", examples=[{"cutoff": 0.1}])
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

    >>> gpuops.fourier_filter([1, 3, 1, 3], 0.25)
    array([2., 2., 2., 2.])
    """
    cutoff = checks.positive("cutoff", cutoff)
    checks.choice("kind", kind, get_args(Kind))
    checks.choice("band", band, get_args(Band))
    xp = namespace(image)
    values = as_float(image)
    shape = tuple(image.shape[1:])
    if image.shape[0] == 0:
        return values
    cycles = [np.minimum(np.arange(n), n - np.arange(n)) / n for n in shape]
    shares = np.ix_(*(f / cutoff for f in cycles[:-1]), cycles[-1][: shape[-1] // 2 + 1] / cutoff)
    if kind == "box":
        gain = np.asarray(math.prod(share <= 1 + 1e-12 for share in shares))
    else:
        squared = np.asarray(sum(share**2 for share in shares))
        gain = squared <= 1 + 1e-12 if kind == "disk" else np.exp(-squared / 2)
    gain = beside(values, gain if band == "low" else 1.0 - gain, dtype_of(values))
    filtered = tuple(range(1, image.ndim))
    spectrum = xp.fft.rfftn(values, axes=filtered) * gain
    return astype(xp.fft.irfftn(spectrum, s=shape, axes=filtered), dtype_of(values))
