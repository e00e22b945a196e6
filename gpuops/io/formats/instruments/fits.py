"""FITS, whose headers and compressed images astropy reads. Each image extension is a picture."""

import contextlib
import re
import string
import threading
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gpuops.core import dtypes
from gpuops.core.errors import FileFault
from gpuops.io.extras import library
from gpuops.io.formats.base import Format, Reading
from gpuops.io.formats.instruments import volumes
from gpuops.io.picture import Frame, Note, Picture
from gpuops.tiling import regions

#: Its coordinates are the pixels that the header's world coordinate system was made for.
_ON_THE_SKY = "place on the sky"
_HEADER, _PRIMARY = "FITS header", "primary FITS header"
_ORDER = "CZYX"
_BLOCK = 2880
_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_STALE = ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "XTENSION")
_LINEAR_KEY = r"(PC|CD)\d+_\d+|PC\d{6}|CROTA\d+"
_PLATE_KEY = "PLTRAH"  # marks the plate solution of the Digitized Sky Survey
_WORLD_KEY = re.compile(
    rf"({_LINEAR_KEY}|(CTYPE|CRVAL|CRPIX|CDELT|CUNIT)\d+|P[VS]\d+_\d+|WCSAXES|[AB]P?_\w+)[A-Z]?"
    rf"|{_PLATE_KEY}|AMD[XY]\d+"
)


def _astropy(module: str = "io.fits") -> Any:
    return library(f"astropy.{module}", "fits")


def _without_structure(header: Any) -> Any:
    header = header.copy(strip=True)
    for key in _STALE:
        header.remove(key, ignore_missing=True, remove_all=True)
    return header


def _decompressed(hdu: Any) -> regions.Pixels:
    lock, dtype = threading.Lock(), np.dtype(_STORED[hdu.header["BITPIX"]]).newbyteorder("=")

    def read(region: regions.Region) -> NDArray[Any]:
        with lock:
            return np.asarray(hdu.section[region], dtype)

    return regions.Lazy(hdu.shape, dtype, read, hdu.tile_shape)


def _picture(hdu: Any, reading: Reading) -> Picture:
    header = hdu.header.copy()
    if isinstance(hdu, _astropy().CompImageHDU):
        stored = _decompressed(hdu)
    else:
        offset, dtype = hdu.fileinfo()["datLoc"], np.dtype(_STORED[header["BITPIX"]])
        stored = volumes.stored_array(reading, volumes.unpacked(reading), offset, hdu.shape, dtype)
    line = header.get("BSCALE", 1), header.get("BZERO", 0)
    pixels, no_data = volumes.in_true_units(stored, *line), None
    if isinstance(header.get("BLANK"), int) and stored.dtype.kind != "f":
        blank = np.array([header["BLANK"]], stored.dtype)
        no_data = volumes.rescaled(blank, line[0], line[1], pixels.dtype).item()
    elif pixels.dtype.kind == "f":
        no_data = np.nan  # which the standard gives that meaning
    return Picture(
        pixels,
        volumes.letters_ending(_ORDER, len(hdu.shape)),
        name=header.get("EXTNAME", ""),
        no_data=no_data,
        frame=Frame(_ON_THE_SKY, np.eye(4)) if any(map(_WORLD_KEY.fullmatch, header)) else None,
        notes={_HEADER: Note(_without_structure(header))},
    )


def _read(reading: Reading) -> list[Picture]:
    options = {"memmap": False, "do_not_scale_image_data": True, "ignore_blank": True}
    hdus = list(reading.enter_context(_astropy().open(volumes.unpacked(reading), **options)))
    images = [hdu for hdu in hdus if hdu.is_image and hdu.shape and 0 not in hdu.shape]
    if not images:
        raise FileFault("it holds no image")
    if any(not hdu.is_image for hdu in hdus[1:]):
        reading.remarks.append("dropped: its tables")
    first, *others = (_picture(hdu, reading) for hdu in images)
    if images[0] is not hdus[0]:
        first = first.but(notes={**first.notes, _PRIMARY: Note(_without_structure(hdus[0].header))})
    return [first, *others]


def _move_system(header: Any, key: str, to_old: NDArray[np.float64]) -> None:
    """Move one of a header's world coordinate systems with the pixels, which FITS counts from 1."""
    world = _astropy("wcs").WCS(header, key=key or " ", fix=False)
    count, shared = world.naxis, min(world.naxis, 3)
    steps, shift = np.eye(count), np.zeros(count)
    steps[:shared, :shared], shift[:shared] = to_old[:shared, :shared], to_old[:shared, 3]
    for axis, pixel in enumerate(np.linalg.solve(steps, world.wcs.crpix - 1 - shift) + 1, 1):
        header[f"CRPIX{axis}{key}"] = pixel
    if np.allclose(steps, np.eye(count), rtol=0, atol=1e-12):
        return
    if world.has_distortion:
        raise ValueError("a distortion holds only for pixels of the same size and direction")
    kind = "CD" if world.wcs.has_cd() and not world.wcs.has_pc() else "PC"
    if kind == "CD":  # the library would give it in degrees
        numbers = range(1, count + 1)
        matrix = np.array([[header.get(f"CD{i}_{j}{key}", 0) for j in numbers] for i in numbers])
        matrix = matrix + np.diag(~matrix.any(axis=1))
    else:
        matrix = world.wcs.get_pc()
    for old in [each for each in header if re.fullmatch(f"({_LINEAR_KEY}){key}", each)]:
        del header[old]
    for (row, column), value in np.ndenumerate(matrix @ steps):
        header[f"{kind}{row + 1}_{column + 1}{key}"] = value


def _with_true_place(source: Any, frame: Frame | None) -> tuple[Any, bool]:
    """The header, and whether it still has the place on the sky."""
    header = source.copy()
    is_own = frame is not None and frame.name == _ON_THE_SKY
    if frame and is_own and np.array_equal(frame.matrix, np.eye(4)):
        return header, True
    if frame and is_own and _PLATE_KEY not in header:
        with contextlib.suppress(ValueError):
            for key in ("", *string.ascii_uppercase):
                if any(f"{name}1{key}" in header for name in ("CTYPE", "CRPIX", "CDELT")):
                    _move_system(header, key, frame.matrix)
            return header, True
    for key in set(filter(_WORLD_KEY.fullmatch, header)):
        del header[key]
    return header, False


def _write_image(file: BinaryIO, picture: Picture, is_primary: bool) -> bool:
    """Write one image, and return whether it keeps its place on the sky."""
    fits, dtype = _astropy(), picture.dtype
    own, has_place = _with_true_place(picture.note(_HEADER) or fits.Header(), picture.frame)
    if "tones" in picture.storage["changes"]:
        own.remove("BUNIT", ignore_missing=True)
    # astropy fills in the structure, and BZERO for unsigned integers, from a stand-in array.
    hollow = np.broadcast_to(np.zeros((), dtype), picture.pixels.shape)
    header = (fits.PrimaryHDU if is_primary else fits.ImageHDU)(hollow, own).header
    if is_primary:
        header.set("EXTEND", True, after=f"NAXIS{hollow.ndim}")
    zero, stored = int(header.get("BZERO", 0)), np.dtype(_STORED[header["BITPIX"]])
    if picture.no_data is not None and dtype.kind != "f":
        header["BLANK"] = int(picture.no_data) - zero
    pixels = picture.valid_pixels() if dtype.kind == "f" else picture.pixels
    if zero:
        pixels = regions.mapped(pixels, lambda values: values - dtype.type(zero))
    file.write(header.tostring().encode("ascii"))
    volumes.write_values(file, pixels, stored)
    file.write(bytes(-file.tell() % _BLOCK))
    return has_place


def _write(path: str, pictures: list[Picture]) -> set[str]:
    primary = pictures[0].note(_PRIMARY)
    with volumes.packed_by_name(path) as file:
        if primary is not None:
            header = _astropy().PrimaryHDU(header=primary).header
            header.set("EXTEND", True, after="NAXIS")
            file.write(header.tostring().encode("ascii"))
        have_places = [
            _write_image(file, volumes.with_axes_of(picture, _ORDER, "FITS"), file.tell() == 0)
            or not picture.frame
            for picture in pictures
        ]
    held = {_HEADER, _PRIMARY, "no-data value", "names of the axes"}
    return held | {_ON_THE_SKY} if all(have_places) else held


FITS = Format(
    "fits",
    (".fits", ".fit", ".fts", ".fits.gz"),
    _read,
    _write,
    tuple(name for name in dtypes.NAMES if name not in ("bool", "float16")),
    (b"SIMPLE  =",),
    is_shown=False,
    holds_no_data=True,
)
#: Its results are not compressed, and so have another name.
TILED_FITS = Format("fits.fz", (".fits.fz",), _read, written_as="fits")
