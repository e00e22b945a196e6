"""The LULU operators L_n and U_n, and the smoothers that are composed of them."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from gpuops.backends.evaluation import evaluated
from gpuops.backends.pointwise import converted, pointwise
from gpuops.backends.reductions import reduced
from gpuops.core import checks
from gpuops.core.arrays import (
    Array,
    astype,
    dtype_of,
    full,
    namespace,
    per_image,
    rows,
)
from gpuops.core.borders import AreaMode, Border
from gpuops.core.dtypes import DTypeLike, Number, as_float, is_float, working_dtype
from gpuops.core.layout import Axes
from gpuops.core.plans import Schedule
from gpuops.core.windows import Window, check_taps, neighbours
from gpuops.declaration.declaring import operator
from gpuops.declaration.record import Arguments
from gpuops.operators.area import AREA_PRIMITIVES, checked_setting
from gpuops.operators.measures import variation
from gpuops.primitives.areas import AREA_BYTES, PULSE_BYTES, peel, remove_both, remove_small
from gpuops.primitives.order import excess, extreme, finite_extremes, ordered
from gpuops.primitives.selection import rank

Method: TypeAlias = Literal[
    "ceiling",
    "floor",
    "lu",
    "ul",
    "alternating_lu",
    "alternating_ul",
    "average",
    "average_limit",
    "replace",
    "winsor",
    "winsor_recursive",
    "bounded",
    "bounded_recursive",
    "balanced",
    "median",
]
_SCHEDULES = {
    "ceiling": Schedule(pits_first=True),
    "floor": Schedule(pits_first=False),
    "alternating_lu": Schedule(pits_first=True, alternates=True),
    "alternating_ul": Schedule(pits_first=False, alternates=True),
}
_RECURSIVE = (*_SCHEDULES, "winsor_recursive", "bounded", "bounded_recursive")
_MOST_AVERAGINGS = 1000
_lulu = functools.partial(
    operator, prefix="lulu.", primitives=AREA_PRIMITIVES, takes="levels", working_bytes=AREA_BYTES
)


@_lulu("exact", halo=lambda arguments, ndim: arguments["n"], examples=[{"n": 4}], fuses=True)
def lower(
    image: Array,
    n: int,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    mode: AreaMode = "ignore",
    cval: Number = 0,
) -> Array:
    """L_n: remove peaks of up to `n` pixels.

    It is `area_opening` with an area of n + 1, at the same cost.

    >>> gpuops.lulu.lower([2, 7, 3, 0, 2, 5, 1], 1)
    array([2, 3, 3, 0, 2, 2, 1])
    """
    n = checks.integer("n", n, 0)
    image = evaluated(image)
    return remove_small(image, n, *checked_setting(image, connectivity, mode, cval), pits=False)


@_lulu("exact", halo=lambda arguments, ndim: arguments["n"], examples=[{"n": 30}], fuses=True)
def upper(
    image: Array,
    n: int,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    mode: AreaMode = "ignore",
    cval: Number = 0,
) -> Array:
    """U_n: fill pits of up to `n` pixels.

    It is `area_closing` with an area of n + 1, at the same cost.

    >>> gpuops.lulu.upper([2, 7, 3, 0, 2, 5, 1], 1)
    array([7, 7, 3, 2, 2, 5, 5])
    """
    n = checks.integer("n", n, 0)
    image = evaluated(image)
    return remove_small(image, n, *checked_setting(image, connectivity, mode, cval), pits=True)


def _clipped_between(image: Array, a: Array, b: Array) -> Array:
    """In more than one dimension either bound may be the lower."""
    return extreme(extreme(image, extreme(a, b, False), True), extreme(a, b, True), False)


class _Smoother(NamedTuple):
    method: str
    connectivity: int
    border: Border
    dtype: DTypeLike

    def both(self, image: Array, n: int, pits_first: bool) -> Array:
        return remove_both(image, n, self.connectivity, self.border, pits_first)

    def bounds(self, image: Array, n: int) -> tuple[Array, Array]:
        return self.both(image, n, False), self.both(image, n, True)

    def peeled(self, image: Array, n: int, method: str) -> Array:
        return peel(image, n, _SCHEDULES[method], self.connectivity, self.border)

    def mean(self, low: Array, high: Array) -> Array:
        return as_float(low, self.dtype) / 2 + as_float(high, self.dtype) / 2

    def at(self, image: Array, n: int) -> Array:
        xp = namespace(image)
        match self.method:
            case "lu" | "ul":
                return self.both(image, n, self.method == "lu")
            case "average":
                return self.mean(*self.bounds(image, n))
            case "average_limit":
                return self.settled(as_float(image, self.dtype), n)
            case "replace":
                low, high = self.bounds(image, n)
                between = (ordered(low) <= ordered(image)) & (ordered(image) <= ordered(high))
                return xp.where(between, as_float(image, self.dtype), self.mean(low, high))
            case "winsor":
                return _clipped_between(image, *self.bounds(image, n))
            case "bounded":
                return _clipped_between(
                    image, *(self.peeled(image, n, m) for m in ("floor", "ceiling"))
                )
            case "winsor_recursive" | "bounded_recursive":
                results = itertools.chain([image], self.rising(image))
                return next(itertools.islice(results, min(n, math.prod(image.shape[1:])), None))
            case "balanced":
                return self.balanced(image, n)
            case "median":
                window = _within_steps(n, image.ndim - 1, self.connectivity)
                return rank(image, window, window.taps // 2, self.border, False) if n else image
        return self.peeled(image, n, self.method)

    def rising(self, image: Array) -> Iterator[Array]:
        """The results for n = 1, 2, ..., each from the last where the method is recursive."""
        result = floor = ceiling = image
        for n in itertools.count(1):
            if self.method in _SCHEDULES:
                result = self.both(result, n, _SCHEDULES[self.method].pits_first_at(n))
            elif self.method == "winsor_recursive":
                result = _clipped_between(result, *self.bounds(result, n))
            elif self.method in ("bounded", "bounded_recursive"):
                floor = self.both(floor, n, False)
                ceiling = self.both(ceiling, n, True)
                result = _clipped_between(
                    image if self.method == "bounded" else result, floor, ceiling
                )
            else:
                result = self.at(image, n)
            yield result

    def balanced(self, image: Array, n: int) -> Array:
        xp = namespace(image)
        low, high = (
            remove_small(image, n, self.connectivity, self.border, p) for p in (False, True)
        )
        # The sum lies between the two, so integers that wrap on the way still end up right.
        mixed = high ^ low ^ image if dtype_of(image).kind == "b" else high - image + low
        mixed = xp.where(ordered(high) == ordered(image), low, mixed)
        return xp.where(ordered(low) == ordered(image), high, mixed)

    def settled(self, image: Array, n: int) -> Array:
        xp = namespace(image)
        least, most = finite_extremes(image)
        enough = astype((most - least) * float(np.finfo(dtype_of(image)).eps), dtype_of(image))
        moving = full(image, True, image.shape[:1], np.bool_)
        for _ in range(_MOST_AVERAGINGS):
            last = image
            image = xp.where(per_image(moving, image), self.mean(*self.bounds(image, n)), image)
            moving = xp.any(rows(xp.abs(image - last)) > enough[:, None], axis=1)
            if not bool(xp.any(moving)):
                break
        return image

    def automatic(self, image: Array, tolerance: float) -> Array:
        """For each image, the result at the first n that removes too little variation."""
        xp = namespace(image)
        left = variation(image, np.float64)
        enough = tolerance * left
        going = None
        result = image
        for smoothed in itertools.islice(self.rising(image), math.prod(image.shape[1:])):
            result = (
                smoothed if going is None else xp.where(per_image(going, image), smoothed, result)
            )
            before = left
            left = variation(smoothed, np.float64)
            worthwhile = (before - left >= enough) & (before > left)
            going = worthwhile if going is None else going & worthwhile
            if not bool(xp.any(going)):
                break
        return result


def _within_steps(n: int, ndim: int, connectivity: int) -> Window:
    check_taps("the median's window", (2 * n + 1,) * ndim)
    offsets = np.ix_(*[np.abs(np.arange(-n, n + 1))] * ndim)
    return Window.of_mask(np.asarray(sum(offsets)) <= connectivity * n)


@pointwise
def _agree(a: Array, b: Array) -> Array:
    return astype(ordered(a) == ordered(b), np.uint8)


def _smooth_halo(arguments: Arguments, ndim: int) -> int | None:
    n, method = arguments["n"], arguments["method"]
    if n == "auto" or method == "average_limit":
        return None
    if method in _RECURSIVE:
        return n * (n + 1)
    return n if method in ("balanced", "median") else 2 * n


@_lulu(
    "exact",
    halo=_smooth_halo,
    primitives=f"{AREA_PRIMITIVES} peel rank",
    working_bytes=PULSE_BYTES,
    examples=[{"n": 2}],
)
def smooth(
    image: Array,
    n: int | Literal["auto"],
    *,
    method: Method = "ceiling",
    tolerance: float = 0.01,
    connectivity: int = 1,
    axes: Axes = None,
    mode: AreaMode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Remove peaks and pits of up to `n` pixels, and leave edges and slopes as they are.

    With LU for `lower` after `upper`, and UL for the reverse, `method` is one of:

    - "ceiling", "floor": C_n, which is LU at sizes 1 to n in turn; F_n, the same with UL
    - "lu", "ul": that composition at size n alone
    - "alternating_lu", "alternating_ul": sizes 1 to n, swapping the order at each size
    - "average", "average_limit": G_n = (LU + UL) / 2, as floats; G_n repeated until it settles
    - "replace": the pixel where it lies between UL and LU, else G_n, as floats
    - "winsor", "winsor_recursive": the pixel clipped to [UL, LU]; that at sizes 1 to n in turn
    - "bounded", "bounded_recursive": clipped to [F_n, C_n]; to each [F_k, C_k] up to n in turn
    - "balanced": U_n + L_n - identity
    - "median": the median of the pixels within n steps

    `n="auto"` raises n, for each image, until a step removes less than `tolerance` of its total
    variation. Ceiling, floor and alternating cost about as much as one or two area filters, at
    any n.

    >>> gpuops.lulu.smooth([2, 7, 3, 0, 2, 5, 1], 1, method="ul")
    array([3, 3, 3, 2, 2, 2, 2])
    """
    size = checks.choice("n", n, ("auto",)) if isinstance(n, str) else checks.integer("n", n, 0)
    checks.choice("method", method, get_args(Method))
    tolerance = checks.positive("tolerance", tolerance, 1)
    smoother = _Smoother(method, *checked_setting(image, connectivity, mode, cval), dtype)
    return (
        smoother.automatic(image, tolerance) if isinstance(size, str) else smoother.at(image, size)
    )


@_lulu("exact", result="measure", units="mask", examples=[{"n": 1}], fuses=True)
def is_monotone(
    image: Array,
    n: int,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    mode: AreaMode = "ignore",
    cval: Number = 0,
) -> Array:
    """Whether each image is free of peaks and pits of up to `n` pixels.

    It costs two area filters.

    >>> gpuops.lulu.is_monotone([1, 1, 5, 5, 2, 2], 1)
    np.True_
    """
    n = checks.integer("n", n, 0)
    image = evaluated(image)
    setting = checked_setting(image, connectivity, mode, cval)
    low, high = (remove_small(image, n, *setting, pits) for pits in (False, True))
    (least,) = reduced(("min", _agree(low, high)))
    return converted(least, np.dtype(np.bool_))


@functools.cache
def _expected_pit_depth(neighbour_count: int) -> float:
    """The integral of Φ(t) (1 - Φ(t))^k, which is the mean of U_1 f - f for unit normal noise."""
    step = 1 / 64
    below = (math.erfc(-i * step / math.sqrt(2)) / 2 for i in range(-640, 641))
    return step * math.fsum(p * (1 - p) ** neighbour_count for p in below)


@pointwise
def _pit_depths(filled: Array, image: Array) -> Array:
    depths = excess(as_float(filled), as_float(image)) if is_float(image) else excess(filled, image)
    return astype(depths, np.float64)


@pointwise
def _noise_sigma(total: Array, pixels: int, expected: float, dtype: np.dtype[Any]) -> Array:
    return astype(total / pixels / expected, dtype)


@_lulu("computed", result="measure", widens=False, fuses=True)
def noise_sigma(
    image: Array,
    *,
    connectivity: int = 1,
    axes: Axes = None,
    mode: AreaMode = "ignore",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Estimate the deviation of each image's Gaussian noise, from the depth of its one-pixel pits.

    It is the mean of U_1 f - f, over that mean for noise of deviation 1. One pass.

    >>> noise = np.random.default_rng(0).normal(0, 3, (300, 300))
    >>> gpuops.lulu.noise_sigma(noise).round()
    np.float64(3.0)
    """
    image = evaluated(image)
    connectivity, border = checked_setting(image, connectivity, mode, cval)
    filled = remove_small(image, 1, connectivity, border, pits=True)
    (total,) = reduced(("sum", _pit_depths(filled, image)))
    expected = _expected_pit_depth(len(neighbours(image.ndim - 1, connectivity)))
    return _noise_sigma(
        total, math.prod(image.shape[1:]), expected, working_dtype(dtype_of(image), dtype)
    )
