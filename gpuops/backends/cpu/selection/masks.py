"""Erosion and dilation of masks, on vectors of 64-bit words. See `packed_masks` for the layout."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.fusing import FUSER
from gpuops.backends.cpu.jit.parallel_for import ARGUMENTS, Block, parallel_for, unpacked
from gpuops.backends.cpu.jit.target import REGISTER_BYTES
from gpuops.backends.cpu.jit.vectors import BOOL, INT32, INT64, Memory, Routine, Value, Variable
from gpuops.backends.cpu.launching import empty
from gpuops.backends.fusing import FusedStack
from gpuops.backends.shared.packed_masks import Packing, outside_bit, probed
from gpuops.core.borders import Border
from gpuops.core.plans import Probe
from gpuops.core.rounding import ceil_div

_BITS = 64
_LANES = REGISTER_BYTES // 2  # four registers of words


class _Rows(NamedTuple):
    """The arguments for packing and unpacking. Their units are the rows of the packed array."""

    source: Any
    images: Any
    depth: Any
    height: Any
    width: Any
    pitch: Any
    plane_rows: Any
    image_planes: Any
    first_row: Any
    flip: Any  # all ones to complement the pixels
    outside: Any  # the word that gaps hold


def _for_each_row(emit: Callable[[_Rows, Value, Value, Value, Value], None]) -> int:
    """A routine that calls `emit(arguments, result, row, is_in_image, first_pixel)`."""
    routine = Routine(ARGUMENTS)
    block, first, last, _, result = routine.arguments
    given = unpacked(block, _Rows)
    with routine.count(first, last) as row:
        number = (row - given.first_row).astype(INT32)  # whose division is the faster
        plane_rows, image_planes = given.plane_rows.astype(INT32), given.image_planes.astype(INT32)
        plane = number / plane_rows
        places = plane / image_planes, plane % image_planes, number % plane_rows
        image, z, y = (each.astype(INT64) for each in places)
        is_inside = (number >= 0) & (image < given.images) & (z < given.depth) & (y < given.height)
        start = ((image * given.depth + z) * given.height + y) * given.width
        emit(given, result, row, is_inside, start)
    return routine.finished()


@functools.cache
def _packing(is_all_true: bool) -> int:
    def emit(given: _Rows, result: Value, row: Value, is_inside: Value, start: Value) -> None:
        routine, pixels = row.routine, Memory(given.source, BOOL)
        size = given.images * given.depth * given.height * given.width
        words, full_words = Memory(result, INT64) + row * given.pitch, given.width / _BITS
        ones = routine.constant(-1, INT64)
        with routine.count(0, is_inside.where(full_words, 0)) as word:
            bits = ones if is_all_true else pixels.load(start + word * _BITS, _BITS).bits()
            words.store(word, bits ^ given.flip)
        with routine.count(is_inside.where(full_words, 0), given.pitch) as word:
            words.store(word, given.outside)
        count, at = given.width % _BITS, start + full_words * _BITS
        with routine.when(is_inside & (count > 0)):
            rest = Variable(ones * int(is_all_true))
            if not is_all_true:
                with routine.when(at + _BITS <= size):
                    rest.set(pixels.load(at, _BITS).bits())
                with routine.when(at + _BITS > size), routine.count(0, count) as x:
                    rest.set(rest.get() | pixels.load(at + x).astype(INT64) << x)
            changes = (rest.get() ^ given.flip ^ given.outside) & ~(ones << count)
            words.store(full_words, given.outside ^ changes)

    return _for_each_row(emit)


@functools.cache
def _unpacking() -> int:
    def emit(given: _Rows, result: Value, row: Value, is_inside: Value, start: Value) -> None:
        routine, pixels = row.routine, Memory(result, BOOL) + start
        words = Memory(given.source, INT64) + row * given.pitch
        is_wide = given.width >= _BITS
        with routine.when(is_inside & is_wide), routine.cover(0, given.width, _BITS) as x:
            bits = words.load((x >> 6) + 1).intrinsic("fshr", words.load(x >> 6), x)
            pixels.store(x, (bits ^ given.flip).flags())
        with routine.when(is_inside & ~is_wide), routine.count(0, given.width) as x:
            pixels.store(x, ((words.load(0) ^ given.flip) >> x & 1) != 0)

    return _for_each_row(emit)


class _Pass(NamedTuple):
    words: Any
    free: Any
    steps: Any
    step_count: Any
    flip: Any


@functools.cache
def _dilating() -> int:
    routine = Routine(ARGUMENTS)
    block, first, last, _, result = routine.arguments
    given = unpacked(block, _Pass)
    with routine.count(first * _LANES, last * _LANES, _LANES) as at:
        words = Memory(given.words, np.uint64) + at
        low, high = (Variable(routine.constant(0, np.uint64, _LANES)) for _ in range(2))
        with routine.count(0, given.step_count) as step:
            row = Memory(given.steps, INT32) + 3 * step
            word, bit, shift = (row.load(column).astype(INT64) for column in range(3))
            a, b, c = (words.load(word + ahead, _LANES) for ahead in range(3))
            lower = low.get() | b.intrinsic("fshr", a, bit)
            upper = high.get() | c.intrinsic("fshr", b, bit)
            low.set(lower | upper.intrinsic("fshr", lower, shift))
            high.set(upper | upper >> shift)
        own, free = words.load(0, _LANES), Memory(given.free, np.uint64).load(at, _LANES)
        Memory(result, np.uint64).store(at, own ^ (own ^ low.get() ^ given.flip) & free)
    return routine.finished()


class _Packed(NamedTuple):
    """Makes the arrays of one stack. Their margins take the reads and writes of whole vectors."""

    packing: Packing
    shape: tuple[int, ...]

    @property
    def margin(self) -> int:
        return self.packing.first_row * self.packing.pitch + _LANES

    def _empty(self, beside: NDArray[Any]) -> NDArray[np.int64]:
        return empty(beside, self.packing.words + 2 * self.margin, np.int64)

    def _by_rows(
        self, code: int, source: NDArray[Any], flip: bool, outside: bool, result: NDArray[Any]
    ) -> None:
        _, sides, *layout, rows = self.packing
        block = Block(*_Rows(source, self.shape[0], *sides, *layout, -flip, -outside))  # type: ignore[call-arg]
        parallel_for(code, block, result, rows, math.prod(self.shape) // 8)

    def pack(
        self, stack: NDArray[Any], flip: bool = False, outside: bool = False, fill: bool = False
    ) -> NDArray[np.int64]:
        """To `fill` is to take every pixel as true."""
        words = self._empty(stack)
        self._by_rows(_packing(fill), stack, flip, outside, words[self.margin :])
        return words

    def unpack(self, words: NDArray[np.int64], flip: bool) -> NDArray[np.bool_]:
        result = empty(words, self.shape, np.bool_)
        self._by_rows(_unpacking(), words[self.margin :], flip, False, result)
        return result

    def dilate(
        self, words: NDArray[np.int64], free: NDArray[np.int64], steps: NDArray[Any], flip: bool
    ) -> NDArray[np.int64]:
        result, count = self._empty(words), self.packing.words
        block = Block(*_Pass(words[self.margin :], free[self.margin :], steps, len(steps), -flip))
        vectors = ceil_div(count, _LANES)
        parallel_for(_dilating(), block, result[self.margin :], vectors, count * len(steps))
        return result


def _probe(
    stack: NDArray[Any],
    mask: NDArray[Any] | None,
    probes: Sequence[Probe],
    iterations: int,
    border: Border,
) -> NDArray[np.bool_]:
    packing = Packing.of(stack.shape, [probe.window for probe in probes], _BITS)
    packed, largest = _Packed(packing, stack.shape), probes[0].largest
    words = packed.pack(stack, not largest, outside_bit(border, largest))
    free = packed.pack(stack, fill=True) if mask is None else packed.pack(mask)
    words = probed(packed.dilate, words, free, packing, probes, iterations, mask is not None)
    return packed.unpack(words, not probes[-1].largest)


def probe_mask(
    stack: NDArray[Any] | FusedStack, probes: Sequence[Probe], iterations: int, border: Border
) -> NDArray[Any]:
    fused = FusedStack.of(stack, FUSER)
    return fused.finished(_probe(fused.samples(), None, probes, iterations, border))


def probe_mask_within(
    stack: NDArray[Any], mask: NDArray[Any], probe: Probe, iterations: int, border: Border
) -> NDArray[Any]:
    stack, mask = (each.ravel().reshape(each.shape) for each in (stack, mask))
    return _probe(stack, mask, [probe], iterations, border)
