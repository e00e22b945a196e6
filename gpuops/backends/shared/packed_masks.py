"""Masks with a bit for each pixel, and their erosion and dilation as shifts of whole words.

All images of a stack lie in one flat row of words. Gaps between rows, planes and images hold what
lies outside, so a tap is one offset in bits. A second array tells which bits are free to change.
An erosion is the dilation of the complement.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.buffers import when_running
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.plans import Probe
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import Window, runs
from gpuops.graph.rules import ArraySpec

_MOST_PLANNED_PASSES = 8

# From words, the free bits, a table of `steps` and whether to complement those bits, to new words.
Dilate = Callable[[Array, Array, NDArray[np.int32], bool], Array]


class Packing(NamedTuple):
    """Where a stack's bits lie.

    Each image is followed by its gaps, and the first has some before it.
    """

    word_bits: int
    shape: tuple[int, int, int]
    pitch: int  # words from one row to the next
    plane_rows: int
    image_planes: int
    first_row: int  # of the first image
    rows: int  # of the whole array

    @staticmethod
    def of(shape: Sequence[int], windows: Sequence[Window], word_bits: int) -> "Packing":
        """The packing for a stack of that shape. A gap need not be longer than the image."""
        depth, height, width = sides = volume_shape(tuple(shape[1:]))
        reaches = [
            np.maximum(each.before, each.after) for each in map(Window.in_three_axes, windows)
        ]
        gaps = np.minimum(np.max(reaches, axis=0), sides).tolist()
        plane_rows, image_planes = height + gaps[1], depth + gaps[0]
        first_row = gaps[0] * plane_rows + gaps[1] + 1
        rows = first_row + shape[0] * image_planes * plane_rows + 2  # steps read two words ahead
        pitch = ceil_div(width + gaps[2], word_bits)
        return Packing(word_bits, sides, pitch, plane_rows, image_planes, first_row, rows)

    @property
    def words(self) -> int:
        return self.rows * self.pitch


def outside_bit(border: Border, largest: bool) -> bool:
    """What the gaps hold, once the mask is complemented for an erosion."""
    return border.mode == "constant" and bool(border.cval) == largest


def _runs_in_bits(packing: Packing, window: Window) -> list[tuple[int, int]]:
    """The length and the offset of each run of taps, longest first. None is longer than a word."""
    window, found = window.in_three_axes(), set()
    for *corner, length in runs(window.mask).tolist():
        first = np.subtract(corner, window.before)
        ends = np.clip(
            [first, first + (0, 0, length - 1)], np.negative(packing.shape), packing.shape
        )
        (z, y, left), (_, _, right) = ends.tolist()
        row = (z * packing.plane_rows + y) * packing.pitch * packing.word_bits
        for start in range(left, right + 1, packing.word_bits):
            found.add((min(right + 1 - start, packing.word_bits), row + start))
    return sorted(found, reverse=True)


def _doubling(extra: int) -> Iterator[int]:
    """Shifts, which in turn make a run longer by `extra` bits."""
    covered = 1
    while covered <= extra:
        yield min(covered, extra + 1 - covered)
        covered *= 2


@functools.lru_cache(maxsize=256)
def steps(packing: Packing, window: Window) -> NDArray[np.int32]:
    """Rows of (word, bit, shift), which add up two words' worth of bits.

    A step adds those that start at that word and bit from the output's own. It then adds the sum,
    shifted down. So the first run is lengthened by all the shifts, and the last by the fewest.
    """
    found, rows = _runs_in_bits(packing, window), []
    for (length, offset), (next_length, _) in itertools.pairwise([*found, (1, 0)]):
        shifts = list(_doubling(length - next_length)) or [0]
        rows += [(*divmod(offset, packing.word_bits), shift) for shift in shifts]
    return np.array(rows, np.int32)


def _passes(window: Window, is_confined: bool) -> list[Window]:
    """The windows to take in turn.

    A large box goes axis by axis, unless a mask could stop it midway.
    """
    return [window] if is_confined or window.taps <= 3 * window.shape[-1] else window.parts()


def probed(
    dilate: Dilate,
    words: Array,
    free: Array,
    packing: Packing,
    probes: Sequence[Probe],
    iterations: int,
    is_confined: bool,
) -> Array:
    """Repeat each probe on packed words. Each is of the other kind than the one before it."""
    tables = [
        [steps(packing, each) for each in _passes(probe.window, is_confined)] for probe in probes
    ]

    def run(words: Array, free: Array) -> Array:
        for number, of_probe in enumerate(tables, 1):
            count = iterations * len(of_probe)
            for done, table in zip(range(1, count + 1), itertools.cycle(of_probe)):
                words = dilate(words, free, table, done == count and number < len(tables))
        return words

    if iterations * sum(map(len, tables)) <= _MOST_PLANNED_PASSES:
        return run(words, free)
    return when_running(run, words, free, result=ArraySpec.of(words))
