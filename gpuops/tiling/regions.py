"""Arrays that are read by region, when that is asked for, and other views of them."""

# Without this, the annotations of inner functions would be evaluated again for each file.
from __future__ import annotations

import collections
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.core.rounding import ceil_div

Region: TypeAlias = tuple[slice, ...]  # with a start and a stop for every axis

_CACHED_BYTES = 2**25
STRIP_BYTES = 2**23


class Lazy:
    """An array that is read by region. `chunks` are the sides of the cheapest blocks to read.

    `fill` reads a region straight into an array in C order, of any shape that has its size.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: DTypeLike,
        read: Callable[[Region], NDArray[Any]],
        chunks: Sequence[int] | None = None,
        fill: Callable[[Region, NDArray[Any]], None] | None = None,
    ) -> None:
        self.shape = tuple(map(int, shape))
        self.ndim = len(shape)
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.chunks = tuple(map(int, chunks or (1,) * len(shape)))
        self._read, self._fill = read, fill

    def fill(self, region: Region, out: NDArray[Any]) -> None:
        if self._fill:
            self._fill(region, out)
        else:
            out.reshape(sides_of(region))[...] = self._read(region)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        spans = zip(region, self.shape, strict=True)
        return self._read(tuple([slice(*span.indices(length)[:2]) for span, length in spans]))


Pixels: TypeAlias = Lazy | NDArray[Any]


def reader_for(
    fill: Callable[[Region, NDArray[Any]], None], dtype: DTypeLike
) -> Callable[[Region], NDArray[Any]]:
    def read(region: Region) -> NDArray[Any]:
        values = np.empty(sides_of(region), dtype)
        fill(region, values)
        return values

    return read


def from_fill(
    shape: Sequence[int],
    dtype: DTypeLike,
    fill: Callable[[Region, NDArray[Any]], None],
    chunks: Sequence[int],
) -> Lazy:
    return Lazy(shape, dtype, reader_for(fill, dtype), chunks, fill)


def everything(shape: Sequence[int]) -> Region:
    return tuple([slice(0, length) for length in shape])


def sides_of(region: Region) -> tuple[int, ...]:
    return tuple([span.stop - span.start for span in region])


def shifted(region: Region, corner: Sequence[int]) -> Region:
    return tuple([slice(s.start + at, s.stop + at) for s, at in zip(region, corner, strict=True)])


def relative(region: Region, outer: Region) -> Region:
    return shifted(region, [-span.start for span in outer])


def overlap(a: Region, b: Region) -> Region:
    pairs = zip(a, b, strict=True)
    return tuple([slice(max(x.start, y.start), min(x.stop, y.stop)) for x, y in pairs])


def with_span(region: Region, axis: int, span: slice) -> Region:
    return (*region[:axis], span, *region[axis + 1 :])


def byte_size(pixels: Pixels) -> int:
    return math.prod(pixels.shape) * pixels.dtype.itemsize


def chunks_of(pixels: Pixels) -> tuple[int, ...]:
    return getattr(pixels, "chunks", None) or (1,) * len(pixels.shape)


def loaded(pixels: Pixels) -> NDArray[Any]:
    whole = everything(pixels.shape)
    return pixels._read(whole) if type(pixels) is Lazy else pixels[whole]


def loaded_into(pixels: Pixels, empty: Callable[..., NDArray[Any]]) -> NDArray[Any]:
    """Load pixels, unless they are loaded, into what `empty` gives for a shape and a dtype."""
    if isinstance(pixels, np.ndarray):
        return pixels
    values = empty(pixels.shape, pixels.dtype)
    pixels.fill(everything(pixels.shape), values)
    return values


def broadcast_part(pixels: Pixels, region: Region) -> NDArray[Any]:
    """The part that broadcasts against a region of an array which is longer where this is 1."""
    spans = zip(region, pixels.shape, strict=True)
    return pixels[tuple([span if length > 1 else slice(0, 1) for span, length in spans])]


def cut(region: Region, sides: Sequence[int]) -> Iterator[Region]:
    """A region's parts with those sides, in raster order."""
    spans = (
        [slice(at, min(at + side, span.stop)) for at in range(span.start, span.stop, side)]
        for span, side in zip(region, sides, strict=True)
    )
    return itertools.product(*spans)


def strip_sides(shape: Sequence[int], block: Sequence[int], elements: int) -> list[int]:
    """The sides of a strip of about so many elements: whole blocks that follow in raster order."""
    sides = list(map(min, block, shape))
    for axis in reversed(range(len(shape))):
        count = max(elements // math.prod(sides), 1)
        sides[axis] = min(sides[axis] * count, shape[axis])
        if sides[axis] < shape[axis]:
            break
    return sides


def strips(pixels: Pixels, block: Sequence[int] | None = None) -> Iterator[Region]:
    """Regions of a modest size that cover the array."""
    elements = STRIP_BYTES // pixels.dtype.itemsize
    sides = strip_sides(pixels.shape, block or chunks_of(pixels), elements)
    return cut(everything(pixels.shape), sides)


def window(pixels: Pixels, region: Region) -> Pixels:
    if isinstance(pixels, np.ndarray):
        return pixels[region]
    corner = [span.start for span in region]

    def read(part: Region) -> NDArray[Any]:
        return np.asarray(pixels[shifted(part, corner)])

    def fill(part: Region, out: NDArray[Any]) -> None:
        pixels.fill(shifted(part, corner), out)

    own_fill = fill if isinstance(pixels, Lazy) else None
    return Lazy(sides_of(region), pixels.dtype, read, chunks_of(pixels), own_fill)


@functools.lru_cache(256)
def _order_and_places(axes: str, wanted: str) -> tuple[list[int], list[int]]:
    """How to transpose, and where each wanted axis was. A new one has -1."""
    return list(map(axes.index, sorted(axes, key=wanted.find))), list(map(axes.find, wanted))


def arranged(pixels: Pixels, axes: str, wanted: str) -> Pixels:
    """The pixels with the `wanted` axes, by letter. Any that is added or dropped has length 1."""
    if axes == wanted:
        return pixels
    order, places = _order_and_places(axes, wanted)

    def by_letter(values: Sequence[int]) -> list[int]:
        return [values[place] if place >= 0 else 1 for place in places]

    if isinstance(pixels, np.ndarray):
        return pixels.transpose(order).reshape(by_letter(pixels.shape))

    def own(region: Region) -> Region:
        return tuple([region[wanted.index(at)] if at in wanted else slice(0, 1) for at in axes])

    def read(region: Region) -> NDArray[Any]:
        return pixels[own(region)].transpose(order).reshape(sides_of(region))

    def fill(region: Region, out: NDArray[Any]) -> None:
        pixels.fill(own(region), out)

    long_axes = [axis for axis in order if pixels.shape[axis] > 1]
    own_fill = fill if isinstance(pixels, Lazy) and long_axes == sorted(long_axes) else None
    shape, chunks = by_letter(pixels.shape), by_letter(chunks_of(pixels))
    return Lazy(shape, pixels.dtype, read, chunks, own_fill)


def flipped(pixels: Pixels, axis: int) -> Lazy:
    length = pixels.shape[axis]

    def read(region: Region) -> NDArray[Any]:
        span = slice(length - region[axis].stop, length - region[axis].start)
        return np.flip(pixels[with_span(region, axis, span)], axis)

    return Lazy(pixels.shape, pixels.dtype, read, chunks_of(pixels))


def mapped(pixels: Pixels, change: Callable[[NDArray[Any]], NDArray[Any]], axis: int = 0) -> Lazy:
    """Pixels under a `change` that keeps the shape, or takes all of `axis` and resizes it."""
    hollow = [0] * len(pixels.shape)
    hollow[axis] = pixels.shape[axis] if axis else 0
    probe = change(np.empty(hollow, pixels.dtype))
    if not axis:
        return Lazy(pixels.shape, probe.dtype, lambda r: change(pixels[r]), chunks_of(pixels))

    def read(region: Region) -> NDArray[Any]:
        values = change(pixels[with_span(region, axis, slice(0, pixels.shape[axis]))])
        return values[(slice(None),) * axis + (region[axis],)]

    shape, chunks = list(pixels.shape), list(chunks_of(pixels))
    shape[axis] = chunks[axis] = probe.shape[axis]
    return Lazy(shape, probe.dtype, read, chunks)


def assembled(
    region: Region, dtype: np.dtype[Any], parts: Sequence[tuple[Region, Pixels]]
) -> NDArray[Any]:
    """A region's values, from parts that cover it, each with the region that it fills."""
    values = np.empty(sides_of(region), dtype)
    for place, part in parts:
        shared = overlap(place, region)
        if min(sides_of(shared)) > 0:
            values[relative(shared, region)] = part[relative(shared, place)]
    return values


class Packed(NamedTuple):
    """A part of an array that is kept in some shorter form."""

    place: Region
    load: Callable[[], bytes]
    decode: Callable[[bytes, Region], NDArray[Any]]  # to a region of the part

    def read(self, region: Region) -> NDArray[Any]:
        return self.decode(self.load(), region)


def from_parts(
    shape: Sequence[int],
    dtype: np.dtype[Any],
    parts: Sequence[tuple[Region, Pixels]],
    chunks: Sequence[int] | None = None,
) -> Lazy:
    """An array of many parts, of which each region meets few."""
    bounds = np.array([[(span.start, span.stop) for span in place] for place, _ in parts])

    def read(region: Region) -> NDArray[Any]:
        starts, stops = np.transpose([(span.start, span.stop) for span in region])
        meets = ((bounds[..., 0] < stops) & (bounds[..., 1] > starts)).all(axis=1)
        met = [parts[at] for at in np.flatnonzero(meets).tolist()]
        if len(met) == 1:
            return met[0][1][relative(region, met[0][0])]
        return assembled(region, dtype, met)

    return Lazy(shape, dtype, read, chunks)


def joined(first: Pixels, second: Pixels, axis: int) -> Lazy:
    shape = list(first.shape)
    shape[axis] += second.shape[axis]
    rest = with_span(everything(shape), axis, slice(first.shape[axis], shape[axis]))
    parts = [(everything(first.shape), first), (rest, second)]
    return Lazy(shape, first.dtype, lambda r: assembled(r, first.dtype, parts), chunks_of(first))


class _Recent:
    """The blocks that were read last, since neighbouring tiles share some."""

    def __init__(self, read_block: Callable[[Region], NDArray[Any]], least: int) -> None:
        self._read_block = read_block
        self._least = least
        self._kept: collections.OrderedDict[tuple[int, ...], NDArray[Any]] = (
            collections.OrderedDict()
        )
        self._size = 0
        self._lock = threading.Lock()

    def __call__(self, block: Region) -> NDArray[Any]:
        corner = tuple([span.start for span in block])
        with self._lock:
            if corner in self._kept:
                self._kept.move_to_end(corner)
                return self._kept[corner]
        values = self._read_block(block)
        with self._lock:
            if corner not in self._kept:
                self._size += values.nbytes
            self._kept[corner] = values
            while self._size > _CACHED_BYTES and len(self._kept) > self._least:
                self._size -= self._kept.popitem(last=False)[1].nbytes
        return values


def in_blocks(
    shape: Sequence[int],
    dtype: DTypeLike,
    chunks: Sequence[int],
    read_block: Callable[[Region], NDArray[Any]],
    *,
    threaded: bool = True,
    least_kept: int = 1,
) -> Lazy:
    """An array whose blocks can only be read whole. Those at the far ends are cut short."""
    recent = _Recent(read_block, least_kept)

    def blocks_of(region: Region) -> list[Region]:
        around = [
            slice(span.start // side * side, min(ceil_div(span.stop, side) * side, length))
            for span, side, length in zip(region, chunks, shape, strict=True)
        ]
        return list(cut(tuple(around), chunks))

    def fill(region: Region, out: NDArray[Any]) -> None:
        blocks, values = blocks_of(region), out.reshape(sides_of(region))

        def copy_blocks(first: int, last: int) -> None:
            for block in blocks[first:last]:
                shared = overlap(block, region)
                values[relative(shared, region)] = recent(block)[relative(shared, block)]

        in_parallel(copy_blocks, len(blocks), 4 * values.nbytes * threaded)

    def read(region: Region) -> NDArray[Any]:
        blocks = blocks_of(region)
        if len(blocks) == 1:
            return recent(blocks[0])[relative(region, blocks[0])]
        values = np.empty(sides_of(region), dtype)
        fill(region, values)
        return values

    return Lazy(shape, dtype, read, chunks, fill)


def guarded(guard: Callable[[], AbstractContextManager[object]], pixels: Pixels) -> Pixels:
    """The same pixels, each of whose reads happens within a new `guard()`."""

    def read(region: Region) -> NDArray[Any]:
        with guard():
            return pixels[region]

    def fill(region: Region, out: NDArray[Any]) -> None:
        with guard():
            pixels.fill(region, out)  # type: ignore[call-arg]

    own_fill = fill if isinstance(pixels, Lazy) else None
    return Lazy(pixels.shape, pixels.dtype, read, chunks_of(pixels), own_fill)
