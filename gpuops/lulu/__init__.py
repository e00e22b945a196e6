"""The LULU smoothers, their output distributions, and pictures of the pulse transform."""

from gpuops.lulu.distributions import cdf, limit_cdf, simulate_cdf
from gpuops.lulu.plots import plot_bands, plot_spectra, plot_transform
from gpuops.lulu.smoothers import is_monotone, lower, noise_sigma, smooth, upper

__all__ = [
    "cdf",
    "is_monotone",
    "limit_cdf",
    "lower",
    "noise_sigma",
    "plot_bands",
    "plot_spectra",
    "plot_transform",
    "simulate_cdf",
    "smooth",
    "upper",
]
