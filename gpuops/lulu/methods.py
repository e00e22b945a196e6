"""How each method of `smooth` is composed of L_n and U_n."""

import itertools
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gpuops.core.arrays import (
    Array,
    astype,
    dtype_of,
    full,
    namespace,
    per_image,
    rows,
)
from gpuops.core.borders import Border
from gpuops.core.dtypes import DTypeLike, as_float, working_dtype
from gpuops.core.plans import Schedule
from gpuops.core.windows import Window, check_taps
from gpuops.graph.rules import Rule, halo_rule, whole_image_rule
from gpuops.operators.measuring.measures import variation
from gpuops.primitives.connected.areas import (
    PULSE_BYTES,
    remove_both,
    remove_pulses_up_to,
    remove_small,
)
from gpuops.primitives.filters.selection import rank
from gpuops.primitives.order import extreme, finite_extremes, ordered
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import floats, pointwise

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
_MOST_AVERAGINGS = 1000


def _clipped_between(image: Array, a: Array, b: Array) -> Array:
    """Clip to two bounds, of which in more than one dimension either may be the lower."""
    return extreme(extreme(image, extreme(a, b, False), True), extreme(a, b, True), False)


@pointwise
def _mean(low: Array, high: Array, dtype: DTypeLike) -> Array:
    return as_float(low, dtype) / 2 + as_float(high, dtype) / 2


@pointwise
def _mean_unless_between(image: Array, low: Array, high: Array, dtype: DTypeLike) -> Array:
    between = (ordered(low) <= ordered(image)) & (ordered(image) <= ordered(high))
    return namespace(image).where(between, as_float(image, dtype), _mean(low, high, dtype))


@pointwise
def _balanced(image: Array, low: Array, high: Array) -> Array:
    xp = namespace(image)
    # The sum lies between the two, so integers that wrap on the way still end up right.
    mixed = high ^ low ^ image if dtype_of(image).kind == "b" else high - image + low
    mixed = xp.where(ordered(high) == ordered(image), low, mixed)
    return xp.where(ordered(low) == ordered(image), high, mixed)


class Smoother(NamedTuple):
    method: str
    connectivity: int
    border: Border
    dtype: DTypeLike

    def both(self, image: Array, n: int, pits_first: bool) -> Array:
        return remove_both(image, n, self.connectivity, self.border, pits_first)

    def bounds(self, image: Array, n: int) -> tuple[Array, Array]:
        return self.both(image, n, False), self.both(image, n, True)

    def remove_pulses_up_to(self, image: Array, n: int, method: str) -> Array:
        return remove_pulses_up_to(image, n, _SCHEDULES[method], self.connectivity, self.border)

    def at(self, image: Array, n: int) -> Array:
        match self.method:
            case "lu" | "ul":
                return self.both(image, n, self.method == "lu")
            case "average":
                return _mean(*self.bounds(image, n), self.dtype)
            case "average_limit":
                return _settled(floats(image, self.dtype), n, self)
            case "replace":
                return _mean_unless_between(image, *self.bounds(image, n), self.dtype)
            case "winsor":
                return _clipped_between(image, *self.bounds(image, n))
            case "bounded":
                return _clipped_between(
                    image, *(self.remove_pulses_up_to(image, n, m) for m in ("floor", "ceiling"))
                )
            case "winsor_recursive" | "bounded_recursive":
                return _recursive(image, n, self)
            case "balanced":
                setting = self.connectivity, self.border
                low, high = (remove_small(image, n, *setting, pits) for pits in (False, True))
                return _balanced(image, low, high)
            case "median":
                window = _within_steps(n, image.ndim - 1, self.connectivity)
                return rank(image, window, window.taps // 2, self.border, False) if n else image
        return self.remove_pulses_up_to(image, n, self.method)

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


def _recursive_rule(image: Array, n: int, smoother: Smoother) -> Rule:
    if smoother.border.mode == "wrap":
        return whole_image_rule(image, scratch_bytes=PULSE_BYTES)
    return halo_rule(image, n * (n + 1), scratch_bytes=PULSE_BYTES)


@opaque(_recursive_rule)
def _recursive(image: Array, n: int, smoother: Smoother) -> Array:
    """A recursive method's result for n. It is opaque, so that the plan does not grow with n."""
    results = itertools.chain([image], smoother.rising(image))
    return next(itertools.islice(results, min(n, math.prod(image.shape[1:])), None))


@opaque(lambda image, *_: whole_image_rule(image, scratch_bytes=PULSE_BYTES))
def _settled(image: Array, n: int, smoother: Smoother) -> Array:
    xp = namespace(image)
    least, most = finite_extremes(image)
    enough = astype((most - least) * float(np.finfo(dtype_of(image)).eps), dtype_of(image))
    moving = full(image, True, image.shape[:1], np.bool_)
    for _ in range(_MOST_AVERAGINGS):
        last = image
        image = xp.where(
            per_image(moving, image), _mean(*smoother.bounds(image, n), smoother.dtype), image
        )
        moving = xp.any(rows(xp.abs(image - last)) > enough[:, None], axis=1)
        if not bool(xp.any(moving)):
            break
    return image


def _automatic_rule(image: Array, tolerance: float, smoother: Smoother) -> Rule:
    averages = smoother.method in ("average", "average_limit", "replace")
    dtype = working_dtype(dtype_of(image), smoother.dtype) if averages else None
    return whole_image_rule(image, dtype, PULSE_BYTES)


@opaque(_automatic_rule)
def automatic(image: Array, tolerance: float, smoother: Smoother) -> Array:
    """For each image, the result at the first n that removes too little variation."""
    xp = namespace(image)
    left = variation(image, np.float64)
    enough = tolerance * left
    going = None
    result = image
    for smoothed in itertools.islice(smoother.rising(image), math.prod(image.shape[1:])):
        result = smoothed if going is None else xp.where(per_image(going, image), smoothed, result)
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
