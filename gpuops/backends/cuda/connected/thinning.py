"""Thinning on packed bits."""

import numpy as np

from gpuops.backends.cuda.device.launching import Kernel
from gpuops.backends.cuda.device.memory import contiguous
from gpuops.backends.cuda.fusing import FUSER
from gpuops.backends.cuda.loads_and_stores import FusedLaunch
from gpuops.backends.cuda.selection.masks import PackedGroup, packed_groups
from gpuops.backends.fusing import FusedStack
from gpuops.core.arrays import Array
from gpuops.core.topology import thinning_directions
from gpuops.core.windows import Window

# The host looks whether all is done after this many rounds, and then after half as many again.
_FIRST_ROUNDS = 4


def _after_round(words: Array, group: PackedGroup, ndim: int) -> Array:
    plane = group.packing.plane_rows * group.packing.pitch * (ndim == 3)
    for axis, side in thinning_directions(ndim):
        start = words
        for subfield in range(2 ** (ndim - 1)):
            before, words = words, group.empty()
            Kernel("thinning.cu", "thin_subfield")(
                len(words), start, before, group.fields, plane, axis, side, subfield, words
            )
    return words


def thin(stack: Array) -> Array:
    ndim = stack.ndim - 1
    launch = FusedLaunch(FusedStack.of(contiguous(stack), FUSER), np.dtype(np.bool_))
    for group in packed_groups(launch, [Window.box((3,) * ndim)]):
        words, rounds, has_changed = group.pack(), 0, True
        while has_changed:
            for _ in range(max(rounds // 2, _FIRST_ROUNDS)):
                before, words, rounds = words, _after_round(words, group, ndim), rounds + 1
            has_changed = bool((words != before).any())
        group.unpack(words)
    return launch.result
