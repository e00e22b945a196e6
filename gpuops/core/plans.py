"""What primitives and kernels exchange, where that is more than a window and a border."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.windows import Window

# The direction sectors 0 to 3 as steps (rows, columns), each to the later neighbour in raster
# order.
SECTOR_STEPS = ((0, 1), (1, 1), (1, 0), (1, -1))
TAN_SECTOR_EDGE = math.tan(math.pi / 8)
SECTORS_PER_RADIAN = 4 / math.pi
METRICS = ("euclidean", "cityblock", "chessboard")


class BilateralPlan(NamedTuple):
    window: Window
    sigma_spatial: tuple[float, ...]
    sigma_range: float
    lorentzian: bool
    omit_nan: bool

    @property
    def scale(self) -> float:
        """After scaling by this, a difference d weighs 2**(-d*d), or 1 / (1 + d*d)."""
        return (1 if self.lorentzian else math.sqrt(math.log2(math.e) / 2)) / self.sigma_range

    def scaled_outside(self, border: Border, far: float) -> float:
        """The scaled sample beyond a constant or ignored border. See `far_value`."""
        if border.mode == "ignore" or (self.omit_nan and math.isnan(border.cval)):
            return 3 * far
        return float(np.clip(border.cval * self.scale, -far, far))

    def spatial_terms(self) -> NDArray[np.float64]:
        """For each tap, its spatial weight if Lorentzian, else that weight's base-2 logarithm."""
        offsets = (np.argwhere(self.window.mask) - self.window.before) / self.sigma_spatial
        exponents = np.maximum(-math.log2(math.e) / 2 * np.sum(offsets**2, axis=1), -2000)
        return np.asarray(np.exp2(exponents) if self.lorentzian else exponents)


def far_value(itemsize: int) -> float:
    """A finite float whose square overflows, so that a sample this far away weighs exactly 0.

    The bilateral filter clamps scaled samples to it, and puts missing ones three times as far.
    """
    return 1e30 if itemsize == 4 else 1e300


class Schedule(NamedTuple):
    """The order in which a recursive LULU smoother removes pits and peaks of each size."""

    pits_first: bool
    alternates: bool = False

    def pits_first_at(self, size: int) -> bool:
        return self.pits_first != (self.alternates and size % 2 == 0)


class Forest(NamedTuple):
    """Pulses by rising area. A pulse's height is its level less its parent's, or less the base."""

    area: NDArray[np.int32]
    level: NDArray[Any]  # in the image's dtype
    parent: NDArray[np.int32]
    leaf: NDArray[np.int32]
    base: NDArray[Any]


class Resizing(NamedTuple):
    shape: tuple[int, ...]
    by_area: bool  # else linear


class Regions(NamedTuple):
    """One row for each label that occurs, by rising label."""

    label: Array
    area: Array
    bbox: Array  # the first index along each axis, then one past the last along each
    centroid: Array


class Warp(NamedTuple):
    """Output pixel (r, c) reads the input at `matrix @ (r, c, 1)`."""

    matrix: tuple[tuple[float, float, float], tuple[float, float, float]]
    shape: tuple[int, int]
    linear: bool


MOST_SMOOTHINGS = 10_000  # of a histogram, in search of its two modes
