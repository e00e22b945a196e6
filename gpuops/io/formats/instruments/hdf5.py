"""HDF5, through h5py. Each dataset of numbers with two axes or more is a picture."""

from typing import Any

import numpy as np

from gpuops.core import dtypes, unit_names
from gpuops.core.errors import FileFault
from gpuops.core.host.storage import atomically
from gpuops.io import axes, units
from gpuops.io.extras import library
from gpuops.io.formats import ome_zarr
from gpuops.io.formats.base import Format, Reading
from gpuops.io.formats.npy import with_alpha_as_channel
from gpuops.io.picture import Note, Picture, Scale
from gpuops.tiling import regions

_ATTRIBUTES, _GROUPS = "HDF5 attributes", "attributes of its HDF5 groups"
_BESIDE = "other datasets beside the images"
_SIZES = "element_size_um"  # as Fiji and ilastik write them, along Z, Y and X
_NO_DATA = "_FillValue"
# The first two refer to other objects, and would point nowhere in a new file.
_NOT_COPIED = ("DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS", _SIZES, _NO_DATA)


def _attributes(node: Any) -> dict[str, Any]:
    return {name: node.attrs[name] for name in node.attrs if name not in _NOT_COPIED}


def _is_image(dataset: Any) -> bool:
    return dataset.ndim >= 2 and dataset.size > 0 and dataset.dtype.kind in "biuf"


def _picture(dataset: Any) -> Picture:
    dtype = dtypes.checked_dtype(f"the dtype of {dataset.name}", dataset.dtype).newbyteorder("=")
    labels = [dimension.label for dimension in dataset.dims]
    named = ome_zarr.letters_for(labels)
    steps = np.ravel(dataset.attrs.get(_SIZES, ())).tolist()
    if not named and len(steps) == dataset.ndim == 3:
        named = "ZYX"
    sizes = zip("XYZ", reversed(steps), strict=False)
    marks, attributes = np.ravel(dataset.attrs.get(_NO_DATA, ())).tolist(), _attributes(dataset)
    return Picture(
        regions.Lazy(dataset.shape, dtype, dataset.astype(dtype).__getitem__, dataset.chunks),
        named or axes.guessed(dataset.shape),
        names_axes=bool(named),
        name=dataset.name[1:],
        scales={letter: Scale(step, unit_names.MICROMETRE) for letter, step in sizes if step > 0},
        no_data=marks[0] if marks else None,
        notes={_ATTRIBUTES: Note(attributes)} if attributes else {},
        storage={
            "is bare": True,
            "HDF5 layout": (dataset.chunks, bool(dataset.compression), labels),
        },
    )


def _read(reading: Reading) -> list[Picture]:
    h5py = library("h5py", "hdf5")
    file = reading.enter_context(h5py.File(reading.path, "r", locking=False))
    nodes = {"/": file}
    file.visititems(nodes.__setitem__)
    datasets = {path: node for path, node in nodes.items() if isinstance(node, h5py.Dataset)}
    pictures = [_picture(dataset) for dataset in datasets.values() if _is_image(dataset)]
    if not pictures:
        raise FileFault("it holds no image")
    groups = {at: _attributes(node) for at, node in nodes.items() if isinstance(node, h5py.Group)}
    notes = dict(pictures[0].notes)
    if any(groups.values()):
        notes[_GROUPS] = Note(groups)
    if beside := [path for path, dataset in datasets.items() if not _is_image(dataset)]:
        notes[_BESIDE] = Note((reading.path, beside), ("geometry", "planes"))
    return [pictures[0].but(notes=notes), *pictures[1:]]


def _write_dataset(file: Any, name: str, picture: Picture) -> bool:
    """Write one picture, and return whether the dataset holds all its pixel sizes."""
    pixels = picture.pixels
    chunks, is_compressed, labels = picture.storage.get("HDF5 layout", (None, False, ()))
    keeps_chunks = chunks and len(chunks) == len(pixels.shape)
    dataset = file.create_dataset(
        name,
        pixels.shape,
        pixels.dtype,
        chunks=tuple(map(min, chunks, pixels.shape)) if keeps_chunks else None,
        compression=1 if is_compressed else None,  # gzip, which every reader has
    )
    for strip in regions.strips(pixels, dataset.chunks or [1] * dataset.ndim):
        dataset[strip] = pixels[strip]
    dataset.attrs.update(picture.note(_ATTRIBUTES) or {})
    if len(labels) != dataset.ndim or not any(labels):
        labels = picture.axes.lower() if picture.names_axes else ()
    for dimension, label in zip(dataset.dims, labels, strict=False):
        dimension.label = label
    if picture.no_data is not None:
        dataset.attrs[_NO_DATA] = pixels.dtype.type(picture.no_data)
    letters = [letter for letter in "ZYX" if letter in picture.scales]
    steps = [units.step_in(unit_names.MICROMETRE, picture.scales[letter]) for letter in letters]
    has_sizes = letters[-2:] == ["Y", "X"] and all(steps)
    if has_sizes:
        dataset.attrs[_SIZES] = steps
    return not picture.scales or (has_sizes and len(letters) == len(picture.scales))


def _write(path: str, pictures: list[Picture]) -> set[str]:
    h5py, first, has_sizes = library("h5py", "hdf5"), pictures[0], True
    with atomically(path) as stream, h5py.File(stream, "w") as file:
        for group, attributes in (first.note(_GROUPS) or {}).items():
            file.require_group(group).attrs.update(attributes)
        for number, picture in enumerate(map(with_alpha_as_channel, pictures)):
            usual = f"image{number}" if len(pictures) > 1 else "image"
            name = picture.name if "HDF5 layout" in picture.storage else usual
            has_sizes &= _write_dataset(file, name, picture)
        if beside := first.note(_BESIDE):
            with h5py.File(beside[0], "r", locking=False) as source:
                for name in beside[1]:
                    source.copy(name, file, name)
    held = {_ATTRIBUTES, _GROUPS, _BESIDE, "names of the axes", "no-data value"}
    return held | {"pixel size"} if has_sizes else held


HDF5 = Format(
    "hdf5", (".h5", ".hdf5"), _read, _write, dtypes.NAMES, is_shown=False, holds_no_data=True
)
