"""Arrays that lie in a file as they do in memory.

They are read by plain calls, since every page of a memory map that was touched counts as memory in
use.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gpuops.files.picture import FileFault
from gpuops.pipelines import regions
from gpuops.pipelines.regions import Lazy, Region

_MOST_BYTES_AT_ONCE = 2**22
_GAP_WORTH_A_CALL = 2**15


class Shared:
    """A file that several threads read."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self._lock = threading.Lock()

    def read(self, offset: int, count: int) -> NDArray[np.uint8]:
        data = np.empty(count, np.uint8)
        with self._lock:
            self.file.seek(offset)
            if self.file.readinto(data) < count:  # type: ignore[attr-defined]
                raise FileFault("it is truncated")
        return data


def _span(sides: Sequence[int], strides: Sequence[int]) -> int:
    """In bytes, from the first element to the last."""
    return sum((side - 1) * stride for side, stride in zip(sides, strides, strict=True))


def _stretches(region: Region, strides: list[int]) -> Iterator[Region]:
    """Parts that are each worth reading with the gaps in them."""
    sides = list(regions.sides_of(region))
    for axis, stride in enumerate(strides):
        inner = _span(sides[axis + 1 :], strides[axis + 1 :])
        if stride - inner <= _GAP_WORTH_A_CALL and stride <= _MOST_BYTES_AT_ONCE:
            sides[axis] = _MOST_BYTES_AT_ONCE // stride
            break
        sides[axis] = 1
    return regions.cut(region, sides)


def raw_array(
    file: Shared,
    offset: int,
    shape: Sequence[int],
    dtype: np.dtype[Any],
    chunks: Sequence[int] = (),
) -> Lazy:
    """It gives the machine's byte order."""
    strides = [dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    native = dtype.newbyteorder("=")

    def read_stretch(part: Region) -> NDArray[Any]:
        sides = regions.sides_of(part)
        start = _span([span.start + 1 for span in part], strides)
        data = file.read(offset + start, _span(sides, strides) + dtype.itemsize)
        return np.ndarray(sides, dtype, data, strides=strides)

    def read(region: Region) -> NDArray[Any]:
        sides = regions.sides_of(region)
        if _span(sides, strides) < math.prod(sides) * dtype.itemsize:  # it has no gaps
            return read_stretch(region).astype(native, copy=False)
        values = np.empty(sides, native)
        for part in _stretches(region, strides):
            values[regions.relative(part, region)] = read_stretch(part)
        return values

    return Lazy(shape, native, read, chunks or row_chunks(shape))


def row_chunks(shape: Sequence[int]) -> list[int]:
    """Pieces of rows that are long enough to be worth a call each."""
    return regions.band_sides(shape, [1] * len(shape), 2**11)
