"""Writes pictures as ImageJ, OME or plain TIFF, a strip at a time."""

import json
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, FILETYPE

from gpuops.core.errors import FileFault
from gpuops.core.host.storage import atomically
from gpuops.io.formats.tiff import geo, imagej, ome_writing, segments, tags
from gpuops.io.formats.tiff.tags import Tag
from gpuops.io.picture import Picture
from gpuops.tiling import regions

_LARGEST_CLASSIC_FILE = 2**32 - 2**26
_STRIP_BYTES = 2**18
_TILE = (256, 256)
_TILED_FROM_BYTES = 2**28  # of a plane
_BYTE_ORDER: Any = "<" if sys.byteorder == "little" else ">"


class _Series(NamedTuple):
    picture: Picture
    options: dict[str, Any]
    tags: list[Tag]


def _in_page_order(picture: Picture) -> Picture:
    if "Y" not in picture.axes:
        raise FileFault(
            f"TIFF cannot hold a result of shape {picture.pixels.shape}; use --format npy"
        )
    leading = "".join(letter for letter in picture.axes if letter not in "YXS")
    return picture.arranged(leading + ("YXS" if picture.length("S") > 1 else "YX"))


def _with_batch_as(picture: Picture, letters: str) -> Picture:
    """Name batch axes for ImageJ or OME, which know only their own.

    The last takes the first letter.
    """
    free = (letter for letter in letters if letter not in picture.axes)
    named = (letter if letter in "TZCYXS" else next(free) for letter in reversed(picture.axes))
    return picture.renamed("".join(named)[::-1])


def _with_planes_for_samples(picture: Picture) -> Picture:
    """Store samples that are no colours as planes: microscopy viewers take samples for RGB."""
    if (
        "S" not in picture.axes
        or "C" in picture.axes
        or picture.colours
        or picture.alpha is not None
    ):
        return picture
    return _in_page_order(picture.renamed(picture.axes.replace("S", "C")))


def _colour_options(picture: Picture) -> dict[str, Any]:
    channels = picture.length("S")
    options: dict[str, Any] = {"photometric": "minisblack"}
    colours = 1
    if picture.colours == "cmyk":
        options["photometric"], colours = "separated", 4
    elif picture.colours == "rgb" and channels >= 3:
        options["photometric"], colours = "rgb", 3
    elif (
        picture.palette is not None
        and picture.dtype.name in ("uint8", "uint16")
        and picture.alpha is None
    ):
        options = {
            "photometric": "palette",
            "colormap": tags.colour_map(picture.palette, picture.dtype),
        }
    extras = [EXTRASAMPLE.UNSPECIFIED] * (channels - colours)
    if picture.alpha is not None:
        extras += picture.storage.get("alpha") or [EXTRASAMPLE.UNASSALPHA]
    has_samples = channels > 1 or bool(extras)
    return options | {
        "extrasamples": extras or None,
        "planarconfig": "contig" if has_samples else None,
    }


def _write_pages(tiff: tifffile.TiffWriter, picture: Picture, tile: Any, **options: Any) -> None:
    leading = "".join(letter for letter in picture.axes if letter not in "YXS")
    samples = picture.samples(leading + "YXS")
    *_, height, width, count = samples.shape
    bits = picture.bits if picture.is_packed and picture.bits else 8 * samples.dtype.itemsize
    bits = 1 if samples.dtype == np.bool_ else bits
    compression = picture.storage.get("compression", COMPRESSION.ADOBE_DEFLATE)
    compression = compression if compression in segments.ENCODERS else COMPRESSION.ADOBE_DEFLATE
    if picture.is_packed:  # tifffile compresses whole bytes only
        options["bitspersample"], compression, tile = bits, COMPRESSION.NONE, None
    rows = min(max(_STRIP_BYTES // (width * count * samples.dtype.itemsize), 1), height)
    data = segments.encoded_segments(samples, tile or (rows, width), bool(tile), bits, compression)
    tiff.write(
        data,
        shape=samples.shape if count > 1 else samples.shape[:-1],
        dtype=samples.dtype,
        tile=tile,
        rowsperstrip=None if tile else rows,
        compression=compression,
        metadata=None,
        software="gpuops",
        **_colour_options(picture) | options,
    )


def _tile_for(picture: Picture) -> Any:
    tile = picture.storage.get("tile")
    if tile and not any(side % 16 for side in tile):
        return tile
    plane = picture.length("Y") * picture.length("X") * picture.length("S") * picture.dtype.itemsize
    is_imagej = picture.storage.get("kind") == "imagej"
    return _TILE if (picture.levels or plane >= _TILED_FROM_BYTES) and not is_imagej else None


def _write_series(tiff: tifffile.TiffWriter, series: _Series, levels_hang: bool) -> None:
    picture, tile = series.picture, _tile_for(series.picture)
    options = tags.resolution_of(picture) | series.options
    options["subifds"] = len(picture.reduced) if levels_hang and picture.reduced else None
    options["iccprofile"] = picture.note("colour profile")
    _write_pages(tiff, picture, tile, extratags=series.tags, **options)
    no_data = [tag for tag in series.tags if tag[0] == geo.NO_DATA]
    for number, level in enumerate((picture, *picture.reduced)):
        kind = FILETYPE.REDUCEDIMAGE if number else 0
        if number:
            options = tags.resolution_of(level)
            _write_pages(tiff, level, tile, subfiletype=kind, extratags=no_data, **options)
        if level.mask is not None and not levels_hang:
            mask = Picture(regions.arranged(level.mask, level.axes, "YX"), "YX")
            _write_pages(tiff, mask, tile, subfiletype=kind | FILETYPE.MASK, photometric="mask")


def _plain_description(picture: Picture) -> tuple[dict[str, Any], set[str]]:
    """If bare pages would lose something, it gets tifffile's own description of an array."""
    leading = picture.axes.strip("YXS")
    is_bare = not leading or (
        len(leading) == 1 and picture.length(leading) > 1 and not picture.names_axes
    )
    if is_bare and not picture.note("description"):
        return {"description": picture.note("comment")}, {"comment"}
    axes = leading + ("YXS" if "S" in picture.axes or picture.alpha is not None else "YX")
    facts = {"shape": picture.samples(axes).shape, **(picture.note("description") or {})}
    if picture.names_axes:
        facts["axes"] = axes
    return {"description": json.dumps(facts)}, {"description", "names of the axes"}


def _wants_ome(pictures: list[Picture]) -> bool:
    """Whether the pictures have anything that a plain TIFF cannot say."""

    def says_more(picture: Picture) -> bool:
        has_names = bool(picture.channel_names) and "C" in picture.axes
        has_bits = bool(picture.bits) and not picture.is_packed
        has_steps = bool(picture.scales.keys() - {"X", "Y"})
        return (
            picture.storage.get("kind") in ("ome", "imagej") or has_names or has_bits or has_steps
        )

    return any(map(says_more, pictures)) and not any(picture.place for picture in pictures)


def _common(picture: Picture, is_first: bool, names_bands: bool) -> tuple[list[Tag], set[str]]:
    found = geo.tags_for(picture, names_bands)
    found |= tags.note_tags(picture) if is_first else {}
    held = {*found, "colour profile", "pyramid"}
    if "colormap" in _colour_options(picture):
        held.add("palette")
    if picture.is_packed:
        held.add("number of significant bits")
    return [tag for some in found.values() for tag in some], held


def _as_imagej(picture: Picture) -> Iterator[tuple[_Series, set[str]]]:
    picture = _with_batch_as(picture, "Z")
    picture = picture.arranged("".join(at for at in imagej.ORDER if at in picture.axes))
    options, own_tags, held = imagej.options_for(picture, _BYTE_ORDER)
    has_own_scale = picture.value_scale and len(picture.value_scale.scales) == 1
    found, common = _common(
        picture.but(value_scale=None) if has_own_scale else picture, True, False
    )
    yield _Series(picture, options, found + own_tags), held | common


def _as_ome(pictures: list[Picture]) -> Iterator[tuple[_Series, set[str]]]:
    pictures = [_with_planes_for_samples(_with_batch_as(each, "ZT")) for each in pictures]
    text, held = ome_writing.description(pictures)
    for number, picture in enumerate(pictures):
        found, common = _common(picture, not number, False)
        yield _Series(picture, {} if number else {"description": text}, found), held | common


def _as_plain(pictures: list[Picture]) -> Iterator[tuple[_Series, set[str]]]:
    for number, picture in enumerate(pictures):
        options, held = _plain_description(picture)
        found, common = _common(picture, not number, "C" not in picture.axes)
        if tags.resolution_of(picture) and picture.scales.keys() <= {"X", "Y"}:
            held.add("pixel size")
        yield (
            _Series(picture, options if len(pictures) == 1 or picture.names_axes else {}, found),
            held | common,
        )


def write(path: str, pictures: list[Picture], wants_ome: bool = False) -> set[str]:
    pictures = list(map(_in_page_order, pictures))
    is_imagej = pictures[0].storage.get("kind") == "imagej" and not wants_ome
    is_ome = (wants_ome or _wants_ome(pictures)) and ome_writing.can_hold(pictures)
    if is_imagej and imagej.can_hold(pictures):
        described = list(_as_imagej(pictures[0]))
    else:
        described = list(_as_ome(pictures) if is_ome else _as_plain(pictures))
    size = sum(regions.byte_size(picture.pixels) for picture in pictures)
    is_big = 2 * size > _LARGEST_CLASSIC_FILE and not (is_imagej and imagej.can_hold(pictures))
    is_big = is_big or bool(pictures[0].storage.get("is big"))
    held = set().union(*(names for _, names in described))
    with atomically(path) as file:
        with tifffile.TiffWriter(file, bigtiff=is_big, ome=False, shaped=False) as tiff:
            for series, _ in described:
                picture = series.picture
                is_stack = picture.planes * picture.length("C") > 1
                levels_hang = is_ome or is_stack or bool(picture.storage.get("levels hang"))
                _write_series(tiff, series, levels_hang)
                held |= set() if levels_hang else {"mask"}
        tags.append_exif(file, pictures[0])
    return held
