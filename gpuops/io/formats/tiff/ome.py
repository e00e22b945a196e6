"""Reads OME-XML: which pages form each image, and what it says of them."""

import contextlib
import copy
import math
import os
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from gpuops.core import unit_names
from gpuops.core.errors import FileFault
from gpuops.io.formats.base import Reading
from gpuops.io.picture import Note, Picture, Scale

STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
NO_UNIT = "reference frame"


class Described(NamedTuple):
    """The planes of one image that lie in this file."""

    root: Element
    image: Element
    pages: list[int]
    lengths: dict[str, int]
    indices: dict[str, list[int]]  # along each axis of the whole image, those that are here


def name_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def children(parent: Element, *names: str) -> list[Element]:
    return [child for child in parent if name_of(child) in names]


def _document(text: str, path: str) -> Element:
    root = ElementTree.fromstring(text)
    for pointer in children(root, "BinaryOnly"):  # another file of the set has the description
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
    samples = int(next((c.get("SamplesPerPixel", 1) for c in children(pixels, "Channel")), 1))
    sizes = [int(pixels.attrib[f"Size{at}"]) // (samples if at == "C" else 1) for at in order]
    names = {each.get("FileName") for each in root.iter() if name_of(each) == "UUID"}
    found = {}
    for data in children(pixels, "TiffData"):
        homes = children(data, "UUID")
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
    (pixels,) = children(image, "Pixels")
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
    """The OME images with planes in this file. Any other TIFF has none."""
    if not tiff.pages.first.is_ome:
        return []
    try:
        root = _document(tiff.pages.first.description, reading.path)
        found = [
            _own_image(root, each, reading, len(tiff.pages)) for each in children(root, "Image")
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
    for letter, key in STEPS.items():
        unit = pixels.get(f"{key}Unit", "s" if letter == "T" else unit_names.MICROMETRE)
        gaps = set(np.diff(own.indices.get(letter, [])).tolist()) or {1}
        with contextlib.suppress(KeyError, ValueError):
            if (step := float(pixels.attrib[key])) > 0 and len(gaps) == 1:
                found[letter] = Scale(
                    step * gaps.pop(), None if unit == NO_UNIT else unit_names.symbol(unit)
                )
    return found


def _own_plane_facts(pixels: Element, own: Described) -> list[Element]:
    """Times and stage positions, numbered as this file's planes are."""
    found = []
    for plane in children(pixels, "Plane") if own.indices else ():
        with contextlib.suppress(KeyError, ValueError):
            places = {
                f"The{at}": str(each.index(int(plane.attrib[f"The{at}"])))
                for at, each in own.indices.items()
            }
            found.append(copy.deepcopy(plane))
            found[-1].attrib.update(places)
    return found


def described(picture: Picture, own: Described) -> Picture:
    (pixels,) = children(own.image, "Pixels")
    channels = children(pixels, "Channel")
    channels = [channels[at] for at in own.indices.get("C", ()) if at < len(channels)]
    names = tuple(channel.get("Name", "") for channel in channels)
    notes = {
        "OME metadata": Note((own.root, own.image)),
        "OME channels": Note(channels, ("channels",)),
        "OME planes": Note(_own_plane_facts(pixels, own), ("planes",)),
        "OME regions": Note(children(own.image, "ROIRef"), ("geometry",)),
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
