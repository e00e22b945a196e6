"""GeoTIFF's place on the map, and GDAL's no-data value and notes on bands."""

import contextlib
import functools
import math
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gpuops.core import unit_names
from gpuops.graph.meaning import ValueScale
from gpuops.io.extras import library
from gpuops.io.formats.tiff.segments import Page
from gpuops.io.formats.tiff.tags import ASCII, DOUBLE, SHORT, Tag
from gpuops.io.picture import VALUE_SCALE, Aspect, Note, Picture, Place
from gpuops.tiling import regions

_SCALE, _TIE_POINTS, _MATRIX, _KEYS = 33550, 33922, 34264, 34735
_SYSTEM = {_KEYS: SHORT, 34736: DOUBLE, 34737: ASCII}
_GDAL_NOTES, NO_DATA, _SENSOR_MODEL = 42112, 42113, 50844
_MODEL_KEY, _RASTER_KEY, _PROJECTION_KEY, _UNIT_KEY = 1024, 1025, 3072, 3076
_UNITS = {9001: "m", 9002: "ft", 9003: "US survey foot", 9036: "km"}
_IN_METRES = {3857, *range(32601, 32661), *range(32701, 32761)}  # Web Mercator, and UTM
_FEW_DIGITS = 1e-5
_ITEM_NOTES: dict[str, tuple[Aspect, ...]] = {
    "GDAL metadata": (),
    "GDAL metadata on bands": ("channels",),
}
_SCALE_ROLES = ("scale", "offset", "unittype")
_TAGS = {*_SYSTEM, _SCALE, _TIE_POINTS, _MATRIX, NO_DATA, _GDAL_NOTES, _SENSOR_MODEL}


def _key(system: Any, number: int) -> int | None:
    keys = np.reshape(system.get(_KEYS, ()), (-1, 4))
    return next((int(row[3]) for row in keys[1:] if row[0] == number), None)


@functools.cache
def _unit_of_projection(code: int | None) -> str | None:
    """A projection's unit. GeoTIFF 1.1 leaves that to the EPSG register, which rasterio has."""
    if code is None or code in _IN_METRES:
        return None if code is None else "m"
    with contextlib.suppress(ImportError, ValueError):
        return unit_names.symbol(library("rasterio.crs", "maps").CRS.from_epsg(code).linear_units)
    return None


def _unit(system: Any) -> str:
    if _key(system, _MODEL_KEY) == 2:
        return "degree"
    named = _UNITS.get(_key(system, _UNIT_KEY) or 0)
    return named or _unit_of_projection(_key(system, _PROJECTION_KEY)) or "map unit"


def _place(page: Page) -> Place | None:
    system = {code: page.tags.valueof(code) for code in _SYSTEM if code in page.tags}
    scale, ties, matrix = (page.tags.valueof(code) for code in (_SCALE, _TIE_POINTS, _MATRIX))
    centre = 0.0 if _key(system, _RASTER_KEY) == 2 else 0.5  # pixels are points, or areas
    unit = _unit(system)
    if matrix is not None:
        matrix = np.reshape(matrix, (4, 4))[:2, [0, 1, 3]].astype(np.float64)
    elif ties is None:
        return Place(None, None, centre, system, unit) if system else None
    elif scale is None:
        points = np.reshape(ties, (-1, 6))[:, [0, 1, 3, 4, 5]].astype(np.float64)
        return Place(None, points, centre, system, unit)
    else:
        column, row, _, x, y, _ = np.ravel(ties)[:6]
        matrix = np.array(
            [[scale[0], 0, x - column * scale[0]], [0, -scale[1], y + row * scale[1]]]
        )
    return Place(matrix, None, centre, system, unit)


def _with_gdal_notes(picture: Picture, text: str) -> Picture:
    """The picture with GDAL's notes, but for statistics, which would be stale."""
    bands = [
        {"description": "", "scale": "1", "offset": "0", "unittype": ""}
        for _ in range(picture.channels)
    ]
    items: dict[str, list[Any]] = {name: [] for name in _ITEM_NOTES}
    general, of_bands = items.values()
    for item in ElementTree.fromstring(text):
        role, band = item.get("role", ""), item.get("sample")
        if role in bands[0] and band and int(band) < len(bands):
            bands[int(band)][role] = item.text or ""
        elif not item.get("name", "").startswith("STATISTICS_"):
            (general if band is None else of_bands).append(item)
    notes = {name: Note(found, _ITEM_NOTES[name]) for name, found in items.items() if found}
    names = tuple(band["description"] for band in bands)
    scales = [(float(band["scale"]), float(band["offset"]), band["unittype"]) for band in bands]
    return picture.but(
        notes={**picture.notes, **notes},
        channel_names=names if any(names) else (),
        value_scale=None if set(scales) == {(1, 0, "")} else ValueScale.of(scales),
    )


def _with_no_data(picture: Picture, text: str) -> Picture:
    if picture.dtype.kind in "iu" and picture.dtype.itemsize == 8:
        with contextlib.suppress(ValueError):
            return picture.but(no_data=int(text))  # which a float might not hold
    mark, largest = float(text), float(np.finfo(np.float32).max)
    if picture.dtype != np.float32 or not math.isclose(abs(mark), largest, rel_tol=_FEW_DIGITS):
        return picture.but(no_data=mark)
    # Many programs write the end of float32 with too few digits, in the tag or in the pixels too.
    end = math.copysign(largest, mark)
    pixels = regions.mapped(picture.pixels, lambda v: np.where(v / end > 1 - _FEW_DIGITS, end, v))
    return picture.but(pixels=pixels, no_data=end)


def described(picture: Picture, page: Page) -> Picture:
    if _TAGS.isdisjoint(page.tags.keys()):
        return picture
    picture = picture.but(place=_place(page))
    with contextlib.suppress(ValueError):
        picture = _with_no_data(picture, str(page.tags.valueof(NO_DATA)).replace(",", "."))
    if _GDAL_NOTES in page.tags:
        with contextlib.suppress(ElementTree.ParseError, ValueError, TypeError):
            picture = _with_gdal_notes(picture, page.tags.valueof(_GDAL_NOTES))
    notes = dict(picture.notes)
    if _SENSOR_MODEL in page.tags:
        notes["sensor model"] = Note(page.tags.valueof(_SENSOR_MODEL), ("geometry",))
    return picture.but(notes=notes)


def _doubles(code: int, values: Any) -> Tag:
    return code, DOUBLE, np.size(values), tuple(np.ravel(values).tolist()), False


def _place_tags(place: Place) -> list[Tag]:
    found: list[Tag] = []
    for code, value in place.system.items():
        is_text = _SYSTEM[code] == ASCII
        value = value.encode() if is_text else tuple(np.ravel(value).tolist())
        found.append((code, _SYSTEM[code], 0 if is_text else len(value), value, False))
    if place.points is not None:
        return [*found, _doubles(_TIE_POINTS, np.insert(place.points, 2, 0, axis=1))]
    if place.matrix is None:
        return found
    (a, b, x), (d, e, y) = place.matrix
    if b == d == 0 and a > 0 > e:
        return [*found, _doubles(_SCALE, [a, -e, 0]), _doubles(_TIE_POINTS, [0, 0, 0, x, y, 0])]
    return [*found, _doubles(_MATRIX, [[a, b, 0, x], [d, e, 0, y], [0] * 4, [0, 0, 0, 1]])]


def tags_for(picture: Picture, names_bands: bool) -> dict[str, list[Tag]]:
    """A picture's GeoTIFF and GDAL tags, by the meaning that they hold."""
    found: dict[str, list[Tag]] = {name: [] for name in _ITEM_NOTES}
    root = ElementTree.Element("GDALMetadata")
    root.extend([item for name in _ITEM_NOTES for item in picture.note(name) or ()])
    if names_bands:
        found["channel names"] = []
        for band, name in enumerate(picture.channel_names):
            facts = {"name": "DESCRIPTION", "sample": str(band), "role": "description"}
            ElementTree.SubElement(root, "Item", facts).text = name
    if picture.value_scale:
        found[VALUE_SCALE] = []
        for band in range(picture.channels):
            for role, (value,) in zip(
                _SCALE_ROLES, picture.value_scale.of_channel(band), strict=True
            ):
                facts = {"name": role.upper(), "sample": str(band), "role": role}
                if value != "":
                    ElementTree.SubElement(root, "Item", facts).text = str(value)
    if len(root):
        document = ElementTree.tostring(root, "unicode").encode()
        found["GDAL metadata"] = [(_GDAL_NOTES, ASCII, 0, document, False)]
    if picture.place:
        found["place on the map"] = _place_tags(picture.place)
    if picture.no_data is not None:
        text = str(picture.no_data) if type(picture.no_data) is int else f"{picture.no_data:.17g}"
        found["no-data value"] = [(NO_DATA, ASCII, 0, text, False)]
    if (model := picture.note("sensor model")) is not None:
        found["sensor model"] = [_doubles(_SENSOR_MODEL, model)]
    return found
