"""Zarr stores: one array, or a tree of groups with arrays and OME-Zarr images."""

import base64
import functools
import math
import os
import posixpath
import shutil
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuops.core import dtypes
from gpuops.core.errors import FileFault
from gpuops.core.host.storage import folder_atomically
from gpuops.graph.meaning import ValueScale
from gpuops.io import axes, extras, remote
from gpuops.io.formats import ome_zarr
from gpuops.io.formats.base import Format, Reading, check_room, decoding
from gpuops.io.formats.npy import with_alpha_as_channel
from gpuops.io.formats.zarr_chunks import chunk_files
from gpuops.io.picture import ORIGIN, VALUE_SCALE, Note, Picture
from gpuops.tiling import regions

_MARKS = ("zarr.json", ".zarray", ".zgroup")
_NAMES, _NO_DATA = "_ARRAY_DIMENSIONS", ("_FillValue", "nodata")
_SCALE_KEYS = ("scale_factor", "add_offset", "units")
_BLOCK_BYTES = 2**21  # smaller chunks are read several at once, since each call takes long
_CHUNK_SIDE = 512
_OME_XML, _OME_FOLDER = "OME-XML", "OME"  # as bioformats2raw writes it
_SIDE_ARRAYS = "labels and other arrays beside the images"


def is_store(path: str) -> bool:
    return any(os.path.isfile(os.path.join(path, mark)) for mark in _MARKS)


def library() -> Any:
    return extras.library("zarr", "zarr")


def _block_sides(array: Any) -> list[int]:
    """The sides of a block to read at once: some whole chunks, in about a square."""
    sides = list(map(min, array.chunks, array.shape))
    longest = sorted(range(array.ndim), key=lambda axis: -array.shape[axis])[:2]
    for axis in longest * 16:
        if 2 * math.prod(sides) * array.dtype.itemsize <= _BLOCK_BYTES:
            sides[axis] = min(2 * sides[axis], array.shape[axis])
    return sides


def _pixels(array: Any, dtype: np.dtype[Any]) -> regions.Lazy:
    sides = _block_sides(array)
    check_room(math.prod(sides) * dtype.itemsize)
    if files := chunk_files(array):
        chunks = list(map(min, files.sides, array.shape))
        return regions.in_blocks(array.shape, dtype, chunks, files.read)
    return regions.in_blocks(array.shape, dtype, sides, lambda part: np.asarray(array[part], dtype))


def _taken_value_scale(attributes: dict[str, Any]) -> ValueScale | None:
    """Take the values' scale out of the attributes, where xarray puts it by CF's conventions."""
    line = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    if line == (1, 0) or not all(isinstance(each, int | float) for each in line):
        return None
    *_, unit = (attributes.pop(key, "") for key in _SCALE_KEYS)
    return ValueScale.of([(*line, str(unit))])


def _no_data(
    array: Any, attributes: dict[str, Any], is_xarrays: bool, is_consolidated: bool
) -> float | None:
    """The no-data value. xarray keeps it as Zarr 2's fill value, and a float's in base64 in Zarr 3.

    A fill value of 0 is also Zarr's default, and results that gpuops wrote may have it. It
    counts only in a store with consolidated metadata, as xarray writes and we do not.
    """
    for mark in map(attributes.get, _NO_DATA):
        if isinstance(mark, int | float):
            return mark
        if isinstance(mark, str) and array.dtype.kind == "f" and mark.endswith("="):
            return float(np.frombuffer(base64.b64decode(mark), "<f8")[0])
    fill = array.metadata.fill_value
    if fill == 0 and not is_consolidated:
        return None
    is_missing = is_xarrays and array.metadata.zarr_format == 2 and array.dtype.kind != "b"
    return np.asarray(fill).item() if is_missing and fill is not None else None


def _picture(array: Any, letters: str | None = None, is_consolidated: bool = False) -> Picture:
    dtype = dtypes.checked_dtype("the dtype of its array", array.dtype)
    if not array.shape or 0 in array.shape:
        raise FileFault(f"it must hold an array with some values, not shape {array.shape}")
    attributes = array.attrs.asdict()
    names = getattr(array.metadata, "dimension_names", None) or attributes.pop(_NAMES, None)
    is_xarrays = bool(names and array.path and not letters)
    letters = letters or (ome_zarr.letters_for(names) if names else None)
    if letters and len(letters) != array.ndim:
        raise FileFault(f"it names the axes {letters}, but has the shape {array.shape}")
    value_scale = _taken_value_scale(attributes)
    return Picture(
        _pixels(array, dtype),
        letters or axes.guessed(array.shape),
        names_axes=bool(letters),
        no_data=_no_data(array, attributes, is_xarrays, is_consolidated),
        value_scale=value_scale,
        notes={"Zarr attributes": Note(attributes)} if attributes else {},
        storage={
            "is bare": True,
            "zarr format": array.metadata.zarr_format,
            "chunks": (array.chunks, array.shards),
            "axis names": names,
        },
    )


def _is_image(node: Any) -> bool:
    return node.ndim >= 2 and 0 not in node.shape and node.dtype.kind in "biuf"


def _walk(group: Any, groups: dict[str, Any], beside: list[str]) -> Iterator[Picture]:
    """The pictures below a group. It fills `groups` with attributes, and `beside` with all else."""
    attributes = group.attrs.asdict()
    is_ome = "multiscales" in ome_zarr.ome_part(attributes)
    is_local = hasattr(group.store, "root")
    members = dict(sorted(group.members())) if is_local or not is_ome else {}  # few servers list
    if is_ome:
        picture = ome_zarr.described(
            attributes, lambda path, letters: _picture(group[path], letters)
        )
        levels = [
            each["path"].split("/")[0] for each in picture.storage["multiscale"][0]["datasets"]
        ]
        beside += [node.path for name, node in members.items() if name not in levels]
        yield picture.but(name=group.path)
        return
    groups[group.path] = attributes
    lists = (str(each.attrs.get("coordinates", "")) for each in (group, *members.values()))
    coordinates = " ".join(lists).split()  # such as a latitude for each pixel
    for name, node in members.items():
        if hasattr(node, "members") and name != _OME_FOLDER:
            yield from _walk(node, groups, beside)
        elif hasattr(node, "shape") and _is_image(node) and name not in coordinates:
            is_consolidated = group.metadata.consolidated_metadata is not None
            yield _picture(node, None, is_consolidated).but(name=node.path)
        else:
            beside.append(node.path)


def _read(reading: Reading) -> list[Picture]:
    zarr = library()
    if isinstance(url := reading.path, remote.Url):
        with remote.fetching(url):
            found = _pictures(zarr.open(remote.zarr_store(url), mode="r"), None)
        fetched = functools.partial(regions.guarded, functools.partial(remote.fetching, url))
        return [picture.with_layers(fetched) for picture in found]
    with decoding("description"):
        return _pictures(zarr.open(reading.path, mode="r"), reading.path)


def _pictures(root: Any, folder: str | None) -> list[Picture]:
    if isinstance(root, library().Array):
        return [_picture(root)]
    groups: dict[str, Any] = {}
    beside: list[str] = []
    pictures = list(_walk(root, groups, beside))
    if "plate" in ome_zarr.ome_part(groups.get("", {})):
        pictures = [each.but(well=tuple(each.name.rsplit("/", 1))) for each in pictures]
    if not pictures:
        raise FileFault("the store holds no image")
    notes = dict(pictures[0].notes)
    if any(groups.values()):
        notes["attributes of its Zarr groups"] = Note(groups)
    if _OME_FOLDER in beside:
        beside.remove(_OME_FOLDER)
        notes[_OME_XML] = Note((folder, [_OME_FOLDER]), ("geometry", "planes", "channels", "dtype"))
    if beside:
        notes[_SIDE_ARRAYS] = Note((folder, beside), ("geometry", "planes"))
    return [pictures[0].but(notes=notes), *pictures[1:]]


def _layout(picture: Picture) -> dict[str, Any]:
    chunks, shards = picture.storage.get("chunks", ((), None))
    shape = picture.pixels.shape
    if len(chunks) != len(shape):
        whole = {"S": picture.length("S"), "Y": _CHUNK_SIDE, "X": _CHUNK_SIDE}
        chunks, shards = [whole.get(letter, 1) for letter in picture.axes], None
    if shards and math.prod(shards) * picture.dtype.itemsize <= 4 * regions.STRIP_BYTES:
        return {"chunks": tuple(chunks), "shards": shards}  # a shard is written whole
    return {"chunks": tuple(map(min, chunks, shape))}


def _write_array(folder: str, picture: Picture, version: int, names: Any, **options: Any) -> None:
    layout = _layout(picture)
    if names and version == 2:
        options["attributes"] = {**options.get("attributes", {}), _NAMES: list(names)}
    elif names:
        options["dimension_names"] = list(names)
    pixels = picture.pixels
    array = library().create_array(
        folder, shape=pixels.shape, dtype=pixels.dtype, zarr_format=version, **layout, **options
    )
    write = files.write if (files := chunk_files(array)) else array.__setitem__
    for strip in regions.strips(pixels, layout.get("shards", layout["chunks"])):
        write(strip, pixels[strip])


def _write_plain(folder: str, picture: Picture, version: int) -> set[str]:
    names = picture.storage.get("axis names")
    if not names or len(names) != len(picture.axes):
        names = list(picture.axes.lower()) if picture.names_axes else None
    attributes = dict(picture.note("Zarr attributes") or {})
    key, mark = next((key for key in _NO_DATA if key in attributes), "nodata"), picture.no_data
    if mark is None:
        attributes.pop(key, None)
    elif key == _NO_DATA[0] and version == 3 and picture.dtype.kind == "f":
        attributes[key] = base64.b64encode(np.array(mark, "<f8").tobytes()).decode()
    elif not math.isnan(mark):
        attributes[key] = mark if picture.dtype.kind == "f" else int(mark)
    options = {"fill_value": mark} if names and version == 2 else {}
    held = {"Zarr attributes", "names of the axes", "no-data value"}
    if picture.value_scale and len(picture.value_scale.scales) == 1:
        pairs = zip(_SCALE_KEYS, picture.value_scale, strict=True)
        attributes |= {key: value for key, (value,) in pairs if value != ""}
        held.add(VALUE_SCALE)
    _write_array(folder, picture, version, names, attributes=attributes, **options)
    return held


def _write_ome(folder: str, picture: Picture, version: int) -> set[str]:
    picture = ome_zarr.in_its_order(picture)
    attributes, paths, names = ome_zarr.attributes_for(picture, version)
    library().create_group(folder, zarr_format=version, attributes=attributes)
    options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}} if version == 2 else {}
    for path, level in zip(paths, (picture, *picture.reduced), strict=True):
        _add_groups(folder, posixpath.dirname(path), {}, version)
        _write_array(_within(folder, path), level, version, names, **options)
    held = {"Zarr attributes", "OME-Zarr display settings", "channel names", "pyramid"}
    return held | {"names of the axes", "pixel size", ORIGIN}


def _within(folder: str, path: str) -> str:
    if ".." in path.split("/"):
        raise FileFault(f"its description names {path!r}, which is outside the store")
    return os.path.join(folder, *path.split("/"))


def _add_groups(folder: str, path: str, attributes: dict[str, Any], version: int) -> None:
    """Make any groups that are missing from the root down to `path`."""
    if path:
        _add_groups(folder, posixpath.dirname(path), attributes, version)
    if not is_store(_within(folder, path)):
        facts = attributes.get(path, {})
        library().create_group(_within(folder, path), zarr_format=version, attributes=facts)


def _is_ome(picture: Picture) -> bool:
    """Whether it has what only OME-Zarr can hold."""
    return bool(
        picture.storage.get("kind") or picture.levels or picture.scales or picture.channel_names
    )


def _write(path: str, pictures: list[Picture], wants_ome: bool = False) -> set[str]:
    first = pictures[0]
    version = first.storage.get("zarr format", 3)
    is_from_store = "zarr format" in first.storage
    held = {"attributes of its Zarr groups"}
    groups = first.note("attributes of its Zarr groups") or {}
    if len(pictures) > 1 and not is_from_store and (wants_ome or all(map(_is_ome, pictures))):
        groups = {"": {"ome": {"version": "0.5", "bioformats2raw.layout": 3}}}
    with folder_atomically(path) as folder:
        for number, picture in enumerate(map(with_alpha_as_channel, pictures)):
            numbered = str(number) if len(pictures) > 1 else ""
            name = picture.name if is_from_store else numbered
            if name:
                _add_groups(folder, posixpath.dirname(name), groups, version)
            write_one = _write_ome if wants_ome or _is_ome(picture) else _write_plain
            held |= write_one(_within(folder, name), picture, version)
        for note in (_SIDE_ARRAYS, _OME_XML):
            source, beside = first.note(note) or ("", ())
            for name in beside if source else ():  # those at a URL are not fetched
                shutil.copytree(_within(source, name), _within(folder, name))
                held.add(note)
    return held


ZARR = Format(
    "zarr",
    (".zarr",),
    _read,
    _write,
    dtypes.NAMES,
    is_shown=False,
    holds_no_data=True,
    holds_pyramids=True,
)
OME_ZARR = ZARR._replace(
    name="ome-zarr", suffixes=(".ome.zarr",), write=functools.partial(_write, wants_ome=True)
)
