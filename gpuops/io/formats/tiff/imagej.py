"""ImageJ's description of a hyperstack, and its further notes."""

from typing import Any

import tifffile

from gpuops.core import unit_names
from gpuops.graph.meaning import ValueScale
from gpuops.io.formats.tiff.tags import Tag
from gpuops.io.picture import ORIGIN, VALUE_SCALE, Aspect, Note, Picture, Scale

ORDER = "TZCYXS"
MOST_BYTES = 2**32 - 2**26  # it reads no BigTIFF
_STRAIGHT_LINE = 0  # among the functions that calibrate values
_DTYPES = ("uint8", "uint16", "int16", "float32")
# Each note, with the entries that it is made of.
_NOTES: dict[str, tuple[tuple[str, ...], tuple[Aspect, ...]]] = {
    "ImageJ info": (("Info", "Properties"), ()),
    "ImageJ slice labels": (("Labels",), ("planes",)),
    "ImageJ colour tables": (("LUTs", "mode"), ("channels",)),
    "ImageJ display ranges": (("Ranges", "min", "max"), ("channels", "tones")),
    "ImageJ calibration of values": (("cf", "c0", "c1", "c2", "c3", "c4", "vunit"), ("tones",)),
    "ImageJ selections": (("ROI", "Overlays", "Plot"), ("geometry",)),
}
_STRUCTURE = (
    *("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order", "unit", "yunit"),
    *("zunit", "tunit", "spacing", "finterval", "xorigin", "yorigin", "zorigin", "SCIFIO"),
)


def _scales(picture: Picture, facts: dict[str, Any]) -> dict[str, Scale]:
    steps = {letter: scale.step for letter, scale in picture.scales.items()}
    if "unit" in facts:
        steps = dict.fromkeys("XY", 1.0) | steps | {"Z": facts.get("spacing", 1.0)}
    elif "spacing" in facts:
        steps["Z"] = facts["spacing"]
    found = {}
    for letter, step in steps.items():
        given = picture.scales.get(letter, Scale(1)).unit
        unit = unit_names.symbol(facts.get(f"{letter.lower()}unit", facts.get("unit"))) or given
        origin = facts.get(f"{letter.lower()}origin", 0)  # the pixel at which the scale is 0
        if isinstance(step, int | float) and isinstance(origin, int | float):
            found[letter] = Scale(step, unit, -origin * step)
    if isinstance(interval := facts.get("finterval"), int | float):
        found["T"] = Scale(interval, unit_names.symbol(facts.get("tunit", "s")))
    has_depth = "spacing" in facts or not picture.names_axes
    letters = picture.axes + "Z" if has_depth else picture.axes
    return {at: scale for at, scale in found.items() if at in letters and scale.step > 0}


def described(picture: Picture, tiff: tifffile.TiffFile) -> Picture:
    facts = tiff.imagej_metadata if tiff.is_imagej else None
    if not facts:
        return picture
    notes = dict(picture.notes)
    for name, (keys, rests_on) in _NOTES.items():
        if entries := {key: facts[key] for key in keys if key in facts}:
            notes[name] = Note(entries, rests_on)
    if notes.get("ImageJ colour tables", Note(None)).value in ({"mode": "grayscale"},):
        del notes["ImageJ colour tables"]
    known = {*_STRUCTURE, "loop", *(key for keys, _ in _NOTES.values() for key in keys)}
    if others := {key: value for key, value in facts.items() if key not in known}:
        notes["ImageJ settings"] = Note(others)
    if (table := tiff.pages.first.colormap) is not None:
        notes["ImageJ colour map"] = Note(table, ("channels",))
    if tiff.pages.first.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        notes["ImageJ inverted display"] = Note(True, ("channels",))
    line = facts.get("c1"), facts.get("c0")
    if facts.get("cf") == _STRAIGHT_LINE and all(isinstance(each, int | float) for each in line):
        del notes["ImageJ calibration of values"]
        picture = picture.but(value_scale=ValueScale.of([(*line, str(facts.get("vunit", "")))]))
    storage = {**picture.storage, "kind": "imagej"}
    return picture.but(scales=_scales(picture, facts), notes=notes, storage=storage)


def can_hold(pictures: list[Picture]) -> bool:
    picture, *others = pictures
    is_rgb = picture.colours == "rgb" and picture.dtype == "uint8" and picture.length("S") == 3
    has_fit_axes = set(picture.axes) <= set(ORDER + "I") and not {"I", "Z"} <= set(picture.axes)
    is_plain = not (others or picture.levels or picture.is_packed) and picture.alpha is None
    size = picture.pixel_count * picture.channels * picture.dtype.itemsize
    is_fit = picture.dtype.name in _DTYPES and (is_rgb or "S" not in picture.axes)
    return is_plain and has_fit_axes and is_fit and size <= MOST_BYTES


def _unit_text(unit: str) -> str:
    words = {unit_names.MICROMETRE: "um", "in": "inch", "s": "sec"}
    return words.get(unit, unit).encode("ascii", "backslashreplace").decode()


def _scale_entries(picture: Picture) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    common = picture.scales.get("X", Scale(1)).unit
    for letter, (step, unit, origin) in picture.scales.items():
        if letter in "ZT":
            entries["spacing" if letter == "Z" else "finterval"] = step
        if unit and (letter == "X" or unit != ("s" if letter == "T" else common)):
            entries["unit" if letter == "X" else f"{letter.lower()}unit"] = _unit_text(unit)
        if origin and letter != "T":
            entries[f"{letter.lower()}origin"] = -origin / step
    return entries


def options_for(picture: Picture, byte_order: Any) -> tuple[dict[str, Any], list[Tag], set[str]]:
    """For a picture in ImageJ's order: tifffile's options, further tags, and what they hold."""
    names = [*_NOTES, "ImageJ settings"]
    entries = {key: value for name in names for key, value in (picture.note(name) or {}).items()}
    if picture.value_scale and len(picture.value_scale.scales) == 1:
        (scale,), (offset,), (unit,) = picture.value_scale
        entries |= {"cf": _STRAIGHT_LINE, "c0": offset, "c1": scale, "vunit": unit or "Gray Value"}
    in_tag = {key: entries.pop(key) for key in list(entries) if key[:1].isupper()}
    table = picture.note("ImageJ colour map") if picture.dtype == "uint8" else None
    shape = [picture.length(letter) for letter in ORDER]
    entries |= _scale_entries(picture) | {"hyperstack": picture.names_axes}
    text = tifffile.imagej_description(shape, ORDER, rgb="S" in picture.axes, **entries)
    if not picture.names_axes and picture.length("Z") > 1:  # it was a plain stack, and stays one
        text = text.replace(f"slices={picture.length('Z')}\n", "")
    options: dict[str, Any] = {"description": text.encode(), "resolution": None}
    if {"X", "Y"} <= picture.scales.keys():
        options["resolution"] = tuple(1 / picture.scales[letter].step for letter in "XY")
    options["resolutionunit"] = 1
    held = {*names, VALUE_SCALE, "pixel size", ORIGIN, "names of the axes"}
    if table is not None:
        options |= {"photometric": "palette", "colormap": table}
        held.add("ImageJ colour map")
    elif picture.note("ImageJ inverted display") and "S" not in picture.axes:
        options["photometric"] = "miniswhite"
        held.add("ImageJ inverted display")
    return options, list(tifffile.imagej_metadata_tag(in_tag, byte_order)), held
