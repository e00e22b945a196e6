"""Interpolation at any places: those of a matrix, or given ones."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import (
    Array,
    arange,
    astype,
    beside,
    crop,
    dtype_of,
    full,
    gather,
    namespace,
)
from gpuops.core.borders import OUTSIDE, Border, fold
from gpuops.core.interpolation import FARTHEST, Interpolation
from gpuops.core.plans import Part, Warp
from gpuops.core.transforms import FRACTION_BITS, SHARE_BITS, Transform, as_transform, term
from gpuops.graph.rules import Resampling, Rule, Spans
from gpuops.primitives.geometry.sampling import regridding_rule
from gpuops.runtime.operations import primitive


class _Place(NamedTuple):
    """Along one axis. The arrays broadcast against the result."""

    index: Array  # int64
    share: Array  # NaN if the place is


def _split(place: Array, interpolation: Interpolation) -> _Place:
    xp = namespace(place)
    place = xp.minimum(xp.maximum(place, full(place, -FARTHEST)), full(place, FARTHEST))
    whole = xp.floor(xp.where(xp.isnan(place), full(place, 0), place))
    index, share = astype(whole, np.int64), place - whole
    if not interpolation.is_centred:
        return _Place(index, share)
    is_past_half = share >= 0.5
    return _Place(
        index + astype(is_past_half, np.int64), xp.where(is_past_half, share - 0.5, share + 0.5)
    )


def _mapped(
    stack: Array, plan: Transform, interpolation: Interpolation, spans: Spans
) -> list[_Place]:
    xp, ndim = namespace(stack), len(spans)
    indices = [
        xp.reshape(arange(stack, span.start, span.stop), (-1, *[1] * (ndim - 1 - axis)))
        for axis, span in enumerate(spans)
    ]

    def each_image(entries: NDArray[Any]) -> Array:
        return beside(stack, entries.reshape(-1, *[1] * ndim))

    def in_fixed_point(row: NDArray[np.int64]) -> _Place:
        place = each_image(row[:, -1, 0])
        for axis, index in enumerate(indices):
            place = place + term(each_image(row[:, axis, 0]), each_image(row[:, axis, 1]), index)
        share = (place >> (FRACTION_BITS - SHARE_BITS)) & (2**SHARE_BITS - 1)
        return _Place(place >> FRACTION_BITS, astype(share, np.float32) / 2**SHARE_BITS)

    def in_doubles(row: NDArray[np.float64]) -> Array:
        place = each_image(row[:, -1])
        for axis, index in enumerate(indices):
            place = place + each_image(row[:, axis]) * astype(index, np.float64)
        return place

    # JAX has no 64-bit integers unless it is asked for them.
    has_long_integers = dtype_of(indices[0]).itemsize == 8
    if plan.is_fixed_point(interpolation, dtype_of(stack)) and has_long_integers:
        return [in_fixed_point(row) for row in plan.fixed_point(interpolation).swapaxes(0, 1)]
    *places, divisor = map(in_doubles, plan.matrices.swapaxes(0, 1))
    return [_split(place / divisor, interpolation) for place in places]


def _polynomial(coefficients: NDArray[np.float64], share: Array) -> Array:
    return functools.reduce(lambda value, each: value * share + each, coefficients[::-1].tolist())


def _sampled(
    stack: Array,
    places: Sequence[_Place],
    interpolation: Interpolation,
    border: Border,
    corner: Sequence[int],
) -> Array:
    """Interpolate at `places` in a stack that begins at `corner` of the whole one."""
    xp, dtype, lengths = namespace(stack), dtype_of(stack), stack.shape[1:]
    outside, taps = full(stack, dtype.type(border.cval).item()), interpolation.taps
    firsts = [
        place.index + interpolation.to_first_tap(start)
        for place, start in zip(places, corner, strict=True)
    ]

    def along(axis: int, line: Array) -> Array:
        """From the flat indices of the lines, planes or images that earlier axes have chosen."""
        if axis == len(places):
            is_inside = line != OUTSIDE
            return xp.where(is_inside, gather(stack, xp.where(is_inside, line, -line - 1)), outside)

        def sample(tap: int) -> Array:
            at = fold(firsts[axis] + tap, lengths[axis], border.mode)
            is_inside = (at != OUTSIDE) & (line != OUTSIDE)
            return along(
                axis + 1, xp.where(is_inside, line * lengths[axis] + at, full(at, OUTSIDE))
            )

        if taps == 1:
            return sample(0)
        share = places[axis].share
        share = astype(xp.where(xp.isnan(share), full(share, 0), share), dtype)
        samples = [sample(tap) for tap in range(taps)]
        weights = (_polynomial(each, share) for each in interpolation.polynomials)
        total = functools.reduce(operator.add, map(operator.mul, weights, samples))
        if not interpolation.keeps_samples:
            return total
        return xp.where(share == 0, samples[interpolation.taps_before], total)

    images = xp.reshape(arange(stack, 0, stack.shape[0]), (-1, *[1] * (firsts[0].ndim - 1)))
    lost = [xp.isnan(place.share) for place in places]
    if border.mode == "constant":  # far outside, the sum of weights must not round `cval`
        lost += [(at <= -taps) | (at >= n) for at, n in zip(firsts, lengths, strict=True)]
    return xp.where(functools.reduce(operator.or_, lost), outside, along(0, images))


def _folded_span(first: int, last: int, length: int, mode: str) -> range:
    """The span that the positions `first` to `last` copy, up to any edge where they are folded."""
    if mode in ("constant", "nearest"):
        return range(min(max(first, 0), length - 1), max(min(last, length - 1), 0) + 1)
    if mode == "wrap" and (first < 0 or last >= length):
        return range(length)
    return range(max(min(first, 2 * (length - 1) - last), 0), min(max(last, -first) + 1, length))


def _spans_read(
    stack: Array, bounds: Sequence[NDArray[Any]], interpolation: Interpolation, mode: str
) -> Spans:
    """The spans that are read for places between the least and the greatest `bounds`."""
    least, most = (
        np.floor(np.clip(each, -FARTHEST, FARTHEST)).astype(int) + interpolation.margin
        for each in bounds
    )
    reach = interpolation.taps // 2 + 1  # one more covers the rounding of the places
    ends = zip((least - reach).tolist(), (most + reach).tolist(), stack.shape[1:], strict=True)
    return tuple(_folded_span(first, last, length, mode) for first, last, length in ends)


def _transforming(
    stack: Array, plan: Transform, interpolation: Interpolation, border: Border, part: Part
) -> Rule:
    rule = regridding_rule(stack, part.shape)
    if part != Part.everything(part.whole, plan.shape):
        return rule

    def sources(wanted: Spans) -> Spans:
        return _spans_read(stack, plan.bounds(wanted), interpolation, border.mode)

    def of_part(tile: Array, given: Spans, wanted: Spans) -> Array:
        return transform(tile, plan, interpolation, border, Part(part.whole, given, wanted))

    return rule._replace(region=Resampling(sources, of_part, len(plan.matrices) > 1))


def _transformed(
    stack: Array, plan: Transform, interpolation: Interpolation, border: Border, part: Part
) -> Array:
    places = _mapped(stack, plan, interpolation, part.results)
    return _sampled(stack, places, interpolation, border, [span.start for span in part.sources])


@primitive(_transforming, fused_inputs=1)
def transform(
    stack: Array, plan: Transform, interpolation: Interpolation, border: Border, part: Part
) -> Array:
    """A part of a stack under a matrix. It must be of floats, unless the method is "nearest".

    The stack holds all that the part reads, up to any edge that it reads beyond.
    """
    return _transformed(stack, plan, interpolation, border, part)


@primitive(lambda *given: _transforming(*as_transform(*given)), fused_inputs=1)
def warp(stack: Array, plan: Warp, border: Border) -> Array:
    """An affine `transform` of a plane.

    It has its own name, since plug-ins may have that kernel.
    """
    return _transformed(*as_transform(stack, plan, border))


def _sampling(
    stack: Array,
    coordinates: Array,
    interpolation: Interpolation,
    border: Border,
    corner: tuple[int, ...],
) -> Rule:
    rule = regridding_rule(stack, tuple(coordinates.shape[1:]))
    if type(coordinates) is not np.ndarray or coordinates.ndim != stack.ndim or any(corner):
        return rule

    def within(wanted: Spans) -> NDArray[Any]:
        return crop(coordinates, [span.start for span in wanted], map(len, wanted))

    def sources(wanted: Spans) -> Spans:
        axes = tuple(range(1, stack.ndim))
        bounds = [np.nan_to_num(end.reduce(within(wanted), axes)) for end in (np.fmin, np.fmax)]
        return _spans_read(stack, bounds, interpolation, border.mode)

    def of_part(tile: Array, given: Spans, wanted: Spans) -> Array:
        starts = tuple(span.start for span in given)
        return sample_at(tile, np.ascontiguousarray(within(wanted)), interpolation, border, starts)

    return rule._replace(region=Resampling(sources, of_part))


@primitive(_sampling, fused_inputs=1)
def sample_at(
    stack: Array,
    coordinates: Array,
    interpolation: Interpolation,
    border: Border,
    corner: tuple[int, ...],
) -> Array:
    """As `transform`, at places in float32 or float64, whose first axis has one for each axis.

    They may be on the host. The stack begins at `corner` of the whole one.
    """
    if type(coordinates) is np.ndarray:
        coordinates = beside(stack, coordinates)
    places = [_split(coordinates[at : at + 1, ...], interpolation) for at in range(len(corner))]
    return _sampled(stack, places, interpolation, border, corner)
