"""Remembers the last TIFF, since the files of a batch often differ in their pixels alone.

Parsing a header takes several times as long as reading a small image.
"""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuops.io.formats.base import Reading
from gpuops.io.picture import Picture
from gpuops.tiling import regions
from gpuops.tiling.raw import RawArray, Shared

_MOST_BYTES = 2**16  # beside the pixels


class _Header(NamedTuple):
    suffix: str  # by which tifffile knows some makers' files
    size: int  # of the file
    pixels: slice  # of its bytes
    around_pixels: tuple[bytes, bytes]
    stored_dtype: np.dtype[np.generic]
    picture: Picture  # with pixels that only have a shape
    remarks: tuple[str, ...]


_last: _Header | None = None


def _suffix_and_size(file: Shared, reading: Reading) -> tuple[str, int]:
    return os.path.splitext(reading.path)[1], file.file.seek(0, os.SEEK_END)


def _around(file: Shared, pixels: slice, size: int) -> tuple[bytes, bytes]:
    before, after = file.read(0, pixels.start), file.read(pixels.stop, size - pixels.stop)
    return before.tobytes(), after.tobytes()


def remember(pictures: Sequence[Picture], file: Shared, reading: Reading) -> None:
    """Remember a file's header, if it has one picture whose pixels are stored as they are."""
    global _last
    picture, stored = pictures[0], pictures[0].pixels
    if len(pictures) > 1 or not isinstance(stored, RawArray) or picture.mask is not None:
        return
    suffix, size = _suffix_and_size(file, reading)
    pixels = slice(stored.offset, stored.offset + regions.byte_size(stored))
    if pixels.stop <= size <= pixels.stop - pixels.start + _MOST_BYTES:
        picture = picture.but(pixels=np.broadcast_to(False, stored.shape))
        around, remarks = _around(file, pixels, size), tuple(reading.remarks)
        _last = _Header(suffix, size, pixels, around, stored.stored_dtype, picture, remarks)


def recalled(file: Shared, reading: Reading) -> Picture | None:
    """The file's picture, if all its other bytes are those of the last one."""
    last = _last
    if not last or _suffix_and_size(file, reading) != (last.suffix, last.size):
        return None
    if _around(file, last.pixels, last.size) != last.around_pixels:
        return None
    reading.remarks += last.remarks
    shape = last.picture.pixels.shape
    return last.picture.but(pixels=RawArray(file, last.pixels.start, shape, last.stored_dtype))
