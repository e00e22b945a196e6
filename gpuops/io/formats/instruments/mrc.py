"""MRC, of electron microscopes, whose headers mrcfile reads."""

import math
from typing import Any

import numpy as np

from gpuops.io import units
from gpuops.io.extras import library
from gpuops.io.formats.base import Format, Reading, only_picture
from gpuops.io.formats.instruments import volumes
from gpuops.io.picture import ORIGIN, Note, Picture, Scale
from gpuops.tiling import regions

_HEADER, _EXTENDED = "MRC header", "extended MRC header"
_ANGSTROM = "\u00c5"
_IMAGES, _VOLUME, _VOLUMES = 0, 1, 401  # as space groups
_IMOD_STAMP, _IMOD_AT = 1146047817, 152
_WIDER = {"bool": "int8", "uint8": "uint16"}


def _mrcfile(module: str) -> Any:
    return library(f"mrcfile.{module}", "mrc")


def _cell_axes(header: Any) -> dict[str, str]:
    """For the columns, rows and sections, the axis of the cell that each runs along."""
    numbers = [int(header[name]) for name in ("mapc", "mapr", "maps")]
    order = numbers if sorted(numbers) == [1, 2, 3] else [1, 2, 3]
    return {letter: "xyz"[number - 1] for letter, number in zip("XYZ", order, strict=True)}


def _scales(header: Any) -> dict[str, Scale]:
    found = {}
    for letter, axis in _cell_axes(header).items():
        step = float(header.cella[axis]) / max(int(header[f"m{axis}"]), 1)
        origin = float(header.origin[axis]) + step * int(header[f"n{letter.lower()}start"])
        if step > 0:
            found[letter] = Scale(step, _ANGSTROM, origin)
    return found


def _dtype(header: Any) -> np.dtype[Any]:
    """The standard's bytes are signed, but IMOD's only if a flag says so."""
    dtype = np.dtype(_mrcfile("utils").data_dtype_from_header(header))
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_AT)
    is_unsigned = dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1
    return np.dtype(np.uint8) if is_unsigned else dtype


def _read(reading: Reading) -> list[Picture]:
    file = volumes.unpacked(reading)
    opened = _mrcfile("mrcinterpreter").MrcInterpreter(file, header_only=True)
    header, shape = opened.header, _mrcfile("utils").data_shape_from_header(opened.header)
    letters = "IYX"[-len(shape) :] if header.ispg == _IMAGES else "IZYX"[-len(shape) :]
    offset = header.nbytes + int(header.nsymbt)
    notes = {_HEADER: Note(header.copy())}
    if header.nsymbt:
        notes[_EXTENDED] = Note(opened.extended_header.tobytes(), ("geometry", "planes"))
    picture = Picture(
        volumes.stored_array(reading, file, offset, shape, _dtype(header)),
        letters,
        names_axes="I" not in letters,
        scales={at: scale for at, scale in _scales(header).items() if at in letters},
        notes=notes,
    )
    return [picture]


def _new_header(source: Any) -> Any:
    header = np.zeros((), _mrcfile("dtypes").HEADER_DTYPE).view(np.recarray)
    header.cellb, header.mapc, header.mapr, header.maps = (90, 90, 90), 1, 2, 3
    if source is not None:
        header[...] = source
        header.extra2 = bytes(header.extra2.nbytes)  # or IMOD's flags would outlive their truth
    header.map, header.nversion = _mrcfile("constants").MAP_ID, 20141
    header.machst = _mrcfile("utils").machine_stamp_from_byte_order("=")
    return header


def _set_sizes(header: Any, picture: Picture) -> None:
    """Update the header's sizes.

    A true one stays as it is, as its cell may be larger than the map.
    """
    counts = {"X": picture.length("X"), "Y": picture.length("Y"), "Z": picture.length("Z")}
    own = {at: scale for at, scale in _scales(header).items() if at in picture.axes}
    is_same = (header.nx, header.ny, header.nz) == (counts["X"], counts["Y"], picture.planes)
    header.nx, header.ny, header.nz = counts["X"], counts["Y"], picture.planes
    if is_same and own == picture.scales and ("Z" in picture.axes) == (header.ispg != _IMAGES):
        return
    if "Z" in picture.axes:
        header.ispg = _VOLUME if picture.planes == counts["Z"] else _VOLUMES
    else:
        header.ispg = _IMAGES
    header.nxstart = header.nystart = header.nzstart = 0
    for letter, axis in _cell_axes(header).items():
        scale = picture.scales.get(letter, Scale(1.0))
        step = units.step_in(_ANGSTROM, scale) or 0
        header[f"m{axis}"], header.cella[axis] = counts[letter], abs(step) * counts[letter]
        header.origin[axis] = scale.origin * step / scale.step


def _set_statistics(header: Any, pixels: regions.Pixels) -> None:
    parts = (np.asarray(pixels[strip], np.float64) for strip in regions.strips(pixels))
    facts = [(part.size, part.min(), part.max(), part.mean(), part.var()) for part in parts]
    sizes, least, most, means, variances = np.transpose(facts)
    mean = np.average(means, weights=sizes)
    header.dmin, header.dmax, header.dmean = least.min(), most.max(), mean
    header.rms = math.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes))


def _write(path: str, pictures: list[Picture]) -> set[str]:
    picture = only_picture(pictures, "MRC")
    picture = volumes.with_axes_of(picture, "IZYX" if "Z" in picture.axes else "IYX", "MRC")
    dtype = np.dtype(_WIDER.get(picture.dtype.name, picture.dtype))
    header, extended = _new_header(picture.note(_HEADER)), picture.note(_EXTENDED) or b""
    header.mode, header.nsymbt = _mrcfile("utils").mode_from_dtype(dtype), len(extended)
    _set_sizes(header, picture)
    _set_statistics(header, picture.pixels)
    with volumes.packed_by_name(path) as file:
        file.write(header.tobytes() + extended)
        volumes.write_values(file, picture.pixels, dtype)
    held = {_HEADER, _EXTENDED, "names of the axes"}
    has_sizes = all(units.step_in(_ANGSTROM, scale) for scale in picture.scales.values())
    return held | {"pixel size", ORIGIN} if has_sizes else held


MRC = Format(
    "mrc",
    (".mrc", ".mrcs", ".map", ".rec", ".st", ".mrc.gz", ".map.gz"),
    _read,
    _write,
    (*_WIDER, "int8", "int16", "uint16", "float16", "float32"),
    is_shown=False,
)
