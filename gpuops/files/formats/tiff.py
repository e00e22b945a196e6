"""TIFF, through tifffile."""

import math
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from gpuops.core import dtypes
from gpuops.files.formats.picture import FileFault, Format, Page, Picture, check_pixels, turned_dpi

_KEPT_COMPRESSIONS = (COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD)
_PER_INCH = {2: 1.0, 3: 2.54}  # by ResolutionUnit
_LARGEST_CLASSIC_FILE = 2**32 - 2**26


def _check_whole(tiff: tifffile.TiffFile) -> None:
    """tifffile only logs a broken chain of pages, and fills missing data with zeros."""
    file, layout = tiff.filehandle, tiff.tiff
    file.seek(tiff.pages.next_page_offset)
    ends = (
        start + size
        for page in tiff.pages
        for start, size in zip(page.dataoffsets, page.databytecounts, strict=True)
    )
    if (
        file.read(layout.offsetsize) != bytes(layout.offsetsize)
        or max(ends, default=math.inf) > file.size
    ):
        raise FileFault("it is truncated")


def _true_values(page: tifffile.TiffPage, samples: NDArray[Any]) -> NDArray[Any]:
    """From rows, columns and samples as stored."""
    kind = page.photometric
    if kind == PHOTOMETRIC.PALETTE:
        table = page.colormap.T
        is_8_bit = table.max() < 256 or not (table % 257).any() or not (table % 256).any()
        table = (table >> 8 * (table.max() > 255)).astype(np.uint8) if is_8_bit else table
        colours = table[samples[..., 0].astype(np.intp)]
        return np.dstack(
            [colours, samples[..., 1:].astype(colours.dtype) * (1 if is_8_bit else 257)]
        )
    if kind == PHOTOMETRIC.MINISWHITE and samples.dtype.kind in "bu":
        samples[..., 0] ^= samples.dtype.type(2**page.bitspersample - 1)
    elif kind == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        pass  # the decoder gives RGB
    elif kind not in (
        PHOTOMETRIC.MINISBLACK,
        PHOTOMETRIC.RGB,
        PHOTOMETRIC.SEPARATED,
        PHOTOMETRIC.CFA,
    ):
        raise FileFault(f"its colour model, {getattr(kind, 'name', kind)}, is not supported")
    return samples


def _pages(page: tifffile.TiffPage, stored: NDArray[Any]) -> list[Page]:
    separate, _, height, width, mixed = page.shaped
    planes = stored.reshape(-1, separate, page.shaped[1], height, width, mixed)
    planes = np.moveaxis(planes, 1, -1).reshape(-1, height, width, separate * mixed)
    has_alpha = page.extrasamples[-1:] in ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,))
    found = []
    for plane in planes:
        samples = _true_values(page, plane)
        if has_alpha:
            one = Page.with_alpha_last(samples)
        else:
            one = Page(samples[..., 0] if samples.shape[-1] == 1 else samples)
        found.append(one.upright(page.tags.valueof("Orientation")))
    return found


def _read(path: str, most_pixels: int) -> Picture:
    with open(path, "rb") as file, tifffile.TiffFile(file) as tiff:
        _check_whole(tiff)
        first = tiff.pages.first
        # ImageJ and others describe a large stack by its first page alone.
        is_abridged = len(tiff.pages) == 1 and tiff.series[0].size > first.size
        parts: list[tuple[tifffile.TiffPage, tifffile.TiffPage | tifffile.TiffPageSeries]]
        if is_abridged:
            parts = [(first, tiff.series[0])]
        else:
            parts = [(page, page) for page in (each.aspage() for each in tiff.pages)]
        check_pixels(sum(data.size // page.samplesperpixel for page, data in parts), most_pixels)
        pages = [
            found for page, data in parts for found in _pages(page, data.asarray(maxworkers=1))
        ]
        has_resolution = "XResolution" in first.tags and "YResolution" in first.tags
        unit = _PER_INCH.get(first.resolutionunit) if has_resolution else None
        resolution = (
            turned_dpi(first.resolution, first.tags.valueof("Orientation"))
            if has_resolution
            else None
        )
        native = {
            "compression": first.compression if first.compression in _KEPT_COMPRESSIONS else "zlib",
            "alpha": first.extrasamples[-1]
            if pages[0].alpha is not None
            else EXTRASAMPLE.UNASSALPHA,
            "resolution": (resolution, first.resolutionunit) if resolution else None,
            "is_colour": first.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE),
        }
        dpi = (resolution[0] * unit, resolution[1] * unit) if resolution and unit else None
        is_cmyk = first.photometric == PHOTOMETRIC.SEPARATED and all(
            page.channels == 4 for page in pages
        )
        return Picture(pages, dpi, first.iccprofile, is_cmyk=is_cmyk, native={"tiff": native})


def _write(file: BinaryIO, picture: Picture) -> None:
    native = picture.native.get("tiff", {})
    resolution, unit = native.get("resolution") or (picture.dpi, "inch" if picture.dpi else None)
    is_large = sum(2 * page.pixels.nbytes for page in picture.pages) > _LARGEST_CLASSIC_FILE
    with tifffile.TiffWriter(file, bigtiff=is_large) as tiff:
        for page in picture.pages:
            model, colours = "minisblack", 1
            if (
                picture.is_cmyk
                or page.channels == 3
                or (page.channels > 3 and native.get("is_colour"))
            ):
                model, colours = ("separated", 4) if picture.is_cmyk else ("rgb", 3)
            extras = [EXTRASAMPLE.UNSPECIFIED] * (page.channels - colours)
            extras += [] if page.alpha is None else [native.get("alpha", EXTRASAMPLE.UNASSALPHA)]
            samples = page.samples
            tiff.write(
                samples,
                photometric=model,
                planarconfig="contig" if samples.ndim > 2 else None,
                extrasamples=extras or None,
                compression=native.get("compression", "zlib"),
                resolution=resolution,
                resolutionunit=unit,
                iccprofile=picture.profile,
                metadata=None,
                software="gpuops",
                maxworkers=1,
            )


TIFF = Format(
    "tiff", (".tif", ".tiff"), _read, _write, dtypes.NAMES, None, holds_pages=True, holds_cmyk=True
)
