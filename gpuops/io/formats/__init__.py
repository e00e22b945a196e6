"""The formats. Each translates between its files and pictures."""

# Without this, the annotations of inner functions would be evaluated again for each file.
from __future__ import annotations

import contextlib
import functools
import os
import stat
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.errors import FileFault
from gpuops.io import colours, remote
from gpuops.io.formats import plug_ins, stacking, stills, unread
from gpuops.io.formats.base import Format, Reading, decoding
from gpuops.io.formats.instruments.dicom import DICOM
from gpuops.io.formats.instruments.fits import FITS, TILED_FITS
from gpuops.io.formats.instruments.hdf5 import HDF5
from gpuops.io.formats.instruments.microscopes import MICROSCOPES
from gpuops.io.formats.instruments.mrc import MRC
from gpuops.io.formats.instruments.nifti import NIFTI
from gpuops.io.formats.npy import NPY
from gpuops.io.formats.plain import BMP, JPEG, WEBP
from gpuops.io.formats.png import PNG
from gpuops.io.formats.tiff import OME_TIFF, SLIDE_SUFFIXES, TIFF
from gpuops.io.formats.zarr_stores import OME_ZARR, ZARR, is_store
from gpuops.io.picture import Picture
from gpuops.io.slices import Slices
from gpuops.tiling import regions

_INSTRUMENTS = (NIFTI, FITS, TILED_FITS, HDF5, MRC, MICROSCOPES)
# DICOM is first, since the bytes before its signature may be those of a TIFF.
_BUILT_IN = (DICOM, PNG, JPEG, OME_TIFF, TIFF, BMP, WEBP, NPY, OME_ZARR, ZARR, *_INSTRUMENTS)
READ_ONLY_SUFFIXES = frozenset(
    " ".join([*stills.DECODERS.values(), stills.PILLOW_SUFFIXES, SLIDE_SUFFIXES]).split()
)
_HEAD_BYTES = 512


def known() -> tuple[Format, ...]:
    return *_BUILT_IN, *plug_ins.installed()


def written() -> list[Format]:
    return [each for each in known() if each.write]


def _by_suffix(path: str) -> Format | None:
    name = path.lower()
    return next((each for each in known() if name.endswith(each.suffixes)), None)


def format_of(path: str) -> Format | None:
    """The format that a file of this name is written in, if there is one."""
    found = _by_suffix(path)
    return found if found and found.write else None


def is_only_read(path: str) -> bool:
    """Whether the name is that of a format that is read but not written."""
    found = _by_suffix(path)
    return not found.write if found else os.path.splitext(path)[1].lower() in READ_ONLY_SUFFIXES


def result_format(path: str) -> Format:
    """The format of an input's result, unless another is asked for."""
    found = DICOM if is_dicom(path) else _by_suffix(path)
    if found and not found.write:
        return format_named(found.written_as)
    if found and isinstance(path, Slices) and found.is_shown and not found.holds_pyramids:
        return TIFF  # a still holds no stack
    is_zarr = path.is_store if isinstance(path, remote.Url) else os.path.isdir(path)
    return found or (ZARR if is_zarr else TIFF)


def is_dicom(path: str) -> bool:
    """Whether a file is DICOM. Scanners often give theirs no suffix, or numbers in place of one."""
    if (named := _by_suffix(path)) or is_only_read(path) or not os.path.isfile(path):
        return named is DICOM
    with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
        return DICOM.recognises(file.read(_HEAD_BYTES))
    return False


def stem_of(name: str) -> str:
    stem, suffix = os.path.splitext(name)
    is_packed = suffix.lower() in (".gz", ".fz") and _by_suffix(name)
    return os.path.splitext(stem)[0] if is_packed else stem


def is_image(path: str) -> bool:
    if os.path.isdir(path):
        return is_store(path)
    return bool(format_of(path)) or is_only_read(path) or is_dicom(path)


def format_named(name: str) -> Format:
    by_name = {each.name: each for each in written()}
    by_suffix = {suffix[1:]: each for each in written() for suffix in each.suffixes}
    word = name.strip().lower().removeprefix(".") if isinstance(name, str) else name
    if isinstance(word, str) and word in by_suffix:
        return by_suffix[word]
    return by_name[checks.choice("format", word, list(by_name))]


def _reader_for(path: str, head: bytes) -> Callable[[Reading], list[Picture]]:
    """The reader for a file, chosen by its content if that tells: files are often misnamed."""
    named = _by_suffix(path)
    is_believed = named and (not named.signatures or path.lower().endswith(".gz"))
    if named and named.read is not ZARR.read and (is_believed or named.recognises(head)):
        return named.read
    is_other_jpeg = path.lower().endswith((".jls", ".ljp", ".ljpg"))  # which starts alike
    found = next((each for each in known() if each.recognises(head)), None)
    if found and not is_other_jpeg:
        return found.read
    if named:
        raise FileFault("it is no image of a supported format")
    return stills.read_other


def _fetched(reading: Reading, url: remote.Url) -> list[Picture]:
    named = _by_suffix(url)
    if not url.is_store and named and named.read is not TIFF.read:
        raise FileFault("only TIFF and Zarr are read from a URL; download it first")
    with decoding():
        return (ZARR if url.is_store else TIFF).read(reading)


def _pictures(reading: Reading) -> list[Picture]:
    if isinstance(reading.path, remote.Url):
        return _fetched(reading, reading.path)
    if isinstance(reading.path, Slices) and reading.path.letter:
        return [stacking.stacked(reading, reading.path, read)]
    if not stat.S_ISREG(os.stat(reading.path).st_mode):
        if is_store(reading.path):
            return ZARR.read(reading)
        raise FileFault("it is not a regular file")
    with open(reading.path, "rb", buffering=0) as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise FileFault("it is empty")
    with decoding():
        first, *others = _reader_for(reading.path, head)(reading)
    return [unread.with_unread(first, reading.path, head), *others]


def read(reading: Reading) -> list[Picture]:
    """A file's pictures. Only headers are read here, and pixels when they are asked for."""
    pictures = _pictures(reading)
    reading.check_pixels(sum(picture.pixel_count for picture in pictures))
    return [each.with_layers(functools.partial(regions.guarded, decoding)) for each in pictures]


def first_plane(path: str) -> NDArray[Any]:
    """For commands that look at one image: its rows and columns, with colours last."""
    try:
        with Reading(path) as reading:
            picture = colours.without_cmyk(read(reading)[0])
            picture = picture if picture.palette is None else colours.without_palette(picture)
            kept = [at for at in "YXS" if at in picture.axes]
            region = tuple(slice(None if at in kept else 1) for at in picture.axes)
            plane = regions.arranged(picture.pixels[region], picture.axes, "".join(kept))
            return regions.loaded(plane)
    except FileFault as fault:
        raise ValueError(f"{path}: {fault}") from None
