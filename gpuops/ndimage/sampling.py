"""Interpolation with SciPy's orders and borders, on our warps."""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np

from gpuops.core import splines
from gpuops.core.arrays import Array, dtype_of, full, namespace
from gpuops.core.borders import OUTSIDE, Border, fold
from gpuops.core.dtypes import FLOAT32, FLOAT64, computed_dtype, extremes
from gpuops.core.interpolation import FARTHEST, LINEAR, NEAREST, Interpolation
from gpuops.core.layout import Layout
from gpuops.core.plans import Interpolating, Part
from gpuops.core.taps import Picks
from gpuops.core.transforms import Transform
from gpuops.ndimage.arguments import checked_cval, checked_mode
from gpuops.ndimage.places import Grid, folded, is_within
from gpuops.ndimage.running import on_backend, rounded
from gpuops.operators.geometry.warping import tap_source
from gpuops.primitives.geometry.sampling import interpolate, pick
from gpuops.primitives.geometry.warping import sample_at, transform
from gpuops.primitives.order import extreme
from gpuops.runtime.context import unfused
from gpuops.runtime.operations import constant
from gpuops.runtime.pointwise import converted, pointwise
from gpuops.runtime.views import reshaped, split_channels, stack_channels, stacked, unstacked


class Sampling(NamedTuple):
    order: int
    mode: str  # as SciPy names it
    cval: float
    prefilter: bool
    dtype: np.dtype[Any]

    @staticmethod
    def of(order: int, mode: str, cval: float, prefilter: bool, dtype: np.dtype[Any]) -> "Sampling":
        if not 0 <= order <= 5:
            raise RuntimeError(f"order must be from 0 to 5, not {order}")
        checked_mode(mode)
        mode = "reflect" if mode == "grid-mirror" else mode
        return Sampling(operator.index(order), mode, checked_cval(cval), bool(prefilter), dtype)

    @property
    def tap_mode(self) -> str:
        """The border for taps. Under "constant" and "wrap" a place is inside, but not its taps."""
        return "mirror" if self.mode in ("constant", "wrap") else checked_mode(self.mode)

    @property
    def tap_border(self) -> Border:
        return Border(self.tap_mode, float(self.cval) if self.tap_mode == "constant" else 0.0)

    @property
    def blurs(self) -> bool:
        """Whether it is a spline without its prefilter, which does not go through the samples."""
        return self.order > 1 and not self.prefilter

    def floats(self, stack: Array) -> Array:
        # In float32, one in a hundred 16-bit results would be rounded the other way.
        is_narrow = self.dtype == FLOAT32 or self.dtype.itemsize == 1
        least = FLOAT32 if is_narrow else FLOAT64
        return converted(stack, np.promote_types(computed_dtype(dtype_of(stack)), least))

    def source(
        self, stack: Array, hits_centres: bool = False
    ) -> tuple[Array, Interpolation, Border]:
        cval = self.cval if self.tap_mode == "constant" else 0
        if self.order == 0:
            stack = rounded(stack, self.dtype)
            return stack, NEAREST, Border(self.tap_mode, self.outside(cval))
        spline = Interpolation("spline", self.order)
        if self.blurs:
            return self.floats(stack), spline, self.tap_border
        method = LINEAR if self.order == 1 or hits_centres else spline
        return tap_source(self.floats(stack), method, self.tap_mode, cval, None)

    def outside(self, cval: float) -> Any:
        """The value outside, in the result's dtype."""
        if self.dtype.kind in "bf":
            return self.dtype.type(cval if self.dtype.kind == "f" else abs(cval) >= 1).item()
        least, most = extremes(self.dtype)
        within = min(max(cval, least), most) if cval == cval else 0
        return within if isinstance(within, int) else int(within + math.copysign(0.5, within))


@pointwise
def _or_else(values: Array, is_inside: Array, outside: Any) -> Array:
    return namespace(values).where(is_inside, values, full(values, outside))


@pointwise
def _in_spans(values: Array, column: Array, start: Array, stop: Array, outside: Any) -> Array:
    return _or_else(values, (column >= start) & (column < stop), outside)


def _cut_off(values: Array, grid: Grid, lengths: tuple[int, ...], outside: Any) -> Array:
    """Put `outside` wherever a place lies beyond the outer pixels' centres, as "constant" does."""
    (starts, stops), width = grid.spans_within(lengths), grid.shape[-1]
    if not starts.any() and (stops == width).all():
        return values
    start, stop = (
        constant(values, np.tile(at, values.shape[0])[:, None]) for at in (starts, stops)
    )
    columns = constant(values, np.arange(width, dtype=np.int32)[None])
    rows = reshaped(values, (math.prod(values.shape[:-1]), width))
    return reshaped(_in_spans(rows, columns, start, stop, outside), tuple(values.shape))


def _at_places(stack: Array, coordinates: Array, sampling: Sampling) -> Array:
    """The first axis of `coordinates` has one entry for each filtered axis."""
    lengths, places = stack.shape[1:], split_channels(coordinates, 0)
    # Folding changes only the oldest mode, and which of two samples is the nearest.
    if sampling.mode == "wrap" or (sampling.order == 0 and sampling.mode in ("reflect", "mirror")):
        moved = [folded(place, n, sampling.mode) for place, n in zip(places, lengths, strict=True)]
        coordinates = stack_channels(moved, 0)
    source, interpolation, border = sampling.source(stack)
    found = sample_at(source, coordinates, interpolation, border, (0,) * len(lengths))
    found = rounded(found, sampling.dtype)
    if sampling.mode != "constant":
        return found
    inside = (is_within(place, n - 1) for place, n in zip(places, lengths, strict=True))
    is_inside = functools.reduce(lambda a, b: extreme(a, b, False), inside)
    everywhere = reshaped(is_inside, (1, *found.shape[1:]))
    return _or_else(found, everywhere, sampling.outside(sampling.cval))


@on_backend
def at_coordinates(image: Array, coordinates: Array, *, sampling: Sampling) -> Array:
    places = converted(coordinates, np.promote_types(dtype_of(coordinates), FLOAT32))
    found = _at_places(reshaped(image, (1, *image.shape)), places, sampling)
    return reshaped(found, tuple(coordinates.shape[1:]))


def _nearest_picks(grid: Grid, lengths: tuple[int, ...], sampling: Sampling) -> Picks:
    sources = []
    for axis, length in enumerate(lengths):
        line = unfused(folded, grid.line(axis), length, sampling.mode)
        nearest = np.floor(line + 0.5).clip(-FARTHEST, FARTHEST).astype(np.int64)
        is_cut = (sampling.mode == "constant") & ((line < 0) | (line > length - 1))
        sources.append(np.where(is_cut, OUTSIDE, fold(nearest, length, sampling.tap_mode)))
    return Picks(tuple(sources))


def _scaled(stack: Array, grid: Grid, sampling: Sampling) -> Array:
    """Interpolate axis by axis, as `resize` does."""
    values, method = sampling.floats(stack), "spline" if sampling.order > 1 else "linear"
    precision = splines.precision_for(dtype_of(values))
    steps = tuple(zip(grid.offset.tolist(), np.diag(grid.matrix).tolist(), strict=True))
    plan = Interpolating(grid.shape, method, False, sampling.order, precision, grid=steps)
    return interpolate(values, plan, sampling.tap_border)


def _warped(stack: Array, grid: Grid, sampling: Sampling) -> Array:
    matrix = np.eye(len(grid.shape) + 1)
    matrix[:-1] = np.column_stack([grid.matrix, grid.offset])
    plan = Transform(matrix[None], grid.shape)
    source, interpolation, border = sampling.source(stack, plan.hits_centres)
    part = Part.everything(source.shape[1:], grid.shape)
    return transform(source, plan, interpolation, border, part)


def _on_grid(stack: Array, grid: Grid, sampling: Sampling) -> Array:
    lengths, outside = tuple(stack.shape[1:]), sampling.outside(sampling.cval)
    is_scaling = grid.shifts is not None
    if is_scaling and sampling.order == 0:
        return pick(
            rounded(stack, sampling.dtype), _nearest_picks(grid, lengths, sampling), outside
        )
    if sampling.mode == "wrap" or len(grid.shape) != len(lengths):
        return _at_places(stack, constant(stack, grid.places()), sampling)
    resampled = _scaled if is_scaling and not sampling.blurs else _warped
    found = rounded(resampled(stack, grid, sampling), sampling.dtype)
    return _cut_off(found, grid, lengths, outside) if sampling.mode == "constant" else found


@on_backend
def on_grid(image: Array, *, axes: tuple[int, ...], grid: Grid, sampling: Sampling) -> Array:
    layout = Layout.of(image.shape, axes)
    found = _on_grid(stacked(image, layout), grid, sampling)
    return unstacked(found, layout) if len(grid.shape) == len(axes) else reshaped(found, grid.shape)
