"""Erosion and dilation of masks, on packed bits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cuda.device.arguments import Struct, divisor, pointer, struct
from gpuops.backends.cuda.device.launching import WARP, Kernel
from gpuops.backends.cuda.device.memory import contiguous, empty, table
from gpuops.backends.cuda.fusing import FUSER
from gpuops.backends.cuda.loads_and_stores import FusedLaunch, Group
from gpuops.backends.fusing import FusedStack
from gpuops.backends.shared.packed_masks import Packing, outside_bit, probed
from gpuops.core.arrays import Array
from gpuops.core.borders import Border
from gpuops.core.plans import Probe
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import Window

_BOOL = np.dtype(np.bool_)


def _word_of(bit: bool) -> np.uint32:
    return np.uint32(bit * (2**WARP - 1))


class PackedGroup:
    """Packs and unpacks the images of one launch, with gaps for some windows."""

    def __init__(self, launch: FusedLaunch, group: Group, windows: Sequence[Window]) -> None:
        self._launch, self._group = launch, group
        self.packing = Packing.of((group.image_count, *launch.fused.shape[1:]), windows, WARP)
        warps = ceil_div(self.packing.pitch, WARP)
        self._threads, self._warps = self.packing.rows * warps * WARP, divisor(warps)

    @property
    def fields(self) -> Struct:
        _, sides, *counts, first_row, rows = self.packing
        return struct(self._group.image_count, *sides, *map(divisor, counts), first_row, rows)

    def empty(self) -> Array:
        return empty(self._launch.fused, self.packing.words, np.uint32)

    def pack(self, flip: bool = False, outside: bool = False, inside: Array = None) -> Array:
        words, bits = self.empty(), (_word_of(flip), _word_of(outside))
        self._launch.kernel("masks.cu", "pack_mask")(
            self._threads, self._group.load, self.fields, self._warps, *bits, words, pointer(inside)
        )
        return words

    def unpack(self, words: Array, flip: bool = False) -> None:
        self._launch.kernel("masks.cu", "unpack_mask")(
            self._threads, words, self.fields, self._warps, _word_of(flip), self._group.store
        )


def packed_groups(launch: FusedLaunch, windows: Sequence[Window]) -> list[PackedGroup]:
    """A row with its gap takes at least a warp of threads, which are numbered in 32 bits too."""
    one = Packing.of((1, *launch.fused.shape[1:]), windows, WARP)
    threads = one.rows * ceil_div(one.pitch, WARP) * WARP
    return [PackedGroup(launch, group, windows) for group in launch.parts(threads)]


def _dilate(words: Array, free: Array, steps: NDArray[Any], flip: bool) -> Array:
    result, count = empty(words, words.shape, words.dtype), len(words)
    Kernel("masks.cu", "dilate_words")(
        count, words, free, count, table(steps), len(steps), _word_of(flip), result
    )
    return result


def _probe(
    fused: FusedStack, mask: Array, probes: Sequence[Probe], iterations: int, border: Border
) -> Array:
    launch, windows = FusedLaunch(fused, _BOOL), [probe.window for probe in probes]
    largest, is_confined = probes[0].largest, mask is not None
    of_mask = FusedLaunch(FusedStack.of(mask, FUSER), _BOOL) if is_confined else launch
    groups = zip(packed_groups(launch, windows), packed_groups(of_mask, windows), strict=True)
    for group, mask_group in groups:
        free = mask_group.pack() if is_confined else group.empty()
        words = group.pack(not largest, outside_bit(border, largest), None if is_confined else free)
        words = probed(_dilate, words, free, group.packing, probes, iterations, is_confined)
        group.unpack(words, not probes[-1].largest)
    return launch.result


def probe_mask(
    stack: Array | FusedStack, probes: Sequence[Probe], iterations: int, border: Border
) -> Array:
    return _probe(FusedStack.of(stack, FUSER), None, probes, iterations, border)


def probe_mask_within(
    stack: Array, mask: Array, probe: Probe, iterations: int, border: Border
) -> Array:
    fused = FusedStack.of(contiguous(stack), FUSER)
    return _probe(fused, contiguous(mask), [probe], iterations, border)
