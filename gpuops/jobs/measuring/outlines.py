"""The outlines of objects as GeoJSON, in the coordinates of their file."""

import json
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.host.storage import atomically
from gpuops.io.picture import Picture, Place
from gpuops.jobs.measuring.rows import SERIES
from gpuops.operators.measuring.rings import Corners, corners_between, rings_of
from gpuops.runtime.context import on_host
from gpuops.tiling import regions
from gpuops.tiling.regions import Pixels

SUFFIX = ".geojson"
_GEO_KEYS = 34735
_SYSTEM_KEYS = (3072, 2048)  # of a projected system, and of a geographic one
_USER_DEFINED = 32767


def _system_code(place: Place) -> int | None:
    """The coordinate system's EPSG code.

    A GeoTIFF key is four numbers, the last being its value.
    """
    entries = np.reshape(place.system.get(_GEO_KEYS, ()), (-1, 4))[1:].tolist()
    values = {key: value for key, _, _, value in entries}
    code = next((values[key] for key in _SYSTEM_KEYS if key in values), _USER_DEFINED)
    return code if 0 < code < _USER_DEFINED else None


def _to_coordinates(source: Picture) -> NDArray[Any]:
    """From a point (y, x, 1) of the grid to (x, y): on the map if there is one, or in pixels."""
    place, swap = source.place, np.eye(3, dtype=np.int64)[[1, 0, 2]]
    if place is None or place.matrix is None:
        return swap[:2]
    corner = place.centre - 0.5
    return (place.matrix @ [[1, 0, corner], [0, 1, corner], [0, 0, 1]] @ swap)[:2]


def _corners(plane: Pixels) -> Corners:
    """The corners of a plane's outlines. Each strip is read with the row and column before it."""
    parts, shape = [], plane.shape[-2:]
    for *leading, rows, columns in regions.strips(plane):
        spans = rows, columns
        wider = [slice(max(span.start - 1, 0), span.stop) for span in spans]
        frame = [(int(s.start == 0), int(s.stop == n)) for s, n in zip(spans, shape, strict=True)]
        values = np.reshape(plane[(*leading, *wider)], regions.sides_of(tuple(wider)))
        found = corners_between(np.pad(values, frame)[None])
        parts.append(found._replace(y=found.y + rows.start, x=found.x + columns.start))
    return Corners(*map(np.concatenate, zip(*parts, strict=True)))


def _geometries(plane: Pixels, matrix: NDArray[Any]) -> Iterator[tuple[int, dict[str, Any]]]:
    with on_host():
        rings = rings_of(_corners(plane))
    points, bounds = rings.points @ matrix[:, :2].T + matrix[:, 2], rings.bounds.tolist()
    # RFC 7946 wants outer rings to run anticlockwise where y points up.
    direction = 1 if np.linalg.det(matrix[:, :2]) < 0 else -1
    for _, label, numbers in rings.by_object():
        pieces: list[list[Any]] = []
        for at in numbers:
            pieces += [] if rings.is_hole[at] else [[]]
            pieces[-1].append(points[bounds[at] : bounds[at + 1]][::direction].tolist())
        kind, coordinates = ("Polygon", pieces[0]) if len(pieces) == 1 else ("MultiPolygon", pieces)
        yield label, {"type": kind, "coordinates": coordinates}


def _features(source: Picture, labels: Picture, facts: dict[str, int]) -> Iterator[dict[str, Any]]:
    others = "".join(letter for letter in labels.axes if letter not in "YX")
    pixels = regions.arranged(labels.pixels, labels.axes, others + "YX")
    for index in np.ndindex(pixels.shape[:-2]):
        plane = (*(slice(at, at + 1) for at in index), *regions.everything(pixels.shape[-2:]))
        position = dict(zip(others.replace("S", "S" if "C" in others else "C"), index, strict=True))
        for label, geometry in _geometries(regions.window(pixels, plane), _to_coordinates(source)):
            if position.keys() & set("ZT"):  # where QuPath looks for them
                geometry["plane"] = {"c": -1, "z": position.get("Z", 0), "t": position.get("T", 0)}
            properties = {"objectType": "detection", "name": str(label), "label": label}
            yield {
                "type": "Feature",
                "geometry": geometry,
                "properties": properties | facts | position,
            }


def write(path: str, pictures: Sequence[tuple[Picture, Picture]]) -> list[str]:
    """A feature for each label and plane, from pictures and their labels. Returns the notes."""
    head: dict[str, Any] = {"type": "FeatureCollection"}
    place, notes = pictures[0][0].place, []
    if place and place.matrix is None:
        notes.append("its outlines are in pixels, since only some points place it on the map")
    elif place and (code := _system_code(place)):
        head["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}
    elif place:
        notes.append("its outlines do not name their coordinate system, which has no EPSG code")
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with atomically(path) as file:
        file.write(json.dumps(head).removesuffix("}").encode() + b', "features": [')
        separator = b"\n"
        for number, (source, labels) in enumerate(pictures):
            for feature in _features(source, labels, {SERIES: number} if len(pictures) > 1 else {}):
                file.write(separator + json.dumps(feature, separators=(",", ":")).encode())
                separator = b",\n"
        file.write(b"\n]}\n")
    return notes
