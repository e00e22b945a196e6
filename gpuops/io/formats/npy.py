"""NumPy's .npy, which holds an array and nothing about it."""

import numpy as np

from gpuops.core import dtypes
from gpuops.core.errors import FileFault
from gpuops.core.host.storage import atomically
from gpuops.io import axes
from gpuops.io.formats.base import Format, Reading, only_picture
from gpuops.io.picture import Picture
from gpuops.tiling import regions
from gpuops.tiling.raw import RawArray, Shared
from gpuops.tiling.regions import Pixels


def _read(reading: Reading) -> list[Picture]:
    header = np.load(reading.path, mmap_mode="r", allow_pickle=False)
    dtypes.checked_dtype("the dtype of the array", header.dtype)
    if header.ndim == 0 or header.size == 0:
        raise FileFault(f"it must hold an array with some values, not shape {header.shape}")
    letters = axes.guessed(header.shape)
    file = Shared(reading.enter_context(open(reading.path, "rb")))  # noqa: SIM115
    step = 1 if header.flags.c_contiguous else -1
    stored = RawArray(file, header.offset, header.shape[::step], header.dtype)
    pixels = regions.arranged(stored, letters[::step], letters)
    return [Picture(pixels, letters, names_axes=False, storage={"is bare": True})]


def with_alpha_as_channel(picture: Picture) -> Picture:
    if picture.alpha is None:
        return picture
    letters = picture.axes if "S" in picture.axes else picture.axes + "S"
    return picture.but(pixels=picture.samples(letters), axes=letters, alpha=None, mask=None)


def _one_array(pictures: list[Picture]) -> Pixels:
    if len({(each.pixels.shape, each.dtype) for each in pictures}) > 1:
        raise FileFault("its pages differ in shape or dtype, unlike in .npy; use --format tiff")
    return with_alpha_as_channel(only_picture(pictures, "NPY")).pixels


def _write(path: str, pictures: list[Picture]) -> set[str]:
    pixels = _one_array(pictures)
    header = {"descr": pixels.dtype.str, "fortran_order": False, "shape": pixels.shape}
    with atomically(path) as file:
        np.lib.format.write_array_header_1_0(file, header)
        for strip in regions.strips(pixels, [1] * len(pixels.shape)):
            file.write(np.ascontiguousarray(pixels[strip]).data)
    return set()


NPY = Format("npy", (".npy",), _read, _write, dtypes.NAMES, (b"\x93NUMPY",), is_shown=False)
