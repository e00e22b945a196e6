"""What the formats share that hold a header and then plain numbers."""

import contextlib
import gzip
import math
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, cast

import numpy as np
from numpy.typing import NDArray

from gpuops.core import dtypes
from gpuops.core.errors import FileFault
from gpuops.core.host.storage import atomically
from gpuops.graph.meaning import unused_letters
from gpuops.io.formats.base import Reading
from gpuops.io.formats.npy import with_alpha_as_channel
from gpuops.io.picture import Picture
from gpuops.tiling import regions
from gpuops.tiling.raw import RawArray, Shared
from gpuops.tiling.regions import Pixels

_GZIP = b"\x1f\x8b"
_INTEGERS = [np.dtype(f"{kind}{size}") for size in (1, 2, 4, 8) for kind in "ui"]


def unpacked(reading: Reading) -> BinaryIO:
    """The input, through gzip if it needs that."""
    file = reading.enter_context(open(reading.path, "rb"))  # noqa: SIM115
    is_packed = file.peek(len(_GZIP)).startswith(_GZIP)
    return cast(BinaryIO, reading.enter_context(gzip.open(file))) if is_packed else file


def stored_array(
    reading: Reading, file: BinaryIO, offset: int, shape: Sequence[int], dtype: np.dtype[Any]
) -> Pixels:
    dtypes.checked_dtype("the dtype of its values", dtype)
    if not shape or min(shape) < 1:
        raise FileFault(f"it must hold an array with some values, not shape {tuple(shape)}")
    stored = RawArray(Shared(file), offset, shape, dtype)
    if not isinstance(file, gzip.GzipFile):
        return stored
    reading.check_pixels(math.prod(shape), is_whole=True)
    return reading.whole(shape, stored.dtype, lambda: regions.loaded(stored))


def true_dtype(
    stored: np.dtype[Any], slope: float, intercept: float, bits: int | None = None
) -> np.dtype[Any]:
    """The dtype for `value * slope + intercept`. Integers that are only shifted stay integers."""
    if (slope, intercept) == (1, 0):
        return stored
    if stored.kind in "iu" and slope == 1 and intercept == int(intercept):
        count = 2 ** (bits or 8 * stored.itemsize)
        least = int(intercept) - count // 2 * (stored.kind == "i")
        for dtype in _INTEGERS:
            if np.iinfo(dtype).min <= least and least + count - 1 <= np.iinfo(dtype).max:
                return dtype
    return np.promote_types(stored, np.float32)


def rescaled(
    values: NDArray[Any], slope: float, intercept: float, dtype: np.dtype[Any]
) -> NDArray[Any]:
    if (slope, intercept) == (1, 0):
        return values.astype(dtype, copy=False)
    if dtype.kind == "f":
        return (values * np.float64(slope) + intercept).astype(dtype)
    return np.asarray(values.astype(dtype) + dtype.type(int(intercept)))  # what wraps, wraps back


def in_true_units(pixels: Pixels, slope: float, intercept: float) -> Pixels:
    if (slope, intercept) == (1, 0):
        return pixels
    dtype = true_dtype(pixels.dtype, slope, intercept)
    return regions.mapped(pixels, lambda values: rescaled(values, slope, intercept, dtype))


def with_axes_of(picture: Picture, order: str, title: str) -> Picture:
    """The picture with the end of `order` as its axes. Any other axis takes the last free place."""
    picture = with_alpha_as_channel(picture)
    letters = picture.axes
    for letter in [each for each in reversed(letters) if each not in order]:
        free = [each for each in order if each not in letters and each not in "YX"]
        if not free or "Y" not in letters:
            raise FileFault(f"{title} cannot hold the axes {picture.axes}; use --format tiff")
        letters = letters.replace(letter, "C" if letter == "S" and "C" in free else free[-1])
    return picture.renamed(letters).arranged(order[min(map(order.index, letters)) :])


def letters_ending(order: str, count: int) -> str:
    """The letters for `count` axes. Those before `order` are a batch."""
    return (unused_letters(order)[: max(count - len(order), 0)] + order)[-count:]


@contextlib.contextmanager
def packed_by_name(path: str) -> Iterator[BinaryIO]:
    """A new file, through gzip if its name says so."""
    with atomically(path) as file:
        if not path.lower().endswith(".gz"):
            yield file
            return
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
            yield cast(BinaryIO, packed)


def write_values(file: BinaryIO, pixels: Pixels, stored: np.dtype[Any]) -> None:
    for strip in regions.strips(pixels, [1] * len(pixels.shape)):
        file.write(np.ascontiguousarray(pixels[strip], stored).data)
