"""Reading and writing image files."""

import dataclasses
import os

import numpy as np

from gpuops.core import checks, limits
from gpuops.core.dtypes import nominal_range
from gpuops.files.formats.npy import NPY
from gpuops.files.formats.picture import FileFault, Format, Page, Picture
from gpuops.files.formats.plain import BMP, JPEG, PNG, WEBP
from gpuops.files.formats.tiff import TIFF

FORMATS = (PNG, JPEG, TIFF, BMP, WEBP, NPY)
_BY_SUFFIX = {suffix: known for known in FORMATS for suffix in known.suffixes}
_BY_SIGNATURE = {
    b"\x89PNG": PNG,
    b"\xff\xd8": JPEG,
    b"II": TIFF,
    b"MM": TIFF,
    b"BM": BMP,
    b"RIFF": WEBP,
    b"\x93NUMPY": NPY,
}


def format_of(path: str) -> Format | None:
    return _BY_SUFFIX.get(os.path.splitext(path)[1].lower())


def format_named(name: str) -> Format:
    word = name.strip().lower().removeprefix(".") if isinstance(name, str) else name
    return _BY_SUFFIX["." + checks.choice("format", word, [suffix[1:] for suffix in _BY_SUFFIX])]


def read(path: str, most_pixels: int = limits.FILE_PIXELS) -> Picture:
    """By its content, since files are often misnamed."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise FileFault("it is not a regular file")
    with open(path, "rb") as file:
        head = file.read(8)
    found = next((known for start, known in _BY_SIGNATURE.items() if head.startswith(start)), None)
    if found is None:
        raise FileFault("it is no image of a supported format" if head else "it is empty")
    try:
        return found.read(path, most_pixels)
    except (FileFault, MemoryError):
        raise
    except Exception as error:  # each decoder has its own exceptions
        raise FileFault(f"it cannot be read as {found.name.upper()}: {error}") from error


def without_cmyk(picture: Picture) -> Picture:
    if not picture.is_cmyk:
        return picture

    def as_rgb(page: Page) -> Page:
        full = nominal_range(page.pixels.dtype)[1]
        light = full - page.pixels.astype(np.float32)
        rgb = light[..., :3] * light[..., 3:] / full
        return Page(
            (rgb if page.pixels.dtype.kind == "f" else np.rint(rgb)).astype(page.pixels.dtype),
            page.alpha,
        )

    return dataclasses.replace(
        picture, pages=list(map(as_rgb, picture.pages)), is_cmyk=False, profile=None
    )


def read_pixels(path: str) -> Page:
    """The first page of a file, for commands that look at one image."""
    try:
        return without_cmyk(read(path)).pages[0]
    except FileFault as fault:
        raise ValueError(f"{path}: {fault}") from None
