"""The pixels of TIFF pages, as strips or tiles."""

# Without this, the annotations of inner functions would be evaluated again for each file.
from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION

from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.core.errors import FileFault
from gpuops.core.rounding import ceil_div
from gpuops.io.formats.base import check_room
from gpuops.tiling import regions
from gpuops.tiling.raw import RawArray, Shared, row_chunks
from gpuops.tiling.regions import Lazy, Pixels, Region

Page: TypeAlias = Any  # of tifffile, or a frame

ENCODERS: dict[int, Callable[[NDArray[Any]], Any]] = {
    COMPRESSION.NONE: np.ndarray.tobytes,
    COMPRESSION.LZW: lambda rows: imagecodecs.lzw_encode(rows.tobytes()),
    COMPRESSION.PACKBITS: lambda rows: imagecodecs.packbits_encode(rows.view(np.uint8), axis=-1),
    COMPRESSION.ZSTD: lambda rows: imagecodecs.zstd_encode(rows.tobytes()),
    # Higher levels take several times as long, to save a few percent of an instrument's image.
    COMPRESSION.ADOBE_DEFLATE: lambda rows: imagecodecs.deflate_encode(rows.tobytes(), level=2),
}


def _is_raw(page: Page) -> bool:
    key = page.keyframe
    is_plain = key.is_final and key.bitspersample == 8 * key.dtype.itemsize
    return bool(is_plain and page.is_contiguous and all(page.databytecounts))


def raw_pages(file: Shared, page: Page, count: int) -> Lazy:
    """The pixels of uncompressed pages that follow each other without a gap."""
    dtype = page.keyframe.dtype.newbyteorder(page.parent.byteorder)
    return RawArray(file, page.dataoffsets[0], (count, *page.keyframe.shaped), dtype)


def _decoded(
    file: Shared, pages: Sequence[Page], sides: tuple[int, ...], block: Region
) -> NDArray[Any]:
    page = pages[block[0].start]
    key = page.keyframe
    counts = [ceil_div(length, side) for length, side in zip(key.shaped, sides, strict=True)]
    place = [span.start // side for span, side in zip(block[1:], sides, strict=True)]
    number = int(np.ravel_multi_index(place, counts))
    wanted = regions.sides_of(block)
    is_left_out = not (page.databytecounts[number] and page.dataoffsets[number])  # of a sparse file
    if is_left_out:
        return np.full(wanted, key.nodata, key.dtype)
    data = file.read(page.dataoffsets[number], page.databytecounts[number]).tobytes()
    values = key.decode(data, number, jpegtables=page.jpegtables, jpegheader=key.jpegheader)[0]
    if key.compression == COMPRESSION.LERC and key.dtype.kind == "f":  # its NaN are in a mask
        _, valid = imagecodecs.lerc_decode(data, masks=True)
        if valid is not None:
            values = np.where(valid.reshape(*values.shape[:3], -1), values, np.nan)
    # The fax decoders give a byte for each bit.
    return values[None, None][regions.everything(wanted)].astype(key.dtype, copy=False)


def stored_pixels(file: Shared, pages: Sequence[Page]) -> Lazy:
    """The pixels of pages, by page, plane of samples, depth, row, column and sample."""
    key = pages[0].keyframe
    if key.dtype is None:
        raise FileFault(f"its samples of {key.bitspersample} bits are not supported")
    if len(pages) == 1 and _is_raw(pages[0]):
        return raw_pages(file, pages[0], 1)
    shape = (len(pages), *key.shaped)
    if all(map(_is_raw, pages)):

        def fill(region: Region, out: NDArray[Any]) -> None:
            within, chosen = regions.with_span(region, 0, slice(0, 1)), pages[region[0]]
            for page, part in zip(chosen, out.reshape(len(chosen), -1), strict=True):
                raw_pages(file, page, 1).fill(within, part)

        return regions.from_fill(shape, key.dtype, fill, row_chunks(shape))
    sides = (1, 1, min(key.rowsperstrip or shape[3], shape[3]), *shape[4:])
    if key.is_tiled:
        sides = (1, key.tiledepth, key.tilelength, key.tilewidth, shape[5])
    check_room(math.prod(sides) * key.dtype.itemsize)
    decode = functools.partial(_decoded, file, pages, sides)
    return regions.in_blocks(shape, key.dtype, (1, *sides), decode)


def reshaped(stored: Lazy, leading: Sequence[int]) -> Lazy:
    """The same pixels, with several `leading` axes in place of the one for pages."""

    def fill(region: Region, out: NDArray[Any]) -> None:
        outer, inner = region[: len(leading)], region[len(leading) :]
        numbers = np.arange(stored.shape[0]).reshape(leading)[outer].ravel()
        starts = np.flatnonzero(np.diff(numbers) != 1) + 1
        parts = np.split(out.reshape(len(numbers), -1), starts)
        for run, part in zip(np.split(numbers, starts), parts, strict=True):
            stored.fill((slice(int(run[0]), int(run[-1]) + 1), *inner), part)

    chunks = (*[1] * len(leading), *stored.chunks[1:])
    return regions.from_fill((*leading, *stored.shape[1:]), stored.dtype, fill, chunks)


def _packed(rows: NDArray[Any], bits: int) -> NDArray[np.uint8]:
    if bits == 1:
        return np.packbits(rows, axis=1)
    stream = np.unpackbits(
        rows.astype(rows.dtype.newbyteorder(">"))[..., None].view(np.uint8), axis=2
    )
    return np.packbits(stream[..., -bits:].reshape(len(rows), -1), axis=1)


def _encoded(values: NDArray[Any], shape: tuple[int, ...], bits: int, compression: int) -> bytes:
    if values.shape != shape:
        values = np.pad(values, [(0, n - has) for n, has in zip(shape, values.shape, strict=True)])
    rows = np.ascontiguousarray(values).reshape(shape[0], -1)
    return bytes(ENCODERS[compression](_packed(rows, bits) if bits % 8 else rows))


def encoded_segments(
    pixels: Pixels, sides: tuple[int, int], is_tiled: bool, bits: int, compression: int
) -> Iterator[bytes]:
    """Encode pixels that end in rows, columns and samples, strip by strip on all threads."""
    block = (*[1] * (len(pixels.shape) - 3), *sides, pixels.shape[-1])
    for strip in regions.strips(pixels, block):
        values = pixels[strip]
        parts = list(regions.cut(regions.everything(values.shape), block))
        found = [b""] * len(parts)

        def encode(
            first: int, last: int, values: Any, parts: list[Region], found: list[bytes]
        ) -> None:
            for number in range(first, last):
                part = values[parts[number]].reshape(regions.sides_of(parts[number])[-3:])
                shape = block[-3:] if is_tiled else part.shape
                found[number] = _encoded(part, shape, bits, compression)

        work = values.nbytes * (16 if compression != tifffile.COMPRESSION.NONE else 0)
        in_parallel(encode, len(parts), work, values, parts, found)
        yield from found
