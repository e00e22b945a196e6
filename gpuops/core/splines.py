"""Interpolation by B-splines, as weights for the samples themselves (Unser 1993)."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PERIOD = 512  # after which the prefilter of every order has decayed below any float's precision
_FINEST_PRECISION = 1e-14  # of the prefilter, which is itself computed in float64


def basis(order: int, distance: NDArray[np.float64]) -> NDArray[np.float64]:
    """The centred B-spline, as a sum of truncated powers."""
    from_end = (order + 1) / 2 - np.abs(distance)
    terms = (
        (-1) ** knot * math.comb(order + 1, knot) * np.maximum(from_end - knot, 0) ** order
        for knot in range(order // 2 + 1)
    )
    return np.sum(list(terms), axis=0) / math.factorial(order)


@functools.cache
def pieces(order: int) -> NDArray[np.float64]:
    """The polynomials that the B-spline consists of, from last to first, by rising powers."""

    def coefficient(piece: int, power: int) -> int:
        return math.comb(order, power) * sum(
            (-1) ** knot * math.comb(order + 1, knot) * (piece - knot) ** (order - power)
            for knot in range(piece + 1)
        )

    powers = range(order + 1)
    whole = [[coefficient(piece, power) for power in powers] for piece in reversed(powers)]
    return np.array(whole) / math.factorial(order)


def precision_for(dtype: np.dtype[Any]) -> float:
    return max(float(np.finfo(dtype).eps), _FINEST_PRECISION)


@functools.cache
def prefilter(order: int, precision: float) -> NDArray[np.float64]:
    """The weights that turn samples into spline coefficients, down to `precision`."""
    distance = np.fft.ifftshift(np.arange(_PERIOD, dtype=np.float64) - _PERIOD // 2)
    weights = np.fft.fftshift(np.fft.irfft(1 / np.fft.rfft(basis(order, distance))))
    return weights[np.abs(weights) > precision]


def weights_for(
    shares: NDArray[np.float64], order: int, precision: float
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The taps for places that lie `shares` of a step after a sample.

    They are offsets from that sample, and a row of weights for each place.
    """
    inverse, reach = prefilter(order, precision), order // 2 + 1
    near = np.arange(1 - reach, reach + 1)
    offsets = np.arange(near[0] - len(inverse) // 2, near[-1] + len(inverse) // 2 + 1)
    spread = np.array([np.convolve(near == each, inverse) for each in near])
    weights = basis(order, near - shares[:, None]) @ spread
    weights[shares == 0] = offsets == 0  # the spline goes through each sample, whatever lies beside
    return offsets, weights
