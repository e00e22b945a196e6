"""`from gpuops import ndimage` stands in for `scipy.ndimage` and for `cupyx.scipy.ndimage`.

The functions have SciPy's arguments, borders, dtypes and errors, so its manual describes them.
Small arrays, and what our operators do not cover, go to SciPy itself. `gpuops.explain` tells which.
"""

from gpuops.ndimage.linear import (
    convolve,
    convolve1d,
    correlate,
    correlate1d,
    gaussian_filter,
    gaussian_filter1d,
    gaussian_gradient_magnitude,
    gaussian_laplace,
    laplace,
    prewitt,
    sobel,
    uniform_filter,
    uniform_filter1d,
)
from gpuops.ndimage.uncovered import (
    fourier_ellipsoid,
    fourier_gaussian,
    fourier_shift,
    fourier_uniform,
    generic_filter,
    generic_filter1d,
    generic_gradient_magnitude,
    generic_laplace,
    geometric_transform,
    histogram,
    labeled_comprehension,
    value_indices,
    vectorized_filter,
    watershed_ift,
)

__all__ = [
    "convolve",
    "convolve1d",
    "correlate",
    "correlate1d",
    "fourier_ellipsoid",
    "fourier_gaussian",
    "fourier_shift",
    "fourier_uniform",
    "gaussian_filter",
    "gaussian_filter1d",
    "gaussian_gradient_magnitude",
    "gaussian_laplace",
    "generic_filter",
    "generic_filter1d",
    "generic_gradient_magnitude",
    "generic_laplace",
    "geometric_transform",
    "histogram",
    "labeled_comprehension",
    "laplace",
    "prewitt",
    "sobel",
    "uniform_filter",
    "uniform_filter1d",
    "value_indices",
    "vectorized_filter",
    "watershed_ift",
]
