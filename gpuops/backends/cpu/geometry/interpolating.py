"""Generates the code that interpolates an image at a vector of places.

Where all taps lie inside the image, those in a row are fetched with all their channels as one
run. Elsewhere each sample is folded and read alone. The arithmetic is the same in both cases, so
a tile gives the same bits as the whole image.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import (
    INT32,
    INT64,
    Memory,
    Value,
    Variable,
    concatenated,
    interleaved,
)
from gpuops.core.dtypes import FLOAT64, computed_dtype
from gpuops.core.interpolation import Interpolation
from gpuops.core.rounding import ceil_div

LANES = REGISTER_BYTES // INT32.itemsize
_WORD = np.dtype(np.uint32)

# A vector for each channel; or, where pixels are read side by side, one that has them interleaved.
Pixels: TypeAlias = list[Value]


class Sampling(NamedTuple):
    """All that the code depends on."""

    sample: np.dtype[Any]
    channels: int
    interpolation: Interpolation
    mode: str
    offset: np.dtype[Any]  # that can count an image's bytes
    is_finite: bool  # whether every sample is sure to be, those outside included

    @property
    def real(self) -> np.dtype[Any]:
        return computed_dtype(self.sample) if self.interpolation.taps > 1 else self.sample

    @property
    def pixel_bytes(self) -> int:
        return self.channels * self.sample.itemsize

    @property
    def row_bytes(self) -> int:
        return self.interpolation.taps * self.pixel_bytes

    @property
    def run_bytes(self) -> int:
        """What one load fetches for a row of taps."""
        return max(1 << (self.row_bytes - 1).bit_length(), _WORD.itemsize)


class Place(NamedTuple):
    """Where pixels read along one axis. Scalars stand for pixels side by side in a row."""

    first: Value  # the first tap's index, in int32
    share: Value


class Image(NamedTuple):
    start: Value  # its address
    lengths: Sequence[Value]
    outside: Value


def _runs(kind: Sampling, start: Value, offsets: Value) -> Value:
    """A run from each offset, one after another."""
    word = np.dtype(f"u{min(kind.run_bytes, 8)}")
    # Gather instructions are slower than these loads, on some processors by far.
    starts = (Memory(start + offsets[lane].astype(INT64), word) for lane in range(LANES))
    return concatenated([each.load(0, kind.run_bytes // word.itemsize) for each in starts])


def _row_of_taps(kind: Sampling, start: Value, offsets: Value) -> list[Pixels]:
    """The offsets are in bytes."""
    size, starts = (
        kind.sample.itemsize,
        range(0, kind.interpolation.taps * kind.channels, kind.channels),
    )
    if not offsets.lanes:
        memory = Memory(start + offsets.astype(INT64), kind.sample)
        return [[memory.load(at, LANES * kind.channels).astype(kind.real)] for at in starts]
    runs, samples = _runs(kind, start, offsets), []
    if kind.interpolation.taps == 1:  # its channels need not be taken apart
        pairs = itertools.product(range(LANES), range(kind.channels))
        order = [lane * kind.run_bytes // size + channel for lane, channel in pairs]
        return [[runs.view(kind.sample).shuffled(order)]]
    word = _WORD if size < _WORD.itemsize else kind.sample
    count = kind.run_bytes // word.itemsize
    for at in range(0, kind.row_bytes, size):
        found = runs.view(word).shuffled(range(at // word.itemsize, LANES * count, count))
        if size < word.itemsize:
            found = (found >> 8 * (at % word.itemsize)).astype(f"u{size}").view(kind.sample)
        samples.append(found.astype(kind.real))
    return [samples[at : at + kind.channels] for at in starts]


def _sample(kind: Sampling, address: Value, offsets: Value) -> Value:
    """A narrow one is cut from the aligned word around it, which cannot reach another page."""
    if kind.sample.itemsize >= _WORD.itemsize:
        return Memory(address, kind.sample).gather(offsets, scale=1).astype(kind.real)
    offsets = offsets + (address & 3).astype(offsets.dtype)
    word = Memory(address & ~3, _WORD).gather(offsets & ~3, scale=1)
    bits = (word >> (offsets & 3).astype(_WORD) * 8).astype(f"u{kind.sample.itemsize}")
    return bits.view(kind.sample).astype(kind.real)


def _folded_taps(kind: Sampling, first: Value, length: Value) -> list[Value]:
    """`borders.fold` of each tap. Beyond a constant border it gives the nearest index."""
    taps = range(kind.interpolation.taps)
    if kind.mode in ("nearest", "constant"):
        return [(first + tap).at_least(0).at_most(length.astype(INT32) - 1) for tap in taps]
    repeats_edge = int(kind.mode == "reflect")
    period = length if kind.mode == "wrap" else (2 * (length - 1 + repeats_edge)).at_least(1)
    real, real_period = first.astype(FLOAT64), period.astype(FLOAT64)
    index = (real - (real / real_period).intrinsic("floor") * real_period).astype(INT32)
    last, length, found = (period - 1).astype(INT32), length.astype(INT32), []
    for _ in taps:
        found.append((index < length).where(index, last - index + (1 - repeats_edge)))
        index = (index < last).where(index + 1, 0)
    return found


def _chosen(values: Sequence[Value], tap: Value | int) -> Value:
    if isinstance(tap, int):
        return values[tap]
    found = values[0]
    for number, value in enumerate(values[1:], 1):
        found = (tap == number).where(value, found)
    return found


class _Blender:
    """Weighs the taps along one axis."""

    def __init__(self, kind: Sampling, share: Value) -> None:
        self._kind, self._share = kind, share

        def step(value: Value, coefficient: float) -> Value:
            return value.multiply_add(share, coefficient) if coefficient else value * share

        self._weights = []
        for coefficients in kind.interpolation.polynomials:
            highest, *lower = np.trim_zeros(coefficients, "b").tolist()[::-1]
            start = share.routine.constant(highest, share.dtype)
            self._weights.append(functools.reduce(step, lower, start))

    def _finished(self, total: Value, centre: Value) -> Value:
        if self._kind.interpolation.keeps_samples and not self._kind.is_finite:
            return (self._share == 0).where(centre, total)
        return total

    def blended(self, taps: Sequence[Pixels]) -> Pixels:
        if len(taps) == 1:
            return taps[0]
        found = []
        for samples in zip(*taps, strict=True):
            total = samples[0] * self._weights[0]
            for sample, weight in zip(samples[1:], self._weights[1:], strict=True):
                total = sample.multiply_add(weight, total)
            found.append(self._finished(total, samples[self._kind.interpolation.taps_before]))
        return found

    def over(self, tap_at: Callable[[Value | int], Pixels], like: Pixels, unrolls: bool) -> Pixels:
        """A loop keeps the code of a volume's many taps short."""
        interpolation, routine = self._kind.interpolation, self._share.routine
        if unrolls or interpolation.taps <= 2:
            return self.blended([tap_at(tap) for tap in range(interpolation.taps)])
        totals, centres = ([Variable(each) for each in like] for _ in range(2))
        with routine.count(0, interpolation.taps) as tap:
            weight = _chosen(self._weights, tap)
            for sample, total, centre in zip(tap_at(tap), totals, centres, strict=True):
                total.set(sample.multiply_add(weight, total.get()))
                centre.set((tap == interpolation.taps_before).where(sample, centre.get()))
        return [self._finished(a.get(), b.get()) for a, b in zip(totals, centres, strict=True)]


def _strides(kind: Sampling, image: Image) -> list[Value]:
    """The image's strides, in bytes."""
    strides = [image.start.routine.constant(kind.pixel_bytes, INT64)]
    for length in reversed(image.lengths[1:]):
        strides.insert(0, strides[0] * length)
    return strides


def _zeros(kind: Sampling, places: Sequence[Place]) -> Pixels:
    """Negative ones, since a sum that starts from those is that of its terms, sign and all."""
    zero = places[0].first.routine.constant(-0.0, kind.real)
    if places[0].first.lanes:
        return [zero.spread(LANES)] * kind.channels
    return [zero.spread(LANES * kind.channels)]


def is_inside(kind: Sampling, image: Image, places: Sequence[Place]) -> Value:
    """Whether all taps are, and all of the runs that hold them."""
    is_side_by_side = not places[0].first.lanes
    beyond = ceil_div(kind.run_bytes - kind.row_bytes, kind.pixel_bytes)
    spare = [0] * (len(places) - 1) + [LANES - 1 if is_side_by_side else beyond]
    fits = [
        place.first.astype(_WORD)
        < (length - (kind.interpolation.taps - 1 + more)).at_least(0).astype(_WORD)
        for place, length, more in zip(places, image.lengths, spare, strict=True)
    ]
    all_fit = functools.reduce(operator.and_, fits)
    return all_fit if is_side_by_side else (~all_fit).bits() == 0


def from_inside(kind: Sampling, image: Image, places: Sequence[Place]) -> Value:
    """The pixels, with their channels interleaved."""
    strides, blenders = _strides(kind, image), [_Blender(kind, each.share) for each in places]
    steps = zip(places, strides, strict=True)
    terms = (each.first.astype(kind.offset) * stride.astype(kind.offset) for each, stride in steps)
    offsets = functools.reduce(operator.add, terms)

    def along(axis: int, start: Value) -> Pixels:
        if axis == len(places) - 1:
            return blenders[axis].blended(_row_of_taps(kind, start, offsets))
        return blenders[axis].over(
            lambda tap: along(axis + 1, start + strides[axis] * tap),
            _zeros(kind, places),
            unrolls=axis == len(places) - 2 and kind.channels == 1,
        )

    return interleaved(along(0, image.start))


def is_away(kind: Sampling, image: Image, places: Sequence[Place]) -> Value:
    """For each lane, whether it is to be `cval` whatever the image holds."""
    taps = kind.interpolation.taps
    found = [place.share != place.share for place in places]
    if kind.mode == "constant":
        pairs = zip(places, image.lengths, strict=True)
        found += [(each.first <= -taps) | (each.first >= n.astype(INT32)) for each, n in pairs]
    return functools.reduce(operator.or_, found)


def from_anywhere(kind: Sampling, image: Image, places: Sequence[Place], away: Value) -> Value:
    strides, blenders = _strides(kind, image), [_Blender(kind, each.share) for each in places]
    indices = [
        _folded_taps(kind, each.first, n) for each, n in zip(places, image.lengths, strict=True)
    ]

    def along(axis: int, offsets: Value, is_read: Value) -> Pixels:
        if axis == len(places):
            addresses = (image.start + at * kind.sample.itemsize for at in range(kind.channels))
            return [is_read.where(_sample(kind, at, offsets), image.outside) for at in addresses]

        def tap_at(tap: Value | int) -> Pixels:
            index = _chosen(indices[axis], tap)
            step = index.astype(kind.offset) * strides[axis].astype(kind.offset)
            wanted = places[axis].first + (tap if isinstance(tap, int) else tap.astype(INT32))
            is_within = is_read & (index == wanted) if kind.mode == "constant" else is_read
            return along(axis + 1, offsets + step, is_within)

        return blenders[axis].over(tap_at, _zeros(kind, places), unrolls=False)

    pixels = along(0, away.routine.constant(0, kind.offset), ~away)
    return interleaved([away.where(image.outside, each) for each in pixels])
