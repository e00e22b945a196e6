"""Structuring elements: erosion and dilation as an adjoint pair, for every window and border."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import (
    Array,
    beside,
    crop,
    dtype_of,
    flat,
    namespace,
)
from gpuops.core.borders import (
    IGNORE,
    MODES,
    Border,
    computing_border,
    extended,
    selecting_border,
    source_indices,
)
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import DTypeLike, Number, neutral_value
from gpuops.core.errors import BadValue
from gpuops.core.layout import check_output_size
from gpuops.core.plans import Probe
from gpuops.core.windows import Window, checked_window, flat_offsets, window_array
from gpuops.graph.rules import ArraySpec, Neighbourhood, Rule
from gpuops.primitives.filters.masks import probe_mask, probe_mask_within, suits_bits, within
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.order import extreme
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import floats, pointwise
from gpuops.runtime.rounds import planned

_TAPS_PER_PASS = 10
_QUICKER_THAN_PACKING_TAPS = 9


@pointwise
def _lifted_extreme(largest: bool, so_far: Array | None, *taps: Any) -> Array:
    """The extreme of samples plus their heights. `taps` has the samples first, then the heights."""
    count = len(taps) // 2
    lifted = [samples + height for samples, height in zip(taps[:count], taps[count:], strict=True)]
    candidates = lifted if so_far is None else [so_far, *lifted]
    return functools.reduce(lambda a, b: extreme(a, b, largest), candidates)


def _probing(image: Array, window: Window, heights: object, border: Border, _: bool) -> Rule:
    return Rule(ArraySpec.of(image), Neighbourhood.of(window, border), 4 * dtype_of(image).itemsize)


@opaque(_probing)
def _probe_with_heights(
    image: Array, window: Window, heights: NDArray[np.float64], border: Border, largest: bool
) -> Array:
    padded = extended(
        image, window.before, window.after, border.ignoring_as(neutral_value(image, largest))
    )
    # In the flat array, all that a tap reads is one stretch.
    samples, xp = flat(padded), namespace(padded)
    (reach,) = flat_offsets(np.subtract(window.shape, 1), padded.shape[1:]).tolist()
    offsets = flat_offsets(np.argwhere(window.mask), padded.shape[1:]).tolist()
    count = max(samples.shape[0] - reach, 0)
    if count == 0:
        return image
    found, lifts = None, heights[window.mask].tolist()
    for first in range(0, len(offsets), _TAPS_PER_PASS):
        some = slice(first, first + _TAPS_PER_PASS)
        stretches = [samples[at : at + count] for at in offsets[some]]
        found = _lifted_extreme(largest, found, *stretches, *lifts[some])
    framed = xp.reshape(xp.concat([found, samples[count:]]), padded.shape)
    return crop(framed, (0,) * len(window.shape), image.shape[1:])


class Element(NamedTuple):
    """A stack, and how to probe it."""

    image: Array
    window: Window
    heights: NDArray[np.float64] | None  # None for a flat element
    border: Border

    @staticmethod
    def of(
        image: Array,
        size: PerAxis[int] | None,
        footprint: Array,
        structure: Array,
        mode: str,
        cval: Number,
        dtype: DTypeLike,
    ) -> "Element":
        ndim = image.ndim - 1
        if structure is None:
            window = checked_window(ndim, size, footprint)
            return Element(image, window, None, selecting_border(image, mode, cval))
        heights = window_array("structure", structure, ndim).astype(np.float64)
        if not np.isfinite(heights).all():
            raise BadValue("structure must be finite; leave samples out with footprint")
        unbounded = size is None and footprint is None
        window = checked_window(ndim, heights.shape if unbounded else size, footprint)
        if window.shape != heights.shape:
            raise BadValue(
                f"structure must have the window's shape {window.shape}, not {heights.shape}"
            )
        return Element(floats(image, dtype), window, heights, computing_border(mode, cval, MODES))

    def probe(self, dilate: bool, iterations: int = 1, mask: Array = None) -> Array:
        """The dilation, or the erosion. In each round, only the pixels of `mask` change."""
        if iterations > 1 and mask is None and (merged := self._merged(iterations)):
            return merged.probe(dilate)
        image, border = self.image, self.border
        probe = Probe(self.window.mirrored() if dilate else self.window, dilate)
        is_quick = iterations == 1 and probe.window.taps <= _QUICKER_THAN_PACKING_TAPS
        if suits_bits(image, probe.window, border) and not is_quick:
            if mask is None:
                return probe_mask(image, (probe,), iterations, border)
            return probe_mask_within(image, mask, probe, iterations, border)
        if iterations > 1:
            return _probe_repeatedly(*self, dilate, iterations, mask)
        if self.heights is None:
            result = extremum(image, probe.window, border, dilate)
        else:
            heights = np.flip(self.heights) if dilate else -self.heights
            result = _probe_with_heights(image, probe.window, heights, border, dilate)
        return result if mask is None else within(mask, result, image)

    def _merged(self, iterations: int) -> "Element | None":
        """The larger box that does all the iterations of a flat box at once, or None."""
        window, is_reflected = self.window, self.border.mode in ("reflect", "mirror")
        is_lopsided = window.before != window.after
        if self.heights is not None or not window.is_box or (is_reflected and is_lopsided):
            return None
        lengths = self.image.shape[1:]  # a box that reaches further finds nothing new
        before, after = (
            [min(side * iterations, length) for side, length in zip(sides, lengths, strict=True)]
            for sides in (window.before, window.after)
        )
        shape = tuple(sum(sides) + 1 for sides in zip(before, after, strict=True))
        return self._replace(window=Window(shape, tuple(before)))

    def round_trip(self, closing: bool, iterations: int = 1) -> Array:
        """The closing, or the opening: some probes, followed by as many of their adjoint."""
        result = self._round_trip(closing, iterations)
        # Taking a height away and adding it again may round past the pixel's own value.
        return result if self.heights is None else extreme(result, self.image, closing)

    def _round_trip(self, closing: bool, iterations: int) -> Array:
        if not self._probes_are_adjoint():
            return _round_trip_in_frame(*self, closing, iterations)
        if iterations > 1 and (merged := self._merged(iterations)):
            return merged._round_trip(closing, 1)
        if suits_bits(self.image, self.window, self.border):
            erosion, dilation = Probe(self.window, False), Probe(self.window.mirrored(), True)
            probes = (dilation, erosion) if closing else (erosion, dilation)
            return probe_mask(self.image, probes, iterations, self.border)
        return self._replace(image=self.probe(closing, iterations)).probe(not closing, iterations)

    def _probes_are_adjoint(self) -> bool:
        mode, window = self.border.mode, self.window
        if mode in ("ignore", "wrap"):
            return True
        if mode == "constant" or window.before != window.after or self.heights is not None:
            return False
        flips = (np.flip(window.mask, axis) for axis in range(len(window.shape)))
        return window.is_box or (mode != "nearest" and all((f == window.mask).all() for f in flips))


def _rounds_rule(image: Array, window: Window, border: Border, rounds: int) -> Rule:
    region = Neighbourhood.of(window, border, rounds)
    return Rule(ArraySpec.of(image), region, 6 * dtype_of(image).itemsize)


@opaque(
    lambda image, window, _, border, __, count, mask: _rounds_rule(image, window, border, count)
)
def _probe_repeatedly(
    image: Array,
    window: Window,
    heights: NDArray[np.float64] | None,
    border: Border,
    dilate: bool,
    iterations: int,
    mask: Array,
) -> Array:
    for _ in range(iterations):
        image = _one_round(image, mask, probing=(window, heights, border), dilate=dilate)
    return image


@planned
def _one_round(image: Array, mask: Array, *, probing: tuple[Any, ...], dilate: bool) -> Array:
    return Element(image, *probing).probe(dilate, 1, mask)


@opaque(lambda image, window, _, border, __, count: _rounds_rule(image, window, border, 2 * count))
def _round_trip_in_frame(
    image: Array,
    window: Window,
    heights: NDArray[np.float64] | None,
    border: Border,
    closing: bool,
    iterations: int,
) -> Array:
    element = Element(image, window, heights, border)
    if border.mode == "constant":
        reach = tuple(iterations * (side - 1) for side in window.shape)
        check_output_size(image.shape[0], np.add(image.shape[1:], np.multiply(reach, 2)).tolist())
        framed = element._replace(image=extended(image, reach, reach, border), border=IGNORE)
        return crop(framed._round_trip(closing, iterations), reach, image.shape[1:])
    result = element.probe(closing, iterations)
    for _ in range(iterations):
        result = _adjoint_probe(element._replace(image=result), not closing)
    return result


def _adjoint_probe(element: Element, dilate: bool) -> Array:
    """The adjoint of a probe whose border copies pixels: what lands outside goes back to them."""
    image, reach = element.image, tuple(side // 2 for side in element.window.shape)
    framed = extended(image, reach, reach, Border("constant", neutral_value(image, dilate)))
    result = element._replace(image=framed, border=IGNORE).probe(dilate)
    for axis, (length, width) in enumerate(zip(image.shape[1:], reach, strict=True), 1):
        sources = source_indices(length, width, width, element.border.mode)
        result = _folded(result, axis, sources, width, dilate)
    return result


def _folded(
    framed: Array, axis: int, sources: NDArray[np.int64], width: int, largest: bool
) -> Array:
    """Along an extended axis, combine every position with the one that it copies."""
    xp = namespace(framed)
    own = np.arange(width, len(sources) - width)
    result = xp.take(framed, beside(framed, own), axis=axis)
    left = np.setdiff1d(np.arange(len(sources)), own)
    while len(left):
        targets, chosen = np.unique(sources[left], return_index=True)
        positions = own.copy()
        positions[targets] = left[chosen]
        result = extreme(result, xp.take(framed, beside(framed, positions), axis=axis), largest)
        left = np.delete(left, chosen)
    return result
