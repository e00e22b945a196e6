"""Arrays that lie in a file as they do in memory.

They are read by plain calls, since every page of a memory map that was touched counts as memory in
use.
"""

# Without this, the annotations of inner functions would be evaluated again for each file.
from __future__ import annotations

import functools
import math
import threading
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.errors import FileFault
from gpuops.tiling import regions
from gpuops.tiling.regions import Lazy, Region

_MOST_BYTES_AT_ONCE = 2**22
_GAP_WORTH_A_CALL = 2**15


class Shared:
    """A file that several threads read."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self._lock = threading.Lock()

    def read_into(self, offset: int, out: NDArray[Any]) -> None:
        with self._lock:
            self.file.seek(offset)
            if self.file.readinto(out) < out.nbytes:  # type: ignore[attr-defined]
                raise FileFault("it is truncated")

    def read(self, offset: int, count: int) -> NDArray[np.uint8]:
        data = np.empty(count, np.uint8)
        self.read_into(offset, data)
        return data


def _span(sides: Sequence[int], strides: Sequence[int]) -> int:
    """The bytes from the first element of a box to its last."""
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


class RawArray(Lazy):
    """An array that lies in a file without gaps. It is read in the machine's byte order."""

    def __init__(
        self, file: Shared, offset: int, shape: Sequence[int], dtype: np.dtype[Any]
    ) -> None:
        self.offset, self.stored_dtype = offset, dtype
        native = dtype.newbyteorder("=")
        fill = functools.partial(_fill, file, offset, tuple(shape), dtype)
        super().__init__(
            shape, native, regions.reader_for(fill, native), row_chunks(tuple(shape)), fill
        )


def _fill(
    file: Shared,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    region: Region,
    out: NDArray[Any],
) -> None:
    strides = [dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]

    def start_of(part: Region) -> int:
        return offset + _span([span.start + 1 for span in part], strides)

    sides = regions.sides_of(region)
    if _span(sides, strides) < out.nbytes:  # it has no gaps
        file.read_into(start_of(region), out)
        if not dtype.isnative:
            out.byteswap(inplace=True)
        return
    values = out.reshape(sides)
    for part in _stretches(region, strides):
        sides = regions.sides_of(part)
        data = file.read(start_of(part), _span(sides, strides) + dtype.itemsize)
        values[regions.relative(part, region)] = np.ndarray(sides, dtype, data, strides=strides)


@functools.lru_cache(64)
def row_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Pieces of rows that are long enough to be worth a call each."""
    return tuple(regions.strip_sides(shape, [1] * len(shape), 2**11))


class Appender:
    """Writes the parts of an array one after another, and gives it back to be read by region."""

    def __init__(self, file: IO[bytes], shape: Sequence[int], dtype: np.dtype[Any]) -> None:
        self._file, self._shape, self._dtype = Shared(file), shape, dtype
        self._stored: list[tuple[Region, Lazy]] = []

    def __setitem__(self, region: Region, part: NDArray[Any]) -> None:
        file = self._file.file
        self._stored.append((region, RawArray(self._file, file.tell(), part.shape, self._dtype)))
        file.write(np.ascontiguousarray(part).data)

    def finished(self) -> Lazy:
        return regions.from_parts(self._shape, self._dtype, self._stored)
