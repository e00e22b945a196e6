"""What primitives and kernels exchange, where that is more than a window and a border."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core import limits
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

    area: Array  # int32, as are `parent` and `leaf`
    level: Array  # in the image's dtype
    parent: Array
    leaf: Array
    base: Array

    def after(self, count: int) -> "Forest":
        """A copy on the host, in which the pulses are numbered as if `count` others came first."""
        parent, leaf = (np.where(each < 0, each, each + count) for each in (self.parent, self.leaf))
        return self._replace(parent=parent, leaf=leaf)


class ZoneGraph(NamedTuple):
    """The flat zones of one image, in raster order, on the host."""

    level: NDArray[Any]
    size: NDArray[np.int32]
    pairs: NDArray[np.int32]  # of zones that touch; -1 is the outside


def has_few_edges(shape: tuple[int, ...], connectivity: int) -> bool:
    """Whether the pulse transform can count an image's pairs of neighbours in 32 bits."""
    edges_per_cell = sum(
        math.comb(len(shape), k) * 2 ** (k - 1) for k in range(1, connectivity + 1)
    )
    return math.prod(n + 2 for n in shape) * max(edges_per_cell, 2) <= limits.PULSE_EDGES


class Tree(NamedTuple):
    """The component trees of a stack, numbered as one forest. A root's parent is -1."""

    node: Array  # for each pixel
    parent: Array
    level: Array


class Rows(NamedTuple):
    """Where a table has the totals of a label: in row `image * stride + label`, of `length`."""

    length: int
    stride: int = 0
    least: int = 0  # lower labels are left out


class Places(NamedTuple):
    """Totals of the coordinates of each row's pixels."""

    #: The pixels; from order 1 each axis's coordinates; for order 2 the products of `axis_pairs`.
    sums: Array
    #: Minus the first index along each axis, then one past the last, so that all merge by maxima.
    reach: Array


NO_REACH = -(2**31)  # of a row without pixels


def axis_pairs(ndim: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(ndim), 2))


def place_sums(shape: tuple[int, ...], order: int) -> tuple[int, np.dtype[Any]]:
    """The number of columns of `Places.sums`, and their dtype: exact wherever they fit."""
    columns = 1 + len(shape) * (order > 0) + len(axis_pairs(len(shape))) * (order > 1)
    fits = math.prod(shape) * max(shape) ** order < 2**63
    return columns, np.dtype(np.int64 if fits else np.float64)


class Samples(NamedTuple):
    """Totals of the values of each row's pixels. Rows without pixels hold anything."""

    total: Array  # in `total_dtype`
    least: Array  # NaN if any value is
    most: Array
    #: If asked for, in float64: the sums of the deviations from the row's centre, of their
    #: squares, and of their products with each coordinate.
    moments: Array


def total_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.float64 if dtype.kind == "f" else np.int64)


# What `count_steps` knows of a pixel at the start. The first two are its steps.
SOURCE, BESIDE_SOURCE, OPEN, WALL = range(4)
UNREACHED = -1


class Resizing(NamedTuple):
    shape: tuple[int, ...]
    by_area: bool  # else linear


class Interpolating(NamedTuple):
    """Resizing by a wider kernel than those of `Resizing`."""

    shape: tuple[int, ...]
    method: str  # "linear", "cubic" or "spline"; or the "mean" or "sum" of blocks
    antialias: bool = False
    order: int = 3  # of a spline
    precision: float = 0.0  # below which the weights of a spline's prefilter are cut off
    blocks: tuple[int, ...] = ()  # their side along each axis
    #: For each axis, the place of the first new pixel and the step. By default the edges align.
    grid: tuple[tuple[float, float], ...] = ()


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


GROUPED_TAPS = 64  # a long sum takes this many terms at a time, and then adds up the groups
MOST_SMOOTHINGS = 10_000  # of a histogram, in search of its two modes
READ_METHODS = ("li", "triangle", "yen")  # of `read_threshold`, whose kernels take their numbers


def edge_rounding(dtype: np.dtype[Any]) -> tuple[float, float]:
    """By what share of their magnitude a histogram's edges may be uneven, and its least value."""
    if dtype.kind != "f" or dtype.itemsize == 8:
        return 2.0**-48, 2.0**-1000
    return 2 * float(np.finfo(dtype).eps), float(np.finfo(dtype).smallest_normal)


def square_scaling(dtype: np.dtype[Any]) -> tuple[float, float]:
    """A bound and a factor. Floats beyond the bound or its inverse are scaled to be squared."""
    most = int(np.finfo(dtype).maxexp)
    return 2.0 ** (most // 3), 2.0 ** (most * 3 // 4)


# A threshold is chosen from a bin for each value, up to this many, or else from equal bins.
VALUE_BINS, EQUAL_BINS = 2**16, 256


class Part(NamedTuple):
    """Some of a resampled image: which spans of its input are at hand, and which are wanted."""

    whole: tuple[int, ...]  # the input's shape
    sources: tuple[range, ...]
    results: tuple[range, ...]

    @staticmethod
    def everything(shape: Sequence[int], new_shape: Sequence[int]) -> "Part":
        return Part(tuple(shape), tuple(map(range, shape)), tuple(map(range, new_shape)))

    @staticmethod
    def for_coordinates(
        lengths: Sequence[int], corner: Sequence[int], shape: Sequence[int], least_width: int
    ) -> "Part":
        """Places of another rank than the image, or in short rows, are taken as one long row."""
        if len(shape) != len(lengths) or shape[-1] < least_width:
            shape = [1] * (len(lengths) - 1) + [math.prod(shape)]
        sources = tuple(range(at, at + n) for at, n in zip(corner, lengths, strict=True))
        return Part(tuple(lengths), sources, tuple(map(range, shape)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.results))


class Probe(NamedTuple):
    """The maximum over a window, or the minimum."""

    window: Window
    largest: bool


class PatchSearch(NamedTuple):
    """The odd sides of the two boxes of non-local means, and its strength."""

    patch: tuple[int, ...]
    search: tuple[int, ...]
    h: float

    @property
    def window(self) -> Window:
        """All that a pixel sees."""
        return Window.box(tuple(a + b - 1 for a, b in zip(self.patch, self.search, strict=True)))

    @property
    def scale(self) -> float:
        """For differences, whose sum of squares s over a patch then gives the weight 2**-s."""
        return 1 / (self.h * math.sqrt(math.prod(self.patch) * math.log(2)))
