"""Finds the pictures among a TIFF's pages. Overviews, masks and thumbnails are none."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from gpuops.core.errors import FileFault
from gpuops.graph.meaning import unused_letters
from gpuops.io import colours, remote
from gpuops.io.formats.base import Reading, decoding
from gpuops.io.formats.tiff import geo, imagej, last_header, ome, segments, tags
from gpuops.io.formats.tiff.segments import Page
from gpuops.io.picture import Level, Picture
from gpuops.tiling import regions
from gpuops.tiling.raw import RawArray, Shared

_ORIENTATION = 274  # the tag
_SIDE_IMAGES = ("Thumbnail", "Label", "Macro", "Map", "Overview")
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.CFA, PHOTOMETRIC.PALETTE)
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


class _Stack(NamedTuple):
    """Pages that are alike, with the axes that they run along."""

    pages: Sequence[Page]
    lengths: dict[str, int]
    names_axes: bool
    smaller: Sequence[Page] = ()  # a page of each further level
    mask: Page | None = None
    samples: str = "S"  # the axis within a page


def _check_whole(tiff: tifffile.TiffFile) -> None:
    """Refuse a file whose chain of pages is broken, which tifffile only logs."""
    file, layout = tiff.filehandle, tiff.tiff
    file.seek(tiff.pages.next_page_offset)
    if not tiff.pages or file.read(layout.offsetsize) != bytes(layout.offsetsize):
        raise FileFault("it is truncated")


def _below(page: Page) -> list[Page]:
    """A page's smaller versions, if it has them as sub-directories."""
    return [each for each in page.aspage().pages or () if not each.is_mask]


def _palette_bytes(page: Page) -> bytes | None:
    if page.keyframe.photometric != PHOTOMETRIC.PALETTE:
        return None
    return np.asarray(page.aspage().colormap).tobytes()


def _share_a_palette(pages: Sequence[Page]) -> bool:
    return len(set(map(_palette_bytes, pages))) == 1


def _loose_stacks(tiff: tifffile.TiffFile, reading: Reading) -> Iterator[_Stack]:
    """For a file that says nothing about its pages: each run of like ones is a stack."""
    owners: list[tuple[Page, list[Page]]] = []
    for page in (each.aspage() for each in tiff.pages):
        is_extra = owners and (page.is_mask or (page.is_reduced and page.size < owners[-1][0].size))
        if is_extra:
            owners[-1][1].append(page)
        else:
            owners.append((page, []))

    def likeness(owner: tuple[Page, list[Page]]) -> object:
        page, extras = owner
        has_mask = any(each.is_mask for each in extras)
        orientation = page.tags.valueof(_ORIENTATION)
        return page.hash, orientation, _palette_bytes(page), has_mask and page.index

    for _, run in itertools.groupby(owners, likeness):
        alike = list(run)
        first, extras = alike[0]
        smaller = [each for each in extras if not each.is_mask] + _below(first)
        levels = [each for each in smaller if _is_level(each, first)]
        if len(levels) < len(smaller):
            reading.remarks.append("dropped: its thumbnail")
        masks = (each for each in extras if each.is_mask and each.shaped[2:4] == first.shaped[2:4])
        lengths = {"I": len(alike)} if len(alike) > 1 else {}
        yield _Stack([page for page, _ in alike], lengths, False, levels, next(masks, None))


def _is_level(page: Page, full: Page) -> bool:
    factor = round(full.imagewidth / page.imagewidth)
    is_alike = (page.dtype, page.samplesperpixel) == (full.dtype, full.samplesperpixel)
    sides = zip(full.shaped[2:4], page.shaped[2:4], strict=True)
    return is_alike and factor > 1 and all(abs(old / factor - new) < 1 for old, new in sides)


def _series_stack(series: Any) -> _Stack | None:
    key = series.keyframe
    count = len(series.shape) - len(key.shape)
    if count < 0 or series.shape[count:] != key.shape:
        return None
    letters = ""
    for letter in series.axes[:count]:
        is_unnamed = letter in "QIYXS" or letter in letters
        letters += (
            unused_letters(letters + series.axes.replace("I", ""))[0] if is_unnamed else letter
        )
    own = series.axes[count:].replace("Y", "").replace("X", "")
    if series.axes[count:].replace(own, "") != "YX" and own not in ("", "Z", "ZS"):
        return None
    if not all(isinstance(length, int | np.integer) for length in series.shape):
        raise FileFault(f"its description is damaged (it gives the shape {series.shape})")
    if len(series.pages) > key.parent.filehandle.size:
        raise FileFault("its description is damaged (it names more pages than the file has bytes)")
    pages = [series.pages[0]] if series.is_truncated else list(series.pages)
    if any(page is None for page in pages):
        raise FileFault("it is truncated")
    if not (key.parent.is_imagej or _share_a_palette(pages)):
        return None
    names_axes = not set(series.axes) & set("QI") and bool(set(series.axes) - set("YXS"))
    smaller = [level.keyframe for level in series.levels[1:]] or _below(key)
    lengths = dict(zip(letters, series.shape, strict=False))
    samples = own if len(own) == 1 and key.samplesperpixel > 1 else "S"
    return _Stack(pages, lengths, names_axes, smaller, None, samples)


def _is_described(tiff: tifffile.TiffFile) -> bool:
    """Whether anything describes the pages.

    Plain ones are told apart here, as tifffile is slow to.
    """
    page = tiff.pages.first
    is_plain = page.description in ("", f'{{"shape": {list(page.shape)}}}')
    if is_plain and len(tiff.pages) == 1 and not tags.private_tags(page):
        return False
    return bool(tiff.flags - {"uniform", "geotiff", "gdal"})


def _stacks(tiff: tifffile.TiffFile, reading: Reading) -> list[_Stack]:
    """A maker's description, or tifffile's own, tells what the pages are."""
    found = tiff.series if _is_described(tiff) else []
    is_bare = all(
        each.kind in ("generic", "uniform")
        or (
            each.kind == "shaped"
            and (each.axes, each.shape) == (each.keyframe.axes, each.keyframe.shape)
        )
        for each in found
    )
    main = [
        each
        for each in found
        if each is found[0] or not (each.name in _SIDE_IMAGES or each.keyframe.subfiletype & 5)
    ]
    stacks = [] if is_bare else list(map(_series_stack, main))
    if not stacks or None in stacks:
        return list(_loose_stacks(tiff, reading))
    if len(main) < len(found):
        reading.remarks.append("dropped: its thumbnail, label or other side images")
    return stacks  # type: ignore[return-value]


def _palette(page: Page) -> NDArray[Any]:
    table = page.colormap.T
    if table.max() < 256:
        return table.astype(np.uint8)
    is_8_bit = not (table % 257).any() or not (table % 256).any()
    return (table >> 8).astype(np.uint8) if is_8_bit else table


def _inverted(picture: Picture) -> Picture:
    def invert(values: NDArray[Any]) -> NDArray[Any]:
        if values.dtype.kind == "f":
            return 1 - values
        return values ^ (2**picture.bits - 1) if picture.bits else ~values

    return picture.but(pixels=regions.mapped(picture.pixels, invert))


def _in_true_colours(picture: Picture, pages: Sequence[Page], reading: Reading) -> Picture:
    page = pages[0].keyframe
    kind, channels = page.photometric, picture.length("S")
    if page.parent.is_imagej and kind in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE):
        return picture  # to ImageJ these are ways of showing the values
    if not _share_a_palette(pages):
        reading.remarks.append("dropped: the colour tables of its planes")
        return picture
    if kind == PHOTOMETRIC.PALETTE:
        indices = regions.mapped(
            picture.pixels, lambda v: v.view(np.uint8) if v.dtype == bool else v
        )
        palette = _palette(page)
        alpha = picture.alpha
        if alpha is not None and alpha.dtype != palette.dtype:
            palette = (palette >> 8).astype(np.uint8)
        return picture.but(pixels=indices, palette=palette, bits=None, is_packed=False)
    if kind == PHOTOMETRIC.MINISWHITE:
        if picture.dtype.kind in "if":
            reading.remarks.append("its values were inverted, since the least was white")
        return _inverted(picture)
    if kind in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB) and channels == 3:
        reading.remarks.append("its Lab colours became sRGB")
        return colours.from_lab(picture, has_offset=kind == PHOTOMETRIC.ICCLAB)
    if kind == PHOTOMETRIC.YCBCR and page.compression not in _JPEG and channels == 3:
        return colours.from_ycbcr(picture)
    if kind == PHOTOMETRIC.SEPARATED and channels == 4:
        return picture.but(colours="cmyk")
    if kind in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and channels >= 3:
        return picture.but(colours="rgb")
    if kind not in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED):
        name = getattr(kind, "name", kind)
        reading.remarks.append(f"its samples in the colour model {name} were taken as channels")
    return picture


def _array(stack: _Stack, file: Shared) -> tuple[regions.Pixels, str]:
    key = stack.pages[0].keyframe
    count = math.prod(stack.lengths.values())
    if len(stack.pages) < count:  # ImageJ and others describe a large stack by its first page
        stored = segments.raw_pages(file, stack.pages[0], count)
    else:
        stored = segments.stored_pixels(file, stack.pages)
    leading = "".join(stack.lengths)
    depth = "Z" if "Z" not in leading else unused_letters(leading)[0]
    within = dict(zip(("1", depth, "Y", "X", "2"), key.shaped, strict=True))
    axes = leading + "".join(at for at, n in within.items() if n > 1 or at in "YX")
    if len(leading) > 1:
        stored = segments.reshaped(stored, tuple(stack.lengths.values()))
    pixels = regions.arranged(stored, (leading or "0") + "".join(within), axes)
    if isinstance(stored, RawArray):  # only axes of length 1 have gone
        pixels = RawArray(file, stored.offset, pixels.shape, stored.stored_dtype)
    return pixels, axes.replace("1", stack.samples).replace("2", stack.samples)


def _picture(stack: _Stack, file: Shared, reading: Reading) -> Picture:
    page = stack.pages[0].keyframe
    pixels, axes = _array(stack, file)
    is_packed = pixels.dtype.kind == "u" and page.bitspersample != 8 * pixels.dtype.itemsize
    is_packed = is_packed and isinstance(page.bitspersample, int)
    sizes = [each.shaped[2:4] for each in (page, *stack.smaller)]
    picture = Picture(
        pixels,
        axes,
        names_axes=stack.names_axes,
        bits=page.bitspersample if is_packed else None,
        is_packed=is_packed,
        levels=tuple(Level.between("YX", *pair) for pair in itertools.pairwise(sizes)),
        storage={
            "compression": page.compression,
            "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
            "is big": page.parent.is_bigtiff,
            "levels hang": bool(page.subifds),
            "alpha": page.extrasamples[-1:],
            "sure axes": len(page.shape) + 1,
        },
    )
    if stack.mask:
        mask, _ = _array(_Stack([stack.mask], {}, False), file)
        picture = picture.but(
            mask=regions.arranged(regions.mapped(mask, lambda values: values != 0), "YX", axes)
        )
    if "S" in axes and page.extrasamples[-1:] and page.extrasamples[-1] in _ALPHA:
        picture = picture.with_alpha_parted()
    picture = tags.described(picture, page, reading)
    with decoding("place on the map"):
        picture = geo.described(picture, page)
    return _in_true_colours(picture, stack.pages, reading)


def _described(
    tiff: tifffile.TiffFile, file: Shared, reading: Reading
) -> tuple[list[_Stack], list[Picture]]:
    if images := ome.own_images(tiff, reading):
        pages = tiff.pages
        stacks = [
            _Stack(
                [pages[at] for at in each.pages], each.lengths, True, _below(pages[each.pages[0]])
            )
            for each in images
        ]
        pairs = zip(stacks, images, strict=True)
        return stacks, [ome.described(_picture(each, file, reading), own) for each, own in pairs]
    stacks = _stacks(tiff, reading)
    first, *others = (_picture(stack, file, reading) for stack in stacks)
    return stacks, [tags.with_makers_scales(imagej.described(first, tiff), tiff), *others]


def read(reading: Reading) -> list[Picture]:
    handle = reading.enter_context(remote.open_file(reading.path))
    file = Shared(handle)
    if known := last_header.recalled(file, reading):
        return [known]
    handle.seek(0)
    # Each file of a set is read alone, so tifffile must not look for the others.
    alone = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False}
    tiff = reading.enter_context(tifffile.TiffFile(handle, **alone))
    _check_whole(tiff)
    with decoding("description"):
        stacks, pictures = _described(tiff, file, reading)
    orientations = (stack.pages[0].keyframe.tags.valueof(_ORIENTATION) for stack in stacks)
    pictures = [each.upright(turn) for each, turn in zip(pictures, orientations, strict=True)]
    if not tiff.pages.first.is_ome:  # whose meaning depends on the file's name and its neighbours
        last_header.remember(pictures, file, reading)
    return pictures
