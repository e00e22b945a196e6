"""Weights for correlation through the FFT."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, beside, namespace
from gpuops.core.windows import Window


def fast_length(length: int) -> int:
    """The next length with no prime factor above 5."""
    odd_parts = (3**threes * 5**fives for threes in range(5) for fives in range(4))
    return min(odd << (math.ceil(length / odd) - 1).bit_length() for odd in odd_parts)


class FourierWeights:
    """Weights that keep their spectra, for correlations on one device."""

    def __init__(self, values: NDArray[np.float64]) -> None:
        self.values = values
        self.shape: tuple[int, ...] = values.shape
        self.before = Window.box(self.shape).before
        self._gains: dict[tuple[int, ...], Any] = {}

    def gain(self, like: Array, shape: tuple[int, ...]) -> Array:
        """The factor for the real FFT of an image of this shape, on the device of `like`."""
        if shape not in self._gains:
            xp, axes = namespace(like), tuple(range(len(shape)))
            spectrum = xp.fft.rfftn(beside(like, self.values), s=shape, axes=axes)
            self._gains[shape] = xp.conj(spectrum)
        return self._gains[shape]
