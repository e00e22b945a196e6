"""The notes and the resolution in a TIFF's tags."""

import contextlib
import json
import os
import re
import struct
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import tifffile
from PIL import Image, TiffImagePlugin

from gpuops.core import unit_names
from gpuops.core.rounding import round_up
from gpuops.io import remote, units
from gpuops.io.formats.base import Reading
from gpuops.io.formats.tiff.segments import Page
from gpuops.io.picture import Note, Picture, Scale

# Code, type, count, value, and whether only the first page has it.
Tag: TypeAlias = tuple[int, int, int, Any, bool]
BYTE, ASCII, SHORT, LONG, UNDEFINED, DOUBLE = 1, 2, 3, 4, 7, 12

_UNITS = {2: "in", 3: "cm", 4: "mm", 5: unit_names.MICROMETRE}  # by ResolutionUnit
_DESCRIPTION, _X_RESOLUTION, _SOFTWARE, _XMP, _IPTC = 270, 282, 305, 700, 33723
_DIRECTORIES = (34665, 34853)  # of Exif and of GPS
_INTEROPERABILITY = 40965
_EXIF_TEXTS = (269, 271, 272, 285, 306, 315, 316, 33432)
_EXIF_TAGS = {*_DIRECTORIES, *_EXIF_TEXTS}
_FIRST_PRIVATE = 32768
# Private tags that other modules read, or that only tell how the pixels are stored.
_UNDERSTOOD = {
    *_DIRECTORIES,
    *(_IPTC, 33432, 34675, 32997, 32998, 50838, 50839, 50674),
    *(33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844),
}


def _bytes_of(page: Page, code: int) -> bytes | None:
    return page.tags[code].astuple()[3] if code in page.tags else None


def _exif(page: Page, path: str) -> bytes | None:
    if _EXIF_TAGS.isdisjoint(page.tags.keys()):
        return None
    exif = Image.Exif()
    for code in _EXIF_TEXTS:
        if isinstance(text := page.tags.valueof(code), str):
            exif[code] = text
    with contextlib.suppress(Exception), remote.open_file(path) as file:  # damage here is harmless
        if any(code in page.tags for code in _DIRECTORIES):
            source = Image.Exif()
            source.bigtiff, source.endian = page.parent.is_bigtiff, page.parent.byteorder
            source.load_from_fp(file, page.offset)
            for code in _DIRECTORIES:
                if code in source:
                    exif[code] = {
                        k: v for k, v in source.get_ifd(code).items() if k != _INTEROPERABILITY
                    }
    return exif.tobytes()[6:] if len(exif) else None


def private_tags(page: Page) -> list[Any]:
    return [tag for tag in page.tags.values() if tag.code >= _FIRST_PRIVATE]


def described(picture: Picture, page: Page, reading: Reading) -> Picture:
    private = [tag for tag in private_tags(page) if tag.code not in _UNDERSTOOD]
    texts = [tag.astuple() for tag in private if tag.dtype == ASCII]
    others = [tag.name for tag in private if tag.dtype != ASCII]  # they may point into the file
    if others:
        reading.remarks.append(f"dropped: its TIFF tags {', '.join(dict.fromkeys(others))}")
    is_structured = page.is_shaped or page.is_imagej or page.is_ome
    notes = {
        "colour profile": Note(page.iccprofile, ("channels",)),
        "Exif": Note(_exif(page, reading.path)),
        "XMP": Note(_bytes_of(page, _XMP)),
        "IPTC": Note(_bytes_of(page, _IPTC)),
        "comment": Note(None if is_structured else page.description.encode()),
        "TIFF text tags": Note(texts),
    }
    if page.is_shaped:
        with contextlib.suppress(ValueError, TypeError):
            own = json.loads(page.shaped_description).items()
            extra = {k: v for k, v in own if k not in ("shape", "axes", "truncated")}
            notes["description"] = Note(extra)
    unit = _UNITS.get(page.resolutionunit)
    has_resolution = _X_RESOLUTION in page.tags and (unit or page.resolution != (1, 1))
    scales = units.scales_from_density(page.resolution, unit) if has_resolution else {}
    return picture.but(
        notes={name: note for name, note in notes.items() if note.value}, scales=scales
    )


def with_makers_scales(picture: Picture, tiff: tifffile.TiffFile) -> Picture:
    """Zeiss and Aperio keep the pixel size in their own descriptions, which no result can have."""
    steps: dict[str, float] = {}
    if tiff.is_lsm:
        facts = tiff.lsm_metadata or {}
        steps = {at: facts.get(f"VoxelSize{at}", 0) * 1e6 for at in "XYZ" if at in picture.axes}
    elif tiff.is_svs:
        found = re.search(r"MPP = (\d*\.?\d+)", tiff.pages.first.description)
        steps = dict.fromkeys("XY", float(found[1])) if found else {}
        text = b"From " + (picture.note("comment") or b"")  # or readers would take it for a slide
        picture = picture.but(notes={**picture.notes, "comment": Note(text)})
    scales = {at: Scale(step, unit_names.MICROMETRE) for at, step in steps.items() if step > 0}
    return picture.but(scales={**picture.scales, **scales})


def resolution_of(picture: Picture) -> dict[str, Any]:
    """A picture's resolution, as options for tifffile."""
    unit = picture.scales["X"].unit if "X" in picture.scales else None
    unit = unit if unit in (None, "in") else "cm"
    density = units.density_in(unit, picture.scales)
    if not density or not all(1e-6 < each < 2**31 for each in density):
        return {}
    return {"resolution": density, "resolutionunit": {None: 1, "in": 2, "cm": 3}[unit]}


def _loaded_exif(picture: Picture) -> Image.Exif:
    exif = Image.Exif()
    exif.load(picture.note("Exif") or b"")
    return exif


def note_tags(picture: Picture) -> dict[str, list[Tag]]:
    """The tags for each note. tifffile refuses Exif's pointers, so those get stand-ins."""
    exif = _loaded_exif(picture)
    texts = [code for code in _EXIF_TEXTS if isinstance(exif.get(code), str)]
    found: dict[str, list[Tag]] = {
        "Exif": [(code, ASCII, 0, exif[code].encode(), True) for code in texts]
        + [(code - 1, LONG, 1, 0, True) for code in _DIRECTORIES if code in exif],
        "TIFF text tags": picture.note("TIFF text tags") or [],
    }
    for name, code, kind in (("XMP", _XMP, BYTE), ("IPTC", _IPTC, UNDEFINED)):
        if data := picture.note(name):
            found[name] = [(code, kind, len(data), data, True)]
    return found


def append_exif(file: BinaryIO, picture: Picture) -> None:
    """Adds its directories to a finished file, and points the first page's stand-ins to them."""
    exif = _loaded_exif(picture)
    codes = [code for code in _DIRECTORIES if code in exif]
    if not codes:
        return
    file.seek(0)
    header = file.read(16)
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        entries = [tiff.pages.first.tags[code - 1].offset for code in codes]
        order, is_big = tiff.byteorder, tiff.is_bigtiff
    for code, entry in zip(codes, entries, strict=True):
        directory = TiffImagePlugin.ImageFileDirectory_v2(header[: 16 if is_big else 8], group=code)
        for key, value in exif.get_ifd(code).items():
            if key != _INTEROPERABILITY:
                directory[key] = value
        start = file.seek(round_up(file.seek(0, os.SEEK_END), 2))  # TIFF aligns to words
        file.write(directory.tobytes(start))
        file.seek(entry)
        layout, kind = (f"{order}HHQQ", 16) if is_big else (f"{order}HHII", LONG)
        file.write(struct.pack(layout, code, kind, 1, start))


def colour_map(palette: Any, dtype: np.dtype[Any]) -> Any:
    table = np.zeros((3, 256**dtype.itemsize), np.uint16)
    colours = palette[: table.shape[1], :3].T.astype(np.uint16)
    table[:, : colours.shape[1]] = colours * (257 if palette.itemsize == 1 else 1)
    return table
