"""The one-dimensional weights of the separable filters."""

import functools
import math
from typing import Any

import numpy as np

from gpuops.core import checks, limits
from gpuops.core.checks import PerAxis
from gpuops.core.errors import BadValue
from gpuops.core.windows import IDENTITY, Factor, check_taps

TRUNCATE = 4.0
SECOND_DIFFERENCE: Factor = (1.0, -2.0, 1.0)
DIFFERENCES: dict[str, Factor] = {
    "central": (-0.5, 0.0, 0.5),
    "forward": (0.0, -1.0, 1.0),
    "backward": (-1.0, 1.0, 0.0),
}
_NO_BLUR = 1e-15


def checked_sigmas(sigma: PerAxis[float], ndim: int, name: str = "sigma") -> tuple[float, ...]:
    return checks.per_axis(name, sigma, ndim, checks.real, 0, limits.SIGMA)


def checked_scales(sigmas: Any) -> tuple[float, ...]:
    """One sigma or several, to try in rising order."""
    given = sigmas if checks.is_sequence(sigmas) else [sigmas]
    if len(given) == 0:
        raise BadValue("sigmas must hold at least one number")
    return tuple(sorted({checks.positive("sigmas", sigma, limits.SIGMA) for sigma in given}))


@functools.lru_cache(maxsize=256)
def gaussian(sigma: float, order: int = 0, radius: int | None = None) -> Factor:
    """The sampled Gaussian, normalised to sum 1 and differentiated, as weights to correlate."""
    radius = int(TRUNCATE * sigma + 0.5) if radius is None else radius
    if order and (sigma <= _NO_BLUR or radius == 0):
        raise BadValue(
            f"order={order} needs a Gaussian wider than one pixel, not sigma={sigma} with "
            f"radius={radius}; `derivative` takes plain differences"
        )
    if sigma <= _NO_BLUR:
        return IDENTITY
    check_taps("the Gaussian", (2 * radius + 1,))
    x = np.arange(-radius, radius + 1) / sigma
    bell = np.exp(-x * x / 2)
    # Each derivative of the bell is the bell times a Hermite polynomial.
    previous = np.zeros_like(x)
    hermite = np.ones_like(x)
    for degree in range(order):
        previous, hermite = hermite, x * hermite - degree * previous
    weights = hermite * bell / bell.sum() / sigma**order
    if order % 2 == 0 and order > 0:
        # Sampling and truncation leave a sum, which would make a constant seem curved.
        weights[radius] = 0
        weights[radius] = -math.fsum(weights)
    return tuple(weights.tolist())


@functools.lru_cache(maxsize=256)
def gaussian_slope(sigma: float) -> Factor:
    """The Gaussian's derivative, scaled so that a ramp of slope 1 gives 1 at any sigma."""
    if int(TRUNCATE * sigma + 0.5) <= 1:
        return DIFFERENCES["central"]
    weights = np.array(gaussian(sigma, 1))
    return tuple((weights / (weights @ (np.arange(len(weights)) - len(weights) // 2))).tolist())


def gaussian_curvature(sigma: float) -> Factor:
    """The Gaussian's second derivative, unless three samples are all that it has."""
    return SECOND_DIFFERENCE if int(TRUNCATE * sigma + 0.5) <= 1 else gaussian(sigma, 2)


@functools.lru_cache(maxsize=256)
def repeated(factor: Factor, times: int) -> Factor:
    """The one factor that does the work of `times` passes."""
    if times == 0:
        return IDENTITY
    half = repeated(factor, times // 2)
    return tuple(np.convolve(np.convolve(half, half), factor if times % 2 else IDENTITY).tolist())


def one_apart(axis: int, factor: Factor, others: tuple[Factor, ...]) -> tuple[Factor, ...]:
    """The factors `others`, with `factor` in place of the one for `axis`."""
    return (*others[:axis], factor, *others[axis + 1 :])
