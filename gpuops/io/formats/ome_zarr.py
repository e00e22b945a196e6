"""The attributes of an OME-Zarr image, in versions 0.4 and 0.5."""

import copy
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuops.core import unit_names
from gpuops.core.errors import FileFault
from gpuops.graph.meaning import unused_letters
from gpuops.io.picture import Level, Note, Picture, Scale

ORDER = "TCZYX"
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_LETTERS = {"time": "T", "channel": "C", "band": "C"}


def ome_part(attributes: dict[str, Any]) -> dict[str, Any]:
    return attributes.get("ome", attributes)


def letters_for(names: list[Any]) -> str | None:
    """Letters for the names of axes, or None if those do not tell the rows and the columns."""
    letters = ""
    for name in (str(each).lower() for each in names):
        name = {"lat": "y", "latitude": "y", "lon": "x", "longitude": "x"}.get(name, name)
        letter = _LETTERS.get(name, name.upper())
        is_known = letter in (*ORDER, "S") and letter not in letters
        letters += letter if is_known else unused_letters(letters)[0]
    return letters if {"Y", "X"} <= set(letters) else None


def _letters(multiscale: dict[str, Any]) -> str:
    listed = multiscale.get("axes", list("tczyx"))
    axes = [each if isinstance(each, dict) else {"name": each} for each in listed]
    spatial = [each for each in axes if each.get("type") == "space"]
    if {each["name"].upper() for each in spatial} - set("ZYX"):  # then their order tells
        for each, letter in zip(reversed(spatial), "XYZ", strict=False):
            axes[axes.index(each)] = {"name": letter}
    letters = letters_for([_LETTERS.get(each.get("type", ""), each["name"]) for each in axes])
    if letters is None:
        raise FileFault("its OME-Zarr axes have no Y and X")
    return letters


def _scales(multiscale: dict[str, Any], letters: str) -> dict[str, Scale]:
    steps, origins = np.ones(len(letters)), np.zeros(len(letters))
    for holder in (multiscale["datasets"][0], multiscale):
        for change in holder.get("coordinateTransformations") or ():
            factors = change.get("scale", 1)
            steps, origins = steps * factors, origins * factors + change.get("translation", 0)
    axes = multiscale.get("axes", letters)
    named = [
        unit_names.symbol(each.get("unit")) if isinstance(each, dict) else None for each in axes
    ]
    scales = map(Scale, steps.tolist(), named, origins.tolist())
    return {
        at: scale
        for at, scale in zip(letters, scales, strict=True)
        if scale != Scale(1) and at != "C"
    }


def described(attributes: dict[str, Any], picture_at: Callable[[str, str], Picture]) -> Picture:
    """The image that a group's attributes describe. `picture_at(path, letters)` opens one level."""
    facts = ome_part(attributes)
    multiscale = facts["multiscales"][0]
    letters = _letters(multiscale)
    levels = [picture_at(each["path"], letters) for each in multiscale["datasets"]]
    shapes = [level.pixels.shape for level in levels]
    channels = facts.get("omero", {}).get("channels", [])
    names = tuple(str(channel.get("label") or "") for channel in channels)
    others = {k: v for k, v in attributes.items() if k not in ("ome", "multiscales", "omero")}
    others |= {k: v for k, v in facts.items() if k == "image-label"}
    notes = {
        "OME-Zarr display settings": Note(facts.get("omero"), ("channels",)),
        "Zarr attributes": Note(others),
        "further multiscales": Note(facts["multiscales"][1:]),
    }
    for letter, axis in zip(letters, multiscale.get("axes", ()), strict=False):
        if letter not in ORDER:  # it will take the place of Z or T
            notes[f"name of the axis {axis['name'] if isinstance(axis, dict) else axis}"] = Note(
                axis
            )
    return levels[0].but(
        scales=_scales(multiscale, letters),
        kind="labels" if "image-label" in facts and levels[0].dtype.kind in "iu" else "tones",
        channel_names=names if any(names) and len(names) == levels[0].channels else (),
        levels=tuple(Level.between(letters, *pair) for pair in itertools.pairwise(shapes)),
        notes={name: note for name, note in notes.items() if note.value},
        storage={
            **levels[0].storage,
            "kind": "ome",
            "multiscale": (multiscale, letters, shapes, _scales(multiscale, letters)),
        },
    )


def in_its_order(picture: Picture) -> Picture:
    """The picture in OME-Zarr's order. Samples become channels, and a batch axis Z or T."""
    free = [letter for letter in "ZT" if letter not in picture.axes]
    letters = picture.axes if "C" in picture.axes else picture.axes.replace("S", "C")
    for letter in [each for each in reversed(letters) if each not in ORDER]:
        if not free or letter == "S":
            raise FileFault(f"OME-Zarr cannot hold the axes {picture.axes}; use --format tiff")
        letters = letters.replace(letter, free.pop(0))
    if "Y" not in letters:
        raise FileFault("OME-Zarr cannot hold a signal; use --format npy")
    return picture.renamed(letters).arranged("".join(at for at in ORDER if at in letters))


def _has_shifted_levels(multiscale: dict[str, Any]) -> bool:
    """Whether smaller levels are shifted.

    That tells how they were made, so it will not stay true.
    """
    changes = (each.get("coordinateTransformations") or () for each in multiscale["datasets"][1:])
    return any("translation" in change for own in changes for change in own)


def _multiscale(picture: Picture) -> dict[str, Any]:
    levels = (picture, *picture.reduced)
    shapes = [level.pixels.shape for level in levels]
    known, *facts = picture.storage.get("multiscale", [None])
    is_alike = facts == [picture.axes, shapes, picture.scales]
    if is_alike and isinstance(known.get("axes", [0])[0], dict) and not _has_shifted_levels(known):
        return copy.deepcopy(known)  # it is all still true

    def axis(letter: str) -> dict[str, str]:
        unit = picture.scales.get(letter, Scale(1)).unit
        found = {"name": letter.lower(), "type": _TYPES[letter]}
        return found | {"unit": unit_names.long_name(unit)} if unit else found

    def dataset(number: int, level: Picture) -> dict[str, Any]:
        steps, _, origins = zip(
            *(level.scales.get(at, Scale(1.0)) for at in picture.axes), strict=True
        )
        changes = [{"type": "scale", "scale": list(steps)}]
        if any(origins):
            changes.append({"type": "translation", "translation": list(origins)})
        return {"path": str(number), "coordinateTransformations": changes}

    return {
        "name": (known or {}).get("name", picture.name or "image"),
        "axes": list(map(axis, picture.axes)),
        "datasets": list(itertools.starmap(dataset, enumerate(levels))),
    }


def _display(picture: Picture) -> dict[str, Any] | None:
    settings = copy.deepcopy(picture.note("OME-Zarr display settings"))
    is_rgb = picture.colours == "rgb" and picture.channels == 3
    if not (settings or picture.channel_names or is_rgb):
        return None
    colours = ("FF0000", "00FF00", "0000FF") if is_rgb else ("FFFFFF",) * picture.channels
    settings = settings or {"channels": [{"color": colour, "active": True} for colour in colours]}
    least, most = picture.storage["span"]
    for at, channel in enumerate(settings.get("channels", ())):
        if picture.channel_names[at:]:
            channel["label"] = picture.channel_names[at]
        if "window" not in channel or picture.storage["changes"] & {"tones", "planes"}:
            channel["window"] = {"min": least, "max": most, "start": least, "end": most}
    return settings


def attributes_for(
    picture: Picture, zarr_format: int
) -> tuple[dict[str, Any], list[str], list[str]]:
    """The group's attributes, the path of each level, and the names of the axes."""
    multiscale = _multiscale(picture)
    multiscale.pop("version", None)
    others = dict(picture.note("Zarr attributes") or {})
    facts: dict[str, Any] = {"multiscales": [multiscale]}
    label_facts = others.pop("image-label", None)
    if label_facts is not None and picture.kind == "labels":
        facts["image-label"] = label_facts
    if display := _display(picture):
        facts["omero"] = display
    if zarr_format == 2:
        multiscale["version"] = "0.4"
    else:
        facts = {"ome": {"version": "0.5", **facts}}
    paths = [each["path"] for each in multiscale["datasets"]]
    return others | facts, paths, [each["name"] for each in multiscale["axes"]]
