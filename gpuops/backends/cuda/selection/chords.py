"""Launches chords.cu: window maxima over footprints that are no boxes."""

import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import volume_shape
from gpuops.backends.cuda.device.arguments import Codec, extent, volume
from gpuops.backends.cuda.device.launching import SHARED_BYTES
from gpuops.backends.cuda.device.memory import table
from gpuops.backends.cuda.loads_and_stores import FusedLaunch
from gpuops.backends.fusing import FusedStack
from gpuops.core.arrays import Array
from gpuops.core.rounding import ceil_div
from gpuops.core.windows import Window, runs

_TILE, _PITCH = (1, 32, 64), 128  # as in chords.cu


def suits_chords(shape: tuple[int, ...], window: Window) -> bool:
    """Whether images fill enough of a tile, and chords are long enough to repay its staging."""
    _, height, width = shape
    rows = int(window.mask.any(axis=2).sum())
    return 2 * height > _TILE[1] and 2 * width > _TILE[2] and rows >= 8 * window.shape[0]


@functools.lru_cache(maxsize=128)
def _tables(window: Window, itemsize: int) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Rows of `Piece`, and of `Chord` with its padding."""
    height = SHARED_BYTES // (_PITCH * itemsize) - _TILE[1] + 1
    width = _PITCH - _TILE[2] + 1
    pieces, chords = [], []
    steps = zip(window.shape, (1, height, width), strict=True)
    for z, y, x in itertools.product(*(range(0, side, step) for side, step in steps)):
        mask = window.mask[z : z + 1, y : y + height, x : x + width]
        found = sorted(runs(mask).tolist(), key=lambda run: run[3])
        for _, row, column, length in found:
            run, start = 1 << length.bit_length() - 1, row * _PITCH + column
            chords.append((start, start + length - run, run, 0))
        if found:
            staged = np.add(mask.shape[1:], _TILE[1:]) - 1
            pieces.append((*np.subtract((z, y, x), window.before), *staged, len(chords)))
    return np.array(pieces, np.int32), np.array(chords, np.int32)


def by_chords(
    fused: FusedStack, window: Window, mode: str, codec: Codec, dtype: np.dtype[Any]
) -> Array:
    """The window has three axes, and `fused` loads the bits of `dtype`."""
    shape = volume_shape(fused.shape[1:])
    pieces, chords = _tables(window, dtype.itemsize)
    tiles = tuple(map(ceil_div, shape, _TILE))
    launch = FusedLaunch(fused, dtype)
    for part in launch.parts():
        launch.kernel("chords.cu", "maximum_of_chords", codec.name).on_blocks(
            part.image_count * math.prod(tiles),
            part.load,
            volume(shape, mode),
            extent(part.image_count, *tiles),
            table(pieces),
            len(pieces),
            table(chords),
            codec.fields,
            part.store,
            shared=int(pieces[:, 3].max()) * _PITCH * dtype.itemsize,
        )
    return launch.result
