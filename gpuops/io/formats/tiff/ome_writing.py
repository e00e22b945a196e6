"""Writes OME-XML. A result gets its input's document, with all about the pixels made true."""

import copy
import itertools
import math
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gpuops.core import unit_names
from gpuops.io.formats.tiff.ome import NO_UNIT, STEPS, children, name_of
from gpuops.io.picture import Picture

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
TYPES = {"bool": "bit", "float32": "float", "float64": "double"} | {
    name: name for name in ("uint8", "int8", "uint16", "int16", "uint32", "int32")
}


def can_hold(pictures: list[Picture]) -> bool:
    def fits(picture: Picture) -> bool:
        others = set(picture.axes) - set("TZCYXS")
        has_room = len(others) <= len(set("TZ") - set(picture.axes))
        return picture.dtype.name in TYPES and has_room and "Y" in picture.axes

    return all(map(fits, pictures))


def _scale_attributes(picture: Picture) -> dict[str, str]:
    found: dict[str, str] = {}
    for letter, scale in picture.scales.items():
        if letter in STEPS and (letter != "T" or unit_names.is_known(scale.unit)):
            unit = scale.unit if scale.unit and unit_names.is_known(scale.unit) else NO_UNIT
            found |= {STEPS[letter]: repr(abs(float(scale.step))), f"{STEPS[letter]}Unit": unit}
    return found


def _pixels_element(picture: Picture, number: int, first_page: int, schema: str) -> Element:
    samples = picture.length("S") + (picture.alpha is not None)
    leading = [at for at in picture.axes if at in "TZC"]
    order = [at for at in "TZC" if at not in leading] + leading
    pixels = Element(
        f"{schema}Pixels",
        ID=f"Pixels:{number}",
        DimensionOrder="XY" + "".join(reversed(order)),
        Type=TYPES[picture.dtype.name],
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
    parts = [pixels if name_of(child) == "Pixels" else child for child in image] or [pixels]
    has_regions = "OME regions" in picture.notes
    image[:] = [part for part in parts if has_regions or name_of(part) != "ROIRef"]
    return image


def description(pictures: list[Picture]) -> tuple[bytes, set[str]]:
    """The OME-XML for pictures whose pages follow each other, and the meanings that it holds."""
    known = pictures[0].note("OME metadata")
    source: Any = known[0] if known else Element(f"{{{_SCHEMA}}}OME")
    schema = source.tag.removesuffix("OME")
    counts = [math.prod(picture.length(at) for at in "TZC") for picture in pictures]
    starts = itertools.accumulate(counts[:-1], initial=0)
    images = [
        _image_element(picture, number, start, schema)
        for number, (picture, start) in enumerate(zip(pictures, starts, strict=True))
    ]
    stale = []
    # A plate would refer to images that are in other files.
    if len(children(source, "Image")) > len(images):
        stale += ["Plate", "Screen", "Project", "Dataset", "Folder"]
    if "OME regions" not in pictures[0].notes:
        stale.append("ROI")
    kept = [copy.deepcopy(child) for child in source if name_of(child) not in ("Image", *stale)]
    later = ("StructuredAnnotations", "ROI")
    root = Element(source.tag, {k: v for k, v in source.attrib.items() if k != "UUID"})
    root.extend([each for each in kept if name_of(each) not in later] + images)
    root.extend([each for each in kept if name_of(each) in later])
    for element in root.iter():  # readers expect the schema as the default, without a prefix
        element.tag = element.tag.removeprefix(schema)
    if schema:
        root.set("xmlns", schema[1:-1])
    text = (
        b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode").encode()
    )
    held = {"OME metadata", "OME channels", "OME planes", "OME regions", "channel names"}
    return text, held | {"names of the axes", "pixel size", "number of significant bits"}
