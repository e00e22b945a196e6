"""NumPy's .npy. A last axis of up to 4 holds channels, and a further first axis holds pages."""

import math
from typing import BinaryIO

import numpy as np

from gpuops.backends.placement import clean_host_array
from gpuops.core import dtypes
from gpuops.files.formats.picture import FileFault, Format, Page, Picture, check_pixels

_MOST_CHANNELS = 4


def _read(path: str, most_pixels: int) -> Picture:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if not 1 <= array.ndim <= 4 or array.size == 0:
        raise FileFault(
            f"it must hold an array with 1 to 4 axes and some values, not shape {array.shape}"
        )
    has_channels = array.ndim == 4 or (array.ndim == 3 and array.shape[-1] <= _MOST_CHANNELS)
    check_pixels(math.prod(array.shape[: array.ndim - has_channels]), most_pixels)
    array, is_stack = np.array(clean_host_array(array, "the array")), array.ndim - has_channels == 3
    return Picture([Page(pixels) for pixels in (array if is_stack else [array])], is_stack=is_stack)


def _write(file: BinaryIO, picture: Picture) -> None:
    pages = [page.samples for page in picture.pages]
    if len({(page.shape, page.dtype) for page in pages}) > 1:
        raise FileFault(
            "its pages differ in shape or dtype, which .npy cannot hold; try --format tiff"
        )
    np.save(
        file,
        np.stack(pages) if picture.is_stack or len(pages) > 1 else pages[0],
        allow_pickle=False,
    )


NPY = Format("npy", (".npy",), _read, _write, dtypes.NAMES, None, holds_pages=True)
