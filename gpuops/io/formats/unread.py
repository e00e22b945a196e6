"""Finds what a file says in ways that are not read, so that a report can name the loss."""

import os

from gpuops.io.picture import Note, Picture

_MARKS = {
    b"GDAL_STRUCTURAL_METADATA": "cloud-optimised layout",
    bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"): "GeoJP2 place on the map",
    b"gml.data": "GMLJP2 place on the map",
}


def with_unread(picture: Picture, path: str, head: bytes) -> Picture:
    """The picture with a note for each such thing, which no format holds.

    `head` begins the file.
    """
    stem, suffix = os.path.splitext(path)
    world_files = (stem + suffix[:2] + suffix[-1:] + "w", stem + ".wld")
    names = [name for mark, name in _MARKS.items() if mark in head]
    if picture.place is None and any(os.access(each, os.F_OK) for each in world_files):
        names.append("world file")
    if os.access(path + ".aux.xml", os.F_OK):
        names.append(".aux.xml file")
    return picture.but(notes={**picture.notes, **dict.fromkeys(names, Note(None))})
