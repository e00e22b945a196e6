"""Which samples each pixel of a resized axis reads, and with what weights."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core import splines
from gpuops.core.borders import OUTSIDE, fold, source_indices
from gpuops.core.plans import Interpolating, Part, Resizing
from gpuops.core.rounding import ceil_div


@dataclass(frozen=True, eq=False)
class Taps:
    """A row for each new pixel. Kernels cache their own tables by the identity of these."""

    sources: NDArray[np.int64]  # OUTSIDE beyond a constant border
    weights: NDArray[np.float64]


def _places(old: int, new: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """For each new pixel's centre, the sample before it and the share of a step beyond that."""
    left, remainder = np.divmod((2 * np.arange(new) + 1) * old - new, 2 * new)
    return left, remainder / (2 * new)


def _linear(old: int, new: int) -> Taps:
    left, share = _places(old, new)
    return Taps(np.column_stack([left, left + 1]), np.column_stack([1 - share, share]))


def _triangle(distance: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.maximum(1 - distance, 0)


def _keys_cubic(distance: NDArray[np.float64]) -> NDArray[np.float64]:
    """The cubic convolution kernel with a = -0.5, which reproduces parabolas (Keys 1981)."""
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = -0.5 * (distance - 1) * np.maximum(2 - distance, 0) ** 2
    return np.where(distance < 1, near, far)


def _interpolating(old: int, new: int, plan: Interpolating, axis: int) -> Taps:
    left, share = _places(old, new)
    if plan.grid:
        first, step = plan.grid[axis]
        whole, share = np.divmod(first + step * np.arange(new), 1)
        left = whole.astype(np.int64)
    if plan.method == "spline":
        offsets, weights = splines.weights_for(share, plan.order, plan.precision)
    else:
        kernel, radius = (_keys_cubic, 2) if plan.method == "cubic" else (_triangle, 1)
        widening = max(old / new, 1) if plan.antialias else 1
        offsets = np.arange(1 - math.ceil(radius * widening), 1 + math.ceil(radius * widening))
        weights = kernel(np.abs(offsets - share[:, None]) / widening)
    return Taps(left[:, None] + offsets, weights / weights.sum(axis=1, keepdims=True))


def _area(old: int, new: int) -> Taps:
    # In units of 1 / new pixels, so that every overlap is a whole number.
    start = np.arange(new)[:, None] * old
    sources = start // new + np.arange(ceil_div(old, new) + 1)
    overlap = np.minimum(start + old, (sources + 1) * new) - np.maximum(start, sources * new)
    return Taps(np.minimum(sources, old - 1), np.maximum(overlap, 0) / old)


def _blocks(old: int, new: int, side: int, is_mean: bool) -> Taps:
    sources = np.arange(new * side).reshape(new, side)
    weights = (sources < old).astype(np.float64)
    return Taps(sources, weights / weights.sum(axis=1, keepdims=True) if is_mean else weights)


@functools.lru_cache(maxsize=32)
def resizing_taps(old: int, plan: Resizing | Interpolating, axis: int, mode: str) -> Taps:
    new = plan.shape[axis]
    if isinstance(plan, Interpolating) and plan.blocks:
        taps = _blocks(old, new, plan.blocks[axis], plan.method == "mean")
    elif isinstance(plan, Interpolating):
        taps = _interpolating(old, new, plan, axis)
    else:
        taps = (_area if plan.by_area else _linear)(old, new)
    used = taps.weights.any(axis=0)
    return Taps(fold(taps.sources[:, used], old, mode), taps.weights[:, used])


def span_of(sources: NDArray[np.int64]) -> range:
    """The shortest range that holds all sources but OUTSIDE. It is never empty."""
    inside = sources[sources != OUTSIDE]
    return range(int(inside.min()), int(inside.max()) + 1) if inside.size else range(1)


def for_spans(sources: NDArray[np.int64], given: range, wanted: range) -> NDArray[np.int64]:
    """The rows for some new pixels, as indices into a span of the old ones."""
    rows = sources[wanted.start : wanted.stop]
    return np.where(rows == OUTSIDE, OUTSIDE, rows - given.start)


def part_taps(plan: Resizing | Interpolating, mode: str, part: Part, axis: int) -> Taps | None:
    """The taps of a part along one filtered axis, or None if nothing changes along it."""
    old, new = part.whole[axis], plan.shape[axis]
    given, wanted = part.sources[axis], part.results[axis]
    is_moved = isinstance(plan, Interpolating) and plan.grid and plan.grid[axis] != (0, 1)
    if old == new and given == wanted and not is_moved:
        return None
    taps = resizing_taps(old, plan, axis, mode)
    if (len(given), len(wanted)) == (old, new):
        return taps
    return Taps(for_spans(taps.sources, given, wanted), taps.weights[wanted.start : wanted.stop])


@dataclass(frozen=True, eq=False)
class Picks:
    """For each axis, the sample that each new pixel copies, or OUTSIDE."""

    sources: tuple[NDArray[np.int64], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.sources))


@functools.lru_cache(maxsize=16)
def nearest_picks(shape: tuple[int, ...], new_shape: tuple[int, ...]) -> Picks:
    pairs = zip(shape, new_shape, strict=True)
    return Picks(tuple((2 * np.arange(new) + 1) * old // (2 * new) for old, new in pairs))


@functools.lru_cache(maxsize=16)
def border_picks(shape: tuple[int, ...], widths: tuple[tuple[int, ...], ...], mode: str) -> Picks:
    pairs = zip(shape, widths, strict=True)
    sources = tuple(source_indices(n, before, after, mode) for n, (before, after) in pairs)
    return Picks(sources)


@functools.lru_cache(maxsize=16)
def range_picks(ranges: tuple[range, ...]) -> Picks:
    return Picks(tuple(np.arange(each.start, each.stop, each.step) for each in ranges))


def tile_taps(length: int, side: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[np.float64]]:
    """For each pixel of an axis, the tiles before and after it, and the share of the latter."""
    before, rest = np.divmod(2 * np.arange(length) - side, 2 * side)
    last = (length - 1) // side
    return np.maximum(before, 0), np.minimum(before + 1, last), rest / (2 * side)
