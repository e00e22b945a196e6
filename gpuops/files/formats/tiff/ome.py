"""OME-XML. A result gets its input's document, with what it says of the pixels made true."""

import contextlib
import copy
import itertools
import math
import os
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from gpuops.files import units
from gpuops.files.formats.base import Reading
from gpuops.files.picture import FileFault, Note, Picture, Scale

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_TYPES = {"bool": "bit", "float32": "float", "float64": "double"} | {
    name: name for name in ("uint8", "int8", "uint16", "int16", "uint32", "int32")
}
_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_NO_UNIT = "reference frame"


class Described(NamedTuple):
    """The planes of one image that lie in this file."""

    root: Element
    image: Element
    pages: list[int]
    lengths: dict[str, int]
    indices: dict[str, list[int]]  # along each axis of the whole image, those that are here


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _children(parent: Element, *names: str) -> list[Element]:
    return [child for child in parent if _name(child) in names]


def _document(text: str, path: str) -> Element:
    root = ElementTree.fromstring(text)
    for pointer in _children(root, "BinaryOnly"):  # another file of the set has the description
        other = os.path.join(
            os.path.dirname(path), os.path.basename(pointer.attrib["MetadataFile"])
        )
        is_xml = other.lower().endswith((".ome", ".xml"))
        whole = (
            ElementTree.parse(other).getroot()
            if is_xml
            else ElementTree.fromstring(tifffile.tiffcomment(other) or "")
        )
        whole.set("UUID", root.get("UUID", ""))
        return whole
    return root


def _own_planes(
    root: Element, pixels: Element, path: str, pages: int
) -> dict[tuple[int, ...], int]:
    """The page of each plane, by its indices in the image's own order."""
    order = pixels.attrib["DimensionOrder"][:1:-1]
    samples = int(next((c.get("SamplesPerPixel", 1) for c in _children(pixels, "Channel")), 1))
    sizes = [int(pixels.attrib[f"Size{at}"]) // (samples if at == "C" else 1) for at in order]
    names = {each.get("FileName") for each in root.iter() if _name(each) == "UUID"}
    found = {}
    for data in _children(pixels, "TiffData"):
        homes = _children(data, "UUID")
        is_named = homes and homes[0].get("FileName") == os.path.basename(path)
        is_same = homes and (homes[0].text or "").strip() == root.get("UUID")
        if homes and not (is_same or is_named or (len(names) == 1 and not root.get("UUID"))):
            continue
        first = int(np.ravel_multi_index([int(data.get(f"First{at}", 0)) for at in order], sizes))
        default = 1 if "IFD" in data.attrib else min(pages, math.prod(sizes) - first)
        count, page = (
            int(data.get("PlaneCount", data.get("NumPlanes", default))),
            int(data.get("IFD", 0)),
        )
        if page + count > pages:
            raise FileFault("it is truncated, or its OME description names pages that it lacks")
        for step in range(count):
            found[tuple(map(int, np.unravel_index(first + step, sizes)))] = page + step
    return found


def _own_image(root: Element, image: Element, reading: Reading, pages: int) -> Described | None:
    (pixels,) = _children(image, "Pixels")
    planes = _own_planes(root, pixels, reading.path, pages)
    if not planes:
        return None
    order = pixels.attrib["DimensionOrder"][:1:-1]
    indices = {
        at: sorted(set(each)) for at, each in zip(order, zip(*planes, strict=True), strict=True)
    }
    lengths = {at: len(each) for at, each in indices.items() if len(each) > 1}
    if math.prod(lengths.values()) != len(planes):
        reading.remarks.append("its planes form no whole stack, and were taken one by one")
        lengths, indices = {"I": len(planes)}, {}
    return Described(root, image, [planes[at] for at in sorted(planes)], lengths, indices)


def own_images(tiff: tifffile.TiffFile, reading: Reading) -> list[Described]:
    """There are none in any other TIFF."""
    if not tiff.pages.first.is_ome:
        return []
    try:
        root = _document(tiff.pages.first.description, reading.path)
        found = [
            _own_image(root, each, reading, len(tiff.pages)) for each in _children(root, "Image")
        ]
    except (ElementTree.ParseError, OSError, KeyError, ValueError, OverflowError):
        found = []
    if not any(found):
        reading.remarks.append(
            "dropped: its OME description, which is damaged or in a missing file"
        )
    return [each for each in found if each]


def _scales(pixels: Element, own: Described) -> dict[str, Scale]:
    found = {}
    for letter, key in _STEPS.items():
        unit = pixels.get(f"{key}Unit", "s" if letter == "T" else units.MICROMETRE)
        gaps = set(np.diff(own.indices.get(letter, [])).tolist()) or {1}
        with contextlib.suppress(KeyError, ValueError):
            if (step := float(pixels.attrib[key])) > 0 and len(gaps) == 1:
                found[letter] = Scale(
                    step * gaps.pop(), None if unit == _NO_UNIT else units.symbol(unit)
                )
    return found


def _own_plane_facts(pixels: Element, own: Described) -> list[Element]:
    """Times and stage positions, numbered as this file's planes are."""
    found = []
    for plane in _children(pixels, "Plane") if own.indices else ():
        with contextlib.suppress(KeyError, ValueError):
            places = {
                f"The{at}": str(each.index(int(plane.attrib[f"The{at}"])))
                for at, each in own.indices.items()
            }
            found.append(copy.deepcopy(plane))
            found[-1].attrib.update(places)
    return found


def described(picture: Picture, own: Described) -> Picture:
    (pixels,) = _children(own.image, "Pixels")
    channels = _children(pixels, "Channel")
    channels = [channels[at] for at in own.indices.get("C", ()) if at < len(channels)]
    names = tuple(channel.get("Name", "") for channel in channels)
    notes = {
        "OME metadata": Note((own.root, own.image)),
        "OME channels": Note(channels, ("channels",)),
        "OME planes": Note(_own_plane_facts(pixels, own), ("planes",)),
        "OME regions": Note(_children(own.image, "ROIRef"), ("geometry",)),
    }
    bits = pixels.get("SignificantBits", "")
    if (
        bits.isdecimal()
        and picture.dtype.kind == "u"
        and 0 < int(bits) < 8 * picture.dtype.itemsize
    ):
        picture = picture.but(bits=int(bits))
    is_complete = len(names) == picture.length("C") and any(names)
    return picture.but(
        name=own.image.get("Name", ""),
        scales=_scales(pixels, own) or picture.scales,
        channel_names=names if is_complete else (),
        notes={**picture.notes, **{name: note for name, note in notes.items() if note.value}},
        storage={**picture.storage, "kind": "ome"},
    )


def can_hold(pictures: list[Picture]) -> bool:
    def fits(picture: Picture) -> bool:
        others = set(picture.axes) - set("TZCYXS")
        has_room = len(others) <= len(set("TZ") - set(picture.axes))
        return picture.dtype.name in _TYPES and has_room and "Y" in picture.axes

    return all(map(fits, pictures))


def _scale_attributes(picture: Picture) -> dict[str, str]:
    found: dict[str, str] = {}
    for letter, scale in picture.scales.items():
        if letter in _STEPS and (letter != "T" or units.is_known(scale.unit)):
            unit = scale.unit if scale.unit and units.is_known(scale.unit) else _NO_UNIT
            found |= {_STEPS[letter]: repr(float(scale.step)), f"{_STEPS[letter]}Unit": unit}
    return found


def _pixels_element(picture: Picture, number: int, first_page: int, schema: str) -> Element:
    samples = picture.length("S") + (picture.alpha is not None)
    leading = [at for at in picture.axes if at in "TZC"]
    order = [at for at in "TZC" if at not in leading] + leading
    pixels = Element(
        f"{schema}Pixels",
        ID=f"Pixels:{number}",
        DimensionOrder="XY" + "".join(reversed(order)),
        Type=_TYPES[picture.dtype.name],
        Interleaved=str(samples > 1).lower(),
    )
    for letter in "XYZCT":
        pixels.set(f"Size{letter}", str(picture.length(letter) * (samples if letter == "C" else 1)))
    pixels.attrib.update(_scale_attributes(picture))
    if picture.bits:
        pixels.set("SignificantBits", str(picture.bits))
    known = picture.note("OME channels") or []
    for at in range(picture.length("C")):
        fresh = Element(f"{schema}Channel", ID=f"Channel:{number}:{at}")
        channel = copy.deepcopy(known[at]) if len(known) == picture.length("C") else fresh
        channel.set("SamplesPerPixel", str(samples))
        if len(picture.channel_names) == picture.length("C") and picture.channel_names[at]:
            channel.set("Name", picture.channel_names[at])
        pixels.append(channel)
    count = math.prod(picture.length(at) for at in "TZC")
    pixels.append(Element(f"{schema}TiffData", IFD=str(first_page), PlaneCount=str(count)))
    pixels.extend(copy.deepcopy(picture.note("OME planes") or []))
    return pixels


def _image_element(picture: Picture, number: int, first_page: int, schema: str) -> Element:
    fresh = Element(f"{schema}Image", ID=f"Image:{number}", Name=picture.name or f"Image{number}")
    known = picture.note("OME metadata")
    image = copy.deepcopy(known[1]) if known else fresh
    pixels = _pixels_element(picture, number, first_page, schema)
    parts = [pixels if _name(child) == "Pixels" else child for child in image] or [pixels]
    has_regions = "OME regions" in picture.notes
    image[:] = [part for part in parts if has_regions or _name(part) != "ROIRef"]
    return image


def description(pictures: list[Picture]) -> tuple[bytes, set[str]]:
    """For pictures whose pages follow each other, and the meanings that it holds."""
    known = pictures[0].note("OME metadata")
    source: Any = known[0] if known else Element(f"{{{_SCHEMA}}}OME")
    schema = source.tag.removesuffix("OME")
    counts = [math.prod(picture.length(at) for at in "TZC") for picture in pictures]
    starts = itertools.accumulate(counts[:-1], initial=0)
    images = [
        _image_element(picture, number, start, schema)
        for number, (picture, start) in enumerate(zip(pictures, starts, strict=True))
    ]
    # A plate would refer to images that are in other files.
    stale = ["Plate", "Screen", "Project", "Dataset", "Folder"] * (
        len(_children(source, "Image")) > len(images)
    )
    stale += ["ROI"] * ("OME regions" not in pictures[0].notes)
    kept = [copy.deepcopy(child) for child in source if _name(child) not in ("Image", *stale)]
    later = ("StructuredAnnotations", "ROI")
    root = Element(source.tag, {k: v for k, v in source.attrib.items() if k != "UUID"})
    root.extend([each for each in kept if _name(each) not in later] + images)
    root.extend([each for each in kept if _name(each) in later])
    for element in root.iter():  # readers expect the schema as the default, without a prefix
        element.tag = element.tag.removeprefix(schema)
    if schema:
        root.set("xmlns", schema[1:-1])
    text = (
        b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode").encode()
    )
    held = {"OME metadata", "OME channels", "OME planes", "OME regions", "channel names"}
    return text, held | {"names of the axes", "pixel size", "number of significant bits"}
